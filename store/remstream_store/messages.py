"""What is kept about Kafka: how far each partition is stored, and what was set aside."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Row, bindparam, exists, func, insert, select, update

from remstream_store.database import Transaction
from remstream_store.dialects import Now, insert_if_new
from remstream_store.tables import is_live, offsets, rejected, streams
from remstream_store.tokens import Token


class Partition(NamedTuple):
    consumer_group: str
    topic: str
    partition: int = -1  # stands for the topic as a whole, which may not exist yet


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
    topic_id: str | None = None  # a topic that is made anew has another
    n_lost: int = 0  # messages that were removed before they were read
    n_strays: int = 0  # messages and findings that were set aside under no stream


class Reading(NamedTuple):
    """A partition, for the metrics."""

    position: Position
    lag: int | None  # the messages beyond those stored, as a consumer last saw it
    silence: float | None  # how many seconds ago that was; None if it is retired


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
        found[partition] = _position(row)
    return found


def _position(row: Any) -> Position:
    kept = row.marks or {"marks": []}
    return Position(row.next_offset, **kept | {"marks": [Mark(*mark) for mark in kept["marks"]]})


def save_position(tx: Transaction, partition: Partition, position: Position) -> None:
    kept = position._asdict()
    set_offsets(tx, partition, next_offset=kept.pop("next_offset"), marks=kept)


def set_offsets(tx: Transaction, partition: Partition, **changes: Any) -> None:
    """Sets columns of the partition's row, such as `next_offset`."""
    tx.execute(_SET, _keys(partition) | changes)


def note_end(tx: Transaction, partition: Partition, end: int) -> None:
    """Records that a consumer has just seen the partition end there."""
    tx.execute(_SET.values(end_offset=end, seen_at=Now()), _keys(partition))


def note_waiting(tx: Transaction, whole: Partition, is_waiting: bool) -> None:
    """A topic's silence runs from when a consumer began to wait for it, until one can read it."""
    lock_positions(tx, [whole])
    since = func.coalesce(offsets.c.seen_at, Now()) if is_waiting else None
    tx.execute(_SET.values(seen_at=since), _keys(whole))


def retire(tx: Transaction, group: str, topics: Collection[str]) -> list[str]:
    """Ends the lag and silence of a group's partitions, until a consumer sees them again.

    Their positions stay, so that nothing is ever read twice. Returns the topics found.
    """
    chosen = update(offsets).where(offsets.c.consumer_group == group)
    if topics:
        chosen = chosen.where(offsets.c.topic.in_(topics))
    cleared = chosen.values(end_offset=None, seen_at=None).returning(offsets.c.topic)
    return sorted(set(tx.scalars(cleared)))


def readings(tx: Transaction) -> dict[Partition, Reading]:
    found = {}
    for row in tx.execute(select(offsets, Now().label("now"))):
        lag = None if row.end_offset is None else max(row.end_offset - (row.next_offset or 0), 0)
        silence = None if row.seen_at is None else max(row.now - row.seen_at, 0.0)
        found[Partition(*row[: len(Partition._fields)])] = Reading(_position(row), lag, silence)
    return found


def reject(tx: Transaction, rejections: Sequence[Rejection]) -> None:
    if rejections:
        rows = [rejection._asdict() for rejection in rejections]
        tx.execute(insert(rejected).values(rejected_at=Now()), rows)


def rejections(
    tx: Transaction, token: Token, stream: str | None, after: int, limit: int, newest: bool = False
) -> Sequence[Row[Any]]:
    """Those of one stream, or all that the token sees; oldest first, unless `newest`."""
    order = rejected.c.id.desc() if newest else rejected.c.id
    query = select(rejected).where(rejected.c.id > after).order_by(order).limit(limit)
    of_deleted = exists().where(streams.c.name == rejected.c.stream, ~is_live)
    query = query.where(token.visible(rejected.c.stream), ~of_deleted)
    return tx.execute(query if stream is None else query.where(rejected.c.stream == stream)).all()
