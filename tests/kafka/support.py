"""Shorthand for the tests that run a consumer."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from remstream_service.api import metrics
from remstream_service.cli import main
from remstream_store import messages
from remstream_store.messages import Partition
from remstream_workers import positions
from remstream_workers.kafka.consumer import Consumer
from tests.rigs.processes import eventually
from tests.rigs.sequences import as_csv, rows
from tests.service.support import DEFINITION, documents, logged, status

# Without times, nothing but the consumer's position keeps an event from being stored twice.
ORDINAL = DEFINITION | {"ordinal": True}

both_protocols = pytest.mark.usefixtures("both_protocols")


@contextmanager
def consuming(intake, broker, topic, max_backlog=10**6, stream=None, **more):
    """A consumer in a thread, whose group has the topic's name. Yields its `health` signals."""
    settings = {"bootstrap.servers": broker.address, "group.id": topic, "fetch.wait.max.ms": "50"}
    settings |= broker.quick_group | {"topic.metadata.refresh.interval.ms": "500"} | more
    stopping, seen = threading.Event(), SimpleNamespace(health=0)

    def on_healthy():
        seen.health += 1

    consumer = Consumer(intake.database, [topic], settings, max_backlog, stream, on_healthy)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(consumer.run, stopping)
        try:
            yield seen
        finally:
            stopping.set()
            running.result()


def metric(intake, name):
    """The values of `remstream_consumer_NAME`, by partition."""
    families = text_string_to_metric_families(metrics.exposition(intake.database).decode())
    samples = [each for family in families for each in family.samples]
    wanted = f"remstream_consumer_{name}"
    return {int(each.labels["partition"]): each.value for each in samples if each.name == wanted}


def position(intake, topic, number=0):
    partition = Partition(topic, topic, number)
    return positions.read(intake.database, [partition])[partition]


def read_up_to(intake, topic, offset):
    """A position as the first release stored it."""
    position(intake, topic)
    with intake.database.write() as tx:
        messages.set_offsets(tx, Partition(topic, topic, 0), next_offset=offset)


def notes(intake):
    return [entry["reason"] for entry in documents(intake).rejected(None)["rejected"]]


def troubles(caplog):
    return [record.reason for record in caplog.records if record.message == "cannot read the topic"]


def untimed(n, seed=0):
    return [{"sender": row["sender"], "receiver": row["receiver"]} for row in rows(n, seed)]


def stored_rows(intake):
    return [row for _, batch in logged(intake) for row in batch]


def stored_dyads(intake):
    return [{"sender": row["sender"], "receiver": row["receiver"]} for row in stored_rows(intake)]


def keyed(records):
    return [("s", record) for record in records]


def send_file(folder, broker, topic, *flags, records=None, stream="s", code=0):
    (path := folder / "events.csv").write_text(as_csv(records or rows(5)))
    through = ["--brokers", broker.address, "--topic", topic]
    with pytest.raises(SystemExit, match=str(code)):
        main(["send", str(path), "--stream", stream, *through, *flags])


def has(intake, n_events, name="s"):
    eventually(lambda: status(intake, name).n_events >= n_events, 120, 0.05)
    assert status(intake, name).n_events == n_events
