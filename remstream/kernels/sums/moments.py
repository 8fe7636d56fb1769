"""The one kernel over weighted dyads: adds exp(slope · x) x x' for a tile of them.

Row 0 of a tile is the constant 1, so the same matrix holds the total rate and its gradient.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import AT_RISK, FULL, RATE_ONLY, SPREAD
from remstream.kernels.jit import inner, summing, whole
from remstream.kernels.vector_math import exponentiate

PREDICTOR, RATE, EXCESS, WEIGHTED = range(4)  # rows of scratch; WEIGHTED is three
SCRATCH_ROWS = 6


@inner
def predict(tile: np.ndarray, slope: np.ndarray, begin: int, end: int, out: np.ndarray) -> None:
    """Adds the columns from `begin` to `end`, four at a time while there are so many."""
    in_fours = begin + (end - begin) // 4 * 4
    for row in range(begin, in_fours, 4):
        w, x, y, z = tile[row], tile[row + 1], tile[row + 2], tile[row + 3]
        a, b, c, d = slope[row], slope[row + 1], slope[row + 2], slope[row + 3]
        for i in range(len(out)):
            out[i] = out[i] + a * w[i] + b * x[i] + c * y[i] + d * z[i]
    for row in range(in_fours, end):
        w, a = tile[row], slope[row]
        for i in range(len(out)):
            out[i] += a * w[i]


@summing
def _multiply(
    left: np.ndarray, right: np.ndarray, count: int, sign: float, out: np.ndarray
) -> None:
    """Three rows by three: nine sums stay in registers while six rows stream past."""
    l0, l1, l2, r0, r1, r2 = left[0], left[1], left[2], right[0], right[1], right[2]
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
    for i in range(count):
        s00 += l0[i] * r0[i]
        s01 += l0[i] * r1[i]
        s02 += l0[i] * r2[i]
        s10 += l1[i] * r0[i]
        s11 += l1[i] * r1[i]
        s12 += l1[i] * r2[i]
        s20 += l2[i] * r0[i]
        s21 += l2[i] * r1[i]
        s22 += l2[i] * r2[i]
    for k, total in enumerate((s00, s01, s02, s10, s11, s12, s20, s21, s22)):
        out[k // 3, k % 3] += sign * total


@summing
def _spread(weights: np.ndarray, values: np.ndarray, count: int) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(count):
        total += weights[i] * values[i]
        squares += weights[i] * values[i] * values[i]
    return total, squares


@summing
def _dot(weights: np.ndarray, values: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i] * values[i]
    return total


class Columns(NamedTuple):
    """Which of a tile's columns to sum, and how."""

    shared: int  # the first so many were counted by a background, or 0
    width: int
    order: int  # see codes


@inner
def _set_rates(
    tile: np.ndarray, slope: np.ndarray, status: np.ndarray, columns: Columns, scratch: np.ndarray
) -> None:
    """Fills RATE with each dyad's rate, and EXCESS with that less what a background counted."""
    shared, width, order = columns
    count = len(status)
    predictor, rate, excess = scratch[PREDICTOR][:count], scratch[RATE], scratch[EXCESS]
    if order == SPREAD:
        for i in range(count):
            rate[i] = excess[i] = 1.0
    else:
        for i in range(count):
            predictor[i] = slope[0]
        if shared:
            predict(tile, slope, whole(1), shared, predictor)
            exponentiate(predictor, excess, scratch[WEIGHTED])
        predict(tile, slope, max(shared, 1), width, predictor)
        exponentiate(predictor, rate, scratch[WEIGHTED])
    for i in range(count):
        rate[i] = rate[i] if status[i] == AT_RISK else 0.0
        excess[i] = rate[i] - excess[i]


@inner
def add_moments(
    tile: np.ndarray,
    slope: np.ndarray,
    status: np.ndarray,
    columns: Columns,
    sign: float,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds to the lower triangle of `out`.

    A background counts every dyad as if only its shared columns were not 0. So in the rows of those
    columns, a dyad adds only its excess over that.
    """
    _set_rates(tile, slope, status, columns, scratch)
    add_products(tile, len(status), columns, sign, scratch, out)


@inner
def add_products(
    tile: np.ndarray,
    count: int,
    columns: Columns,
    sign: float,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds the products of the columns, weighted by the rows RATE and EXCESS of `scratch`."""
    shared, width, order = columns
    rate, excess = scratch[RATE], scratch[EXCESS]
    if order == SPREAD:
        for row in range(width):
            total, squares = _spread(excess if row < shared else rate, tile[row], count)
            out[row, 0] += sign * total
            if row > 0:
                out[row, row] += sign * squares
    elif order == FULL:
        for top in range(0, width, 3):
            for k in range(3):
                weights, values = excess if top + k < shared else rate, tile[top + k]
                weighted = scratch[WEIGHTED + k]
                for i in range(count):
                    weighted[i] = weights[i] * values[i]
            for left in range(0, top + 1, 3):
                _multiply(scratch[WEIGHTED:], tile[left:], count, sign, out[top:, left:])
    else:
        for row in range(1 if order == RATE_ONLY else width):
            out[row, 0] += sign * _dot(excess if row < shared else rate, tile[row], count)
