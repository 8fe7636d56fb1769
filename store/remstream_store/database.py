"""Connections and transactions."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from sqlalchemy import Connection, Engine, exc

from remstream.errors import InputError
from remstream_store import dialects, schema, urls, wakeups
from remstream_store.errors import UnavailableError

Transaction = Connection

STALL_SECONDS = 15.0
PROBE_SECONDS = 1.0
ERASED = "erased"  # the wakeup of a transaction whose deleted rows must leave no trace


class Database:
    """One database. It connects on first use, and then makes its tables if it has none.

    A process that is silent for `stall_seconds` loses its locks and its jobs to the others.
    """

    def __init__(self, url: str, stall_seconds: float = STALL_SECONDS) -> None:
        parsed = urls.parse(url)
        self.url = url
        self.name = urls.shown(parsed)
        self.stall_seconds = stall_seconds
        self._writer, self._reader = dialects.engines(parsed, stall_seconds)
        self.is_file = not dialects.is_postgresql(self._writer)
        self.path = Path(str(parsed.database)) if self.is_file else None
        self.wakeups = wakeups.Wakeups(self._writer)
        # SQLite's own wait for its one write lock is a sleep that grows, and is not fair.
        self._write_lock = threading.Lock() if self.is_file else nullcontext()
        self._checked = False
        self._room_until = 0.0

    def read(self) -> AbstractContextManager[Transaction]:
        """A transaction that sees one snapshot."""
        self._check_once()
        return self._transaction(self._reader)

    def read_any_schema(self) -> AbstractContextManager[Transaction]:
        """As `read`, but the tables may be an earlier release's, or missing."""
        return self._transaction(self._reader)

    def write(self) -> AbstractContextManager[Transaction]:
        """A transaction that is on disk when the block ends."""
        self._check_once()
        return self.write_any_schema()

    @contextmanager
    def write_any_schema(self) -> Iterator[Transaction]:
        with self._write_lock, self._transaction(self._writer) as transaction:
            yield transaction
            kinds = wakeups.announce(transaction)
        self.wakeups.ring(kinds)
        if ERASED in kinds:
            self.scrub()

    def scrub(self) -> None:
        """Empties SQLite's write-ahead log, where deleted rows linger."""
        if self.is_file:
            with self._write_lock:
                dialects.empty_wal(self._writer)

    def commit(self, change: Callable[[Transaction], object]) -> None:
        """Makes the change in a transaction of its own. It may be pickled, for another process."""
        with self.write() as transaction:
            change(transaction)

    def check(self) -> None:
        """Raises unless the database answers and has this release's tables."""
        with self._transaction(self._reader) as transaction:
            revision = schema.revision(transaction)
        if revision is None:
            self.migrate()
        else:
            schema.require_current(revision)
        self._checked = True

    def check_room(self) -> None:
        """Raises unless the database can take more. A good answer holds for a second."""
        if time.monotonic() < self._room_until:
            return
        if self.path is None:
            with self.write() as transaction:
                dialects.probe_server(transaction)
        else:
            try:
                dialects.probe_file(self.path)
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", "it is gone")
                raise UnavailableError(f"Cannot write to {self.name}: {cause}.") from error
        self._room_until = time.monotonic() + PROBE_SECONDS

    def migrate(self) -> tuple[str | None, str]:
        """Brings the tables up to date. Returns the revisions before and after."""
        with self.write_any_schema() as transaction:
            return schema.upgrade(transaction)

    def close(self) -> None:
        self.wakeups.close()
        self._writer.dispose()

    def _check_once(self) -> None:
        if not self._checked:
            self.check()

    @contextmanager
    def _transaction(self, engine: Engine) -> Iterator[Transaction]:
        try:
            with engine.begin() as transaction:
                yield transaction
        except exc.TimeoutError as error:
            raise UnavailableError(f"Every connection to {self.name} is busy.") from error
        except exc.DBAPIError as error:
            cause = str(error.orig).partition("\n")[0]
            # InternalError is how PostgreSQL reports a stalled or read-only session.
            passing = (exc.OperationalError, exc.InterfaceError, exc.InternalError)
            if error.connection_invalidated or isinstance(error, passing):
                raise UnavailableError(f"Cannot use the database {self.name}: {cause}.") from error
            if not self._checked:
                raise InputError(f"Cannot set up the database {self.name}: {cause}.") from error
            raise
