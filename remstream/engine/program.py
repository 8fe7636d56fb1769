"""Compiles a design into columns for the kernels.

A 'std' statistic is slope × raw + intercept, and both change at every step. So kernels sum raw
columns, which are products of unstandardised statistics, and each coefficient's statistic is
expanded into those: (a x + b)(c y + d) needs the columns xy, x, y and 1.
"""

from bisect import bisect_right
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np

from remstream.kernels import statistics as op
from remstream.kernels.sweep import Expansion
from remstream.model.design import Design, Factors
from remstream.terms.catalogue import Family, Of, Statistic
from remstream.terms.recipes import Writer
from remstream.terms.state_layout import StateLayout


class Level(IntEnum):
    """What a column depends on. Columns are sorted by it."""

    CLASSES = 0  # the two actors' attributes, or nothing
    SENDER = 1
    RECEIVER = 2
    TRACKED = 3  # 0 for a dyad without a history
    ANYTHING = 4
    SHIFT = 5  # 0 unless one of the actors had a part in the previous time point


def _level(factors: Factors) -> Level:
    levels = {_own_level(statistic) for statistic in factors} or {Level.CLASSES}
    for level in (Level.SHIFT, Level.TRACKED):
        if level in levels:
            return level
    return levels.pop() if len(levels) == 1 else Level.ANYTHING


def _own_level(statistic: Statistic) -> Level:
    term = statistic.term
    if term.family is Family.SHIFT:
        return Level.ANYTHING if term.detail == "XY" else Level.SHIFT
    if term.of in (Of.DYAD, Of.REVERSE):
        return Level.ANYTHING if statistic.scaling == "prop" else Level.TRACKED
    if term.of is Of.BOTH and term.family is not Family.ATTRIBUTE:
        return Level.ANYTHING
    return {Of.SENDER: Level.SENDER, Of.RECEIVER: Level.RECEIVER}.get(term.of, Level.CLASSES)


class Tracking(IntEnum):
    """How much history a dyad can have within a batch."""

    UNTRACKED = 0
    TRACKED = 1  # paths or attributes, but no event in either direction
    LINKED = 2

    def silences(self, statistic: Statistic) -> bool:
        if _own_level(statistic) is not Level.TRACKED or self is Tracking.LINKED:
            return False
        return self is Tracking.UNTRACKED or statistic.term.family not in (Family.PATHS, Family.TIE)


class Narrowed(NamedTuple):
    """A program without the columns that are constant among some dyads."""

    program: "Program"
    sources: np.ndarray  # for each steady column of the wide program, its column here, or 0
    present: np.ndarray  # and whether it can be other than 0


class Program:
    """Instructions that compute some columns. Column 0 is the constant."""

    def __init__(self, products: list[Factors], layout: StateLayout, directed: bool) -> None:
        self.columns = sorted(dict.fromkeys([(), *products]), key=_level)
        self.levels = [_level(factors) for factors in self.columns]
        self.width = len(self.columns)
        self._layout, self._directed = layout, directed
        self._narrowed: dict[tuple[Tracking, bool], Narrowed] = {}
        rows = {factors: row for row, factors in enumerate(self.columns)}
        writer = Writer(layout, directed)
        written = set()
        self._depths = [0, 0]  # how many instructions the first so many columns need
        for factors in self.columns[1:]:
            for statistic in factors:
                if statistic not in written:
                    written.add(statistic)
                    writer.write(statistic, rows.setdefault((statistic,), len(rows)))
            source = rows[factors[:1]]
            for statistic in factors[1:]:
                writer.emit(op.MULTIPLY, rows[factors], source, rows[statistic,])
                source = rows[factors]
            self._depths.append(len(writer.instructions))
        self.instructions = np.array(writer.instructions, np.int64).reshape(-1, 5)
        self._n_rows = len(rows) + 4  # two pad the last three columns, and two are spare

    def end_of(self, level: Level) -> int:
        """How many columns are of this level or a lower one."""
        return bisect_right(self.levels, level)

    def depth(self, level: Level) -> int:
        return self._depths[self.end_of(level)]

    def column_of(self, statistic: Statistic) -> int:
        return self.columns.index((statistic,))

    @staticmethod
    def is_settled_by_class(factors: Factors) -> bool:
        return all(s.term.family is Family.ATTRIBUTE and s.term.of is Of.BOTH for s in factors)

    def narrowed(self, tracking: Tracking, by_class: bool) -> Narrowed:
        if (tracking, by_class) not in self._narrowed:
            steady = self.columns[: self.end_of(Level.ANYTHING)]
            present = [not any(map(tracking.silences, factors)) for factors in steady]
            varying = [
                factors
                for factors in compress(steady, present)
                if not (by_class and self.is_settled_by_class(factors))
            ]
            own = Program(varying, self._layout, self._directed)
            sources = [own.columns.index(each) if each in varying else 0 for each in steady]
            self._narrowed[tracking, by_class] = Narrowed(own, np.array(sources), np.array(present))
        return self._narrowed[tracking, by_class]

    def new_block(self) -> np.ndarray:
        block = aligned_zeros(self._n_rows)
        block[0] = 1.0
        return block


def aligned_zeros(n_rows: int) -> np.ndarray:
    """Rows of one block's length that start on cache lines, so that no vector straddles two."""
    memory = np.zeros(n_rows * op.BLOCK + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + n_rows * op.BLOCK].reshape(n_rows, op.BLOCK)


@dataclass(frozen=True, eq=False)
class Compiled:
    design: Design
    layout: StateLayout
    standardised: list[Statistic]
    main: Program  # the raw columns of the likelihood
    single: Program  # each statistic alone
    survey: Program  # the statistics whose mean and spread are needed
    entries: list[tuple[int, Factors, Factors]]  # coefficient, factors kept, factors left out

    @cached_property
    def restless(self) -> bool:
        """Whether an event changes dyads that neither of its actors is part of."""
        return any(
            s.name == "fourCycle" or (s.scaling == "prop" and s.term.family is Family.DEGREE)
            for s in self.design.statistics
        )

    @cached_property
    def expires(self) -> bool:
        return any(s.memory.expires for s in self.design.statistics)

    @cached_property
    def standardised_rows(self) -> list[int]:
        """Where the standardised statistics are in the output of `single`."""
        return [self.single.column_of(statistic) - 1 for statistic in self.standardised]

    @cached_property
    def _factor_rows(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For first factors, second factors and so on: the coefficients, and the rows they take."""
        products = self.design.coefficients
        places = [
            [
                (i, self.single.column_of(p[place]) - 1)
                for i, p in enumerate(products)
                if place < len(p)
            ]
            for place in range(max(map(len, products), default=0))
        ]
        return [(np.array(place)[:, 0], np.array(place)[:, 1]) for place in places]

    def scaled(self, raw: np.ndarray, slopes: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        """Each coefficient's statistic (P, n), from the output of `single`, which is overwritten.

        `slopes` and `intercepts` are (standardised statistics, n or 1).
        """
        if self.standardised:
            raw[self.standardised_rows] = raw[self.standardised_rows] * slopes + intercepts
        out = np.ones((len(self.design.coefficients), raw.shape[1]))
        for place, (coefficients, rows) in enumerate(self._factor_rows):
            out[coefficients] = out[coefficients] * raw[rows] if place else raw[rows]
        return out

    @cached_property
    def _expansion_plan(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Entries' coefficients and columns, and their factors among [1, slopes, intercepts]."""
        count = len(self.standardised)
        factors = np.zeros(
            (max(len(kept + out) for _, kept, out in self.entries) or 1, len(self.entries)), int
        )
        for entry, (_, kept, left_out) in enumerate(self.entries):
            for place, statistic in enumerate(kept + left_out):
                if statistic in self.standardised:
                    index = 1 + self.standardised.index(statistic)
                    factors[place, entry] = index + count * (statistic in left_out)
        coefficients = np.array([coefficient for coefficient, _, _ in self.entries])
        return (
            coefficients,
            np.array([self.main.columns.index(e[1]) for e in self.entries]),
            factors,
        )

    def expansion(self, slopes: np.ndarray, intercepts: np.ndarray) -> Expansion:
        """`slopes` and `intercepts` are (standardised statistics, steps)."""
        coefficients, columns, factors = self._expansion_plan
        if not self.standardised:
            return Expansion(coefficients, columns, np.ones((1, len(columns))))
        scales = np.vstack([np.ones(slopes.shape[1]), slopes, intercepts])
        return Expansion(coefficients, columns, scales[factors].prod(axis=0).T.copy())


@lru_cache(maxsize=256)
def compile_design(design: Design, directed: bool, sampled: bool) -> Compiled:
    statistics = design.statistics
    standardised = [s for s in statistics if s.scaling == "std"]
    entries = []
    for coefficient, factors in enumerate(design.coefficients):
        ordered = [s for s in statistics if s in factors]
        optional = [s for s in ordered if s in standardised]
        for count in range(len(optional) + 1):
            for left_out in combinations(optional, count):
                kept = tuple(s for s in ordered if s not in left_out)
                entries.append((coefficient, kept, left_out))
    layout = StateLayout(not sampled or any(s.term.family is Family.PATHS for s in standardised))
    return Compiled(
        design,
        layout,
        standardised,
        main=Program([kept for _, kept, _ in entries], layout, directed),
        single=Program([(s,) for s in statistics], layout, directed),
        survey=Program([(s,) for s in standardised], layout, directed),
        entries=entries,
    )
