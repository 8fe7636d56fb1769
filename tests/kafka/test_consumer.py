"""Reading, pausing, starting points, transactions and groups."""

import json
import subprocess
import threading
from types import SimpleNamespace

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewPartitions

from remstream.errors import InputError
from remstream_service.cli import main
from remstream_store import jobs
from remstream_workers.kafka.consumer import Consumer
from tests.kafka.support import (
    ORDINAL,
    both_protocols,
    consuming,
    has,
    keyed,
    metric,
    notes,
    position,
    send_file,
    stored_dyads,
    stored_rows,
    troubles,
    untimed,
)
from tests.rigs.brokers import java
from tests.rigs.processes import Process, eventually
from tests.rigs.sequences import rows
from tests.service.support import DEFINITION, claim, create, documents, fit_all, status

LATEST = {"auto.offset.reset": "latest"}


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky", None])
def test_what_send_produces_is_stored_and_a_restart_resumes(
    intake, broker, tmp_path, strategy, monkeypatch
):
    monkeypatch.setattr(broker, "protocol", "classic" if strategy else "consumer")
    settings = {"partition.assignment.strategy": strategy} if strategy else {}
    create(intake, batch_size=100)
    topic, sent = broker.new_topic(2), rows(900)
    for n_runs, stop in enumerate((600, 900), 1):
        broker.send(topic, [("s", b"not JSON")])
        send_file(tmp_path, broker, topic, records=sent[status(intake).n_events : stop])
        with consuming(intake, broker, topic, **settings):
            has(intake, stop)
            # The bad message may be in the other partition.
            eventually(lambda n_runs=n_runs: status(intake).n_rejected >= n_runs)
    stored = [row["time"] for row in stored_rows(intake)]
    assert (stored, status(intake).n_rejected) == ([row["time"] for row in sent], 2)


def test_a_backlog_pauses_only_its_partition_until_a_worker_catches_up(intake, broker, caplog):
    for name in "st":
        create(intake, name, batch_size=100)
    topic, sent = broker.new_topic(2), rows(500, ties=0)
    broker.send(topic, [("s", {"events": sent[:250]})], partition=0)
    # A consumer whose session ends, as in a pause of the machine, resumes what it had paused.
    with consuming(intake, broker, topic, 200, **{"session.timeout.ms": "20000"}) as seen:
        eventually(lambda: "paused" in caplog.messages)
        broker.send(topic, keyed(sent[250:]), partition=0)
        broker.send(topic, [("t", row) for row in sent[:50]], partition=1)
        has(intake, 50, "t")
        eventually(lambda: metric(intake, "lag_messages") == {0: 250, 1: 0} and seen.health)
        assert status(intake).n_events == 250
        eventually(lambda: fit_all(intake) or status(intake).n_events == 500)
    assert status(intake).n_rejected == 0


def test_a_consumer_that_stops_while_paused_loses_nothing(intake, broker, caplog):
    create(intake, batch_size=10)
    topic, sent = broker.new_topic(), rows(60, ties=0)
    broker.send(topic, [("s", {"events": sent[:30]})])
    with consuming(intake, broker, topic, max_backlog=20):
        eventually(lambda: "paused" in caplog.messages)
        broker.send(topic, keyed(sent[30:]))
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


def test_settings_reach_librdkafka_and_secrets_stay_out_of_its_errors(intake):
    settings = {"bootstrap.servers": "127.0.0.1:1", "group.id": "g", "sasl.password": "hunter2"}
    consumer = Consumer(intake.database, ["t"], settings | {"security.protocol": "hunter2"}, 1)
    with pytest.raises(InputError, match=r'Invalid value "\*\*\*" .*security.protocol'):
        consumer.run(threading.Event())


@both_protocols
def test_latest_skips_only_what_came_before_the_first_start(intake, broker):
    create(intake)
    topic, sent = broker.new_topic(), rows(20, ties=0)
    broker.send(topic, keyed(sent[:7]))
    with consuming(intake, broker, topic, **LATEST):
        eventually(lambda: position(intake, topic).next_offset == 7)
    broker.send(topic, keyed(sent[7:17]))
    with consuming(intake, broker, topic, **LATEST):
        has(intake, 10)
        broker.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        eventually(lambda: len(broker.admin.list_topics(topic, 30).topics[topic].partitions) == 2)
        broker.send(topic, keyed(sent[17:]), broker.new_producer(), partition=1)
        has(intake, 13)
        eventually(lambda: metric(intake, "lag_messages") == {0: 0, 1: 0})


@both_protocols
def test_a_missing_topic_is_reported_and_under_latest_is_then_read_whole(intake, broker, caplog):
    create(intake)
    topic = f"later-{broker.protocol}"
    with consuming(intake, broker, topic, **LATEST) as seen:
        assert "Unknown topic" in eventually(lambda: troubles(caplog))[0]
        assert (seen.health, list(metric(intake, "silence_seconds"))) == (0, [-1])
        with intake.database.write():  # holds the consumer up until the messages are there
            broker.send(broker.new_topic(name=topic), keyed(rows(30)))
        has(intake, 30)
        eventually(lambda: seen.health)
        assert list(metric(intake, "silence_seconds")) == [0]


def test_a_pattern_under_latest_skips_only_in_the_topics_that_it_first_finds(intake, broker):
    create(intake)
    sent, group = rows(12, ties=0), {"group.id": "old-shard"}
    broker.send(broker.new_topic(name="old-shard"), keyed(sent[:7]))
    with consuming(intake, broker, "^.*-shard", **LATEST | group):
        eventually(lambda: metric(intake, "lag_messages"))
        with intake.database.write():
            broker.send(broker.new_topic(name="new-shard"), keyed(sent[7:]))
        has(intake, 5)


@both_protocols
def test_only_committed_transactions_are_read_and_their_markers_are_no_lag(intake, broker):
    create(intake, model=ORDINAL)
    topic, sent = broker.new_topic(), untimed(15)
    producer = broker.new_producer(**{"transactional.id": topic, "transaction.timeout.ms": 300_000})
    producer.init_transactions(100)

    def begin(records):
        producer.begin_transaction()
        broker.send(topic, keyed(records), producer)

    with consuming(intake, broker, topic) as seen:
        begin(sent[:5])
        producer.commit_transaction(100)
        begin(untimed(4, seed=1))
        producer.abort_transaction(100)
        begin(sent[5:10])
        broker.send(topic, keyed(sent[10:]))  # these wait behind the open transaction
        eventually(lambda: metric(intake, "lag_messages") == {0: 10})
        signals = seen.health
        eventually(lambda: seen.health > signals)
        assert status(intake).n_events == 5
    with consuming(intake, broker, topic):
        producer.commit_transaction(100)
        begin(untimed(3, seed=2))
        producer.abort_transaction(100)
        eventually(lambda: position(intake, topic).next_offset == 26)
    broker.delete_records(topic, 26)  # only what was read, or was never to be
    broker.send(topic, keyed(sent[:1]))
    with consuming(intake, broker, topic):
        has(intake, 16)
    assert (stored_dyads(intake), notes(intake)) == (sent + sent[:1], [])


@both_protocols
def test_a_static_member_is_replaced_after_kill_9(intake, broker, tmp_path):
    create(intake, model=ORDINAL)
    topic, sent = broker.new_topic(), untimed(10)
    broker.send(topic, keyed(sent[:5]))
    flags = ("--database", tmp_path / "test.db", *broker.consumer_flags(topic))
    # Callbacks right after a first assignment can abort confluent-kafka's process.
    chatty = ("--kafka=debug=cgrp", "--kafka=statistics.interval.ms=1")
    with Process(tmp_path, "consume", *flags, *chatty, "--kafka=group.instance.id=a") as consumer:
        eventually(lambda: consumer.has_logged("assigned") and status(intake).n_events == 5)
    broker.send(topic, keyed(sent[5:]))
    with consuming(intake, broker, topic, **{"group.instance.id": "a"}):
        has(intake, 10)
    assert stored_dyads(intake) == sent


def test_a_fenced_consumer_exits_and_says_why(intake, broker, tmp_path):
    create(intake)
    topic, sent = broker.new_topic(), rows(10)
    flags = ("--database", tmp_path / "test.db", *broker.consumer_flags(topic))
    broker.send(topic, keyed(sent[:5]))
    with Process(tmp_path, "consume", *flags, "--kafka=group.instance.id=one") as consumer:
        has(intake, 5)
        with consuming(intake, broker, topic, **{"group.instance.id": "one"}):
            assert consumer.process.wait(100) == 2
            broker.send(topic, keyed(sent[5:]))
            has(intake, 10)
    (record,) = consumer.records("Kafka's client has stopped")
    assert record["level"] == "critical" and "fenced by other consumer" in record["message"]


def test_health_ends_while_the_broker_is_silent_and_a_retired_group_has_no_metrics(
    intake, broker, tmp_path, capsys
):
    topic = broker.new_topic()
    with consuming(intake, broker, topic) as seen:
        eventually(lambda: seen.health)
        broker.freeze()
        try:
            eventually(lambda: metric(intake, "silence_seconds")[0] > 3)
            signals = seen.health
            eventually(lambda: metric(intake, "silence_seconds")[0] > 5.5)
            assert seen.health == signals
        finally:
            broker.thaw()
        eventually(lambda: seen.health > signals)
    before = position(intake, topic)
    for group, code in ((topic[:-1], "2"), (topic, "0")):
        with pytest.raises(SystemExit, match=code):
            main(["retire", group, "--database", str(tmp_path / "test.db")])
    assert "has read no such topic" in capsys.readouterr().err
    assert metric(intake, "silence_seconds") == metric(intake, "lag_messages") == {}
    assert position(intake, topic) == before


def test_javas_console_producer_is_read_with_each_compression(intake, broker):
    create(intake, model=ORDINAL)
    topic, sent = broker.new_topic(), untimed(200)
    for part, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        flags = ["--bootstrap-server", broker.address, "--topic", topic]
        flags += ["--compression-codec", codec, "--reader-property", "parse.key=true"]
        lines = "".join(f"s\t{json.dumps(row)}\n" for row in sent[50 * part : 50 * part + 50])
        command = java("org.apache.kafka.tools.ConsoleProducer", *flags)
        subprocess.run(command, input=lines, text=True, check=True)
    with consuming(intake, broker, topic):
        has(intake, 200)
    assert stored_dyads(intake) == sent


def test_send_refuses_a_mistyped_topic_and_does_not_create_it(broker, tmp_path, capsys):
    topic = broker.new_topic()
    send_file(tmp_path, broker, topic[:-1], code=2)
    assert f"Did you mean {topic!r}?" in capsys.readouterr().err
    assert topic[:-1] not in broker.admin.list_topics(timeout=30).topics


def test_send_picks_the_partition_that_java_clients_pick(broker, tmp_path, intake):
    # The murmur2 hashes of these keys are those in Apache Kafka's UtilsTest.
    hashes = {"21": -973932308, "foobar": -790332482, "abc": 479470107}
    topic = broker.new_topic(7)
    for name in hashes:
        send_file(tmp_path, broker, topic, stream=name)
    with consuming(intake, broker, topic):
        eventually(lambda: len(notes(intake)) == 3)
    found = {e["stream"]: e["partition"] for e in documents(intake).rejected(None)["rejected"]}
    assert found == {name: (value & 0x7FFFFFFF) % 7 for name, value in hashes.items()}


def test_an_existing_topic_feeds_one_stream_under_its_own_keys_and_fields(intake, broker, caplog):
    fields = {"time": "at", "unix_time": "ms", "sender": "user.id", "receiver": "to"}
    create(intake, fields=fields)
    topic = broker.new_topic(2)
    for n in range(2):
        value = {"at": 1_700_000_000_500 + n, "user": {"id": "a0"}, "to": "a1", "from": "web"}
        broker.send(topic, [(b"\xff order", value)], partition=n)
    with consuming(intake, broker, topic, stream="s"):
        has(intake, 2)
    found = [row["time"] for row in stored_rows(intake)]
    assert found == ["2023-11-14T22:13:20.5Z", "2023-11-14T22:13:20.501Z"]
    assert any("several partitions" in text for text in caplog.messages)


def test_send_carries_types_to_the_streams_that_use_them(intake, broker, tmp_path):
    create(intake, model=DEFINITION | {"formula": "~ inertia(type='x')", "types": ["x", "y"]})
    create(intake, "plain")
    topic, sent = broker.new_topic(), [row | {"type": "xy"[row["time"] % 2]} for row in rows(20)]
    for name in ("s", "plain"):
        send_file(tmp_path, broker, topic, records=sent, stream=name)
    with consuming(intake, broker, topic):
        has(intake, 20, "plain")
    assert [row["type"] for row in stored_rows(intake)] == [row["type"] for row in sent]


def test_librdkafkas_mock_cluster_is_read_although_it_tells_no_topic_ids(intake):
    create(intake)
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (node,) = producer.list_topics("t", timeout=30).brokers.values()
    producer.produce("t", json.dumps(rows(5)), "s")
    assert producer.flush(30) == 0
    mock = SimpleNamespace(address=f"{node.host}:{node.port}", quick_group={})
    with consuming(intake, mock, "t") as seen:
        has(intake, 5)
        eventually(lambda: seen.health)
