"""A weighted sample of a temporal likelihood's Poisson rows, and the likelihood that it gives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives, Summary
from remstream.engine.program import aligned_zeros
from remstream.kernels.codes import BLOCK, FULL
from remstream.kernels.spells.keeping import N_LABELS, PRIORITY, Keeper, lay_out
from remstream.kernels.spells.poisson import RowSums, sum_blocks
from remstream.kernels.sums.moments import SCRATCH_ROWS

FEWEST_KEPT, MOST_KEPT = 4_000, 130_000


def sample_size(n_rows: float, n_parts: float) -> int:
    """The most rows to keep of one of so many parts. A correction needs a thousandth of them."""
    wanted = max(min(n_rows / 45, MOST_KEPT / n_parts), n_rows / 1000)
    return int(np.clip(wanted, FEWEST_KEPT, MOST_KEPT))


def new_sums(beta: np.ndarray) -> RowSums:
    """`beta` includes the offsets' ones."""
    size = len(beta) + 2  # columns are multiplied three at a time
    return RowSums(beta, aligned_zeros(SCRATCH_ROWS), np.zeros((size, size)))


def derivatives(moments: np.ndarray, beta: np.ndarray, summary: Summary, order: int) -> Derivatives:
    """Of the temporal log-likelihood, given the sum of its rows."""
    lower = np.tril(moments[: len(beta), : len(beta)])
    information = lower + np.tril(lower, -1).T if order == FULL else np.zeros_like(lower)
    loglik = float(beta @ summary.observed + summary.offset - lower[0, 0])
    return Derivatives(loglik, summary.observed - lower[:, 0], information, information.diagonal())


class RowPass(NamedTuple):
    """A pass over spells that keeps a sample of its rows."""

    beta: np.ndarray
    order: int = FULL  # with 'std', only FULL is precise
    share: float = 1.0  # of the lines to visit
    information: np.ndarray | None = None  # (P, P): a guess at that of the whole pass
    reuse: bool = False  # whether the rows of the last pass will do, if they are still held

    def sizes(self, summary: Summary) -> np.ndarray:
        """How much each squared statistic adds to a row's importance, which follows its leverage.

        The events show the usual squares at the maximum. Far from it, the rates show others.
        """
        squares = (summary.rows**2).sum(axis=1) / max(summary.rows.shape[1], 1)
        if self.information is not None:
            squares = np.minimum(squares, self.information.diagonal() / self.information[0, 0])
        return np.divide(1 / len(squares), squares, out=0 * squares, where=squares > 1e-200)


class KeptRows(NamedTuple):
    """The rows whose priority is above the threshold; see kernels/spells/keeping.py."""

    parts: list[np.ndarray]  # each (n, N_LABELS + P); they may hold lesser rows too
    priorities: np.ndarray  # of all of those
    threshold: float

    @classmethod
    def above(cls, threshold: float, parts: list[np.ndarray]) -> "KeptRows":
        return cls(parts, np.concatenate([part[:, PRIORITY] for part in parts]), threshold)

    @classmethod
    def of(cls, keepers: Sequence[Keeper]) -> "KeptRows":
        """What one keeper would have kept of a batch that threads divided among these."""
        threshold = max(keeper.threshold[0] for keeper in keepers)
        joined = cls.above(threshold, [keeper.rows[: keeper.n_kept[0]] for keeper in keepers])
        return fewer_than(max(len(keepers[0].rows), 1), [joined])[0]

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(self.priorities > self.threshold))

    def label(self, which: int) -> np.ndarray:
        """Of all rows held, the lesser ones too."""
        return np.concatenate([part[:, which] for part in self.parts])

    def take(self, positions: np.ndarray) -> np.ndarray:
        """The rows at some rising positions among all those held."""
        starts = np.cumsum([0, *map(len, self.parts)])
        groups = np.split(positions, np.searchsorted(positions, starts[1:-1]))
        pieces = zip(self.parts, groups, starts, strict=False)
        return np.concatenate([part[group - start] for part, group, start in pieces])

    def compacted(self) -> "KeptRows":
        """Without the memory of the lesser rows."""
        rows = self.take(np.flatnonzero(self.priorities > self.threshold))
        return KeptRows.above(self.threshold, [rows])


def fewer_than(most: int, samples: list[KeptRows]) -> list[KeptRows]:
    """Doubles the lowest thresholds until fewer than `most` rows remain."""
    while sum(sample.n_rows for sample in samples) >= most:
        least = 2 * min(sample.threshold for sample in samples)
        samples = [each._replace(threshold=max(each.threshold, least)) for each in samples]
    return samples


class RowBlocks(NamedTuple):
    """Rows laid out for the kernel."""

    values: np.ndarray  # (blocks, P + 2, BLOCK)
    exposure: np.ndarray  # (blocks, BLOCK)

    @classmethod
    def of(cls, samples: Sequence[KeptRows]) -> "RowBlocks":
        """Each row's exposure is multiplied by the number of rows that it stands for."""
        n_blocks = -(-sum(sample.n_rows for sample in samples) // BLOCK)
        width = samples[0].parts[0].shape[1] - N_LABELS + 2
        values = aligned_zeros(n_blocks * width).reshape(n_blocks, width, BLOCK)
        blocks, count = cls(values, aligned_zeros(n_blocks)), 0
        for sample in samples:
            for part in sample.parts:
                count = lay_out(part, sample.threshold, count, *blocks)
        return blocks

    def moments(self, beta: np.ndarray) -> np.ndarray:
        n_offsets = self.values.shape[1] - 2 - len(beta)
        sums = new_sums(np.append(beta, np.ones(n_offsets)))
        sum_blocks(self.values, self.exposure, sums)
        return sums.moments[:-2, :-2]

    def evaluate(self, beta: np.ndarray, summary: Summary) -> Derivatives:
        return derivatives(self.moments(beta), beta, summary, FULL)


class StandIn(NamedTuple):
    """A sample of a pass's rows, whose likelihood is made to agree with the pass at its point.

    Away from that point it errs as the pass's quadratic would, times the sample's relative error.
    """

    beta: np.ndarray
    sums: Derivatives  # of the pass; the information is the sample's unless the pass was FULL
    rows: RowBlocks
    gap: Derivatives  # the pass less the sample
    summary: Summary

    @np.errstate(all="ignore")
    def evaluate(self, beta: np.ndarray) -> Derivatives:
        return self.rows.evaluate(beta, self.summary) + self.gap.moved(beta - self.beta)

    def alone(self) -> "StandIn":
        """The sample without the pass, whose sums say nothing if its rates exploded."""
        return self._replace(gap=Derivatives.zero(len(self.beta)))
