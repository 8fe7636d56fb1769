"""Kafka clients, with the user's settings and without their secrets in the log, and their calls."""

import logging
import re
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    OFFSET_INVALID,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from remstream.errors import InputError
from remstream_store.messages import Partition

ANSWER_SECONDS = 10.0
REGISTRY = "schema.registry."  # begins the settings that are for a registry, not for librdkafka

Client = TypeVar("Client")

_SECRET = re.compile(r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.config")

logger = logging.getLogger("remstream_workers.librdkafka")


class _Redactor(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.secrets: set[str] = set()

    def clean(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = self.clean(record.getMessage()), None
        return True


_redactor = _Redactor()
logger.addFilter(_redactor)


def client(
    kind: Callable[[dict[str, Any]], Client],
    defaults: Mapping[str, Any],
    given: Mapping[str, str],
) -> Client:
    _redactor.secrets |= {value for key, value in given.items() if value and _SECRET.search(key)}
    given = {key: value for key, value in given.items() if not key.startswith(REGISTRY)}
    try:
        return kind({"client.id": "remstream", **defaults, **given, "logger": logger})
    except (KafkaException, ValueError, TypeError) as error:
        cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
        raise InputError(
            f"Kafka's client refuses a setting: {_redactor.clean(cause)}. "
            "Settings are named as in librdkafka's CONFIGURATION.md."
        ) from None


def place(partition: Partition, offset: int = OFFSET_INVALID) -> TopicPartition:
    return TopicPartition(partition.topic, partition.partition, offset)


class Topic(NamedTuple):
    id: str  # empty if the brokers do not tell
    partitions: list[int]


class Cluster:
    """What the brokers say of topics. A question that they leave open ends in a KafkaException."""

    def __init__(self, settings: Mapping[str, str]) -> None:
        # Silent, since the consumer or producer beside it logs the same troubles.
        own = {"log_level": "0", "allow.auto.create.topics": "false"}
        self._admin = client(AdminClient, {}, {**settings, **own})
        self._has_controller: bool | None = None  # librdkafka's mock cluster has none

    def topics(self) -> list[str]:
        return list(self._admin.list_topics(timeout=ANSWER_SECONDS).topics)

    def describe(self, topics: Collection[str]) -> dict[str, Future[Any]]:
        self._admin.poll(0)  # or its errors pile up
        if not topics or self._has_controller is False:
            return {}
        return self._admin.describe_topics(
            TopicCollection(list(topics)),
            include_authorized_operations=True,
            request_timeout=ANSWER_SECONDS,
        )

    def description(self, topic: str) -> Topic | None:
        """None if there is no such topic."""
        try:
            if not self._has_controller:
                cluster = self._admin.list_topics(topic, timeout=ANSWER_SECONDS)
                self._has_controller = cluster.controller_id in cluster.brokers
                if not self._has_controller:
                    return Topic("", list(cluster.topics[topic].partitions))
            found = self.describe([topic])[topic].result()
            return Topic(str(found.topic_id), [partition.id for partition in found.partitions])
        except KafkaException as error:
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise
            return None

    def compaction(self, topic: str) -> str | None:
        """Says so if the topic is compacted."""
        if self.description(topic) and not self._has_controller:  # the request would wait for one
            raise KafkaException(KafkaError(KafkaError._UNSUPPORTED_FEATURE))
        resource = ConfigResource(ResourceType.TOPIC, topic)
        answer = self._admin.describe_configs([resource], request_timeout=ANSWER_SECONDS)[resource]
        policy = answer.result().get("cleanup.policy")
        if policy is None or "compact" not in (policy.value or ""):
            return None
        return (
            f"The topic {topic!r} has cleanup.policy={policy.value}: Kafka keeps only the last "
            "message of each key, and so may remove events before they are read. Set "
            "cleanup.policy=delete."
        )
