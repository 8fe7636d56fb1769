"""How long work reports on itself."""

import threading
from collections.abc import Callable

Progress = Callable[[str, float, float | None], None]
"""Called with what is being done, how much of it is done, and the total if that is known."""

COMPILING = "Compiling the kernels, which takes up to a minute the first time"
compiling = threading.Event()
"""Set while this process waits for a kernel, whatever work needs it."""


def silent(label: str, done: float, total: float | None) -> None:
    """The progress callback that shows nothing."""
