"""The groups of coefficients that make one curve, and the penalty on each smooth one."""

from typing import NamedTuple

import numpy as np

from remstream.terms.families.expressions import SplineColumn
from remstream.terms.families.levels import Level
from remstream.terms.statistic import Factors, Statistic


class Curve(NamedTuple):
    """The columns of one since, time, age or spline, each multiplied by the same `others`."""

    basis: Level | SplineColumn  # without a number
    others: Factors
    positions: list[int]  # among the coefficients

    @property
    def name(self) -> str:
        title = f"smooth({self.basis.title})" if self.basis.smooth else self.basis.title
        return ":".join([*(each.label for each in self.others), title])

    @property
    def roughness(self) -> np.ndarray:
        """S in the penalty ½ λ β′Sβ."""
        return self.basis.roughness


def is_smooth(statistic: Statistic) -> bool:
    return isinstance(statistic, Level | SplineColumn) and statistic.smooth


def curves_of(coefficients: tuple[Factors, ...]) -> list[Curve]:
    """In a product of two curves, the smooth one or else the last is the basis."""
    curves: dict[tuple[Statistic, frozenset[Statistic]], Curve] = {}
    for position, factors in enumerate(coefficients):
        columns = [each for each in factors if isinstance(each, Level | SplineColumn)]
        if columns:
            column = sorted(columns, key=is_smooth)[-1]
            others = tuple(each for each in factors if each != column)
            key = column.curve, frozenset(others)
            curves.setdefault(key, Curve(column.curve, others, [])).positions.append(position)
    return list(curves.values())
