"""The one kernel over weighted dyads: adds exp(slope · x) x x' for a block of them.

Row 0 of a block is the constant 1, so the same matrix holds the total rate and its gradient.
"""

import numpy as np

from remstream.engine.kernels.compiler import inner, summing
from remstream.engine.kernels.elementary import exponentiate

PREDICTOR, RATE, EXCESS, WEIGHTED = range(4)  # rows of scratch; WEIGHTED is three
SCRATCH_ROWS = 6
RATE_ONLY, GRADIENT, FULL = range(3)  # how much of the matrix a pass needs


@inner
def _predict(block: np.ndarray, slope: np.ndarray, begin: int, end: int, out: np.ndarray) -> None:
    for row in range(begin, end - 1, 2):
        first, second, a, b = block[row], block[row + 1], slope[row], slope[row + 1]
        for i in range(len(out)):
            out[i] = out[i] + a * first[i] + b * second[i]
    if (end - begin) % 2:
        last, a = block[end - 1], slope[end - 1]
        for i in range(len(out)):
            out[i] += a * last[i]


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


@inner
def add_moments(
    block: np.ndarray,
    slope: np.ndarray,
    allowed: np.ndarray,
    shape: tuple[int, int, int],
    sign: float,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds to the lower triangle of `out`. `shape` is (shared, width, order).

    With `shared` > 0, a background has counted these dyads as if only their first `shared`
    columns were not 0; that is taken back here. Only then may `allowed` hold a 0.
    """
    shared, width, order = shape
    count = len(allowed)
    predictor, rate, excess = scratch[PREDICTOR][:count], scratch[RATE], scratch[EXCESS]
    for i in range(count):
        predictor[i] = slope[0]
    if shared:
        _predict(block, slope, np.int64(1), shared, predictor)
        exponentiate(predictor, excess, count)
    _predict(block, slope, max(shared, 1), width, predictor)
    exponentiate(predictor, rate, count)
    if shared:
        for i in range(count):
            rate[i] = rate[i] if allowed[i] else 0.0
            excess[i] = rate[i] - excess[i]
    for top in range(0, 1 if order == RATE_ONLY else width, 3):
        for k in range(3):
            weights, row = excess if top + k < shared else rate, block[top + k]
            weighted = scratch[WEIGHTED + k]
            for i in range(count):
                weighted[i] = weights[i] * row[i]
        for left in range(0, top + 1 if order == FULL else 1, 3):
            _multiply(scratch[WEIGHTED:], block[left:], count, sign, out[top:, left:])
