"""Logs that lose their start, their end or their middle, and topics that are made anew."""

import json
import logging
from itertools import pairwise

import pytest

from remstream_store.messages import Mark, Partition
from remstream_workers import positions
from remstream_workers.decoding import Message
from remstream_workers.inbox import Inbox
from tests.kafka.support import (
    ORDINAL,
    both_protocols,
    consuming,
    has,
    keyed,
    metric,
    notes,
    position,
    read_up_to,
    send_file,
    stored_dyads,
    untimed,
)
from tests.rigs.processes import eventually
from tests.service.support import create, fit_all, status


@pytest.fixture
def topic(intake, broker):
    create(intake, model=ORDINAL, batch_size=10)
    return broker.new_topic()


def read(intake, broker, topic, records):
    broker.send(topic, keyed(records))
    n_events = status(intake).n_events + len(records)
    with consuming(intake, broker, topic):
        has(intake, n_events)


@both_protocols
def test_records_deleted_under_a_live_consumer_are_reported_and_counted(
    intake, broker, topic, caplog
):
    sent = untimed(60)
    broker.send(topic, keyed(sent[:30]))
    with consuming(intake, broker, topic, max_backlog=20):
        eventually(lambda: "paused" in caplog.messages and status(intake).n_events == 30)
        broker.send(topic, keyed(sent[30:]))
        broker.delete_records(topic, 45)
        fit_all(intake)
        has(intake, 45)
    (note,) = notes(intake)
    assert note.startswith(f"MESSAGES LOST: offsets 30 to 44 of topic {topic!r}, partition 0")
    assert [r.message for r in caplog.records if r.levelno == logging.CRITICAL] == [note]
    assert metric(intake, "lost_messages_total") == {0: 15}
    assert stored_dyads(intake) == sent[:30] + sent[45:]


def test_a_loss_is_reported_for_a_partition_that_never_delivered(intake, broker, topic):
    with consuming(intake, broker, topic):
        eventually(lambda: position(intake, topic).next_offset == 0)
    broker.send(topic, keyed(untimed(13)))
    broker.delete_records(topic, 4)
    with consuming(intake, broker, topic):
        has(intake, 9)
    assert [note[:30] for note in notes(intake)] == ["MESSAGES LOST: offsets 0 to 3 "]


@pytest.mark.parametrize(("n_lost", "n_new"), [(1, 0), (2, 9), (700, 0), (700, 900)])
def test_a_log_restored_without_its_end_is_read_on_from_the_cut(
    intake, broker, topic, n_lost, n_new
):
    old, new = untimed(2500), untimed(n_new + 3, seed=1)
    read(intake, broker, topic, old)
    broker.restore(topic, n_lost)
    broker.send(topic, keyed(new[:n_new]))
    with consuming(intake, broker, topic):
        (note,) = eventually(lambda: notes(intake))
        broker.send(topic, keyed(new[n_new:]))
        has(intake, len(old + new))
    assert note.startswith("LOG TRUNCATED") and f"offsets {2500 - n_lost} to 2499," in note
    assert stored_dyads(intake) == old + new and notes(intake) == [note]


@pytest.mark.parametrize("n_new", [5, 100, 300])
def test_a_new_topic_is_read_from_its_start_whatever_its_length(intake, broker, topic, n_new):
    old = untimed(100)
    new = old[:1] + untimed(n_new - 1, seed=1)  # it even begins alike
    read(intake, broker, topic, old)
    broker.make_anew(topic)
    read(intake, broker, topic, new)
    assert stored_dyads(intake) == old + new
    assert [note[:13] for note in notes(intake)] == ["OFFSETS RESET"]


@both_protocols
@pytest.mark.parametrize("is_held_up", [False, True])
def test_a_topic_made_anew_under_a_live_consumer_is_read_whole(intake, broker, topic, is_held_up):
    old, new = untimed(30), untimed(400, seed=1)

    def make_anew():
        broker.make_anew(topic)
        broker.send(topic, keyed(new), timestamp=1)  # so only the id can tell

    broker.send(topic, keyed(old))
    with consuming(intake, broker, topic):
        has(intake, 30)
        if is_held_up:
            with intake.database.write():
                make_anew()
        else:
            make_anew()
        has(intake, 430)
    assert stored_dyads(intake) == old + new
    assert [note[:13] for note in notes(intake)] == ["OFFSETS RESET"]
    assert metric(intake, "rewinds_total") == {0: 1}


def test_a_position_from_before_topic_ids_takes_the_id_and_goes_on(intake, broker, topic):
    sent, partition = untimed(30), Partition(topic, topic, 0)
    read(intake, broker, topic, sent[:20])
    kept = position(intake, topic)
    assert positions.replace(intake.database, partition, kept, kept._replace(topic_id=None), None)
    read(intake, broker, topic, sent[20:])
    assert (stored_dyads(intake), notes(intake)) == (sent, [])
    assert position(intake, topic).topic_id == kept.topic_id


def test_a_copy_of_the_log_is_read_on_and_not_again(intake, broker, topic):
    sent = untimed(120)
    read(intake, broker, topic, sent[:100])
    broker.make_anew(topic)
    broker.send(topic, keyed(sent))
    with consuming(intake, broker, topic):
        has(intake, 120)
    assert (stored_dyads(intake), notes(intake)) == (sent, [])


@pytest.mark.parametrize(
    ("length", "finding", "n_read"), [(498, "LOG TRUNCATED", 3), (5, "OFFSETS RESET", 8)]
)
def test_a_position_without_marks_or_id_is_judged_by_the_logs_length(
    intake, broker, topic, length, finding, n_read
):
    read_up_to(intake, topic, 500)
    broker.send(topic, keyed(untimed(length)))
    with consuming(intake, broker, topic):
        (note,) = eventually(lambda: notes(intake))
        broker.send(topic, keyed(untimed(3)))
        has(intake, n_read)
    assert note.startswith(finding) and "length alone" in note


@both_protocols
def test_compaction_is_warned_of_and_may_take_the_last_message_read(
    intake, broker, tmp_path, capsys, caplog
):
    create(intake, model=ORDINAL)
    eager = {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0", "segment.ms": "1"}
    topic, sent = broker.new_topic(**eager), untimed(23)
    send_file(tmp_path, broker, topic, code=2)
    assert "cleanup.policy=compact" in capsys.readouterr().err
    broker.send(topic, [(str(n), row) for n, row in enumerate(sent[:20])])
    with consuming(intake, broker, topic, stream="s"):
        has(intake, 20)
        eventually(lambda: any(text.startswith("COMPACTED TOPIC") for text in caplog.messages))
    for key, row in zip(("18", "19", "last"), sent[20:], strict=True):
        broker.send(topic, [(key, row)])
    eventually(lambda: 19 not in [each.offset() for each in broker.messages(topic)], every=0.3)
    with consuming(intake, broker, topic, stream="s"):
        has(intake, 23)
    assert (stored_dyads(intake), notes(intake)) == (sent, [])


def test_messages_held_while_another_consumer_rewound_are_not_stored(intake):
    create(intake, model=ORDINAL)
    partition, inbox = Partition("g", "t", 0), Inbox(intake.database)
    held = [Message(partition, n, b"s", json.dumps(untimed(1)[0]).encode(), 7) for n in range(3)]
    inbox.store(held)
    old = positions.read(intake.database, [partition])[partition]
    new = old._replace(next_offset=1, marks=old.marks[:1], rewinds=1)
    assert positions.replace(intake.database, partition, old, new, None)
    assert not positions.replace(intake.database, partition, old, new, "twice")
    with pytest.raises(positions.PositionChanged):
        inbox.store(held, {partition: old._replace(next_offset=0)})
    assert (status(intake).n_events, notes(intake)) == (3, [])


@pytest.mark.parametrize("step", [1, 7, 5000])
def test_marks_stay_few_and_leave_no_wide_gap(step):
    marks = []
    for start in range(0, 20_000, step):
        marks = positions.thinned(marks + [Mark(n, 0, 0) for n in range(start, start + step)])
    ages = [marks[-1].offset - mark.offset + 1 for mark in marks]
    assert marks[0].offset == 0 and ages[-16:] == [*range(16, 0, -1)] and len(marks) < 40
    assert max(older / newer for older, newer in pairwise(ages)) < positions.MARK_SPACING**3
