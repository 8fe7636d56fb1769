"""A weighted sample of a temporal likelihood's Poisson rows, and the likelihood that it gives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives, Summary
from remstream.engine.program import aligned_zeros
from remstream.kernels.codes import BLOCK, FULL
from remstream.kernels.spells.keeping import EXPOSURE, IMPORTANCE, N_LABELS, PRIORITY
from remstream.kernels.spells.poisson import RowSums, sum_blocks
from remstream.kernels.sums.moments import SCRATCH_ROWS

FEWEST_KEPT, MOST_KEPT = 4_000, 130_000


def sample_size(n_rows: float, n_parts: float) -> int:
    """The most rows to keep of one of so many parts. A correction needs a thousandth of them."""
    wanted = max(min(n_rows / 35, MOST_KEPT / n_parts), n_rows / 1000)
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


class KeptRows(NamedTuple):
    """The rows whose priority is above the threshold; see kernels/spells/keeping.py."""

    rows: np.ndarray  # (n, N_LABELS + P)
    threshold: float

    @classmethod
    def joined(cls, parts: Sequence["KeptRows"], most: int) -> "KeptRows":
        """Fewer than `most` of the rows: the same ones, however the work was divided."""
        threshold = max(part.threshold for part in parts)
        while sum((part.rows[:, PRIORITY] > threshold).sum() for part in parts) >= most:
            threshold *= 2
        return cls(
            np.concatenate([part.rows[part.rows[:, PRIORITY] > threshold] for part in parts]),
            threshold,
        )

    @property
    def weights(self) -> np.ndarray:
        """How many rows each stands for."""
        return np.maximum(self.threshold / self.rows[:, IMPORTANCE], 1)

    def blocks(self) -> "RowBlocks":
        return RowBlocks.of(self.rows[:, N_LABELS:], self.rows[:, EXPOSURE] * self.weights)


class RowBlocks(NamedTuple):
    """Rows laid out for the kernel."""

    values: np.ndarray  # (blocks, P + 2, BLOCK)
    exposure: np.ndarray  # (blocks, BLOCK)

    @classmethod
    def of(cls, values: np.ndarray, exposure: np.ndarray) -> "RowBlocks":
        """`values` is (n, P)."""
        (count, width), n_blocks = values.shape, -(-len(values) // BLOCK)
        blocks = aligned_zeros(n_blocks * (width + 2)).reshape(n_blocks, width + 2, BLOCK)
        for block, begin in zip(blocks, range(0, count, BLOCK), strict=True):
            block[:width, : min(BLOCK, count - begin)] = values[begin : begin + BLOCK].T
        padded = np.append(exposure, np.zeros(n_blocks * BLOCK - count))
        return cls(blocks, padded.reshape(n_blocks, BLOCK))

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
