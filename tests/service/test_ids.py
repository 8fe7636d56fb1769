"""`fields.id`, and the tally of what was skipped."""

import json

import pytest

from tests.rigs.sequences import rows
from tests.service.support import create, documents, put, send, status

FIELDS = {"sender": "by", "id": "meta.n"}


def foreign(records):
    return [
        {"time": row["time"], "by": row["sender"], "receiver": row["receiver"]}
        | {"meta": {"n": row["time"]}}
        for row in records
    ]


def test_a_second_snapshot_is_dropped_and_not_set_aside_as_late(intake):
    create(intake, batch_size=10, fields=FIELDS)
    sent = foreign(rows(80, ties=0))
    send(intake, sent[:60] + sent[:5], route="kafka")
    send(intake, sent, route="kafka")
    found = documents(intake).status("s")
    assert (found["n_events"], found["n_rejected"]) == (80, 0)
    assert found["tally"] == {"skipped_repeats": 65}


def test_a_rejected_event_keeps_its_id_free_and_replays_once(intake):
    create(intake, batch_size=1, fields=FIELDS)
    first, second, *later = foreign(rows(5, ties=0))
    send(intake, later, route="kafka")
    send(intake, [first, first, second | {"by": "nobody"}, second, {"by": "a1"}], route="kafka")
    assert status(intake).n_rejected == 5
    assert [intake.replay("s")["n_added"] for _ in range(2)] == [2, 0]


def test_a_weight_that_messages_lack_is_counted_and_warned_of(intake):
    create(intake, fields={"weight": "amount"})
    sent = rows(4, ties=0)
    sent[2:] = [sent[2] | {"amount": 2}, sent[3] | {"amount": None}]
    send(intake, sent, route="kafka")
    found = documents(intake).status("s")
    assert (found["n_events"], found["n_rejected"]) == (3, 1)
    assert found["warnings"] == [
        "2 events lacked the field that `fields` give for weight, so they weigh 1."
    ]


@pytest.mark.parametrize("route", ["events", "batches"])
def test_repeats_are_dropped_over_http_in_any_format(client, route):
    put(client, fields={"id": "meta.n"}).raise_for_status()

    def post(body, **query):
        answer = client.post(f"/v1/streams/s/{route}", content=body, params=query)
        assert answer.is_success, answer.text
        return answer.json()

    def event(n, **more):
        return {"time": n, "sender": "a0", "receiver": "a1", "meta": {"n": n}} | more

    first = json.dumps([event(1), event(2, receiver=["a1", "a2"]), event(1)])
    assert [post(first)["n_events"] for _ in range(2)] == [3, 0]
    assert "Dropped 3 rows" in str(post(first, wait=True, timeout=100)["warnings"])
    assert post("id,time,sender,receiver\n2,2,a0,a1\n3,3,a0,a1")["n_events"] == 1
    assert "1 rows have no id" in post("time,sender,receiver\n4,a0,a1")["warnings"][0]
    found = client.get("/v1/streams/s").json()
    assert (found["n_events"], found["tally"]) == (5, {"skipped_repeats": 8, "without_id": 1})
