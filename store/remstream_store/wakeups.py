"""Tells idle workers that there is work. Only a hint: they also look at intervals."""

import threading
from collections import defaultdict
from collections.abc import Iterable

from sqlalchemy import Connection, Engine, func, select

from remstream_store.dialects import is_postgresql

CHANNEL = "remstream_jobs"


def request(connection: Connection, kind: str) -> None:
    """Wakes the workers for this kind of job once the transaction commits."""
    connection.info.setdefault(CHANNEL, set()).add(kind)


def announce(connection: Connection) -> set[str]:
    kinds: set[str] = connection.info.pop(CHANNEL, set())
    if is_postgresql(connection):
        for kind in kinds:
            connection.execute(select(func.pg_notify(CHANNEL, kind)))
    return kinds


class Wakeups:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._bells: dict[str, list[threading.Event]] = defaultdict(list)
        self._listener: threading.Thread | None = None
        self._closed = threading.Event()
        # SQLite cannot tell one process of another's commit, so there workers look more often.
        self.interval = 1.0 if is_postgresql(engine) else 0.1

    def subscribe(self, kind: str) -> threading.Event:
        """An event that is set whenever a job of this kind may be ready."""
        bell = threading.Event()
        self._bells[kind].append(bell)
        if is_postgresql(self._engine) and self._listener is None:
            self._listener = threading.Thread(target=self._listen, name="listener", daemon=True)
            self._listener.start()
        return bell

    def ring(self, kinds: Iterable[str]) -> None:
        for kind in kinds:
            for bell in self._bells.get(kind, ()):
                bell.set()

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
                    connection.execute(f"LISTEN {CHANNEL}")
                    while not self._closed.is_set():
                        self.ring(notice.payload for notice in connection.notifies(timeout=0.25))
            except psycopg.Error:
                self._closed.wait(1)  # the workers report the outage
