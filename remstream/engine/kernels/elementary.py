"""exp and log1p over a row, as polynomials: numba cannot vectorise the C library's.

Both are accurate to a few units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from remstream.engine.kernels.compiler import inner

LOG2_E = 1 / math.log(2)
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
C2, C3, C4, C5, C6, C7, C8, C9, C10, C11, C12 = (1 / math.factorial(k) for k in range(2, 13))


def _reinterpreted(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


bits_of = _reinterpreted(types.float64, types.int64)
float_of = _reinterpreted(types.int64, types.float64)


@inner
def exponentiate(values: np.ndarray, out: np.ndarray, count: int) -> None:
    """exp(x) = 2^k exp(r) with |r| <= ln(2) / 2. Overflow gives infinity; NaN stays NaN."""
    for i in range(count):
        x = values[i]
        rounded = x * LOG2_E + ROUNDER
        k = rounded - ROUNDER
        r = (x - k * LN2_HIGH) - k * LN2_LOW
        r2 = r * r
        r4 = r2 * r2
        low = (C2 + C3 * r) + r2 * (C4 + C5 * r)
        middle = (C6 + C7 * r) + r2 * (C8 + C9 * r)
        high = (C10 + C11 * r) + r2 * C12
        series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
        result = series * float_of((bits_of(rounded) + 1023) << 52)
        result = 0.0 if x < -708.0 else result
        out[i] = math.inf if x > 709.0 else result


@inner
def log_one_plus(values: np.ndarray, count: int) -> None:
    """In place, for finite x >= 0: 1 + x = 2^k m, and log(m) = 2 atanh((m - 1) / (m + 1))."""
    for i in range(count):
        x = values[i]
        bits = bits_of(1.0 + x)
        exponent = np.int64(np.uint64(bits - ROOT_HALF_BITS) >> np.uint64(52))
        k = float_of(bits_of(ROUNDER) + exponent) - ROUNDER
        above_one = x if exponent == 0 else float_of(bits - (exponent << 52)) - 1.0
        s = above_one / (above_one + 2.0)
        s2 = s * s
        s4 = s2 * s2
        odd = 1 / 3 + s4 * (1 / 7 + s4 * (1 / 11 + s4 * (1 / 15 + s4 * (1 / 19))))
        even = 1 / 5 + s4 * (1 / 9 + s4 * (1 / 13 + s4 * (1 / 17)))
        values[i] = k * LN2_HIGH + (2.0 * s * (1.0 + s2 * odd + s4 * even) + k * LN2_LOW)
