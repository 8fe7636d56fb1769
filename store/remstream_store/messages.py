"""What is kept about Kafka: how far each partition is stored, and what was set aside."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Row, and_, func, insert, select, update

from remstream_store.database import Transaction
from remstream_store.dialects import Now, insert_if_new
from remstream_store.tables import offsets, rejected, streams


class Partition(NamedTuple):
    consumer_group: str
    topic: str
    partition: int


class Rejection(NamedTuple):
    stream: str | None
    topic: str
    partition: int
    offset: int
    reason: str
    payload: bytes


def _row(partition: Partition) -> ColumnElement[bool]:
    return and_(*(offsets.c[column] == value for column, value in partition._asdict().items()))


def lock_offsets(tx: Transaction, partitions: Collection[Partition]) -> dict[Partition, int | None]:
    """The first offset not yet stored, or None for a partition never read.

    The lock makes two consumers that both believe they own a partition take turns, so that the
    second sees what the first has stored.
    """
    found = {}
    for partition in sorted(partitions):
        query = select(offsets.c.next_offset).where(_row(partition)).with_for_update()
        while (row := tx.execute(query).first()) is None:
            tx.execute(insert_if_new(tx, offsets).values(partition._asdict()))
        found[partition] = row.next_offset
    return found


def set_offsets(tx: Transaction, partition: Partition, **changes: int) -> None:
    """Sets `next_offset`, `end_offset` or both."""
    tx.execute(update(offsets).where(_row(partition)).values(changes))


def lags(tx: Transaction) -> dict[Partition, int]:
    """How many messages each partition holds beyond those stored, as last seen by a consumer."""
    lag = offsets.c.end_offset - offsets.c.next_offset
    rows = tx.execute(select(*offsets.c[Partition._fields], lag).where(lag.is_not(None)))
    return {Partition(*row[:-1]): max(row[-1], 0) for row in rows}


def reject(tx: Transaction, rejections: Sequence[Rejection]) -> None:
    if rejections:
        rows = [rejection._asdict() for rejection in rejections]
        tx.execute(insert(rejected).values(rejected_at=Now()), rows)


def rejections(
    tx: Transaction, stream: str | None, after: int, limit: int, newest: bool = False
) -> Sequence[Row[Any]]:
    """Those of one stream, or all of them; oldest first, unless `newest`."""
    order = rejected.c.id.desc() if newest else rejected.c.id
    query = select(rejected).where(rejected.c.id > after).order_by(order).limit(limit)
    return tx.execute(query if stream is None else query.where(rejected.c.stream == stream)).all()


def count_rejections(tx: Transaction) -> dict[str | None, int]:
    """By stream; under None, those whose stream does not exist."""
    counts = dict(tx.execute(select(streams.c.name, streams.c.n_rejected)).all())
    total = tx.execute(select(func.count()).select_from(rejected)).scalar_one()
    return counts | {None: total - sum(counts.values())}
