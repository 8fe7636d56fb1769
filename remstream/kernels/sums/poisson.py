"""Sums rows of a Poisson regression, and keeps a sample of the most important.

A row is some statistics x and an exposure; it adds exposure × exp(β · x) × x x′ to the moments. A
temporal likelihood is a sum of such rows, one for each spell of each dyad.
"""

import math
from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import BLOCK
from remstream.kernels.jit import inner, kernel, whole
from remstream.kernels.sums.moments import (
    EXCESS,
    PREDICTOR,
    RATE,
    WEIGHTED,
    Columns,
    add_products,
    predict,
)
from remstream.kernels.vector_math import exponentiate

# What a row has besides its statistics. A kept row has these first, and its statistics after.
EXPOSURE, SENDER, RECEIVER, START, END, LAYER, IMPORTANCE, PRIORITY = range(8)
N_LABELS = 8
ORDINARY = 0.2  # the importance of a row whose statistics are all 0, per unit of expected events


class RowSums(NamedTuple):
    """Rows waiting to be summed, and the sums so far."""

    beta: np.ndarray  # (P,); the first statistic is the constant
    order: int
    values: np.ndarray  # (P + 2, BLOCK)
    labels: np.ndarray  # (N_LABELS, BLOCK)
    n_waiting: np.ndarray  # (1,)
    scratch: np.ndarray
    moments: np.ndarray  # (P + 2, P + 2), the lower triangle


class Keeper(NamedTuple):
    """A priority sample (Duffield, Lund and Thorup, 2007) of bounded size.

    A row's priority is its importance over a number between 0 and 1 that depends only on its dyad
    and start. Those above the threshold are kept, so a row's chance is importance / threshold.
    """

    rows: np.ndarray  # (most, N_LABELS + P); empty to keep none
    n_kept: np.ndarray  # (1,)
    threshold: np.ndarray  # (1,); doubles whenever the room runs out
    weights: np.ndarray  # (P,): how much each squared statistic adds to a row's importance


@inner
def _add_rows(values: np.ndarray, exposure: np.ndarray, sums: RowSums) -> None:
    """Leaves each row's expected events in the row RATE of the scratch."""
    count, beta, scratch = len(exposure), sums.beta, sums.scratch
    predictor, expected = scratch[PREDICTOR][:count], scratch[RATE]
    for i in range(count):
        predictor[i] = beta[0]
    predict(values, beta, whole(1), len(beta), predictor)
    exponentiate(predictor, expected, scratch[WEIGHTED])
    for i in range(count):
        expected[i] = expected[i] * exposure[i] if exposure[i] != 0 else 0.0
    add_products(
        values, count, Columns(whole(0), len(beta), sums.order), 1.0, scratch, sums.moments
    )


@inner
def _make_room(keeper: Keeper) -> None:
    rows = keeper.rows
    while keeper.n_kept[0] == len(rows):
        keeper.threshold[0] *= 2
        count = 0
        for i in range(len(rows)):
            if rows[i, PRIORITY] > keeper.threshold[0]:
                for j in range(rows.shape[1]):
                    rows[count, j] = rows[i, j]
                count += 1
        keeper.n_kept[0] = count


@inner
def _keep_some(sums: RowSums, count: int, keeper: Keeper) -> None:
    labels, expected, size = sums.labels, sums.scratch[RATE], sums.scratch[EXCESS]
    for i in range(count):
        size[i] = ORDINARY
    for column in range(1, len(sums.beta)):
        weight, values = keeper.weights[column], sums.values[column]
        for i in range(count):
            size[i] += weight * values[i] * values[i]
    importance, draws, threshold = labels[IMPORTANCE], labels[PRIORITY], keeper.threshold[0]
    for i in range(count):
        importance[i] *= expected[i] * size[i]
    for i in range(count):
        if importance[i] > threshold * draws[i] and importance[i] / draws[i] < math.inf:
            row = keeper.rows[keeper.n_kept[0]]
            for label in range(N_LABELS):
                row[label] = labels[label, i]
            row[PRIORITY] = importance[i] / draws[i]
            for column in range(len(sums.beta)):
                row[N_LABELS + column] = sums.values[column, i]
            keeper.n_kept[0] += 1
            if keeper.n_kept[0] == len(keeper.rows):
                _make_room(keeper)
                threshold = keeper.threshold[0]


@inner
def flush(sums: RowSums, keeper: Keeper) -> None:
    """Sums the waiting rows. IMPORTANCE comes in as a factor on it, and PRIORITY as their draws."""
    count = sums.n_waiting[0]
    _add_rows(sums.values, sums.labels[EXPOSURE][:count], sums)
    if len(keeper.rows):
        _keep_some(sums, count, keeper)
    sums.n_waiting[0] = 0


@inner
def reserve(sums: RowSums, keeper: Keeper, count: int) -> int:
    """Makes room for so many rows, and returns where they start."""
    if sums.n_waiting[0] + count > BLOCK:
        flush(sums, keeper)
    sums.n_waiting[0] += count
    return sums.n_waiting[0] - count


@kernel
def sum_blocks(values: np.ndarray, exposure: np.ndarray, sums: RowSums) -> None:
    """Sums stored rows: `values` is (blocks, P + 2, BLOCK), and `exposure` (blocks, BLOCK)."""
    for block in range(len(values)):
        _add_rows(values[block], exposure[block], sums)
