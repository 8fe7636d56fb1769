"""exp and log1p over a row, as polynomials: numba cannot vectorise the C library's.

Both have a relative error below 1e-14.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from remstream.kernels.jit import inner

LOG2_E = 1 / math.log(2)
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
C2, C3, C4, C5, C6, C7, C8, C9, C10, C11 = (1 / math.factorial(k) for k in range(2, 12))


def _reinterpreted(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


bits_of = _reinterpreted(types.float64, types.int64)
float_of = _reinterpreted(types.int64, types.float64)


@inner
def exponentiate(values: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """exp(x) = 2^k exp(r) with |r| <= ln(2) / 2. Overflow gives infinity; NaN stays NaN.

    Two short loops overlap their iterations better than one long one.
    """
    for i in range(len(values)):
        x = -709.0 if values[i] < -709.0 else values[i]  # where 2^k becomes 0
        x = 709.9 if x > 709.9 else x  # and infinity
        rounded = x * LOG2_E + (ROUNDER + 1023)
        k = rounded - (ROUNDER + 1023)
        scratch[i] = (x - k * LN2_HIGH) - k * LN2_LOW
        out[i] = float_of(bits_of(rounded) << 52)
    for i in range(len(values)):
        r = scratch[i]
        r2 = r * r
        even = 1.0 + r2 * (C2 + r2 * (C4 + r2 * (C6 + r2 * (C8 + r2 * C10))))
        odd = 1.0 + r2 * (C3 + r2 * (C5 + r2 * (C7 + r2 * (C9 + r2 * C11))))
        out[i] *= even + r * odd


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
