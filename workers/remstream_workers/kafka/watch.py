"""Whether a consumer can read its topics, as its health file and the metrics report it."""

import json
import logging
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import IsolationLevel, KafkaException
from confluent_kafka.admin import AclOperation

from remstream_store import messages
from remstream_store.database import Database
from remstream_store.messages import Partition, Position
from remstream_workers import positions
from remstream_workers.kafka.clients import Cluster

REVIEW_SECONDS = 2.0

logger = logging.getLogger("remstream_workers.consumer")  # its lines are the consumer's


class Answers(NamedTuple):
    """The brokers' answers, which come while the consumer reads on."""

    topics: dict[str, Future[Any]]
    ends: dict[Partition, Future[Any]]
    readable_ends: dict[Partition, Future[Any]]  # before any open transaction


class Watch:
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
        self._answers: Answers | None = None
        self._asked = 0.0
        self._is_member = False
        self._behind: dict[Partition, int | None] = {}  # where those with more to read stood
        self._troubles: dict[str, str] = {}

    def take_statistics(self, statistics: str) -> None:
        """librdkafka calls this at intervals."""
        self._is_member = json.loads(statistics).get("cgrp", {}).get("join_state") == "steady"

    def review(self, held: Mapping[Partition, Position], paused: Collection[Partition]) -> None:
        """Never waits for the brokers. Raises LogChanged or PositionChanged if it finds so."""
        if self._answers is None and time.monotonic() > self._asked + REVIEW_SECONDS:
            self._asked = time.monotonic()
            self._answers = Answers(
                self._cluster.describe({partition.topic for partition in (*self._wholes, *held)}),
                self._cluster.ends(held, IsolationLevel.READ_UNCOMMITTED),
                self._cluster.ends(held, IsolationLevel.READ_COMMITTED),
            )
        if self._answers and all(each.done() for part in self._answers for each in part.values()):
            answers, self._answers = self._answers, None
            self._judge(answers, held, paused)

    def _judge(
        self, answers: Answers, held: Mapping[Partition, Position], paused: Collection[Partition]
    ) -> None:
        troubles = {}  # by topic
        for topic, answer in answers.topics.items():
            if trouble := _refusal(answer):
                troubles[topic] = trouble
            else:
                positions.require_topic(held, topic, str(answer.result().topic_id))
        ends, stood, self._behind = {}, self._behind, {}
        for partition in answers.ends.keys() & held.keys():
            if partition.topic in answers.topics and _refusal(answers.topics[partition.topic]):
                continue
            offset = held[partition].next_offset or 0
            try:
                end = answers.ends[partition].result().offset
                has_more = offset < answers.readable_ends[partition].result().offset
            except KafkaException as error:
                troubles[partition.topic] = error.args[0].str()
                continue
            if has_more and partition not in paused:
                self._behind[partition] = offset
                if stood.get(partition) == offset:
                    troubles[partition.topic] = "it has messages, but none arrives"
                    continue
            ends[partition] = end
        self._record(held, ends, troubles)

    def _record(
        self,
        held: Mapping[Partition, Position],
        ends: Mapping[Partition, int],
        troubles: dict[str, str],
    ) -> None:
        for topic, reason in troubles.items() - self._troubles.items():
            logger.warning("cannot read the topic", extra={"topic": topic, "reason": reason})
        self._troubles = troubles
        with self._database.write() as tx:
            for whole in sorted(self._wholes):
                messages.note_waiting(tx, whole, whole.topic in troubles or not self._is_member)
        with self._database.write() as tx:
            positions.lock(tx, held)
            for partition, end in ends.items():
                messages.note_end(tx, partition, end)
        if self._is_member and not troubles:
            self._on_healthy()


def _refusal(description: Future[Any]) -> str | None:
    try:
        allowed = description.result().authorized_operations
    except KafkaException as error:
        return str(error.args[0].str())
    return None if not allowed or AclOperation.READ in allowed else "no ACL allows reading it"
