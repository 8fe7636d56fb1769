"""The instructions that compute some columns, in the order that the summing shortcuts need."""

from bisect import bisect_right
from collections.abc import Sequence
from enum import IntEnum
from itertools import compress
from typing import NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.terms.state_layout import StateLayout
from remstream.terms.statistic import DependsOn, Factors, Statistic, Writer


def depends_on(factors: Factors) -> DependsOn:
    """What a product varies with. One factor that is mostly 0 makes the product so."""
    kinds = {statistic.depends_on for statistic in factors} or {DependsOn.CLASSES}
    for kind in (DependsOn.SHIFT, DependsOn.HISTORY):
        if kind in kinds:
            return kind
    return kinds.pop() if len(kinds) == 1 else DependsOn.ANYTHING


def settled_by_classes(factors: Factors) -> bool:
    return all(statistic.settled_by_classes for statistic in factors)


class Tracking(IntEnum):
    """How much history a dyad can have within a batch."""

    UNTRACKED = 0
    TRACKED = 1  # paths or attributes, but no event in either direction
    LINKED = 2

    def makes_zero(self, statistic: Statistic) -> bool:
        if self is Tracking.UNTRACKED:
            return statistic.depends_on is DependsOn.HISTORY
        return self is Tracking.TRACKED and statistic.needs_link


class Narrowed(NamedTuple):
    """A program without the columns that are constant among some dyads."""

    program: "Program"
    sources: np.ndarray  # for each column of the wide program but shifts, its column here, or 0
    present: np.ndarray  # and whether it can be other than 0


class Program:
    """Column 0 is the constant, and the others are sorted by what they depend on.

    The instructions leave 'std' statistics raw. Those in `standardised` are set aside, for a kernel
    to scale them from one row into another and then to run the `interactions` that they are in.
    """

    def __init__(
        self,
        products: list[Factors],
        layout: StateLayout,
        directed: bool,
        standardised: Sequence[Statistic] = (),
    ) -> None:
        def kind_of(factors: Factors) -> DependsOn:
            kind = depends_on(tuple(each for each in factors if each not in standardised))
            is_scaled = any(each in standardised for each in factors)
            return max(kind, DependsOn.ANYTHING) if is_scaled else kind

        self.columns = sorted(dict.fromkeys([(), *products]), key=kind_of)
        self.kinds = [kind_of(factors) for factors in self.columns]
        self.width = len(self.columns)
        self._layout, self._directed = layout, directed
        self._narrowed: dict[tuple[Tracking, bool], Narrowed] = {}
        alone = {factors[0]: row for row, factors in enumerate(self.columns) if len(factors) == 1}
        wanted = {each: row for each, row in alone.items() if each not in standardised}
        writer = Writer(layout, directed, wanted, self.width)
        scaled = {each: alone.get(each) or writer.new_row() for each in standardised}
        raw_and_scaled = [(writer.row_of(each), row) for each, row in scaled.items()]

        interactions: list[tuple[int, int, int, int, int]] = []
        self._depths = [0, len(writer.instructions)]  # how many the first so many columns need
        for row, factors in enumerate(self.columns[1:], start=1):
            product, *others = (scaled.get(each) or writer.row_of(each) for each in factors)
            where = interactions if scaled.keys() & set(factors) else writer.instructions
            for other in others:
                where.append((codes.MULTIPLY, row, product, other, -1))
                product = row
            self._depths.append(len(writer.instructions))
        self.instructions = np.array(writer.instructions, np.int64).reshape(-1, 5)
        self.standardised = np.array(raw_and_scaled, np.int64).reshape(-1, 2)
        self.interactions = np.array(interactions, np.int64).reshape(-1, 5)
        self.n_rows = max(writer.n_rows, self.width + 2)  # columns are multiplied three at a time

    def end_of(self, kind: DependsOn) -> int:
        """How many columns are of this kind or an earlier one."""
        return bisect_right(self.kinds, kind)

    def depth(self, kind: DependsOn) -> int:
        """How many instructions those columns need."""
        return self._depths[self.end_of(kind)]

    def column_of(self, statistic: Statistic) -> int:
        return self.columns.index((statistic,))

    def narrowed(self, tracking: Tracking, by_class: bool) -> Narrowed:
        if (tracking, by_class) not in self._narrowed:
            steady = self.columns[: self.end_of(DependsOn.ANYTHING)]
            present = [not any(map(tracking.makes_zero, factors)) for factors in steady]
            varying = [
                factors
                for factors in compress(steady, present)
                if not (by_class and settled_by_classes(factors))
            ]
            own = Program(varying, self._layout, self._directed)
            sources = [own.columns.index(each) if each in varying else 0 for each in steady]
            self._narrowed[tracking, by_class] = Narrowed(own, np.array(sources), np.array(present))
        return self._narrowed[tracking, by_class]

    def new_block(self) -> np.ndarray:
        """Room for this program's rows, and for those of the programs narrowed from it."""
        block = aligned_zeros(
            max([self.n_rows, *(n.program.n_rows for n in list(self._narrowed.values()))])
        )
        block[0] = 1.0
        return block


def aligned_zeros(n_rows: int, length: int = codes.BLOCK) -> np.ndarray:
    """Rows that start on cache lines, so that no vector straddles two. 8 divides `length`."""
    memory = np.zeros(n_rows * length + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + n_rows * length].reshape(n_rows, length)
