"""How far each stream's results are in a Kafka topic."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import case, func, select, update

from remstream_store.database import Transaction
from remstream_store.dialects import insert_if_new
from remstream_store.tables import corrections, published, states, streams


class Cursor(NamedTuple):
    """The results are out up to this batch, as they were after so many corrections."""

    stream_id: int
    topic: str
    n_corrections: int
    batch: int


def due(tx: Transaction, topic: str, limit: int) -> list[Cursor]:
    """Of streams with news, drawn at random so that none waits for ever."""
    n_corrections, batch = (func.coalesce(c, 0) for c in published.c["n_corrections", "batch"])
    n_final = states.c.n_batches - case((states.c.caught_up, 0), else_=1)
    own = (published.c.stream_id == streams.c.id) & (published.c.topic == topic)
    query = (
        select(streams.c.id, n_corrections, batch)
        .select_from(streams.join(states).outerjoin(published, own))
        .where(states.c.rebuild_after.is_(None), ~streams.c.name.contains("/"))  # not deleted
        .where((batch < n_final) | (n_corrections < streams.c.n_corrections))
        .order_by(func.random())
    )
    return [Cursor(row[0], topic, *row[1:]) for row in tx.execute(query.limit(limit))]


def first_corrected(tx: Transaction, cursor: Cursor) -> int | None:
    """The first batch that corrections may have changed since."""
    since = corrections.c.stream_id == cursor.stream_id, corrections.c.number > cursor.n_corrections
    return tx.scalar(select(func.min(corrections.c.first_batch)).where(*since))


def save(tx: Transaction, cursors: Sequence[Cursor]) -> None:
    for cursor in sorted(cursors):
        tx.execute(insert_if_new(tx, published).values(cursor._asdict()))
        own = update(published).filter_by(stream_id=cursor.stream_id, topic=cursor.topic)
        tx.execute(own.values(cursor._asdict()))
