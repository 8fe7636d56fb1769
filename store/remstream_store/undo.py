"""What a stream's last correction replaced, kept for a while."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from sqlalchemy import Row, delete, insert, select, update

from remstream_store import log
from remstream_store.database import Transaction
from remstream_store.dialects import Now
from remstream_store.streams import Record
from remstream_store.tables import batches, undo, undo_batches


def keep(tx: Transaction, stream: Record, first_batch: int, **columns: Any) -> None:
    """Copies the batches from `first_batch` on, and the buffer, before they are corrected."""
    about = {"first_batch": first_batch, "clock": stream.clock, "number": stream.n_corrections + 1}
    tx.execute(insert(undo).values(stream_id=stream.id, **about, **columns))
    own = select(batches).where(batches.c.stream_id == stream.id, batches.c.batch >= first_batch)
    tx.execute(insert(undo_batches).from_select(batches.c.keys(), own))
    for buffer in log.scan(tx, stream, stream.n_closed + 1):
        tx.execute(insert(undo_batches).values(stream_id=stream.id, **buffer._asdict()))


def note_outcome(tx: Transaction, stream: Record) -> None:
    """Notes what the correction left, by which later events are told from those it knew."""
    left = {"n_logged": stream.n_logged, "buffered": log.read_buffered(tx, stream.id)}
    tx.execute(update(undo).where(undo.c.stream_id == stream.id).values(left))


def find(tx: Transaction, stream: Record) -> Row[Any] | None:
    current = undo.c.number == stream.n_corrections, undo.c.expires_at > Now()
    return tx.execute(select(undo).where(undo.c.stream_id == stream.id, *current)).first()


def kept_batches(tx: Transaction, stream: Record, first_batch: int) -> Iterator[log.LoggedBatch]:
    """The last stands for the buffer, if there was one."""
    own = select(*undo_batches.c[log.LoggedBatch._fields]).where(
        undo_batches.c.stream_id == stream.id
    )
    for number in count(first_batch):
        if (row := tx.execute(own.where(undo_batches.c.batch == number)).first()) is None:
            return
        yield log.LoggedBatch(*row)


def forget(tx: Transaction, stream_id: int) -> None:
    for table in (undo, undo_batches):
        tx.execute(delete(table).where(table.c.stream_id == stream_id))
