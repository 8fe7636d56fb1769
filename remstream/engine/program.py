"""The instructions that compute some columns, in the order that the summing shortcuts need."""

from bisect import bisect_right
from collections.abc import Sequence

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
        alone = {factors[0]: row for row, factors in enumerate(self.columns) if len(factors) == 1}
        wanted = {each: row for each, row in alone.items() if each not in standardised}
        writer = Writer(layout, directed, wanted, self.width)
        scaled = {each: alone.get(each) or writer.new_row() for each in standardised}
        raw_and_scaled = [(writer.row_of(each), row) for each, row in scaled.items()]

        interactions: list[tuple[int, int, int, int]] = []
        self._depths = [0, len(writer.instructions)]  # how many the first so many columns need
        for row, factors in enumerate(self.columns[1:], start=1):
            product, *others = (scaled.get(each) or writer.row_of(each) for each in factors)
            where = interactions if scaled.keys() & set(factors) else writer.instructions
            for other in others:
                where.append((codes.MULTIPLY, row, product, other))
                product = row
            self._depths.append(len(writer.instructions))
        self.instructions = np.array(writer.instructions, np.int64).reshape(-1, 4)
        self.standardised = np.array(raw_and_scaled, np.int64).reshape(-1, 2)
        self.interactions = np.array(interactions, np.int64).reshape(-1, 4)
        self.n_rows = max(writer.n_rows, self.width + 2)  # columns are multiplied three at a time

    def end_of(self, kind: DependsOn) -> int:
        """How many columns are of this kind or an earlier one."""
        return bisect_right(self.kinds, kind)

    def depth(self, kind: DependsOn) -> int:
        """How many instructions those columns need."""
        return self._depths[self.end_of(kind)]

    def column_of(self, statistic: Statistic) -> int:
        return self.columns.index((statistic,))

    def new_tile(self) -> np.ndarray:
        """Room for this program's rows."""
        tile = aligned_zeros(self.n_rows)
        tile[0] = 1.0
        return tile


def aligned_zeros(n_rows: int, length: int = codes.TILE) -> np.ndarray:
    """Rows that start on cache lines, so that no vector straddles two. 8 divides `length`."""
    memory = np.zeros(n_rows * length + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + n_rows * length].reshape(n_rows, length)
