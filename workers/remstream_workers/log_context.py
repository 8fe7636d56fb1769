"""Fields that every log line of a job or a request gains, such as the name of its stream."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_fields: ContextVar[Mapping[str, Any] | None] = ContextVar("log_fields", default=None)


def current() -> Mapping[str, Any]:
    return _fields.get() or {}


def start_task(fields: Mapping[str, Any]) -> None:
    """Sets the fields for the rest of an asyncio task, and so for an error that ends it."""
    _fields.set(fields)


@contextmanager
def about(**fields: Any) -> Iterator[None]:
    """Adds the fields to all that this thread or task logs inside the block."""
    token = _fields.set({**current(), **fields})
    try:
        yield
    finally:
        _fields.reset(token)
