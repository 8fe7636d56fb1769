"""Tells idle workers of work, and waiting requests of estimates.

Only a hint: both also look at intervals.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, Engine, bindparam, func, select

from remstream_store.dialects import is_pooled, is_postgresql

CHANNEL = "remstream_jobs"
_NOTIFY = select(func.pg_notify(CHANNEL, bindparam("kind")))


def request(connection: Connection, kind: str) -> None:
    """Wakes those who wait for this kind of job or news, once the transaction commits."""
    connection.info.setdefault(CHANNEL, set()).add(kind)


def announce(connection: Connection) -> set[str]:
    kinds: set[str] = connection.info.pop(CHANNEL, set())
    if is_postgresql(connection):
        for kind in kinds:
            connection.execute(_NOTIFY, {"kind": kind})
    return kinds


class Wakeups:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._callbacks: dict[str, list[Callable[[], object]]] = {}
        self._lock = threading.Lock()
        self._listener: threading.Thread | None = None
        self._closed = threading.Event()
        # Neither SQLite nor a pooler tells of another's commit, so there workers look more often.
        self.interval = 0.1

    def subscribe(self, kind: str) -> threading.Event:
        """An event that is set whenever a job of this kind may be ready."""
        bell = threading.Event()
        self._add(kind, bell.set)
        return bell

    @contextmanager
    def watching(self, kind: str, callback: Callable[[], object]) -> Iterator[None]:
        """Calls back, in any thread, at each wakeup of this kind during the block."""
        self._add(kind, callback)
        try:
            yield
        finally:
            with self._lock:
                self._callbacks[kind].remove(callback)
                if not self._callbacks[kind]:
                    del self._callbacks[kind]

    def ring(self, kinds: Iterable[str]) -> None:
        for kind in kinds:
            with self._lock:
                for callback in self._callbacks.get(kind, ()):
                    callback()

    def _add(self, kind: str, callback: Callable[[], object]) -> None:
        with self._lock:
            self._callbacks.setdefault(kind, []).append(callback)
            if is_postgresql(self._engine) and self._listener is None:
                self._listener = threading.Thread(target=self._listen, name="listener", daemon=True)
                self._listener.start()

    def close(self) -> None:
        self._closed.set()
        if self._listener is not None:
            self._listener.join(1)

    def _listen(self) -> None:
        import psycopg

        _, arguments = self._engine.dialect.create_connect_args(self._engine.url)
        while not self._closed.is_set():
            try:
                with psycopg.connect(autocommit=True, **arguments) as connection:
                    if is_pooled(connection):
                        return
                    connection.execute(f"LISTEN {CHANNEL}")
                    self.interval = 1.0
                    while not self._closed.is_set():
                        self.ring(notice.payload for notice in connection.notifies(timeout=0.25))
            except psycopg.Error:
                self._closed.wait(1)  # the workers report the outage
