"""What is kept about Kafka: how far each partition is stored, and what was set aside."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Row, bindparam, func, insert, select, update

from remstream_store.database import Transaction
from remstream_store.dialects import Now, insert_if_new
from remstream_store.tables import offsets, rejected, streams


class Partition(NamedTuple):
    consumer_group: str
    topic: str
    partition: int


class Mark(NamedTuple):
    """Enough of a stored message to know it again."""

    offset: int
    timestamp: int
    checksum: int


class Position(NamedTuple):
    next_offset: int | None  # the first that is not stored; None for a partition never assigned
    marks: list[Mark]  # oldest first, and ending with the last message stored
    latest: int = -1  # the greatest timestamp of a stored message
    rewinds: int = 0  # how often it was moved back, which voids the messages that consumers hold


class Rejection(NamedTuple):
    stream: str | None
    topic: str
    partition: int
    offset: int
    reason: str
    payload: bytes


# Built once, since they are on every message's path.
_ROW = [offsets.c[column] == bindparam(f"our_{column}") for column in Partition._fields]
_LOCK = select(offsets.c.next_offset, offsets.c.marks).where(*_ROW).with_for_update()
_SET = update(offsets).where(*_ROW)


def _keys(partition: Partition) -> dict[str, Any]:
    return {f"our_{column}": value for column, value in partition._asdict().items()}


def lock_positions(tx: Transaction, partitions: Collection[Partition]) -> dict[Partition, Position]:
    """Each partition's position, locked until the transaction ends.

    The lock makes two consumers that both believe they own a partition take turns, so that the
    second sees what the first has stored.
    """
    found = {}
    for partition in sorted(partitions):
        while (row := tx.execute(_LOCK, _keys(partition)).first()) is None:
            tx.execute(insert_if_new(tx, offsets).values(partition._asdict()))
        kept = row.marks or {"marks": []}
        marks = [Mark(*mark) for mark in kept["marks"]]
        found[partition] = Position(row.next_offset, **kept | {"marks": marks})
    return found


def lock_offsets(tx: Transaction, partitions: Collection[Partition]) -> dict[Partition, int | None]:
    """As `lock_positions`, but only the first offset of each that is not stored."""
    return {key: found.next_offset for key, found in lock_positions(tx, partitions).items()}


def save_position(tx: Transaction, partition: Partition, position: Position) -> None:
    kept = position._asdict()
    set_offsets(tx, partition, next_offset=kept.pop("next_offset"), marks=kept)


def set_offsets(tx: Transaction, partition: Partition, **changes: Any) -> None:
    """Sets columns of the partition's row, such as `next_offset`."""
    tx.execute(_SET, _keys(partition) | changes)


def note_end(tx: Transaction, partition: Partition, end: int) -> None:
    """Records that a consumer has just seen the partition end there."""
    tx.execute(_SET.values(end_offset=end, seen_at=Now()), _keys(partition))


def silences(tx: Transaction) -> dict[Partition, float]:
    """The seconds since a consumer last saw each partition, which is how old its lag is."""
    silence = Now() - offsets.c.seen_at
    rows = tx.execute(select(*offsets.c[Partition._fields], silence).where(silence.is_not(None)))
    return {Partition(*row[:-1]): max(row[-1], 0.0) for row in rows}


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
    counts = dict(tx.execute(select(streams.c.name, streams.c.total_rejected)).all())
    total = tx.execute(select(func.count()).select_from(rejected)).scalar_one()
    return counts | {None: total - (tx.scalar(select(func.sum(streams.c.n_rejected))) or 0)}
