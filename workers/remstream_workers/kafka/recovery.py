"""Finds where to go on in a partition whose log no longer fits the stored position.

The log may have lost its start to retention, lost its end when a broker failed, or been made anew.
Its messages are compared with the position's marks to tell which.
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException

from remstream_store.messages import Mark, Partition, Position
from remstream_workers.decoding import Message
from remstream_workers.kafka import clients
from remstream_workers.kafka.clients import ANSWER_SECONDS
from remstream_workers.positions import mark_of, thinned

COPY_MARKS = 4  # so many equal messages under other timestamps are a copy of the log, not chance

# Small, prompt fetches: most reads want one message.
_READING = {"fetch.wait.max.ms": "10", "queued.min.messages": "1000"}


class PartitionReader:
    """One partition, read at any offset by a client that joins no group."""

    def __init__(self, client: confluent_kafka.Consumer, partition: Partition) -> None:
        self._client, self.partition = client, partition

    @staticmethod
    def client(
        defaults: Mapping[str, object], given: Mapping[str, str]
    ) -> confluent_kafka.Consumer:
        settings = {key: value for key, value in given.items() if key != "group.instance.id"}
        return clients.client(confluent_kafka.Consumer, defaults, settings | _READING)

    def watermarks(self) -> tuple[int, int]:
        """The partition's oldest offset, and the one after its newest."""
        found = self._client.get_watermark_offsets(clients.place(self.partition), ANSWER_SECONDS)
        if found is None:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return found

    def marks(self, start: int, stop: int) -> Iterator[Mark]:
        """Those of the messages from offset `start` to just before `stop`."""
        if start >= stop:
            return
        self._client.assign([clients.place(self.partition, start)])
        while (found := self._next()) is not None and found.offset < stop:
            yield mark_of(found)
            if found.offset == stop - 1:
                return

    def _next(self) -> Message | None:
        deadline = time.monotonic() + ANSWER_SECONDS
        found: Any = None
        while found is None:
            if time.monotonic() > deadline:
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            found = self._client.poll(0.1)
        if (error := found.error()) is None:
            _, timestamp = found.timestamp()
            return Message(self.partition, found.offset(), found.key(), found.value(), timestamp)
        if error.code() == KafkaError._PARTITION_EOF:
            return None
        raise KafkaException(error)


class Mended(NamedTuple):
    position: Position
    reason: str | None  # None if no message was lost


def mend(log: PartitionReader, stored: Position, topic_id: str) -> Mended:
    is_new = len({stored.topic_id, topic_id} - {""}) > 1  # yet it may be a copy of the old one
    stored = stored._replace(topic_id=topic_id or stored.topic_id)
    expected = stored.next_offset or 0
    low, end = log.watermarks()
    where = f"topic {log.partition.topic!r}, partition {log.partition.partition}"
    if expected < low:
        return Mended(
            stored._replace(next_offset=low, marks=[], n_lost=stored.n_lost + low - expected),
            f"MESSAGES LOST: offsets {expected} to {low - 1} of {where} were removed "
            "before they were read. Raise the topic's retention, or keep a consumer running.",
        )
    if stored.marks:
        resume, marks = _first_new_offset(log, stored, low, min(end, expected))
    else:
        resume, marks = _guess(expected, low, end), []
    if is_new and {m.checksum for m in marks}.isdisjoint(m.checksum for m in stored.marks):
        resume, marks = low, []
    latest = max([stored.latest, *(mark.timestamp for mark in marks)])
    if resume == expected and (marks or not is_new):
        return Mended(stored._replace(marks=marks, latest=latest), None)
    if resume > low:
        reason = (
            f"LOG TRUNCATED: {where} no longer has offsets {resume} to {expected - 1}, whose "
            f"events are stored and stay so. Reading goes on from {resume}. Brokers lose messages "
            "in an unclean leader election, or when they are restored from a backup."
        )
    else:
        latest = -1
        if is_new:
            finding = "has a new topic id"
        elif end < expected:
            finding = f"ends at offset {end}, before the stored offset {expected}"
        else:
            finding = f"has other messages than were read before the stored offset {expected}"
        reason = (
            f"OFFSETS RESET: {where} {finding}. It was made anew or emptied, and is read from "
            f"{low}. Messages that it held from offset {expected} on are lost."
        )
    if not stored.marks and not is_new:
        reason += " This was judged by its length alone: no message of it was on record."
    moved = stored._replace(next_offset=resume, marks=marks, latest=latest)
    return Mended(moved._replace(rewinds=stored.rewinds + 1), reason)


def _guess(expected: int, low: int, end: int) -> int:
    """Without marks, a log that has most of its length is taken for the same log."""
    return min(expected, end) if end > expected / 2 else low


def _first_new_offset(
    log: PartitionReader, stored: Position, low: int, stop: int
) -> tuple[int, list[Mark]]:
    """Where the log parts from what is stored, at `stop` at the latest, and marks up to there."""
    same: list[Mark] = []
    is_copy = False
    for mark in stored.marks:
        if not low <= mark.offset < stop:
            continue
        for found in log.marks(mark.offset, mark.offset + 1):  # none, if it was compacted away
            if not same:
                is_copy = found.timestamp != mark.timestamp
            if found.checksum == mark.checksum and (is_copy or found == mark):
                same.append(found)
            else:
                stop = mark.offset
    if is_copy and len(same) < COPY_MARKS:
        same, is_copy = [], False
    # Between two marks only timestamps can tell. In doubt a message counts as stored.
    for found in log.marks(same[-1].offset + 1 if same else low, stop):
        is_later = found.timestamp > stored.latest and not is_copy
        if is_later or found.offset > stored.marks[-1].offset:
            return found.offset, thinned(same)
        same.append(found)
        if len(same) > 1000:
            same = thinned(same)
    return stop, thinned(same)
