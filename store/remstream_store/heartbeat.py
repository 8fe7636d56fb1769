"""Keeps PostgreSQL from taking a busy process for a frozen one.

The server ends a transaction that is silent for the stall timeout. Long work between two
statements would look the same, so a thread speaks for it. A frozen process freezes that thread too.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from remstream_store.database import Database, Transaction
from remstream_store.dialects import is_postgresql

BEAT_SECONDS = 0.25


@contextmanager
def keep_alive(tx: Transaction) -> Iterator[None]:
    if not is_postgresql(tx):
        yield
        return
    ended = threading.Event()
    arguments = (tx.connection.driver_connection, ended)
    beating = threading.Thread(target=_beat, args=arguments, name="heartbeat", daemon=True)
    beating.start()
    try:
        yield
    finally:
        ended.set()
        beating.join()


@contextmanager
def long_write(database: Database) -> Iterator[Transaction]:
    """`database.write()` for work that grows with what a user sends."""
    with database.write() as tx, keep_alive(tx):
        yield tx


def _beat(connection: Any, ended: threading.Event) -> None:
    import psycopg

    # psycopg makes threads take turns on a connection. The owner meets any error for itself.
    with suppress(psycopg.Error):
        while not ended.wait(BEAT_SECONDS):
            connection.execute("SELECT 1", prepare=False)
