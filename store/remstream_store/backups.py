"""Backups of a running database, and restoring them.

A backup of either kind of database is one SQLite file, so it also moves a service between the two.
Its SHA-256 follows its last page, where SQLite does not look.
"""

import hashlib
import mmap
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy import (
    URL,
    Connection,
    MetaData,
    Table,
    create_engine,
    exc,
    func,
    insert,
    select,
    text,
)

from remstream.errors import InputError
from remstream.progress import Progress, silent
from remstream_store import schema
from remstream_store.database import Database
from remstream_store.dialects import is_postgresql
from remstream_store.tables import is_live

ROWS_AT_ONCE = 50  # a row may hold megabytes


def back_up(database: Database, path: Path, progress: Progress = silent) -> int:
    """Writes the database as it is at one instant, and returns its number of streams.

    It keeps the schema that it has, so that a backup can be made before `migrate`.
    """
    if path.exists():
        raise InputError(f"{path} exists. Give each backup a name of its own.")
    if database.path is not None and not database.path.is_file():
        raise InputError(f"There is no database {database.path}. Name it with --database.")
    with _scratch(path.parent) as partial, database.read_any_schema() as source:
        revision = schema.revision(source)
        if revision is None:
            raise InputError(f"{database.name} has no remstream tables. Check --database.")
        schema.require_known(revision)
        with _sqlite(partial) as target:
            schema.run_revisions(target, revision)
            _copy(source, target, progress)
            n_streams = _count_streams(target)
        with partial.open("r+b") as file:
            file.write(hashlib.file_digest(file, "sha256").digest())
            file.flush()
            os.fsync(file.fileno())
        partial.rename(path)  # only now, so that a backup that was cut off never looks whole
        _sync(path.parent)
    return n_streams


def restore(
    path: Path, database: Database, progress: Progress = silent, migrate: bool = True
) -> int:
    """Fills an empty database from a backup, wholly or not at all, and counts its streams.

    Without `migrate` it gets the backup's schema, for the release that made it.
    """
    with (
        _checked(path, migrate) as backup,
        _sqlite(backup) as source,
        database.write_any_schema() as target,
    ):
        revision, found = str(schema.revision(source)), schema.revision(target)
        if found not in (None, revision):
            raise InputError(
                f"{database.name} has schema {found}, where {revision} is needed, and was left as "
                "it is. Restore into a new database."
            )
        schema.run_revisions(target, revision)
        for table in _tables(target):
            if target.execute(select(text("1")).select_from(table).limit(1)).first():
                raise InputError(
                    f"{database.name} is not empty, and was left as it is. Restore into a new "
                    "database, before any remstream process uses it."
                )
        _copy(source, target, progress)
        return _count_streams(target)


def has_checksum(path: Path) -> bool:
    """Earlier releases wrote none. SQLite's pages are multiples of 512 bytes."""
    return path.stat().st_size % 512 != 0


def _matches_checksum(path: Path) -> bool:
    digest = hashlib.sha256()
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        digest.update(memoryview(content)[: -digest.digest_size])
        return digest.digest() == content[-digest.digest_size :]


@contextmanager
def _checked(path: Path, migrate: bool) -> Iterator[Path]:
    """The backup; or to `migrate` an earlier release's, a copy with this release's schema."""
    if not path.is_file():
        raise InputError(f"There is no backup {path}.")
    if Path(f"{path}-wal").exists():
        raise InputError(f"{path} is a database in use. Run `remstream backup` on it first.")
    damaged = InputError(f"{path} is damaged, or was not made by `remstream backup`.")
    if has_checksum(path) and not _matches_checksum(path):
        raise damaged
    with _sqlite(path) as backup:
        revision = schema.revision(backup)
        is_whole = backup.scalar(text("PRAGMA quick_check(1)")) == "ok"
    if revision is None or not is_whole:
        raise damaged
    schema.require_known(revision)
    if revision == schema.REVISION or not migrate:
        yield path
        return
    with _scratch(None) as copy:
        shutil.copyfile(path, copy)
        with closing(Database(str(copy))) as opened:
            opened.migrate()
        yield copy


@contextmanager
def _scratch(folder: Path | None) -> Iterator[Path]:
    """An empty file that only its owner can read, which is removed unless it was renamed."""
    try:
        with tempfile.TemporaryDirectory(prefix=".remstream-", dir=folder) as name:
            path = Path(name) / "partial"
            path.touch(0o600)
            yield path
    except OSError as error:
        where = folder or tempfile.gettempdir()
        raise InputError(f"Cannot write in {where}: {error.strerror}.") from None


@contextmanager
def _sqlite(path: Path) -> Iterator[Connection]:
    """A transaction on a plain file, with no write-ahead log beside it."""
    engine = create_engine(URL.create("sqlite", database=str(path)), hide_parameters=True)
    try:
        with engine.begin() as connection:
            yield connection
    except exc.DBAPIError as error:
        if not isinstance(error.orig, sqlite3.Error):
            raise
        raise InputError(f"Cannot use the backup: {error.orig}.") from None
    finally:
        engine.dispose()


def _tables(connection: Connection) -> list[Table]:
    """As the database has them, so values are copied undecoded; each after those it refers to."""
    found = MetaData()
    found.reflect(connection, only=lambda name, _: name != schema.VERSION_TABLE)
    return found.sorted_tables


def _copy(source: Connection, target: Connection, progress: Progress) -> None:
    for connection in (source, target):
        if is_postgresql(connection):  # it waits while the other side works
            connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
    theirs = {table.name: table for table in _tables(source)}
    # A PostgreSQL database may have other programs' tables too.
    tables = [table for table in _tables(target) if table.name in theirs]
    for number, table in enumerate(tables):
        progress("Copying tables", number, len(tables))
        query = select(theirs[table.name]).order_by(*theirs[table.name].primary_key)
        with source.execute(query.execution_options(yield_per=ROWS_AT_ONCE)) as rows:
            for part in rows.mappings().partitions():
                target.execute(insert(table), [dict(row) for row in part])
        if "id" in table.c and (last := _last_id(source, table.name)):
            _set_last_id(target, table.name, last)


def _last_id(connection: Connection, table: str) -> int | None:
    """It may be a deleted row's: ids are never used twice."""
    if is_postgresql(connection):
        query = "SELECT pg_sequence_last_value(CAST(pg_get_serial_sequence(:t, 'id') AS regclass))"
        return connection.scalar(text(query), {"t": table})
    query = "SELECT seq FROM sqlite_sequence WHERE name = :t"
    last = connection.scalar(text(query), {"t": table})
    return last or connection.scalar(text(f'SELECT max(id) FROM "{table}"'))


def _set_last_id(connection: Connection, table: str, last: int) -> None:
    statements = ["SELECT setval(pg_get_serial_sequence(:t, 'id'), :last)"]
    if not is_postgresql(connection):
        statements = [
            "DELETE FROM sqlite_sequence WHERE name = :t",
            "INSERT INTO sqlite_sequence (name, seq) VALUES (:t, :last)",
        ]
    for statement in statements:
        connection.execute(text(statement), {"t": table, "last": last})


def _count_streams(connection: Connection) -> int:
    return connection.execute(select(func.count()).where(is_live)).scalar_one()


def _sync(folder: Path) -> None:
    """Makes a renaming in the folder outlast a power cut. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
