"""Everything in which PostgreSQL and SQLite differ."""

import os
import sqlite3
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Double, Engine, Table, create_engine, event
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ProgrammingError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.functions import FunctionElement

from remstream.errors import InputError

LOCK_SECONDS = 30
OLDEST_SQLITE = (3, 35)  # the first with RETURNING
PROBE_BYTES = 2**20
POOL = {"pool_size": 8, "max_overflow": 12, "pool_timeout": 10}

# Without these, libpq waits for minutes on a server that has vanished. The URL can set others.
_LIBPQ = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "tcp_user_timeout": "20000",
    "application_name": "remstream",
    "client_encoding": "utf8",
}


class Now(FunctionElement[float]):
    """The database's clock, which machines with different clocks can agree on."""

    type = Double()
    inherit_cache = True


@compiles(Now, "postgresql")
def _postgresql_now(element: Now, compiler: Any, **options: Any) -> str:
    return "date_part('epoch', statement_timestamp())"


@compiles(Now, "sqlite")
def _sqlite_now(element: Now, compiler: Any, **options: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


class ServerStart(FunctionElement[float]):
    """When the database's server started, which tells it from any that served before.

    A standby may lack its primary's last commits, and then gives their ids and version numbers to
    other things. So what was read from one server says nothing of the next.
    """

    type = Double()
    inherit_cache = True


@compiles(ServerStart)
def _server_start(element: ServerStart, compiler: Any, **options: Any) -> str:
    milliseconds = "floor(1000 * date_part('epoch', pg_postmaster_start_time()))"
    return "0.0" if compiler.dialect.name == "sqlite" else milliseconds


def engines(url: URL, stall_seconds: float) -> tuple[Engine, Engine]:
    """One engine that writes and one that reads a snapshot, sharing their connections."""
    if url.get_backend_name() == "sqlite":
        engine = _sqlite_engine(url)
        return engine.execution_options(begin="BEGIN IMMEDIATE"), engine
    engine = _postgresql_engine(url, stall_seconds)
    return engine, engine.execution_options(isolation_level="REPEATABLE READ")


def has_wal_reset_bug() -> bool:
    """Whether this SQLite can corrupt a file that two processes write at once.

    One process is safe, since its writers take turns. See "The WAL-Reset Bug" in SQLite's wal.html.
    """
    version = sqlite3.sqlite_version_info
    is_backported = (3, 44, 6) <= version < (3, 45) or (3, 50, 7) <= version < (3, 51)
    return version < (3, 51, 3) and not is_backported


def _sqlite_engine(url: URL) -> Engine:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise InputError(
            f"This Python has SQLite {'.'.join(map(str, sqlite3.sqlite_version_info))}, and the "
            "service needs 3.35 or later. Use a newer Python or system, or PostgreSQL."
        )
    arguments = {"timeout": LOCK_SECONDS, "isolation_level": None}
    engine = create_engine(url, connect_args=arguments, hide_parameters=True, **POOL)

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, record: Any) -> None:
        _use_wal(connection)
        connection.execute("PRAGMA synchronous = FULL")  # with less, a power cut loses commits
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")  # so that an erased actor is gone

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # A reader that turns writer fails at once instead of waiting, so writers lock first.
        connection.exec_driver_sql(connection.get_execution_options().get("begin", "BEGIN"))

    return engine


def _use_wal(connection: sqlite3.Connection) -> None:
    """Processes that open a new file together collide here, where SQLite does not always wait."""
    for attempts_left in reversed(range(20)):
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if not attempts_left or error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            time.sleep(0.05)


def _postgresql_engine(url: URL, stall_seconds: float) -> Engine:
    engine = create_engine(
        url.set(query=_LIBPQ | dict(url.query)),
        isolation_level="READ COMMITTED",
        pool_pre_ping=True,
        hide_parameters=True,
        **POOL,
    )

    # The server ends the transaction of a frozen process, which frees its locks.
    settings = f"""SELECT
        set_config('idle_in_transaction_session_timeout', '{stall_seconds * 1000:.0f}', %(local)s),
        set_config('lock_timeout', '{LOCK_SECONDS}s', %(local)s),
        CASE current_setting('synchronous_commit')
            WHEN 'off' THEN set_config('synchronous_commit', 'on', %(local)s) END"""

    @event.listens_for(engine, "connect")
    def configure(connection: Any, record: Any) -> None:
        record.info["is_pooled"] = is_pooled(connection)
        if record.info["is_pooled"]:
            connection.prepare_threshold = None
        else:
            connection.execute(settings, {"local": False})
        connection.commit()

    @event.listens_for(engine, "begin")
    def configure_again(connection: Connection) -> None:
        if connection.info["is_pooled"]:
            connection.exec_driver_sql(settings, {"local": True})

    return engine


def is_pooled(connection: Any) -> bool:
    """Whether a pooler such as pgbouncer answers, which gives a process id of its own.

    It may give each transaction another session, without our settings and prepared statements.
    """
    (pid,) = connection.execute("SELECT pg_backend_pid()").fetchone()
    return bool(pid != connection.info.backend_pid)


def empty_wal(engine: Engine) -> None:
    """Waits a second for readers. If it cannot be done now, the next call will do it."""
    path = str(engine.url.database)
    with suppress(sqlite3.Error), closing(sqlite3.connect(path, timeout=1)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def commit_without_waiting(connection: Connection) -> None:
    """Spares this transaction the wait for the disk. PostgreSQL may lose it in a crash."""
    if is_postgresql(connection):
        connection.exec_driver_sql("SET LOCAL synchronous_commit = off")


def probe_server(connection: Connection) -> None:
    """Fails if PostgreSQL is read-only or out of disk. A table of ours might have room to spare."""
    # A role that may not make temporary tables cannot be probed.
    with suppress(ProgrammingError), connection.begin_nested():
        connection.exec_driver_sql(
            "CREATE TEMPORARY TABLE remstream_probe ON COMMIT DROP "
            f"AS SELECT generate_series(1, {PROBE_BYTES // 36})"  # a row takes 36 bytes
        )


def probe_file(path: Path) -> None:
    """Raises OSError unless the SQLite file could grow: by disk, quota and limit on file size."""
    size = max(each.stat().st_size for each in (path, Path(f"{path}-wal")) if each.exists())
    with tempfile.TemporaryFile(dir=path.resolve().parent) as scratch:
        if os.name == "posix":  # where skipping ahead in a file takes no room
            scratch.seek(size)
        scratch.write(os.urandom(PROBE_BYTES))


def is_postgresql(connection: Connection | Engine) -> bool:
    return connection.dialect.name == "postgresql"


def insert_if_new(connection: Connection, table: Table) -> Any:
    dialect = postgresql if is_postgresql(connection) else sqlite
    return dialect.insert(table).on_conflict_do_nothing()
