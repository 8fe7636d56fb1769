"""Reads Kafka topics into the streams' buffers, as one member of a consumer group.

The offsets that count are in the database. Those committed to Kafka are a courtesy to the tools
that watch a group's lag, and are never read.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import confluent_kafka
from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, KafkaError, KafkaException, TopicPartition

from remstream.errors import InputError
from remstream_store import messages, streams
from remstream_store.database import Database
from remstream_store.errors import UnavailableError
from remstream_store.messages import Partition
from remstream_workers import kafka
from remstream_workers.decoding import Message
from remstream_workers.inbox import Inbox
from remstream_workers.outages import Outage

POLL_MESSAGES = 10_000
POLL_SECONDS = 0.1
STORE_BYTES = 8 * 2**20
REVIEW_SECONDS = 0.5
LAG_SECONDS = 2.0

DEFAULTS = {
    "topic.metadata.refresh.interval.ms": 10_000,  # to notice a topic that is made later
    "fetch.queue.backoff.ms": 20,  # the default, a second, idles a consumer that is catching up
}
REQUIRED = {"enable.auto.commit": "false", "auto.offset.reset": "error"}

Result = TypeVar("Result")

logger = logging.getLogger(__name__)


class _Stopping(Exception):
    pass


class Consumer:
    def __init__(
        self,
        database: Database,
        topics: Sequence[str],
        settings: Mapping[str, str],
        max_backlog: int,
    ) -> None:
        """`settings` are librdkafka's, with at least `bootstrap.servers` and `group.id`."""
        if settings.get("enable.auto.commit", "false").lower() not in ("false", "f", "0"):
            raise InputError(
                "enable.auto.commit must stay false: offsets are kept in the database."
            )
        from_end = settings.get("auto.offset.reset") in ("latest", "largest", "end")
        self._first_offset = OFFSET_END if from_end else OFFSET_BEGINNING
        self._database = database
        self._topics = list(topics)
        self._settings = {**settings, **REQUIRED}
        self._max_backlog = max_backlog
        self._inbox = Inbox(database)
        self._outage = Outage()
        self._paused: dict[Partition, set[str]] = {}  # and the streams they wait for
        self._reviewed = self._measured = 0.0

    def run(self, stopping: threading.Event) -> None:
        self._stopping = stopping
        while not stopping.is_set():
            self._paused.clear()
            self._client = kafka.client(confluent_kafka.Consumer, DEFAULTS, self._settings)
            try:
                self._consume()
            except _Stopping:
                pass
            except KafkaException as error:
                logger.error("joining the group afresh", extra={"reason": error.args[0].str()})
                stopping.wait(1)
            finally:
                self._client.close()

    def _consume(self) -> None:
        """Returns when a partition has to be moved, which a new client does from the database."""
        self._client.subscribe(self._topics, on_assign=self._assigned, on_revoke=self._revoked)
        while not self._stopping.is_set():
            polled, out_of_range = self._poll()
            for part in _within(polled, STORE_BYTES):
                self._pause_for(self._patiently(self._inbox.store, part))
            self._commit(polled)
            if out_of_range:
                for partition in out_of_range:
                    self._recover(partition)
                return
            with suppress(UnavailableError):
                self._review()

    def _poll(self) -> tuple[list[Message], list[Partition]]:
        polled, out_of_range = [], []
        partitions: dict[tuple[Any, Any], Partition] = {}
        message: Any
        for message in self._client.consume(POLL_MESSAGES, POLL_SECONDS):
            place = (message.topic(), message.partition())
            if place not in partitions:
                partitions[place] = Partition(self._settings["group.id"], *place)
            if (error := message.error()) is None:
                content = (message.offset(), message.key(), message.value())
                polled.append(Message(partitions[place], *content))
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                out_of_range.append(partitions[place])
            elif error.fatal():
                raise KafkaException(error)
            elif error.code() != KafkaError._PARTITION_EOF:
                where = {"topic": place[0], "partition": place[1]}
                logger.warning("Kafka reports an error", extra=where | {"reason": error.str()})
        return polled, out_of_range

    def _patiently(self, action: Callable[..., Result], *arguments: Any) -> Result:
        """Outlasts a database outage. Messages in hand are never dropped for later ones."""
        while True:
            try:
                result = action(*arguments)
            except UnavailableError as error:
                self._outage.report(error)
                if self._stopping.wait(Outage.RETRY_SECONDS):
                    raise _Stopping from error
            else:
                self._outage.end()
                return result

    def _ours(self, places: Iterable[TopicPartition]) -> list[Partition]:
        return [Partition(self._settings["group.id"], p.topic, p.partition) for p in places]

    def _assigned(self, client: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        partitions = self._ours(places)
        stored = self._patiently(self._inbox.offsets, partitions)
        starts = [
            _place(partition, self._first_offset if offset is None else offset)
            for partition, offset in stored.items()
        ]
        incremental = "cooperative" in self._settings.get("partition.assignment.strategy", "")
        if incremental or self._settings.get("group.protocol") == "consumer":
            client.incremental_assign(starts)
        else:
            client.assign(starts)
        logger.info(
            "assigned", extra={"offsets": {f"{t}/{n}": o for (_, t, n), o in stored.items()}}
        )

    def _revoked(self, client: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        # librdkafka would keep a partition paused when it comes back.
        self._resume([p for p in self._ours(places) if p in self._paused])

    def _commit(self, polled: Sequence[Message]) -> None:
        last = {message.partition: message.offset for message in polled}
        if last:
            with suppress(KafkaException):
                places = [_place(partition, offset + 1) for partition, offset in last.items()]
                self._client.commit(offsets=places, asynchronous=True)

    def _overfull(self, names: Iterable[str]) -> set[str]:
        """A parked stream never counts: it would stop its partition's other streams for good."""
        with self._database.read() as tx:
            found = streams.statuses(tx, names=list(names))
        return {s.name for s in found if s.queued >= self._max_backlog and not s.parked}

    def _pause_for(self, written: Mapping[str, set[Partition]]) -> None:
        overfull = self._patiently(self._overfull, written)
        assigned = set(self._ours(self._client.assignment())) if overfull else set()
        for name in overfull:
            for partition in written[name] & assigned:
                if partition not in self._paused:
                    self._client.pause([_place(partition)])
                    logger.warning("paused", extra=partition._asdict() | {"stream": name})
                self._paused.setdefault(partition, set()).add(name)

    def _resume(self, partitions: Sequence[Partition]) -> None:
        for partition in partitions:
            del self._paused[partition]
            self._client.resume([_place(partition)])
            logger.info("resumed", extra=partition._asdict())

    def _review(self) -> None:
        now = time.monotonic()
        if self._paused and now - self._reviewed > REVIEW_SECONDS:
            self._reviewed = now
            overfull = self._overfull(set().union(*self._paused.values()))
            self._resume([p for p, names in self._paused.items() if not names & overfull])
        if now - self._measured > LAG_SECONDS:
            self._measured = now
            self._record_ends()

    def _record_ends(self) -> None:
        ends = {}
        for partition in sorted(self._ours(self._client.assignment())):
            # A fetch brings the end along; a paused partition is not fetched, so it has to ask.
            with suppress(KafkaException):
                cached = partition not in self._paused
                marks = self._client.get_watermark_offsets(_place(partition), 0.5, cached)
                if marks and marks[1] >= 0:
                    ends[partition] = marks[1]
        if ends:
            with self._database.write() as tx:
                for partition, end in ends.items():
                    messages.set_offsets(tx, partition, end_offset=end)

    def _recover(self, partition: Partition) -> None:
        expected = self._patiently(self._inbox.offsets, [partition])[partition]
        earliest, end = self._client.get_watermark_offsets(_place(partition), 10) or (0, expected)
        if expected is None or earliest <= expected <= end:
            return
        where = f"topic {partition.topic!r}, partition {partition.partition}"
        if expected < earliest:
            reason = (
                f"MESSAGES LOST: offsets {expected} to {earliest - 1} of {where} were removed "
                "before they were read. Raise the topic's retention, or keep a consumer running."
            )
        else:
            reason = (
                f"OFFSETS RESET: {where} ends at offset {end}, before the stored offset "
                f"{expected}. It was made anew or cut short, and is read again from {earliest}."
            )
        logger.critical(reason, extra=partition._asdict())
        self._patiently(self._inbox.restart, partition, expected, earliest, reason)


def _place(partition: Partition, offset: int = confluent_kafka.OFFSET_INVALID) -> TopicPartition:
    return TopicPartition(partition.topic, partition.partition, offset)


def _within(polled: Sequence[Message], limit: int) -> Iterable[Sequence[Message]]:
    """Cuts a poll of large messages, to bound the memory and the locks of one transaction."""
    start = size = 0
    for stop, message in enumerate(polled, 1):
        size += len(message.value or b"")
        if size >= limit or stop == len(polled):
            yield polled[start:stop]
            start, size = stop, 0
