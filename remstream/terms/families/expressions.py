"""Terms of one's own: I(...) and the columns of spline(...)."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from remstream.errors import InputError
from remstream.kernels import codes
from remstream.terms import arithmetic
from remstream.terms.arguments import Argument
from remstream.terms.arithmetic import Node, operation
from remstream.terms.statistic import DependsOn, Of, Statistic, Writer

MAX_KNOTS = 20


@dataclass(frozen=True)
class Expression(Statistic):
    tree: Node = 0.0

    FROM_EVENTS: ClassVar = False

    def emit(self, out: Writer, target: int) -> None:
        # A dyad that is not at risk may have any value, and must not spoil the sums. Those at risk
        # are checked through NotFinite.
        row = arithmetic.emit(self.tree, out, target)
        if self.can_fail or row != target:
            out.emit(codes.FINITE_OR_ZERO, target, row, row)

    @property
    def can_fail(self) -> bool:
        return arithmetic.can_fail(self.tree)

    @property
    def parts(self) -> tuple[Statistic, ...]:
        return tuple(dict.fromkeys(arithmetic.leaves(self.tree)))

    @property
    def of(self) -> Of:
        owners = {part.of for part in self.parts} - {Of.NOBODY}
        return Of.DYAD if len(owners) > 1 else next(iter(owners), Of.NOBODY)

    @property
    def depends_on(self) -> DependsOn:
        kinds = {part.depends_on for part in self.parts}
        if len(kinds) > 1:
            return DependsOn.ANYTHING
        kind = kinds.pop()
        if kind not in (DependsOn.HISTORY, DependsOn.SHIFT):
            return kind
        # These two promise a 0 wherever the parts are 0, before any standardising.
        at_zero = arithmetic.evaluate(self.tree, dict.fromkeys(self.parts, 0.0))
        keeps_zero = at_zero == 0 and all(part.scaling != "std" for part in self.parts)
        return kind if keeps_zero else DependsOn.ANYTHING

    @property
    def never_negative(self) -> bool:
        return arithmetic.never_negative(self.tree)

    @property
    def stem(self) -> str:
        return f"I({arithmetic.text(self.tree)})"

    @property
    def phrase(self) -> str:
        return f"the higher {arithmetic.text(self.tree)} is"


@dataclass(frozen=True)
class NotFinite(Expression):
    """1 where an expression is infinite or NaN."""

    written: str = ""  # the expression's label

    def emit(self, out: Writer, target: int) -> None:
        row = arithmetic.emit(self.tree, out, target)
        out.emit(codes.NOT_FINITE, target, row, row)


@dataclass(frozen=True)
class SplineColumn(Expression):
    """One column of a natural cubic spline in `argument`."""

    argument: Node = 0.0
    knots: tuple[float, ...] = ()
    number: int = 1
    smooth: bool = False

    n_unpenalised: ClassVar = 1  # the line

    @property
    def curve(self) -> Self:
        """What all columns of this spline have in common."""
        return replace(self, tree=self.argument, number=0)

    @property
    def roughness(self) -> np.ndarray:
        """S, where β′Sβ is ∫ f″², with the mean distance between two knots as the unit."""
        knots = np.array(self.knots)
        widths, starts = np.diff(knots), knots[:-2, None]
        # Each column's second derivative at the knots, by natural_basis; between them it is linear.
        bent = np.maximum(knots - starts, 0)
        bent -= (knots[-1] - starts) / widths[-1] * np.maximum(knots - knots[-2], 0)
        second = np.vstack([0 * knots, 6 * bent / (knots[-1] - knots[0]) ** 2])
        left, right = second[:, :-1], second[:, 1:]
        integral = (2 * left + right) * widths @ left.T + (left + 2 * right) * widths @ right.T
        return np.asarray(integral / 6 * widths.mean() ** 3)

    @property
    def title(self) -> str:
        return f"spline({arithmetic.text(self.argument)})"

    @property
    def stem(self) -> str:
        return f"{self.title}{self.number}"

    @property
    def phrase(self) -> str:
        variable = arithmetic.text(self.argument)
        if self.number == 1:
            return f"the higher {variable} is, up to the spline's first knot"
        return f"as the curve in {variable} bends upwards from {self.knots[self.number - 2]:g}"


def spline(argument: Node, knots: Argument) -> list[SplineColumn]:
    given = knots if isinstance(knots, tuple) else ()
    numbers = tuple(each for each in given if isinstance(each, float) and abs(each) < 1e100)
    rising = all(low < high for low, high in pairwise(numbers))
    if numbers != given or not rising or not 2 <= len(numbers) <= MAX_KNOTS:
        raise InputError(
            f"spline needs from 2 to {MAX_KNOTS} rising knots, as in "
            "spline(inertia(), knots=c(1, 3, 6, 12))."
        )
    return [
        SplineColumn("spline", tree=tree, argument=argument, knots=numbers, number=number)
        for number, tree in enumerate(natural_basis(argument, numbers), start=1)
    ]


def natural_basis(x: Node, knots: tuple[float, ...]) -> list[Node]:
    """x itself, and for all knots but the last two a cubic that starts there and ends as a line.

    This is the truncated power basis (Hastie, Tibshirani and Friedman, 2009, section 5.2.1), over
    the squared span of the knots so that all columns are in the units of x.
    """
    *starts, next_to_last, last = knots
    span = last - knots[0]

    def beyond(value: Node, knot: float) -> Node:
        return operation("pmax", operation("-", value, knot), 0.0)

    def cube(knot: float, factor: float) -> Node:
        return operation("*", operation("^", beyond(operation("pmin", x, last), knot), 3.0), factor)

    columns = [x]
    for start in starts:
        factor = (last - start) / (last - next_to_last)
        within = operation("-", cube(start, 1 / span**2), cube(next_to_last, factor / span**2))
        # Past the last knot the cubes would cancel to this line, and lose digits in doing so.
        slope = 3 * (last - start) * (next_to_last - start) / span**2
        columns.append(operation("+", within, operation("*", beyond(x, last), slope)))
    return columns
