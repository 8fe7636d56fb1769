"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, float, float | None], None]
"""Called with what is being done, how much of it is done, and the total if that is known."""


def silent(label: str, done: float, total: float | None) -> None:
    """The progress callback that shows nothing."""
