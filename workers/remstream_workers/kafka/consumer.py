"""Reads Kafka topics into the streams' buffers, as one member of a consumer group.

The offsets that count are in the database. Those committed to Kafka are a courtesy to the tools
that watch a group's lag, and are never read.
"""

import json
import logging
import sys
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple, TypeVar

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from remstream.errors import InputError, RemstreamError
from remstream_store import messages
from remstream_store.database import Database
from remstream_store.errors import UnavailableError
from remstream_store.messages import Partition, Position
from remstream_workers import positions
from remstream_workers.decoding import Message
from remstream_workers.inbox import Inbox
from remstream_workers.kafka import clients, recovery
from remstream_workers.kafka.back_pressure import BackPressure
from remstream_workers.outages import Outage
from remstream_workers.positions import LogChanged

POLL_MESSAGES = 10_000
POLL_SECONDS = 0.1
STORE_BYTES = 8 * 2**20
LAG_SECONDS = 2.0
QUERY_SECONDS = 10.0
REMEMBERED_STREAMS = 100_000

DEFAULTS = {
    "topic.metadata.refresh.interval.ms": 10_000,  # to notice a topic that is made later
    "fetch.queue.backoff.ms": 20,  # the default, a second, idles a consumer that is catching up
}
REQUIRED = {
    "enable.auto.commit": "false",
    "auto.offset.reset": "error",
    "enable.partition.eof": "true",  # tells where a log ends, past its commit markers
}
OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)

Result = TypeVar("Result")

logger = logging.getLogger("remstream_workers.consumer")  # operators filter logs by this name


class _Stopping(Exception):
    pass


class FatalKafkaError(RemstreamError):
    """librdkafka has given up for good."""


class Poll(NamedTuple):
    messages: list[Message]
    ends: dict[Partition, int]  # of the partitions that were read to their end
    out_of_range: list[Partition]


class Consumer:
    def __init__(
        self,
        database: Database,
        topics: Sequence[str],
        settings: Mapping[str, str],
        max_backlog: int,
        stream: str | None = None,
        on_healthy: Callable[[], None] = lambda: None,
    ) -> None:
        """`settings` are librdkafka's, with at least `bootstrap.servers` and `group.id`.

        With `stream`, every message is for that stream. `on_healthy` is called every few seconds
        while the brokers and the database both answer.
        """
        if settings.get("enable.auto.commit", "false").lower() not in ("false", "f", "0"):
            raise InputError(
                "enable.auto.commit must stay false: offsets are kept in the database."
            )
        from_end = settings.get("auto.offset.reset") in ("latest", "largest", "end")
        self._topics_from_end = set(topics) if from_end else set()
        self._database = database
        self._topics = list(topics)
        self._settings = {**settings, **REQUIRED}
        self._max_backlog = max_backlog
        self._on_healthy = on_healthy
        self._inbox = Inbox(database, stream)
        self._outage = Outage()
        self._starts: dict[Partition, Position] = {}  # as they were when assigned
        self._checked_topics: set[str] = set()
        self._homes: dict[str, Partition | None] = {}  # by stream; None once it has had several
        self._responses = self._responses_reviewed = 0

    def run(self, stopping: threading.Event) -> None:
        """Returns once `stopping` is set. Raises FatalKafkaError if it cannot go on.

        The client is then left open, since closing it may hang: end the process.
        """
        self._stopping = stopping
        watching = {"statistics.interval.ms": int(LAG_SECONDS * 1000), "stats_cb": self._count}
        while not stopping.is_set():
            self._client = clients.client(
                confluent_kafka.Consumer, DEFAULTS | watching, self._settings
            )
            self._pressure = BackPressure(self._database, self._client, self._max_backlog)
            try:
                for partition in self._consume():
                    self._recover(partition)
            except _Stopping:
                pass
            except KafkaException as error:
                _raise_if_fatal(error.args[0])
                logger.error("joining the group afresh", extra={"reason": error.args[0].str()})
                stopping.wait(1)
            finally:
                if not isinstance(sys.exception(), FatalKafkaError):
                    self._close()

    def _close(self) -> None:
        """After a fatal error, which may come even now, librdkafka may never finish closing."""
        closer = threading.Thread(target=self._client.close, name="closing", daemon=True)
        closer.start()
        # Without a broker, leaving the group takes up to a session.
        session = float(self._settings.get("session.timeout.ms", 45_000)) / 1000
        closer.join(2 * session + QUERY_SECONDS)
        if closer.is_alive():
            _raise_if_fatal(KafkaError(KafkaError._FATAL, "it does not close"))

    def _consume(self) -> list[Partition]:
        """Returns the partitions that have to be moved. A new client then takes up the rest."""
        self._client.subscribe(self._topics, on_assign=self._assigned, on_revoke=self._revoked)
        while not self._stopping.is_set():
            poll = self._poll()
            try:
                self._store(poll)
            except LogChanged as change:
                return [change.partition]
            if poll.out_of_range:
                return poll.out_of_range
            with suppress(UnavailableError):
                self._review()
        return []

    def _poll(self) -> Poll:
        poll = Poll([], {}, [])
        partitions: dict[tuple[Any, Any], Partition] = {}
        starts = self._starts  # as before a rebalance, which the call below may run
        found: Any
        for found in self._client.consume(POLL_MESSAGES, POLL_SECONDS):
            place = (found.topic(), found.partition())
            if place not in partitions:
                partitions[place] = Partition(self._settings["group.id"], *place)
            partition = partitions[place]
            if (error := found.error()) is None:
                start = starts.get(partition) or self._starts[partition]
                poll.messages.append(clients.message(found, partition, start.rewinds))
            elif error.code() == KafkaError._PARTITION_EOF:
                poll.ends[partition] = found.offset()
            elif error.code() in OUT_OF_RANGE:
                poll.out_of_range.append(partition)
            else:
                self._report(error, partition)
        return poll

    def _report(self, error: KafkaError, partition: Partition) -> None:
        _raise_if_fatal(error)
        if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            # If the topic is made later, all its messages come after this consumer's start.
            self._topics_from_end.discard(partition.topic)
        where = {"topic": partition.topic, "partition": partition.partition}
        logger.warning("Kafka reports an error", extra=where | {"reason": error.str()})

    def _store(self, poll: Poll) -> None:
        for part in _within(poll.messages, STORE_BYTES):
            written = self._patiently(self._inbox.store, part)
            self._warn_of_spread(written)
            self._patiently(self._pressure.pause_for, written)
        reached = {message.partition: message.offset + 1 for message in poll.messages}
        for partition, end in poll.ends.items():
            start = self._starts[partition]
            if end < (start.next_offset or 0):
                raise LogChanged(partition)
            if end > reached.get(partition, 0):
                self._patiently(positions.reach_end, self._database, partition, end, start.rewinds)
                reached[partition] = end
        if reached:
            with suppress(KafkaException):
                places = [clients.place(partition, offset) for partition, offset in reached.items()]
                self._client.commit(offsets=places, asynchronous=True)

    def _warn_of_spread(self, written: Mapping[str, set[Partition]]) -> None:
        if len(self._homes) > REMEMBERED_STREAMS:
            self._homes.clear()
        for name, partitions in written.items():
            home = self._homes.setdefault(name, min(partitions))
            if home is not None and partitions != {home}:
                self._homes[name] = None
                logger.warning(
                    "a stream's messages come from several partitions, so in no fixed order; "
                    "keep them in one, or give the stream a max_lateness",
                    extra={"stream": name},
                )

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
        stored = self._patiently(positions.read, self._database, partitions)
        if new := {p.topic for p, position in stored.items() if position.next_offset is None}:
            for topic in sorted(new):
                self._begin(topic)
            stored = self._patiently(positions.read, self._database, partitions)
        self._starts = self._starts | stored
        starts = [clients.place(partition, _first_to_read(at)) for partition, at in stored.items()]
        incremental = "cooperative" in self._settings.get("partition.assignment.strategy", "")
        if incremental or self._settings.get("group.protocol") == "consumer":
            client.incremental_assign(starts)
        else:
            client.assign(starts)
        offsets = {f"{p.topic}/{p.partition}": found.next_offset for p, found in stored.items()}
        logger.info("assigned", extra={"offsets": offsets})
        for topic in {partition.topic for partition in partitions} - self._checked_topics:
            self._checked_topics.add(topic)
            threading.Thread(target=self._check_cleanup, args=(topic,), name="cleanup").start()

    def _begin(self, topic: str) -> None:
        # By another client. Inside a callback, list_topics on this one makes confluent-kafka lose
        # the state of the call around it, and abort the process at the next callback.
        with closing(recovery.Log.client(DEFAULTS, self._settings)) as reader:
            numbers = reader.list_topics(topic, QUERY_SECONDS).topics[topic].partitions
            watermarks = {
                partition: clients.watermarks(reader, partition, QUERY_SECONDS)
                for partition in self._ours(TopicPartition(topic, number) for number in numbers)
            }
        # A topic that starts with ^ is a pattern.
        from_end = any(each == topic or each.startswith("^") for each in self._topics_from_end)
        self._patiently(positions.begin, self._database, watermarks, from_end)

    def _check_cleanup(self, topic: str) -> None:
        """Reading on is the best that can be done for a compacted topic, so this only warns."""
        try:
            if danger := clients.compaction(topic, self._settings):
                logger.error(f"COMPACTED TOPIC: {danger}", extra={"topic": topic})
        except KafkaException as error:
            about = {"topic": topic, "reason": error.args[0].str()}
            logger.warning("cannot check the topic's cleanup.policy", extra=about)

    def _revoked(self, client: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        # librdkafka would keep a partition paused when it comes back.
        self._pressure.resume(self._ours(places))

    def _review(self) -> None:
        self._pressure.review()
        if self._responses != self._responses_reviewed:
            self._responses_reviewed = self._responses
            self._record_ends()
            self._on_healthy()

    def _count(self, statistics: str) -> None:
        """librdkafka calls this at intervals. The count stands still while no broker answers."""
        self._responses = sum(each["rx"] for each in json.loads(statistics)["brokers"].values())

    def _record_ends(self) -> None:
        ends = {}
        for partition in sorted(self._ours(self._client.assignment())):
            # A fetch brings the end along; a paused partition is not fetched, so it has to ask.
            with suppress(KafkaException):
                cached = partition not in self._pressure.paused
                found = self._client.get_watermark_offsets(clients.place(partition), 0.5, cached)
                if found and found[1] >= 0:
                    ends[partition] = found[1]
        with self._database.write() as tx:
            for partition, end in ends.items():
                messages.note_end(tx, partition, end)

    def _recover(self, partition: Partition) -> None:
        stored = self._patiently(positions.read, self._database, [partition])[partition]
        with closing(recovery.Log.client(DEFAULTS, self._settings)) as reader:
            mended, reason = recovery.mend(recovery.Log(reader, partition), stored)
        replaced = self._patiently(
            positions.replace, self._database, partition, stored, mended, reason
        )
        if replaced and reason is not None:
            logger.critical(reason, extra=partition._asdict())


def _first_to_read(position: Position) -> int:
    """The last stored message is read again, to see that the log is still the same one."""
    if position.marks:
        return position.marks[-1].offset
    return position.next_offset or 0


def _raise_if_fatal(error: KafkaError) -> None:
    """A consumer gets a fatal error as a message whose code is _FATAL, with `fatal()` false."""
    if error.fatal() or error.code() == KafkaError._FATAL:
        # Joining again would fence the consumer that fenced this one, and so on without end.
        reason = (
            f"Kafka's client has stopped for good: {error.str()}. Nothing is lost. If it was "
            "fenced, give each consumer a group.instance.id of its own. Then start it again."
        )
        logger.critical(reason)
        raise FatalKafkaError(reason)


def _within(polled: Sequence[Message], limit: int) -> Iterable[Sequence[Message]]:
    """Cuts a poll of large messages, to bound the memory and the locks of one transaction."""
    start = size = 0
    for stop, message in enumerate(polled, 1):
        size += len(message.value or b"")
        if size >= limit or stop == len(polled):
            yield polled[start:stop]
            start, size = stop, 0
