"""How far each stream's results are in a Kafka topic."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import case, func, select, update

from remstream_store.database import Transaction
from remstream_store.dialects import Now, insert_if_new
from remstream_store.tables import corrections, published, states, streams


class Cursor(NamedTuple):
    """The results are out up to this batch, as they were after so many corrections."""

    stream_id: int
    topic: str
    n_corrections: int
    batch: int


def due(tx: Transaction, topic: str, limit: int) -> list[Cursor]:
    """Of streams with news that no publisher holds, those that have waited longest."""
    n_corrections, batch, held_until = (
        func.coalesce(column, 0) for column in published.c["n_corrections", "batch", "held_until"]
    )
    n_final = states.c.n_batches - case((states.c.caught_up, 0), else_=1)
    query = (
        select(streams.c.id, n_corrections, batch)
        .join_from(streams, states)
        .outerjoin(
            published, (published.c.stream_id == streams.c.id) & (published.c.topic == topic)
        )
        .where(states.c.rebuild_after.is_(None), held_until <= Now())
        .where(~streams.c.name.contains("/"))  # a deleted stream
        .where((batch < n_final) | (n_corrections < streams.c.n_corrections))
        .order_by(held_until)
    )
    return [Cursor(row[0], topic, *row[1:]) for row in tx.execute(query.limit(limit))]


def hold(tx: Transaction, cursors: Sequence[Cursor], seconds: float) -> list[Cursor]:
    """Keeps other publishers off, to spare repeats. Returns those that no other took first."""
    held = []
    for cursor in sorted(cursors):
        tx.execute(insert_if_new(tx, published).values(held_until=0, **cursor._asdict()))
        free = (
            update(published).filter_by(**cursor._asdict()).where(published.c.held_until <= Now())
        )
        if tx.execute(free.values(held_until=Now() + seconds)).rowcount:
            held.append(cursor)
    return held


def first_corrected(tx: Transaction, cursor: Cursor) -> int | None:
    """The first batch that corrections may have changed since."""
    since = corrections.c.stream_id == cursor.stream_id, corrections.c.number > cursor.n_corrections
    return tx.scalar(select(func.min(corrections.c.first_batch)).where(*since))


def move(tx: Transaction, old: Cursor, new: Cursor) -> None:
    tx.execute(
        update(published).filter_by(**old._asdict()).values(held_until=Now(), **new._asdict())
    )
