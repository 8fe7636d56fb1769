"""From messages to the store, with no broker: what is kept, set aside, and never stored twice."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from remstream_store import log, messages, streams
from remstream_workers.decoding import Message
from remstream_workers.inbox import Inbox
from tests.rigs.sequences import rows
from tests.service.support import (
    DEFINITION,
    PARTITION,
    closed_batches,
    create,
    documents,
    status,
    times,
)


def event(time, **changes):
    return {"time": time, "sender": "a0", "receiver": "a1"} | changes


def polled(*values, key=b"s", start=0):
    return [
        Message(
            PARTITION, offset, key, v if isinstance(v, bytes | None) else json.dumps(v).encode()
        )
        for offset, v in enumerate(values, start)
    ]


def stored_times(intake):
    intake.flush("s")
    return [time for batch in closed_batches(intake) for time in times(batch)]


def test_bad_messages_are_kept_with_reason_and_offset_and_the_rest_go_in(intake):
    create(intake, batch_size=1)
    inbox = Inbox(intake.database)
    inbox.store(polled(event(10), event(11)))
    bad = {
        "not JSON": b"\xff\x00{",
        "EOF while parsing": b"",
        "holds no events": 5,
        "recursion limit": b"[" * 100_000,
        "older than the last batch": event(9),
        "Unknown receiver 'zed'": event(12, receiver="zed"),
        "both sender and receiver": event(12, receiver="a0"),
        "not positive": event(12, weight=-1),
        "have dates, but the stream's have numbers": event("2024-01-01"),
        "not an object": [5],
    }
    inbox.store(polled(*bad.values(), event(12), {"events": [event(13), event(1)]}, start=2))
    rejected = documents(intake).rejected("s")["rejected"]
    for entry, reason in zip(rejected, [*bad, "older"], strict=True):
        assert reason in entry["reason"]
    assert [entry["offset"] for entry in rejected] == [*range(2, 12), 13]
    assert (rejected[0]["payload"], json.loads(rejected[-1]["payload"])) == ("\\xff\0{", event(1))
    assert (stored_times(intake), status(intake).n_rejected) == ([10, 11, 12, 13], 11)
    assert inbox.offsets([PARTITION]) == {PARTITION: 14}


def test_a_good_event_is_not_rejected_for_its_neighbours(intake):
    create(intake)
    inbox = Inbox(intake.database)
    inbox.store(polled(event("2024-01-01T00:00:00Z")))
    inbox.store(polled(event(1), event(2), event(3), event("2024-01-02 00:00"), start=1))
    assert stored_times(intake) == ["2024-01-01T00:00:00Z", "2024-01-02T00:00:00Z"]


def test_nanoseconds_in_a_json_number_are_kept(intake):
    create(intake)
    texts = ["1700000000.000000002", "1700000000.000000001"]
    values = [b'{"time": %s, "sender": "a0", "receiver": "a1"}' % text.encode() for text in texts]
    Inbox(intake.database).store(polled(*values))
    assert list(map(str, stored_times(intake))) == sorted(texts)


def test_untimed_events_keep_the_order_of_their_messages(intake):
    create(intake, model=DEFINITION | {"ordinal": True})
    sent = [{"sender": row["sender"], "receiver": row["receiver"]} for row in rows(20)]
    Inbox(intake.database).store(polled(*sent[:5], {"events": sent[5:]}))
    assert stored_times(intake) == [*range(1, 21)]
    (batch,) = closed_batches(intake)
    assert [batch.names[code] for code in batch.sender] == [row["sender"] for row in sent]


def test_a_stream_field_stands_in_for_the_key_and_unknown_streams_are_kept(intake):
    create(intake)
    values = [event(1, stream="s"), {"stream": "s", "events": [event(2)]}, event(3, stream="new")]
    Inbox(intake.database).store(
        polled(*values, event(4), key=None) + polled(event(5), key=b"\0", start=4)
    )
    assert stored_times(intake) == [1, 2]
    reasons = [entry["reason"][:20] for entry in documents(intake).rejected(None)["rejected"]]
    assert reasons == ["There is no stream '", "The message names no", "'\\x00' cannot be a n"]
    create(intake, "new")
    assert documents(intake).status("new")["n_rejected"] == 1
    assert json.loads(documents(intake).rejected("new")["rejected"][0]["payload"]) == values[2]


def test_consumers_that_both_hold_a_partition_store_each_message_once(intake):
    create(intake, batch_size=7)
    sent = rows(120)
    all_messages = polled(*sent)

    def consume(step):
        inbox = Inbox(intake.database)
        for start in range(0, len(sent), step):
            inbox.store(all_messages[start : start + step] * 2)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(consume, (9, 14, 25)))
    assert stored_times(intake) == [row["time"] for row in sent]
    assert status(intake).n_rejected == 0


@pytest.mark.parametrize(
    "step", [(log, "close"), (messages, "reject"), (streams, "save"), (messages, "set_offsets")]
)
def test_a_failure_at_any_step_stores_nothing(intake, monkeypatch, step):
    create(intake, batch_size=1)
    inbox, sent = Inbox(intake.database), polled(event(1), b"bad", event(2))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(*step, lambda *_, **__: 1 / 0)
        inbox.store(sent)
    assert (status(intake).n_events, inbox.offsets([PARTITION])) == (0, {PARTITION: None})
    inbox.store(sent)
    assert (stored_times(intake), len(documents(intake).rejected("s")["rejected"])) == ([1, 2], 1)
