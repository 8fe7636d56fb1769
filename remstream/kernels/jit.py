"""How kernels are compiled.

Kernels never allocate: Python hands them every array. That lets numba leave out reference
counting, which costs both compile time and an atomic operation per array per call.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from remstream.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

whole = cast(Callable[[Any], int], np.int64)
"""Makes any integer an int64. numba compiles a function anew for each mix of integer types."""

# Fused multiply-adds only. The flags that assume no infinity or NaN would hide an overflow.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """A kernel that Python calls, cached on disk."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    KernelCache(compiled)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """A function that only kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def summing(function: Function) -> Function:
    """An inner function whose sums may be reordered, which is what lets them use vector lanes."""
    options = _INNER | {"fastmath": {"contract", "reassoc", "nsz"}}
    return cast(Function, numba.njit(**options)(function))


def part(function: Function) -> Function:
    """A named part of a kernel, pasted into it: as a function it would recompile its callees."""
    return cast(Function, numba.njit(inline="always", **_INNER)(function))


def inlined(function: Function) -> Function:
    """An inner function that LLVM must inline: a call would copy every array of its tuples."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))
