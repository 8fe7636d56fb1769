import logging
import threading
from contextlib import closing, contextmanager

import pytest
from confluent_kafka import Producer

from remstream.errors import InputError
from remstream.progress import silent
from remstream_service.cli import main
from remstream_store import jobs, messages
from remstream_store.database import Database
from remstream_store.messages import Partition
from remstream_workers.caches import Models
from remstream_workers.consumer import Consumer
from remstream_workers.fitter import Fitter
from remstream_workers.inbox import Inbox
from remstream_workers.intake import Intake
from tests.rigs.brokers import Broker
from tests.rigs.processes import eventually
from tests.rigs.sequences import as_csv, rows
from tests.service.support import claim, closed_batches, create, documents, status, times


@pytest.fixture
def intake(tmp_path):
    with closing(Database(str(tmp_path / "test.db"))) as database:
        yield Intake(database, 10**6)


@pytest.fixture
def mock_cluster():
    """librdkafka's own broker, whose watermarks and retention work, unlike Tansu's."""
    host = Producer({"test.mock.num.brokers": 1, "log_level": 3})
    (node,) = host.list_topics(timeout=30).brokers.values()
    with closing(Broker(f"{node.host}:{node.port}")) as broker:
        yield broker


@contextmanager
def consuming(intake, broker, topic, max_backlog=10**6, **more):
    settings = {"bootstrap.servers": broker.address, "group.id": topic}
    settings |= broker.quick_group | more
    stopping = threading.Event()
    consumer = Consumer(intake.database, [topic], settings, max_backlog)
    thread = threading.Thread(target=consumer.run, args=(stopping,))
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def read_up_to(intake, topic, offset):
    partition = Partition(topic, topic, 0)
    Inbox(intake.database).offsets([partition])
    with intake.database.write() as tx:
        messages.set_offsets(tx, partition, next_offset=offset)
    return partition


def has(intake, n_events, name="s"):
    eventually(lambda: status(intake, name).n_events >= n_events)
    assert status(intake, name).n_events == n_events


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
def test_what_send_produces_is_stored_and_a_restart_resumes(intake, broker, tmp_path, strategy):
    create(intake, batch_size=100)
    topic, sent = broker.new_topic(2), rows(900)
    for stop in (600, 900):
        (path := tmp_path / "events.csv").write_text(as_csv(sent[status(intake).n_events : stop]))
        broker.send(topic, [("s", b"not JSON")])
        with pytest.raises(SystemExit, match="0"):
            main(["send", str(path), "--stream=s", "--brokers", broker.address, "--topic", topic])
        with consuming(intake, broker, topic, **{"partition.assignment.strategy": strategy}):
            has(intake, stop)
    intake.flush("s")
    stored = [time for batch in closed_batches(intake) for time in times(batch)]
    assert (stored, status(intake).n_rejected) == ([row["time"] for row in sent], 2)


def test_a_backlog_pauses_only_its_partition_until_a_worker_catches_up(intake, broker, caplog):
    for name in "st":
        create(intake, name, batch_size=100)
    topic, sent = broker.new_topic(2), rows(500, ties=0)
    broker.send(topic, [("s", {"events": sent[:250]})], partition=0)
    with consuming(intake, broker, topic, max_backlog=200):
        eventually(lambda: "paused" in caplog.messages)
        broker.send(topic, [("s", row) for row in sent[250:]], partition=0)
        broker.send(topic, [("t", row) for row in sent[:50]], partition=1)
        has(intake, 50, "t")
        assert status(intake).n_events == 250

        def drained():
            if job := claim(intake.database):
                Fitter(intake.database, Models())(job, silent)
            return status(intake).n_events == 500

        eventually(drained)
    assert status(intake).n_rejected == 0


def test_a_consumer_that_stops_while_paused_loses_nothing(intake, broker, caplog):
    create(intake, batch_size=10)
    topic, sent = broker.new_topic(), rows(60, ties=0)
    broker.send(topic, [("s", {"events": sent[:30]})])
    with consuming(intake, broker, topic, max_backlog=20):
        eventually(lambda: "paused" in caplog.messages)
        broker.send(topic, [("s", row) for row in sent[30:]])
    with consuming(intake, broker, topic):
        has(intake, 60)


def test_a_parked_stream_does_not_stop_its_partition(intake, broker):
    create(intake, batch_size=10)
    topic, sent = broker.new_topic(), rows(90, ties=0)
    with consuming(intake, broker, topic, max_backlog=20):
        broker.send(topic, [("s", {"events": sent[:30]})])
        has(intake, 30)
        job = claim(intake.database)
        with intake.database.write() as tx:
            jobs.fail(tx, job, "planted", for_good=True)
        for stop in (60, 90):
            broker.send(topic, [("s", {"events": sent[stop - 30 : stop]})])
            has(intake, stop)


def test_offsets_that_retention_removed_are_reported_loudly(intake, mock_cluster, caplog):
    create(intake)
    partition = read_up_to(intake, "old", 1)
    for row in rows(16, ties=0):  # the mock cluster keeps about 5 MB
        mock_cluster.send("old", [("s", row | {"padding": "x" * 500_000})], partition=0)

    def lags():
        with intake.database.read() as tx:
            return messages.lags(tx)

    with consuming(intake, mock_cluster, "old", **{"session.timeout.ms": "3000"}):
        eventually(lambda: lags().get(partition) == 0 and status(intake).n_events)
    (loss,) = documents(intake).rejected(None)["rejected"]
    lost = f"MESSAGES LOST: offsets 1 to {15 - status(intake).n_events} of topic 'old', partition 0"
    assert loss["reason"].startswith(lost)
    assert [r.message for r in caplog.records if r.levelno == logging.CRITICAL] == [loss["reason"]]


def test_a_topic_made_anew_is_reported_loudly_and_read_from_its_start(intake, mock_cluster, caplog):
    create(intake)
    read_up_to(intake, "anew", 500)
    mock_cluster.send("anew", [("s", row) for row in rows(5)], partition=0)
    with consuming(intake, mock_cluster, "anew", **{"session.timeout.ms": "3000"}):
        has(intake, 5)
    (reset,) = documents(intake).rejected(None)["rejected"]
    assert "ends at offset 5, before the stored offset 500" in reset["reason"]
    assert [r.message for r in caplog.records if r.levelno == logging.CRITICAL] == [reset["reason"]]


def test_settings_reach_librdkafka_and_secrets_stay_out_of_its_errors(intake, broker):
    settings = {"bootstrap.servers": broker.address, "group.id": "g", "sasl.password": "hunter2"}
    consumer = Consumer(intake.database, ["t"], settings | {"security.protocol": "hunter2"}, 1)
    with pytest.raises(InputError, match=r'Invalid value "\*\*\*" .*security.protocol'):
        consumer.run(threading.Event())
