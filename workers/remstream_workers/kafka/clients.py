"""Kafka clients, with the user's settings and without their secrets in the log, and their calls."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import OFFSET_INVALID, Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from remstream.errors import InputError
from remstream_store.messages import Partition
from remstream_workers.decoding import Message

CONFIG_SECONDS = 3.0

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


def message(found: Any, partition: Partition, rewinds: int | None = None) -> Message:
    _, timestamp = found.timestamp()
    return Message(partition, found.offset(), found.key(), found.value(), timestamp, rewinds)


def watermarks(consumer: Consumer, partition: Partition, seconds: float) -> tuple[int, int]:
    """The partition's oldest offset, and the one after its newest."""
    found = consumer.get_watermark_offsets(place(partition), seconds)
    if found is None:
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
    return found


def compaction(topic: str, settings: Mapping[str, str]) -> str | None:
    """Says so if the topic is compacted. Raises KafkaException if the brokers do not tell."""
    admin = client(AdminClient, {}, settings)
    cluster = admin.list_topics(topic, timeout=CONFIG_SECONDS)
    if cluster.controller_id not in cluster.brokers:  # the request below would wait for one
        raise KafkaException(KafkaError(KafkaError._UNSUPPORTED_FEATURE))
    resource = ConfigResource(ResourceType.TOPIC, topic)
    answer = admin.describe_configs([resource], request_timeout=CONFIG_SECONDS)[resource]
    policy = answer.result().get("cleanup.policy")
    if policy is None or "compact" not in (policy.value or ""):
        return None
    return (
        f"The topic {topic!r} has cleanup.policy={policy.value}: Kafka keeps only the last message "
        "of each key, and so may remove events before they are read. Set cleanup.policy=delete."
    )
