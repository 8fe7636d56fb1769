"""How much memory a worker's fits may take."""

from contextlib import suppress
from pathlib import Path

import psutil

from remstream.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_budget() -> int:
    """Two thirds of the container's or the machine's bytes. The rest is for the worker and API."""
    limit = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # it says "max" where there is none
            limit = min(limit, int(Path(path).read_text()))
    return limit * 2 // 3


def too_large(limit: str) -> TooLargeError:
    return TooLargeError(
        f"It needs more memory than {limit}. Give the worker more, with --memory-budget, or "
        "derive a stream with `sample`, a smaller `batch_size`, or no terms for shared partners."
    )
