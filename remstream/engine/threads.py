"""Shares work among the cores. Kernels release the interpreter's lock."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from remstream.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

SHORTEST_TASK = 2e-3  # seconds

_local = threading.local()


def n_threads() -> int:
    """How many threads the caller may use: one if it is itself one of ours."""
    if getattr(_local, "pooled", False):
        return 1
    if wanted := os.environ.get("REMSTREAM_THREADS"):
        if not wanted.isdecimal() or not int(wanted):
            raise InputError(f"REMSTREAM_THREADS is {wanted!r}; expected a whole number from 1.")
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def alone() -> Iterator[None]:
    """Keeps the calling thread's work out of the shared pool, and so out of its queue."""
    before, _local.pooled = getattr(_local, "pooled", False), True
    try:
        yield
    finally:
        _local.pooled = before


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """`process` keeps a forked child from using its parent's pool, whose threads it lacks."""
    return ThreadPoolExecutor(size, "remstream", lambda: setattr(_local, "pooled", True))


def in_parallel(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    if len(items) < 2 or n_threads() == 1:
        return [function(item) for item in items]
    pool = _pool(n_threads(), os.getpid())
    if len(items) > n_threads():
        return list(pool.map(function, items))
    # A busy caller keeps the system from waking two short-lived tasks on its one core.
    others = pool.map(function, items[1:])
    with alone():
        first = function(items[0])
    return [first, *others]


def stretches(count: int, seconds: float) -> list[slice]:
    """Splits `count` items that take about `seconds` in all, as far as threads pay."""
    parts = max(1, min(n_threads(), count, int(seconds / SHORTEST_TASK)))
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
