import json
import logging
import threading
from contextlib import closing, contextmanager
from itertools import pairwise

import pytest

from remstream.errors import InputError
from remstream_service.cli import main
from remstream_service.exports import event_rows
from remstream_store import jobs, messages
from remstream_store.database import Database
from remstream_store.messages import Mark, Partition
from remstream_workers import positions
from remstream_workers.caches import Models
from remstream_workers.decoding import Message
from remstream_workers.fitter import Fitter
from remstream_workers.inbox import Inbox
from remstream_workers.intake import Intake
from remstream_workers.kafka import clients
from remstream_workers.kafka.consumer import Consumer
from remstream_workers.kafka.recovery import Log
from tests.rigs.brokers import MockBroker
from tests.rigs.processes import Process, eventually
from tests.rigs.sequences import as_csv, rows
from tests.service.support import (
    DEFINITION,
    claim,
    closed_batches,
    create,
    documents,
    status,
    times,
    working,
)

ORDINAL = DEFINITION | {"ordinal": True}
# A consumer whose session ends, as in a pause of the machine, resumes the partitions it had paused.
LONG_SESSION = {"session.timeout.ms": "6000"}


@pytest.fixture
def intake(tmp_path):
    with closing(Database(str(tmp_path / "test.db"))) as database:
        yield Intake(database, 10**6)


@pytest.fixture
def mock():
    with closing(MockBroker()) as broker:
        yield broker


@contextmanager
def consuming(intake, broker, topic, max_backlog=10**6, stream=None, **more):
    settings = {"bootstrap.servers": broker.address, "group.id": topic}
    settings |= broker.quick_group | {"fetch.wait.max.ms": "20"} | more
    stopping = threading.Event()
    consumer = Consumer(intake.database, [topic], settings, max_backlog, stream)
    thread = threading.Thread(target=consumer.run, args=(stopping,))
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def lags(intake):
    with intake.database.read() as tx:
        return messages.lags(tx)


def position(intake, topic, number=0):
    partition = Partition(topic, topic, number)
    return positions.read(intake.database, [partition])[partition]


def notes(intake):
    return [entry["reason"] for entry in documents(intake).rejected(None)["rejected"]]


def untimed(n, seed=0):
    return [{"sender": row["sender"], "receiver": row["receiver"]} for row in rows(n, seed)]


def stored_dyads(intake):
    intake.flush("s")
    found = [row for batch in closed_batches(intake) for row in event_rows(batch)]
    return [{"sender": row["sender"], "receiver": row["receiver"]} for row in found]


def keyed(records):
    return [("s", record) for record in records]


def send_file(folder, broker, topic, *flags, records=None, stream="s", code=0):
    (path := folder / "events.csv").write_text(as_csv(records or rows(5)))
    through = ["--brokers", broker.address, "--topic", topic]
    with pytest.raises(SystemExit, match=str(code)):
        main(["send", str(path), "--stream", stream, *through, *flags])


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
    for n_runs, stop in enumerate((600, 900), 1):
        broker.send(topic, [("s", b"not JSON")])
        send_file(tmp_path, broker, topic, records=sent[status(intake).n_events : stop])
        with consuming(intake, broker, topic, **{"partition.assignment.strategy": strategy}):
            has(intake, stop)
            # The bad message may be in the other partition.
            eventually(lambda n_runs=n_runs: status(intake).n_rejected >= n_runs)
    intake.flush("s")
    stored = [time for batch in closed_batches(intake) for time in times(batch)]
    assert (stored, status(intake).n_rejected) == ([row["time"] for row in sent], 2)


def test_a_backlog_pauses_only_its_partition_until_a_worker_catches_up(intake, broker, caplog):
    for name in "st":
        create(intake, name, batch_size=100)
    topic, sent = broker.new_topic(2), rows(500, ties=0)
    broker.send(topic, [("s", {"events": sent[:250]})], partition=0)
    with consuming(intake, broker, topic, max_backlog=200, **LONG_SESSION):
        eventually(lambda: "paused" in caplog.messages)
        broker.send(topic, [("s", row) for row in sent[250:]], partition=0)
        broker.send(topic, [("t", row) for row in sent[:50]], partition=1)
        has(intake, 50, "t")
        assert status(intake).n_events == 250

        def drained():
            if job := claim(intake.database):
                Fitter(intake.database, Models())(job)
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


def test_offsets_that_retention_removed_are_reported_loudly(intake, mock, caplog):
    create(intake)
    partition = read_up_to(intake, "old", 1)
    for row in rows(16, ties=0):  # the mock cluster keeps about 5 MB
        mock.send("old", [("s", row | {"padding": "x" * 500_000})], partition=0)

    with consuming(intake, mock, "old"):
        eventually(lambda: lags(intake).get(partition) == 0 and status(intake).n_events)
    (loss,) = documents(intake).rejected(None)["rejected"]
    lost = f"MESSAGES LOST: offsets 1 to {15 - status(intake).n_events} of topic 'old', partition 0"
    assert loss["reason"].startswith(lost)
    assert [r.message for r in caplog.records if r.levelno == logging.CRITICAL] == [loss["reason"]]


def test_a_topic_made_anew_is_reported_loudly_and_read_from_its_start(intake, mock, caplog):
    create(intake)
    read_up_to(intake, "anew", 500)
    mock.send("anew", [("s", row) for row in rows(5)], partition=0)
    with consuming(intake, mock, "anew"):
        has(intake, 5)
    (reset,) = documents(intake).rejected(None)["rejected"]
    assert "ends at offset 5, before the stored offset 500" in reset["reason"]
    assert [r.message for r in caplog.records if r.levelno == logging.CRITICAL] == [reset["reason"]]


def test_settings_reach_librdkafka_and_secrets_stay_out_of_its_errors(intake, broker):
    settings = {"bootstrap.servers": broker.address, "group.id": "g", "sasl.password": "hunter2"}
    consumer = Consumer(intake.database, ["t"], settings | {"security.protocol": "hunter2"}, 1)
    with pytest.raises(InputError, match=r'Invalid value "\*\*\*" .*security.protocol'):
        consumer.run(threading.Event())


@pytest.mark.parametrize(
    ("n_lost", "n_new"), [(1, 0), (2, 0), (2, 1), (2, 9), (700, 0), (700, 900)]
)
def test_a_log_that_lost_its_end_is_read_on_from_the_cut(intake, mock, n_lost, n_new):
    create(intake, model=ORDINAL)
    topic, old, new = mock.new_topic(), untimed(2500), untimed(n_new + 3, seed=1)
    mock.send(topic, keyed(old))
    with consuming(intake, mock, topic):
        has(intake, 2500)
    mock.cut(topic, n_lost)
    mock.send(topic, keyed(new[:n_new]))
    with consuming(intake, mock, topic):
        (note,) = eventually(lambda: notes(intake))
        mock.send(topic, keyed(new[n_new:]))
        has(intake, len(old + new))
    assert note.startswith("LOG TRUNCATED") and f"offsets {2500 - n_lost} to 2499," in note
    assert stored_dyads(intake) == old + new and notes(intake) == [note]


def test_a_log_cut_under_a_running_consumer_is_noticed(intake, mock, caplog):
    create(intake, model=ORDINAL, batch_size=10)
    topic, old, new = mock.new_topic(), untimed(50), untimed(5, seed=1)
    mock.send(topic, [*keyed(old[:3]), ("s", {"events": old[3:]})])
    with consuming(intake, mock, topic, max_backlog=20, **LONG_SESSION):
        has(intake, 50)
        eventually(lambda: "paused" in caplog.messages)  # so it does not see the cut being made
        mock.cut(topic, 2)
        with working(intake.database):
            eventually(lambda: notes(intake))
            mock.send(topic, keyed(new))
            has(intake, 55)
    assert stored_dyads(intake) == old + new


@pytest.mark.parametrize("n_new", [5, 98, 100, 300])
def test_a_new_topic_is_read_from_its_start_whatever_its_length(intake, mock, n_new):
    create(intake, model=ORDINAL)
    topic, old = mock.new_topic(), untimed(100)
    new = old[:1] + untimed(n_new - 1, seed=1)  # it even begins alike
    mock.send(topic, keyed(old))
    with consuming(intake, mock, topic):
        has(intake, 100)
    mock.make_anew(topic)
    mock.send(topic, keyed(new))
    with consuming(intake, mock, topic):
        has(intake, 100 + n_new)
    assert stored_dyads(intake) == old + new
    assert [note[:13] for note in notes(intake)] == ["OFFSETS RESET"]


def test_a_copy_of_the_log_is_read_on_and_not_again(intake, mock):
    create(intake, model=ORDINAL)
    topic, sent = mock.new_topic(), untimed(120)
    mock.send(topic, keyed(sent[:100]))
    with consuming(intake, mock, topic):
        has(intake, 100)
    mock.make_anew(topic)
    mock.send(topic, keyed(sent))
    with consuming(intake, mock, topic):
        has(intake, 120)
    assert (stored_dyads(intake), notes(intake)) == (sent, [])


def test_a_position_without_marks_takes_a_nearly_whole_log_for_the_same(intake, mock):
    create(intake, model=ORDINAL)
    topic = mock.new_topic()
    read_up_to(intake, topic, 2500)
    mock.send(topic, keyed(untimed(2498)))
    with consuming(intake, mock, topic):
        (note,) = eventually(lambda: notes(intake))
        mock.send(topic, keyed(untimed(3)))
        has(intake, 3)
    assert note.startswith("LOG TRUNCATED") and "length alone" in note


def test_messages_held_while_another_consumer_rewound_are_not_stored(intake):
    create(intake, model=ORDINAL)
    partition, inbox = Partition("g", "t", 0), Inbox(intake.database)
    held = [Message(partition, n, b"s", json.dumps(untimed(1)[0]).encode(), 7, 0) for n in range(3)]
    inbox.store(held)
    old = positions.read(intake.database, [partition])[partition]
    new = old._replace(next_offset=1, marks=old.marks[:1], rewinds=1)
    assert positions.replace(intake.database, partition, old, new, None)
    assert not positions.replace(intake.database, partition, old, new, "twice")
    with pytest.raises(positions.LogChanged):
        inbox.store(held)
    assert (status(intake).n_events, notes(intake)) == (3, [])


@pytest.mark.parametrize("step", [1, 7, 5000])
def test_marks_stay_few_and_leave_no_wide_gap(step):
    marks = []
    for start in range(0, 20_000, step):
        marks = positions.thinned(marks + [Mark(n, 0, 0) for n in range(start, start + step)])
    ages = [marks[-1].offset - mark.offset + 1 for mark in marks]
    assert marks[0].offset == 0 and ages[-16:] == [*range(16, 0, -1)] and len(marks) < 40
    assert max(older / newer for older, newer in pairwise(ages)) < positions.MARK_SPACING**3


def test_latest_skips_only_what_came_before_the_first_start(intake, mock):
    create(intake)
    topic, sent, latest = mock.new_topic(2), rows(20, ties=0), {"auto.offset.reset": "latest"}
    mock.send(topic, keyed(sent[:7]), partition=0)
    with consuming(intake, mock, topic, **latest):
        eventually(lambda: position(intake, topic).next_offset == 7)
    mock.send(topic, keyed(sent[7:17]), partition=0)
    with consuming(intake, mock, topic, **latest):
        has(intake, 10)
        mock.send(topic, keyed(sent[17:]), partition=0)
        has(intake, 13)


def test_a_partition_added_later_is_read_from_its_start_under_latest(intake, mock):
    create(intake)
    topic = mock.new_topic(2)
    read_up_to(intake, topic, 0)
    mock.send(topic, keyed(rows(4)), partition=1)
    with consuming(intake, mock, topic, **{"auto.offset.reset": "latest"}):
        has(intake, 4)


def outgrow_retention(mock, topic):
    for row in rows(13, start=1000, ties=0):
        mock.send(topic, [("s", row | {"padding": "x" * 500_000})], partition=0)


def test_retention_is_reported_for_a_partition_that_never_delivered(intake, mock):
    create(intake)
    topic = mock.new_topic()
    with consuming(intake, mock, topic):
        eventually(lambda: position(intake, topic).next_offset == 0)
    outgrow_retention(mock, topic)
    with consuming(intake, mock, topic):
        eventually(lambda: position(intake, topic).next_offset == 13)
    (note,) = notes(intake)
    assert note.startswith(f"MESSAGES LOST: offsets 0 to {12 - status(intake).n_events} of")


def test_commit_markers_are_neither_lag_nor_loss(intake, mock):
    create(intake)
    topic, producer = mock.new_topic(), mock.new_producer(**{"transactional.id": "one"})
    producer.init_transactions(30)
    producer.begin_transaction()
    for row in rows(3):
        producer.produce(topic, json.dumps(row), "s")
    producer.commit_transaction(30)
    del producer
    with consuming(intake, mock, topic):
        has(intake, 3)
        eventually(lambda: lags(intake) == {Partition(topic, topic, 0): 0}, 30)
    # Retention now takes the three messages and their marker, and nothing else.
    # The mock keeps 5 MiB, which these all but fill.
    big = [("s", row | {"padding": "x" * 522_500}) for row in rows(10, start=1000, ties=0)]
    with closing(Log.client({}, {"bootstrap.servers": mock.address, "group.id": "g"})) as reader:
        log = Log(reader, Partition("g", topic, 0))
        for message in big:
            mock.send(topic, [message])
        while log.watermarks()[0] < 4:
            mock.send(topic, [("s", None)])  # one at a time, since each append may drop a batch
        assert log.watermarks()[0] == 4
        end = log.watermarks()[1]
    with consuming(intake, mock, topic):
        eventually(lambda: position(intake, topic).next_offset == end)
    assert (status(intake).n_events, notes(intake)) == (13, [])


def test_callbacks_right_after_a_first_assignment_do_not_abort_the_consumer(intake, mock, tmp_path):
    create(intake)
    topic = mock.new_topic()
    mock.send(topic, keyed(rows(5)))
    flags = ("--database", tmp_path / "test.db", *mock.consumer_flags(topic))
    chatty = ("--kafka=debug=cgrp", "--kafka=statistics.interval.ms=1")
    with Process(tmp_path, "consume", *flags, *chatty) as consumer:
        eventually(lambda: consumer.has_logged("assigned") and status(intake).n_events == 5)


def test_a_fenced_consumer_exits_and_says_why(intake, mock, tmp_path):
    create(intake)
    topic, sent = mock.new_topic(), rows(10)
    flags = ("--database", tmp_path / "test.db", *mock.consumer_flags(topic))
    with Process(tmp_path, "consume", *flags, "--kafka=group.instance.id=one") as consumer:
        mock.send(topic, keyed(sent[:5]))
        has(intake, 5)
        assert mock.fence([consumer]).process.returncode == 2
        (record,) = consumer.records("Kafka's client has stopped")
        assert record["level"] == "critical" and "fenced by other consumer" in record["message"]
    mock.send(topic, keyed(sent[5:]))
    with consuming(intake, mock, topic):
        has(intake, 10)


def test_a_compacted_topic_is_refused_by_send_and_reported_by_a_consumer(
    intake, broker, tmp_path, capsys, caplog, monkeypatch
):
    monkeypatch.setattr(clients, "CONFIG_SECONDS", 30)
    topic = broker.new_topic(**{"cleanup.policy": "compact"})
    send_file(tmp_path, broker, topic, code=2)
    assert "cleanup.policy=compact" in capsys.readouterr().err
    with consuming(intake, broker, topic):
        eventually(lambda: any(text.startswith("COMPACTED TOPIC") for text in caplog.messages), 30)
    assert notes(intake) == []


def test_send_refuses_a_mistyped_topic_and_does_not_create_it(mock, tmp_path, capsys):
    topic = mock.new_topic()
    send_file(tmp_path, mock, topic[:-1], code=2)
    assert f"Did you mean {topic!r}?" in capsys.readouterr().err
    assert list(mock.producer.list_topics(timeout=30).topics) == [topic]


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


def test_an_existing_topic_feeds_one_stream_under_its_own_keys_and_fields(intake, mock, caplog):
    fields = {"time": "at", "unix_time": "ms", "sender": "user.id", "receiver": "to"}
    create(intake, fields=fields)
    topic = mock.new_topic(2)
    for n in range(2):
        value = {"at": 1_700_000_000_500 + n, "user": {"id": "a0"}, "to": "a1", "from": "web"}
        mock.send(topic, [(b"\xff order", value)], partition=n)
    with consuming(intake, mock, topic, stream="s"):
        has(intake, 2)
    intake.flush("s")
    (batch,) = closed_batches(intake)
    assert times(batch) == ["2023-11-14T22:13:20.5Z", "2023-11-14T22:13:20.501Z"]
    assert any("several partitions" in text for text in caplog.messages)


def test_send_carries_types_to_the_streams_that_use_them(intake, mock, tmp_path):
    create(intake, model=DEFINITION | {"formula": "~ inertia(type='x')", "types": ["x", "y"]})
    create(intake, "plain")
    topic, sent = mock.new_topic(), [row | {"type": "xy"[row["time"] % 2]} for row in rows(20)]
    for name in ("s", "plain"):
        send_file(tmp_path, mock, topic, records=sent, stream=name)
    with consuming(intake, mock, topic):
        has(intake, 20, "plain")
    intake.flush("s")
    (batch,) = closed_batches(intake)
    assert [row["type"] for row in event_rows(batch)] == [row["type"] for row in sent]
