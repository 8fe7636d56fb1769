"""Whether a consumer can read its topics, as its health file and the metrics report it."""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException
from confluent_kafka.admin import AclOperation

from remstream_store import messages
from remstream_store.database import Database
from remstream_store.messages import Partition, Position
from remstream_workers import positions
from remstream_workers.kafka.clients import ANSWER_SECONDS, Cluster, place

REVIEW_SECONDS = 2.0

logger = logging.getLogger("remstream_workers.consumer")  # its lines are the consumer's


class ClusterWatch:
    def __init__(
        self,
        database: Database,
        cluster: Cluster,
        wholes: Collection[Partition],
        on_healthy: Callable[[], None],
    ) -> None:
        """`wholes` stand for the topics that the consumer was given by name."""
        self._database, self._cluster = database, cluster
        self._wholes, self._on_healthy = wholes, on_healthy
        self._statistics = "{}"
        self._descriptions: dict[str, Future[Any]] | None = None  # they come while it reads on
        self._asked = 0.0
        self._ids: dict[str, str] = {}  # of the topics, as this client first met them
        self._behind: dict[Partition, int] = {}  # where those with more to read stood
        self._troubles: Counter[tuple[str, str]] = Counter()  # how many reviews in a row found each

    def take_statistics(self, statistics: str) -> None:
        """librdkafka calls this at intervals. Its STATISTICS.md explains the fields."""
        self._statistics = statistics

    def review(
        self, client: Consumer, known: Mapping[Partition, Position], paused: Collection[Partition]
    ) -> None:
        """Raises LogChanged or PositionChanged if it finds so."""
        if self._descriptions is None and time.monotonic() > self._asked + REVIEW_SECONDS:
            self._asked = time.monotonic()
            topics = {each.topic for each in self._wholes} | {p.topic for p in client.assignment()}
            self._descriptions = self._cluster.describe(topics)
        if self._descriptions is None or not all(map(Future.done, self._descriptions.values())):
            return
        descriptions, self._descriptions = self._descriptions, None
        assigned = {(p.topic, p.partition) for p in client.assignment()}
        held = {partition: at for partition, at in known.items() if partition[1:] in assigned}
        troubles = {}  # by topic
        for topic, description in descriptions.items():
            if refusal := _refusal(description):
                troubles[topic] = refusal
                continue
            positions.require_topic(held, topic, found := str(description.result().topic_id))
            if self._ids.setdefault(topic, found) != found:  # librdkafka would keep the old id
                raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_ID))
        statistics = json.loads(self._statistics)
        offsets = {p: at.next_offset or 0 for p, at in held.items() if p.topic not in troubles}
        ends = self._ends(statistics, {p: offsets[p] for p in offsets if p not in paused})
        for partition in offsets.keys() & paused:  # which are not fetched, so it has to ask
            with suppress(KafkaException):
                if watermarks := client.get_watermark_offsets(place(partition), 0.5):
                    ends[partition] = watermarks[1]
        for partition in offsets.keys() - ends.keys():
            troubles[partition.topic] = "a partition's leader delivers nothing"
        self._report(held, ends, troubles, statistics.get("cgrp", {}).get("join_state") == "steady")

    def _ends(self, statistics: Any, offsets: Mapping[Partition, int]) -> dict[Partition, int]:
        """Where the logs end, of the partitions that are being read."""
        answering = {
            broker["nodeid"]
            for broker in statistics.get("brokers", {}).values()
            if broker["state"] == "UP" and broker["rxidle"] < ANSWER_SECONDS * 1e6
        }
        ends, stood, self._behind = {}, self._behind, {}
        for partition, offset in offsets.items():
            with suppress(KeyError):  # it has only just been assigned
                seen = statistics["topics"][partition.topic]["partitions"][str(partition.partition)]
                if offset < seen["ls_offset"]:  # the end, or the start of an open transaction
                    self._behind[partition] = offset
                is_stuck = stood.get(partition) == offset
                if seen["broker"] in answering and seen["hi_offset"] >= 0 and not is_stuck:
                    ends[partition] = seen["hi_offset"]
        return ends

    def _report(
        self,
        held: Mapping[Partition, Position],
        ends: Mapping[Partition, int],
        troubles: dict[str, str],
        is_member: bool,
    ) -> None:
        # One that has just been assigned may seem unreadable once.
        self._troubles = Counter({each: self._troubles[each] + 1 for each in troubles.items()})
        for topic, reason in (each for each, n_times in self._troubles.items() if n_times == 2):
            logger.warning("cannot read the topic", extra={"topic": topic, "reason": reason})
        with self._database.write() as tx:
            for whole in sorted(self._wholes):
                messages.note_waiting(tx, whole, whole.topic in troubles or not is_member)
        with self._database.write() as tx:
            positions.lock(tx, held)
            for partition, end in ends.items():
                messages.note_end(tx, partition, end)
        if is_member and not troubles:
            self._on_healthy()


def _refusal(description: Future[Any]) -> str | None:
    try:
        allowed = description.result().authorized_operations
    except KafkaException as error:
        return str(error.args[0].str())
    return None if not allowed or AclOperation.READ in allowed else "no ACL allows reading it"
