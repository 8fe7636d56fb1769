"""The record of what was changed in each stream's log."""

from typing import NamedTuple

from sqlalchemy import insert, select

from remstream_store.database import Transaction
from remstream_store.streams import Record
from remstream_store.tables import corrections


class Correction(NamedTuple):
    number: int
    made_at: float
    kind: str
    summary: str
    n_removed: int
    n_added: int
    first_batch: int  # the batches from this one on may have changed
    done: bool
    author: str | None  # the name of its token


def add(tx: Transaction, stream: Record, correction: Correction) -> None:
    """Leaves saving the stream to the caller."""
    stream.n_corrections = correction.number
    tx.execute(insert(corrections).values(stream_id=stream.id, **correction._asdict()))


def latest(tx: Transaction, stream_id: int, limit: int) -> list[Correction]:
    """Oldest first."""
    own = select(*corrections.c[Correction._fields]).where(corrections.c.stream_id == stream_id)
    rows = tx.execute(own.order_by(corrections.c.number.desc()).limit(limit)).all()
    return [Correction(*row) for row in reversed(rows)]
