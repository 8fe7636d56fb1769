"""How far each Kafka partition is stored, and whether its log is still the one that was read.

An offset alone cannot show that a log was cut short or made anew. So a position also keeps marks:
checksums of the newest messages, and of ever fewer of the older ones.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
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
    """The partition's log, or its stored position, is not what the consumer took it for."""

    def __init__(self, partition: Partition) -> None:
        super().__init__(partition)
        self.partition = partition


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


def lock(tx: Transaction, polled: Sequence[Message]) -> dict[Partition, int | None]:
    """Locks the messages' partitions, and returns the first offset of each that is not stored.

    Raises LogChanged if a message that should be stored already is not the one that was.
    """
    stored = messages.lock_positions(tx, {message.partition for message in polled})
    for partition, group in _by_partition(polled).items():
        if not all(_agrees(message, stored[partition]) for message in group):
            raise LogChanged(partition)
    return {partition: position.next_offset for partition, position in stored.items()}


def _agrees(message: Message, position: Position) -> bool:
    if message.rewinds not in (None, position.rewinds):
        return False
    if not position.marks or message.offset >= (position.next_offset or 0):
        return True
    if message.offset > position.marks[-1].offset:  # only commit markers were there before
        return False
    return all(mark == mark_of(message) for mark in position.marks if mark.offset == message.offset)


def advance(tx: Transaction, stored: Sequence[Message]) -> None:
    """Moves the positions past these messages."""
    groups = _by_partition(stored)
    for partition, position in messages.lock_positions(tx, groups).items():
        group = groups[partition]
        marks = thinned([*position.marks, *map(mark_of, thinned(group))])
        latest = max(position.latest, *(message.timestamp for message in group))
        moved = position._replace(next_offset=group[-1].offset + 1, marks=marks, latest=latest)
        messages.save_position(tx, partition, moved)


def reach_end(database: Database, partition: Partition, end: int, rewinds: int) -> None:
    """Moves past what follows the last message: commit markers and aborted transactions."""
    with database.write() as tx:
        position = messages.lock_positions(tx, [partition])[partition]
        if position.rewinds != rewinds:
            raise LogChanged(partition)
        if end > (position.next_offset or 0):
            messages.set_offsets(tx, partition, next_offset=end)


def read(database: Database, partitions: Collection[Partition]) -> dict[Partition, Position]:
    with database.write() as tx:
        return messages.lock_positions(tx, partitions)


def begin(database: Database, watermarks: dict[Partition, tuple[int, int]], from_end: bool) -> None:
    """Gives a position to each partition of a topic that has none, before it delivers anything.

    `from_end` holds only when a group first meets the topic. All messages of a partition that is
    added later are new.
    """
    with database.write() as tx:
        stored = messages.lock_offsets(tx, watermarks)
        skips = from_end and all(offset is None for offset in stored.values())
        for partition, (low, end) in watermarks.items():
            if stored[partition] is None:
                messages.set_offsets(tx, partition, next_offset=end if skips else low)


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
        messages.save_position(tx, partition, new)
    return True


def _by_partition(polled: Iterable[Message]) -> dict[Partition, list[Message]]:
    groups = defaultdict(list)
    for message in polled:
        groups[message.partition].append(message)
    return groups
