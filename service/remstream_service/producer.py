"""Sends events to a running service through Kafka."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer
from pydantic_core import to_json

from remstream.errors import suggest
from remstream.events import Events
from remstream.progress import Progress
from remstream_service.client import SendError
from remstream_service.exports import event_rows
from remstream_workers import wrappers
from remstream_workers.kafka import clients

MESSAGE_EVENTS = 250
MESSAGE_BYTES = 500_000  # brokers take a megabyte unless told otherwise
DEFAULTS = {
    "enable.idempotence": True,  # or the client's own retries could repeat or reorder messages
    "partitioner": "murmur2_random",  # as in Java, so that all of a stream's producers agree
    "allow.auto.create.topics": False,  # or a mistyped name makes a topic that no one reads
}


def _envelopes(events: Events) -> Iterator[bytes]:
    value = to_json({"events": event_rows(events)})
    if len(value) <= MESSAGE_BYTES or len(events) == 1:
        yield value
    else:
        for half in events.chunks(math.ceil(len(events) / 2)):
            yield from _envelopes(half)


def _require_topic(producer: Producer, topic: str, seconds: float) -> None:
    error = producer.list_topics(topic, timeout=seconds).topics[topic].error
    if error is None or error.code() == KafkaError.LEADER_NOT_AVAILABLE:  # it is being made
        return
    if error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
        raise KafkaException(error)
    known = producer.list_topics(timeout=seconds).topics.keys() - {topic}
    raise SendError(
        f"There is no topic {topic!r}. {suggest(topic, known)}Create it first, or let the broker "
        "do so with --kafka allow.auto.create.topics=true."
    )


def _require_uncompacted(
    topic: str, settings: Mapping[str, str], warn: Callable[[str], None]
) -> None:
    try:
        if danger := clients.Cluster(settings).compaction(topic):
            raise SendError(f"{danger} None was sent.")
    except KafkaException as error:
        warn(f"Cannot check that the topic's cleanup.policy is delete: {error.args[0].str()}.")


def produce(
    events: Events,
    stream: str,
    topic: str,
    settings: Mapping[str, str],
    patience: float,
    progress: Progress,
    warn: Callable[[str], None],
) -> None:
    """Returns once the brokers have acknowledged every event."""
    defaults = DEFAULTS | {"message.timeout.ms": max(int(patience * 1000), 1000)}
    producer = clients.client(Producer, defaults, settings)
    failures: list[Any] = []

    def report(error: Any, message: Any) -> None:
        if error is not None:
            failures.append(error)

    try:
        _require_topic(producer, topic, min(max(patience, 1), 10))
        _require_uncompacted(topic, settings, warn)
        key = wrappers.key_for(stream)
        for index, part in enumerate(events.chunks(MESSAGE_EVENTS)):
            progress("Sending", index * MESSAGE_EVENTS, len(events))
            for value in _envelopes(part):
                producer.produce(topic, value, key, on_delivery=report)
            while len(producer) > 1000 and not failures:
                producer.poll(0.1)
            if failures:
                break
        while not failures and producer.flush(0.2):
            pass
    except KafkaException as error:
        failures.append(error.args[0])
    if failures:
        producer.purge()
        raise SendError(
            f"Kafka did not take every event: {failures[0].str()}. Check --brokers, and that the "
            f"topic {topic!r} exists."
        )
