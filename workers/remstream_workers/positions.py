"""How far each Kafka partition is stored, and whether its log is still the one that was read.

An offset alone cannot show that a log was cut short or made anew. So a position also keeps marks:
checksums of the newest messages, and of ever fewer of the older ones.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeVar
from zlib import crc32

from remstream_store import messages
from remstream_store.database import Database, Transaction
from remstream_store.messages import Mark, Partition, Position
from remstream_workers.decoding import Message

NEWEST_MARKS = 16
MARK_SPACING = 1.5  # each older mark is at least this many times as far from the newest

Marked = TypeVar("Marked", bound=Mark | Message)


class LogChanged(Exception):
    """The logs of the partitions in `args` are not those that were read."""


class PositionChanged(Exception):
    """A stored position is not where the consumer left it, so it has to start from there."""


def mark_of(message: Message) -> Mark:
    checksum = crc32(message.value or b"", crc32(message.key or b""))
    return Mark(message.offset, message.timestamp, checksum)


def thinned(marks: Sequence[Marked]) -> list[Marked]:
    """The oldest, the newest few, and between them a number that grows as a logarithm."""
    kept: list[Marked] = []
    for mark in marks[:-NEWEST_MARKS]:
        age = marks[-1].offset - mark.offset
        if not kept or age * MARK_SPACING <= marks[-1].offset - kept[-1].offset:
            kept.append(mark)
    return [*kept, *marks[-NEWEST_MARKS:]]


def lock(tx: Transaction, known: Mapping[Partition, Position]) -> dict[Partition, Position]:
    """The stored positions, locked. Raises PositionChanged unless they follow from `known`."""
    stored = messages.lock_positions(tx, known)
    require_onward(known, stored)
    return stored


def require_onward(
    known: Mapping[Partition, Position], stored: Mapping[Partition, Position]
) -> None:
    """Another consumer may have moved a position on. It is behind if the database lost commits."""
    for partition in known.keys() & stored.keys():
        before, now = known[partition], stored[partition]
        if now.rewinds != before.rewinds:
            raise PositionChanged("Another consumer found that the log has changed.")
        if (now.next_offset or 0) < (before.next_offset or 0):
            raise PositionChanged(
                f"The database has lost its last commits, as in a failover: topic "
                f"{partition.topic!r}, partition {partition.partition} is stored up to offset "
                f"{now.next_offset or 0}, not {before.next_offset}. Kafka is read again from "
                "there. What came over HTTP just before must be sent again."
            )


def require_topic(known: Mapping[Partition, Position], topic: str, topic_id: str) -> None:
    if changed := [p for p, at in known.items() if p.topic == topic and at.topic_id != topic_id]:
        raise LogChanged(*changed)


def require_same_messages(partition: Partition, position: Position, old: Iterable[Message]) -> None:
    """Raises LogChanged if a message from before the position is not the one that was stored."""
    marks = {mark.offset: mark for mark in position.marks}
    for message in old if marks else ():
        is_past_last = message.offset > position.marks[-1].offset  # where only commit markers were
        if is_past_last or marks.get(message.offset) not in (None, mark_of(message)):
            raise LogChanged(partition)


def advanced(position: Position, stored: Sequence[Message], n_strays: int) -> Position:
    """Past these messages of its partition."""
    return position._replace(
        next_offset=stored[-1].offset + 1,
        marks=thinned([*position.marks, *map(mark_of, thinned(stored))]),
        latest=max(position.latest, max(message.timestamp for message in stored)),
        n_strays=position.n_strays + n_strays,
    )


def reach_end(database: Database, partition: Partition, known: Position, end: int) -> None:
    """Moves past what follows the last message: commit markers and aborted transactions."""
    with database.write() as tx:
        if end > (lock(tx, {partition: known})[partition].next_offset or 0):
            messages.set_offsets(tx, partition, next_offset=end)


def read(database: Database, partitions: Collection[Partition]) -> dict[Partition, Position]:
    with database.write() as tx:
        return messages.lock_positions(tx, partitions)


def begin(
    database: Database,
    whole: Partition,
    topic_id: str | None,
    watermarks: Mapping[Partition, tuple[int, int]],
    from_end: bool,
) -> None:
    """Gives a position to each partition of a topic that has none, before it delivers anything.

    `from_end` holds only when a group first looks for the topic, which `whole` then records. All
    messages of a topic or partition that is made later are new.
    """
    watermarks = {whole: (0, 0), **watermarks}
    with database.write() as tx:
        stored = messages.lock_positions(tx, watermarks)
        skips = from_end and all(position.next_offset is None for position in stored.values())
        for partition, position in stored.items():
            low, end = watermarks[partition]
            if position.next_offset is None:
                position = position._replace(next_offset=end if skips else low)
            position = position._replace(topic_id=position.topic_id or topic_id)
            messages.save_position(tx, partition, position)


def replace(
    database: Database, partition: Partition, old: Position, new: Position, reason: str | None
) -> bool:
    """Stores a mended position with the reason for it, unless another consumer came first."""
    with database.write() as tx:
        if messages.lock_positions(tx, [partition])[partition] != old:
            return False
        if reason is not None:
            note = Message(partition, old.next_offset or 0, None, None)
            messages.reject(tx, [note.rejected(None, reason)])
            new = new._replace(n_strays=old.n_strays + 1)
        messages.save_position(tx, partition, new)
    return True
