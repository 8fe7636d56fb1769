"""The operations of I(...), which may meet any number. As in R, NaN in gives NaN out."""

import math

import numpy as np

from remstream.kernels import codes
from remstream.kernels.jit import inner


@inner
def _compare(operation: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    if_less = operation in (codes.LESS, codes.AT_MOST, codes.UNEQUAL)
    if_equal = operation in (codes.AT_MOST, codes.AT_LEAST, codes.EQUAL)
    if_greater = operation in (codes.GREATER, codes.AT_LEAST, codes.UNEQUAL)
    for i in range(len(out)):
        x, y = a[i], b[i]
        holds = ((x < y) & if_less) | ((x == y) & if_equal) | ((x > y) & if_greater)
        out[i] = math.nan if math.isnan(x) | math.isnan(y) else 1.0 if holds else 0.0


@inner
def _extreme(least: bool, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        x, y = a[i], b[i]
        out[i] = math.nan if math.isnan(x) | math.isnan(y) else x if (x < y) == least else y


@inner
def _one_value(operation: int, x: float, y: float) -> float:
    if operation == codes.DIVIDE:
        return x / y
    if operation == codes.POWER:
        return x**y
    if operation == codes.LOG:
        return np.log(x)
    if operation == codes.SIGNED_LOG1P:
        return np.log1p(x)
    if operation == codes.EXP:
        return np.exp(x)
    if operation == codes.SQRT:
        return np.sqrt(x)
    if operation == codes.ABS:
        return abs(x)
    if operation == codes.FINITE_OR_ZERO:
        return x if math.isfinite(x) else 0.0
    return 0.0 if math.isfinite(x) else 1.0


@inner
def calculate(operation: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    if codes.LESS <= operation <= codes.UNEQUAL:
        _compare(operation, a, b, out)
    elif operation in (codes.LEAST, codes.GREATEST):
        _extreme(operation == codes.LEAST, a, b, out)
    else:
        for i in range(len(out)):
            out[i] = _one_value(operation, a[i], b[i])
