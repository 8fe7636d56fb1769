"""How kernels are compiled.

Kernels never allocate: Python hands them every array. That lets numba leave out reference
counting, which costs both compile time and an atomic operation per array per call.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

whole = cast(Callable[[Any], int], np.int64)
"""Makes any integer an int64. numba compiles a function anew for each mix of integer types."""

# Fused multiply-adds only. The flags that assume no infinity or NaN would hide an overflow.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _digest()


class _QuickCache(FunctionCache):
    """Before loading a kernel, numba imports all it needs to compile one, which takes a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._load_overload(signature, context)
        except Exception:  # this is numba's private ground: leave any surprise to its own way
            return super().load_overload(signature, context)


def all_cached(*kernels: Any) -> bool:
    """Whether these kernels can be had without compiling."""
    caches = [getattr(each._cache, "_cache_file", None) for each in kernels]
    return all(cache is not None and Path(cache._index_path).exists() for cache in caches)


def kernel(function: Function) -> Function:
    """A kernel that Python calls, cached on disk."""
    # numba checks only the kernel's own file for changes, not the files of what it calls.
    function.__qualname__ += f"-{_DIGEST}"
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written to: compile in every process
        compiled._cache = _QuickCache(function)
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
