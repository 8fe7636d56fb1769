"""Reads Kafka topics into the streams' buffers, as one member of a consumer group.

The offsets that count are in the database. Those committed to Kafka are a courtesy to the tools
that watch a group's lag, and are never read.
"""

import logging
import re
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
from remstream_workers.decoding import Message, RegistryDown, Translate
from remstream_workers.inbox import Inbox
from remstream_workers.kafka import clients, recovery
from remstream_workers.kafka.back_pressure import BackPressure
from remstream_workers.kafka.watch import ClusterWatch
from remstream_workers.outages import Outage
from remstream_workers.positions import LogChanged, PositionChanged

POLL_MESSAGES = 10_000
POLL_SECONDS = 0.1
STORE_BYTES = 8 * 2**20
REMEMBERED_STREAMS = 100_000

DEFAULTS = {
    "topic.metadata.refresh.interval.ms": 10_000,  # to notice a topic that is made later
    "fetch.queue.backoff.ms": 20,  # the default, a second, idles a consumer that is catching up
    "statistics.interval.ms": 1000,
}
REQUIRED = {
    "enable.auto.commit": "false",
    "auto.offset.reset": "error",
    "enable.partition.eof": "true",  # tells where a log ends, past its commit markers
}
OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)
# Fatal to a client of the new group protocol, but over once a killed member's session has ended.
INSTANCE_TAKEN = KafkaError(KafkaError.UNRELEASED_INSTANCE_ID).str()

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
        while the topics can be read and the database answers.
        """
        if settings.get("enable.auto.commit", "false").lower() not in ("false", "f", "0"):
            raise InputError(
                "enable.auto.commit must stay false: offsets are kept in the database."
            )
        self._from_end = settings.get("auto.offset.reset") in ("latest", "largest", "end")
        self._database = database
        self._topics = list(topics)
        self._settings = {**settings, **REQUIRED}
        self._group = settings["group.id"]
        # A topic that starts with ^ is a pattern.
        self._wholes = [Partition(self._group, topic) for topic in topics if topic[:1] != "^"]
        self._max_backlog = max_backlog
        self._on_healthy = on_healthy
        self._inbox = Inbox(database, stream, _translator(settings))
        self._outages = {UnavailableError: Outage(), RegistryDown: Outage("the schema registry")}
        self._checked_topics: set[str] = set()
        self._homes: dict[str, Partition | None] = {}  # by stream; None once it has had several

    def run(self, stopping: threading.Event) -> None:
        """Returns once `stopping` is set. Raises FatalKafkaError if it cannot go on.

        The client is then left open, since closing it may hang: end the process.
        """
        self._stopping = stopping
        while not stopping.is_set():
            self._connect()
            try:
                try:
                    self._consume()
                except LogChanged as change:
                    self._recover(change.args)
            except _Stopping:
                pass
            except PositionChanged as change:
                logger.warning("going back to the stored position", extra={"reason": str(change)})
            except KafkaException as error:
                _raise_if_fatal(error.args[0])
                logger.error("joining the group afresh", extra={"reason": error.args[0].str()})
                stopping.wait(1)
            finally:
                if not isinstance(sys.exception(), FatalKafkaError):
                    self._close()

    def _connect(self) -> None:
        """New clients, which hold no message and know nothing of topics that were made anew."""
        self._is_closing = False
        self._cluster = clients.Cluster(self._settings)
        self._watch = ClusterWatch(self._database, self._cluster, self._wholes, self._on_healthy)
        defaults = DEFAULTS | {"stats_cb": self._watch.take_statistics}
        self._client = clients.client(confluent_kafka.Consumer, defaults, self._settings)
        self._pressure = BackPressure(self._database, self._client, self._max_backlog)
        self._known: dict[Partition, Position] = {}  # all before these was read, and is stored

    def _close(self) -> None:
        """After a fatal error, which may come even now, librdkafka may never finish closing."""
        self._is_closing = True
        closer = threading.Thread(target=self._client.close, name="closing", daemon=True)
        closer.start()
        # Without a broker, leaving the group takes up to a session.
        session = float(self._settings.get("session.timeout.ms", 45_000)) / 1000
        closer.join(2 * session + clients.ANSWER_SECONDS)
        if closer.is_alive():
            _raise_if_fatal(KafkaError(KafkaError._FATAL, "it does not close"))

    def _consume(self) -> None:
        self._patiently(self._note_waiting)
        if self._from_end:
            self._skip_what_exists()
        self._client.subscribe(self._topics, on_assign=self._assigned, on_revoke=self._revoked)
        while not self._stopping.is_set():
            poll = self._poll()
            self._store(poll)
            if poll.out_of_range:
                raise LogChanged(*poll.out_of_range)
            with suppress(UnavailableError):
                self._pressure.review()
                self._watch.review(self._client, self._known, self._pressure.paused)

    def _note_waiting(self) -> None:
        """So that a consumer that never comes to read anything shows in the metrics."""
        with self._database.write() as tx:
            for whole in sorted(self._wholes):
                messages.note_waiting(tx, whole, True)

    def _skip_what_exists(self) -> None:
        """Done before joining, since a group does not say whether a topic was there at first."""
        topics = {whole.topic for whole in self._wholes}
        for pattern in set(self._topics) - topics:
            topics.update(topic for topic in self._cluster.topics() if re.search(pattern, topic))
        for topic in sorted(topics):
            self._begin(topic, from_end=True)
        self._from_end = False

    def _poll(self) -> Poll:
        poll = Poll([], {}, [])
        partitions: dict[tuple[Any, Any], Partition] = {}
        found: Any
        for found in self._client.consume(POLL_MESSAGES, POLL_SECONDS):
            place = (found.topic(), found.partition())
            if place not in partitions:
                partitions[place] = Partition(self._group, *place)
            partition = partitions[place]
            if (error := found.error()) is None:
                _, timestamp = found.timestamp()
                message = Message(partition, found.offset(), found.key(), found.value(), timestamp)
                poll.messages.append(message)
            elif error.code() == KafkaError._PARTITION_EOF:
                poll.ends[partition] = found.offset()
            elif error.code() in OUT_OF_RANGE:
                poll.out_of_range.append(partition)
            elif INSTANCE_TAKEN in error.str():
                raise KafkaException(KafkaError(KafkaError.UNRELEASED_INSTANCE_ID))
            else:
                _raise_if_fatal(error)
                where = {"topic": partition.topic, "partition": partition.partition}
                logger.warning("Kafka reports an error", extra=where | {"reason": error.str()})
        return poll

    def _store(self, poll: Poll) -> None:
        touched = {*(message.partition for message in poll.messages), *poll.ends}
        # Asked after the fetch, the same id proves that the messages are from the same topic.
        for topic in {partition.topic for partition in touched}:
            if (found := self._cluster.description(topic)) and found.id:
                positions.require_topic(self._known, topic, found.id)
        for partition, end in poll.ends.items():
            if end < (self._known[partition].next_offset or 0):
                raise LogChanged(partition)
        for part in _within(poll.messages, STORE_BYTES):
            written = self._patiently(self._inbox.store, part, self._known)
            for partition, offset in {m.partition: m.offset for m in part}.items():
                self._reach(partition, offset + 1)
            self._warn_of_spread(written)
            self._patiently(self._pressure.pause_for, written)
        for partition, end in poll.ends.items():
            known = self._known[partition]
            if end > (known.next_offset or 0):
                self._patiently(positions.reach_end, self._database, partition, known, end)
                self._reach(partition, end)
        if touched:
            with suppress(KafkaException):
                places = [clients.place(p, self._known[p].next_offset or 0) for p in touched]
                self._client.commit(offsets=places, asynchronous=True)

    def _reach(self, partition: Partition, offset: int) -> None:
        known = self._known[partition]
        self._known[partition] = known._replace(next_offset=max(offset, known.next_offset or 0))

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
        """Outlasts an outage of the database or the registry, with the messages in hand."""
        while True:
            try:
                result = action(*arguments)
            except UnavailableError as error:
                self._outages[type(error)].report(error)
                if self._stopping.wait(Outage.RETRY_SECONDS):
                    raise _Stopping from error
            else:
                for outage in self._outages.values():
                    outage.end()
                return result

    def _ours(self, places: Iterable[TopicPartition]) -> list[Partition]:
        return [Partition(self._group, p.topic, p.partition) for p in places]

    def _assigned(self, client: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        if self._is_closing:  # which serves the callbacks that were due
            return
        partitions = self._ours(places)
        stored = self._patiently(positions.read, self._database, partitions)
        if new := {p.topic for p, position in stored.items() if position.topic_id is None}:
            for topic in sorted(new):
                self._begin(topic)
            stored = self._patiently(positions.read, self._database, partitions)
        if any(position.topic_id is None for position in stored.values()):
            raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
        # Messages from before this rebalance may be in hand.
        positions.require_onward(self._known, stored)
        self._known |= stored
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

    def _begin(self, topic: str, from_end: bool = False) -> None:
        # By other clients. Inside a callback, such calls on this one make confluent-kafka lose
        # the state of the call around it, and abort the process at the next callback.
        whole, found = Partition(self._group, topic), self._cluster.description(topic)
        topic_id, numbers = found or (None, [])
        with closing(recovery.PartitionReader.client(DEFAULTS, self._settings)) as reader:
            logs = [
                recovery.PartitionReader(reader, whole._replace(partition=number))
                for number in numbers
            ]
            watermarks = {log.partition: log.watermarks() for log in logs}
        self._patiently(positions.begin, self._database, whole, topic_id, watermarks, from_end)

    def _check_cleanup(self, topic: str) -> None:
        """Reading on is the best that can be done for a compacted topic, so this only warns."""
        try:
            if danger := self._cluster.compaction(topic):
                logger.error(f"COMPACTED TOPIC: {danger}", extra={"topic": topic})
        except KafkaException as error:
            about = {"topic": topic, "reason": error.args[0].str()}
            logger.warning("cannot check the topic's cleanup.policy", extra=about)

    def _revoked(self, client: confluent_kafka.Consumer, places: list[TopicPartition]) -> None:
        # librdkafka would keep a partition paused when it comes back.
        self._pressure.resume(self._ours(places))

    def _recover(self, partitions: Sequence[Partition]) -> None:
        found = self._patiently(positions.read, self._database, partitions)
        with closing(recovery.PartitionReader.client(DEFAULTS, self._settings)) as reader:
            for partition, stored in found.items():
                topic = self._cluster.description(partition.topic)
                if topic is None or stored.topic_id is None:  # it will be begun anew
                    continue
                log = recovery.PartitionReader(reader, partition)
                mended, reason = recovery.mend(log, stored, topic.id)
                change = (self._database, partition, stored, mended, reason)
                if self._patiently(positions.replace, *change) and reason is not None:
                    logger.critical(reason, extra=partition._asdict())


def _translator(settings: Mapping[str, str]) -> Translate | None:
    own = {
        key.removeprefix(clients.REGISTRY): value
        for key, value in settings.items()
        if key.startswith(clients.REGISTRY)
    }
    if not own:
        return None
    try:
        from remstream_workers.kafka.registry import Registry
    except ImportError:
        raise InputError(
            'A schema registry needs more packages: in the checkout, pip install ".[registry]".'
        ) from None
    return Registry(own).as_json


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
