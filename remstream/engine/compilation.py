"""Compiles a design into programs for the kernels.

A 'std' statistic is slope × raw + intercept, and both change at every step. So kernels sum raw
columns, which are products of unstandardised statistics, and each coefficient's statistic is
expanded into those: (a x + b)(c y + d) needs the columns xy, x, y and 1.

An offset is treated as one more coefficient, after the others, whose value is 1.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from remstream.engine.program import Program
from remstream.errors import InputError
from remstream.kernels.sums.sweep import Expansion
from remstream.model.design import Design
from remstream.terms.families.event_types import is_summed_apart
from remstream.terms.families.expressions import Expression, NotFinite
from remstream.terms.families.paths import Paths
from remstream.terms.state_layout import StateLayout
from remstream.terms.statistic import Factors, Statistic

CONSTANT_BELOW = 1e-11  # of the mean square: a smaller variance is rounding
FORGOTTEN_BELOW = 1e-140  # a smaller variance, after long decay, would overflow in products


class Scales(NamedTuple):
    """What standardises each 'std' statistic; both are (statistics, steps)."""

    slopes: np.ndarray
    intercepts: np.ndarray


def z_score(
    count: np.ndarray | int, total: np.ndarray, squares: np.ndarray, n_types: int
) -> Scales:
    """From sums over dyads, each of which counts once for each type. Both are 0 where constant."""
    count, total, squares = count * n_types, total * n_types, squares * n_types
    mean = total / np.maximum(count, 1)
    spread = squares - total * mean
    varies = spread > np.maximum(CONSTANT_BELOW * squares, FORGOTTEN_BELOW)
    slope = np.sqrt(np.maximum(count - 1, 0) / np.where(varies, spread, np.inf))
    return Scales(slope, -mean * slope)


class _Entry(NamedTuple):
    """One summand of a coefficient's expanded statistic."""

    coefficient: int
    raw: Factors  # the factors that enter by their raw value, times their slope if 'std'
    centres: Factors  # the 'std' factors that enter by their intercept


@dataclass(frozen=True, eq=False)
class CompiledDesign:
    design: Design
    layout: StateLayout
    standardised: list[Statistic]
    checks: list[NotFinite]
    likelihood: Program  # the raw columns of the likelihood
    spells: Program  # the coefficients' own columns, scaled in the kernel
    single: Program  # each statistic alone, and the checks
    scaling: Program  # the statistics whose mean and spread are needed
    checking: Program
    masks: np.ndarray  # (types at risk, coefficients and offsets): which apply to each type
    spell_columns: np.ndarray  # (coefficients and offsets,): their columns in `spells`
    factor_rows: np.ndarray  # (most factors, coefficients and offsets): their columns in `single`
    entries: tuple[np.ndarray, np.ndarray]  # the coefficient and the raw column of each summand
    entry_scales: np.ndarray  # (most factors, summands): rows of [1, slopes, intercepts]

    @property
    def acts_at_a_distance(self) -> bool:
        return any(statistic.acts_at_a_distance for statistic in self.design.statistics)

    def with_offsets(self, beta: np.ndarray) -> np.ndarray:
        return np.append(beta, np.ones(len(self.design.offsets)))

    def scaled(self, raw: np.ndarray, scales: Scales, layers: np.ndarray | None) -> np.ndarray:
        """The statistics of coefficients and offsets, from the columns of `single`.

        `raw` is overwritten. `layers` are positions among the types at risk.
        """
        for statistic, slope, intercept in zip(self.standardised, *scales, strict=True):
            row = raw[self.single.column_of(statistic)]
            row *= slope
            row += intercept
        out = raw[self.factor_rows[0]]
        for rows in self.factor_rows[1:]:
            interactions = np.flatnonzero(rows)
            out[interactions] *= raw[rows[interactions]]
        return out if layers is None else out * self.masks[layers].T

    def note_scales(self, scales: Scales, clock: np.ndarray) -> None:
        """Puts on the clock the scales that users' arithmetic reads."""
        for statistic, slope, intercept in zip(self.standardised, *scales, strict=True):
            if (column := self.layout.scales.get(statistic)) is not None:
                clock[:, column], clock[:, column + 1] = slope, intercept

    def expansion(self, scales: Scales) -> Expansion:
        if not self.entry_scales.any():
            return Expansion(*self.entries, np.ones((1, len(self.entries[0]))))
        factors = np.vstack([np.ones(scales.slopes.shape[1]), *scales])
        return Expansion(*self.entries, factors[self.entry_scales].prod(axis=0).T.copy())


@lru_cache(maxsize=256)
def compile_design(design: Design, directed: bool, sampled: bool) -> CompiledDesign:
    """A `sampled` design counts paths when asked, unless it must standardise them."""
    if design.unsettled:
        names = " and ".join(dict.fromkeys(each.name for each in design.unsettled.values()))
        raise InputError(f"There are no events to choose from here. Give {names} breaks or knots.")
    statistics = [s for s in design.statistics if not is_summed_apart(s)]
    standardised = [s for s in statistics if s.scaling == "std"]
    checks = [
        NotFinite("I", tree=s.tree, written=s.label)
        for s in statistics
        if isinstance(s, Expression) and s.can_fail
    ]
    terms = [*design.coefficients, *((offset,) for offset in design.offsets)]
    products = [tuple(s for s in statistics if s in factors) for factors in terms]
    entries = [entry for i, factors in enumerate(products) for entry in _expanded(i, factors)]

    keeps_paths = not sampled or any(isinstance(s, Paths) for s in standardised)
    layout = StateLayout(keeps_paths, design.risk_set.loops)
    likelihood = Program([entry.raw for entry in entries], layout, directed)
    spells = Program(products, layout, directed, standardised)
    single = Program([(s,) for s in [*statistics, *checks]], layout, directed)

    def scale_rows(entry: _Entry) -> list[int]:
        slopes = [1 + standardised.index(s) for s in entry.raw if s in standardised]
        return slopes + [1 + len(standardised) + standardised.index(s) for s in entry.centres]

    return CompiledDesign(
        design,
        layout,
        standardised,
        checks,
        likelihood,
        spells,
        single,
        scaling=Program([(s,) for s in standardised], layout, directed),
        checking=Program([(check,) for check in checks], layout, directed),
        masks=_masks(terms, design.risk_set.types),
        spell_columns=np.array([spells.columns.index(factors) for factors in products]),
        factor_rows=_padded([[single.column_of(s) for s in factors] for factors in products]),
        entries=(
            np.array([entry.coefficient for entry in entries], np.int64),
            np.array([likelihood.columns.index(entry.raw) for entry in entries], np.int64),
        ),
        entry_scales=_padded([scale_rows(entry) for entry in entries]),
    )


def _expanded(coefficient: int, factors: Factors) -> list[_Entry]:
    standardised = [s for s in factors if s.scaling == "std"]
    return [
        _Entry(coefficient, tuple(s for s in factors if s not in centres), centres)
        for count in range(len(standardised) + 1)
        for centres in combinations(standardised, count)
    ]


def _masks(terms: list[Factors], types: tuple[str, ...]) -> np.ndarray:
    masks = np.ones((max(len(types), 1), len(terms)))
    for position, factors in enumerate(terms):
        for statistic in factors:
            if is_summed_apart(statistic):
                masks[:, position] = [statistic.type == each for each in types]
    return masks


def _padded(lists: list[list[int]]) -> np.ndarray:
    """The lists as columns, filled up with 0, which everywhere stands for the constant 1."""
    out = np.zeros((max([1, *map(len, lists)]), len(lists)), np.int64)
    for column, numbers in enumerate(lists):
        out[: len(numbers), column] = numbers
    return out
