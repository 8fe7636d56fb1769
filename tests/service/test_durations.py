"""Events that last, by HTTP and Kafka: each is checked against those that are running."""

import json

import pytest

from remstream import InputError, Model, fit
from remstream.reading import read_events
from remstream_workers.corrections.requests import Request
from tests.reading.test_durations import valid_talks, with_ends, with_states
from tests.service.support import create, documents, send, sqlite_only, status

DEFINITION = {"formula": "~ 1", "end_formula": "~ 1", "actors": list("abcd"), "origin": 0}


def row(time, state="start", pair="ab", end=None):
    return {"time": time, "sender": pair[0], "receiver": pair[1], "state": state, "end": end}


def post(intake, *rows, as_batch=True):
    return intake.add("s", read_events(rows, ends=True), as_batch=as_batch)


@pytest.mark.parametrize("as_batch", [True, False])
def test_a_request_that_clashes_with_earlier_ones_is_refused(intake, as_batch):
    create(intake, model=DEFINITION)
    for each in (row(1), row(2, pair="cd", end=9), row(3, pair="bc", end=4)):
        post(intake, each, as_batch=as_batch)
    for bad, why in [
        (row(5), "overlaps"),
        (row(9, pair="cd"), "overlaps"),
        (row(5, "stop", "ba"), "no running event"),
    ]:
        with pytest.raises(InputError, match=f"row 1: .*{why}"):
            post(intake, bad, as_batch=as_batch)
    post(intake, row(5, "stop"), row(6), row(10, pair="cd"), as_batch=as_batch)
    assert status(intake).n_events == 6


def test_from_kafka_the_clashing_events_are_set_aside_even_if_they_come_late(intake):
    create(intake, model=DEFINITION, max_lateness=100, batch_size=2)
    send(intake, [row(5, end=6)], route="kafka")
    late, stray, backwards = row(1, end=7), row(8, "stop"), row(9, end=8)
    send(intake, [late, stray, backwards, row(2, end=3)], route="kafka")
    rejected = documents(intake).rejected("s", 0, 10)["rejected"]
    assert [json.loads(each["payload"]) for each in rejected] == [late, stray, backwards]
    assert status(intake).n_events == 2


@sqlite_only
def test_an_undo_may_not_bring_back_what_later_events_overlap(intake):
    create(intake, model=DEFINITION)
    post(intake, row(1))
    intake.correct("s", Request(batch=1))
    post(intake, row(2))
    with pytest.raises(InputError, match="would leave an overlap"):
        intake.undo("s")
    assert status(intake).n_events == 1


@sqlite_only
def test_a_correction_may_not_part_a_stop_from_its_start(intake):
    create(intake, model=DEFINITION)
    for each in (row(1), row(2, "stop"), row(3, pair="cd")):
        post(intake, each)
    with pytest.raises(InputError, match="without its start, at time 2"):
        intake.correct("s", Request(batch=1))
    intake.correct("s", Request(batch=2))
    with pytest.raises(InputError, match="overlaps"):
        post(intake, row(4))
    post(intake, row(4, "stop"))


def test_a_stream_of_starts_and_stops_gives_the_fit_and_its_rows_back(client):
    talks, path = valid_talks(100), "/v1/streams/talks"
    rows = with_states(talks)
    client.put(
        path, json=DEFINITION | {"pooling": "exact", "tolerance": 0.001, "batch_size": 40}
    ).raise_for_status()
    client.put(f"{path}-starts", json={"source": "talks", "end_formula": None}).raise_for_status()
    for start in range(0, len(rows), 25):
        client.post(f"{path}/events", json=rows[start : start + 25]).raise_for_status()
    found = client.post(f"{path}/flush?wait=true").json()
    for side, whole in fit(with_ends(talks), Model(**DEFINITION)).sides.items():
        assert found[side]["coefficients"][0]["estimate"] == pytest.approx(
            whole.estimate[0], abs=1e-3
        )
    stored = read_events(client.get(f"{path}/events").content, ends=True)
    assert stored.is_stop.tolist() == [each["state"] == "stop" for each in rows]
    assert client.post(f"{path}-starts/flush?wait=true").json()["n_events"] == len(talks)
    client.delete(f"{path}-starts")
