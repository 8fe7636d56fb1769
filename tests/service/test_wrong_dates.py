"""An event dated far ahead costs no good event and no manual step; a real pause is left alone."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from remstream.errors import InputError
from tests.rigs.sequences import rows
from tests.service.support import (
    DEFINITION,
    assert_same_streams,
    create,
    documents,
    fit_all,
    let_the_clock_close,
    logged,
    reaches,
    send,
    sqlite_only,
    status,
    working,
)

UNIX = 1_700_000_000


def dated(sent, seconds=1):
    start = datetime(2024, 1, 1, tzinfo=UTC)
    return [row | {"time": str(start + timedelta(seconds=row["time"] * seconds))} for row in sent]


def at(time):
    return {"time": time, "sender": "a0", "receiver": "a1"}


def set_aside(intake, name="s"):
    return [
        json.loads(each["payload"])["time"] for each in documents(intake).rejected(name)["rejected"]
    ]


def stored_times(intake, name="s"):
    return [row["time"] for _, part in logged(intake, name) for row in part]


MISTAKES = {
    "2099": (dated(rows(300)), at("2099-01-01T00:00:00Z")),
    "milliseconds": (rows(300, start=UNIX), at(UNIX * 1000)),
    "plain numbers": (rows(300), at(10**6)),
}


@pytest.mark.parametrize(
    ("url", "route"),
    [("sqlite", "batches"), ("sqlite", "events"), ("postgresql", "kafka")],
    indirect=["url"],
)
def test_a_pooled_wrong_date_is_as_if_it_had_never_come(intake, route):
    for name, (good, wrong) in MISTAKES.items():
        for each, extra in ((name, [wrong]), (f"{name} twin", [])):
            create(intake, each, batch_size=100)
            send(intake, good[:150] + extra, each, route)
            intake.flush(each)
            fit_all(intake)
            send(intake, good[150:], each, route)
            intake.flush(each)
        assert_same_streams(intake, name, f"{name} twin")
        assert (set_aside(intake, name), status(intake, name).n_rejected) == ([wrong["time"]], 1)
        (recorded,) = documents(intake).history(name)["corrections"]
        assert (recorded["kind"], recorded["status"]) == ("wrong_date", "done")
        assert intake.replay(name)["correction"] is None


@sqlite_only
@pytest.mark.parametrize("route", ["batches", "events", "kafka"])
@pytest.mark.parametrize("position", [0, 3, 100, 150])
def test_wherever_it_comes_the_batches_are_those_without_it(intake, route, position):
    good, wrong = MISTAKES["2099"]
    before, after = good[:position], good[position:]
    ways = {
        "alone": ([before, [wrong], after], [before, after]),
        "amid": ([[*before, wrong, *after]], [good]),
        "twice": (
            [before, [wrong], [wrong, *after[:9]], after[9:]],
            [before, after[:9], after[9:]],
        ),
    }
    for name, both in ways.items():
        for each, requests in zip((name, f"{name} twin"), both, strict=True):
            create(intake, each, batch_size=50, max_lateness=position % 100 // 2)
            for request in filter(None, requests):
                send(intake, request, each, route)
        assert logged(intake, name) == logged(intake, f"{name} twin")
        assert set(set_aside(intake, name)) == {wrong["time"]}


@sqlite_only
def test_a_trickle_that_the_clock_closes_loses_nothing(intake):
    good, wrong = MISTAKES["milliseconds"]
    for name, extra in {"s": [wrong], "twin": []}.items():
        create(intake, name, batch_size=100)
        for part in (good[:130], good[130:131] + extra, good[131:132], good[132:]):
            send(intake, part, name, "kafka")
            let_the_clock_close(intake, name)
            fit_all(intake)
    assert_same_streams(intake, "s", "twin")


@sqlite_only
def test_a_whole_file_in_milliseconds_is_set_aside(intake):
    good, _ = MISTAKES["milliseconds"]
    create(intake, batch_size=40)
    send(intake, good[:100])
    receipt = send(intake, [row | {"time": row["time"] * 1000} for row in good[100:200]])
    assert "lies in the future" in receipt["warnings"][-1]
    assert "Set aside 100 events" in send(intake, good[100:])["warnings"][-1]
    assert stored_times(intake) == [row["time"] for row in good]


@sqlite_only
def test_with_weekend_it_does_not_park_the_stream_for_good(intake):
    good = dated(rows(400), seconds=1000)
    model = DEFINITION | {"formula": "~ weekend() + inertia(scaling='std')"}
    with working(intake.database):
        for name, extra in {"s": [at("9999-01-01")], "twin": []}.items():
            create(intake, name, model)
            for part in filter(None, (good[:200], extra)):
                send(intake, part, name, "batches")
            if extra:
                assert "lies in the future" in documents(intake).status(name)["warnings"][0]
            send(intake, good[200:], name, "batches")
            reaches(intake, "current", name)
    assert_same_streams(intake, "s", "twin")


@sqlite_only
def test_an_actor_added_meanwhile_does_not_wait_for_2099(intake):
    good, wrong = MISTAKES["2099"]
    create(intake)
    send(intake, [*good[:100], wrong], route="batches")
    intake.amend("s", actors=[{"name": "new"}])
    send(intake, [good[110] | {"sender": "new"}], route="batches")
    fit_all(intake)
    assert documents(intake).estimates("s")["n_events"] == 101


@sqlite_only
@pytest.mark.parametrize("n_after", [1, 50])
def test_an_old_file_undoes_nothing_after_a_real_pause(intake, n_after):
    old, resumed = rows(100), rows(n_after, 1, start=10**6)
    create(intake)
    for part in (old, resumed):
        send(intake, part, route="batches")
    within_the_pause = [rows(100, 2, start=1000)] if n_after > 10 else []
    for mistake in (old, old[-1:], rows(200, 3), *within_the_pause):
        with pytest.raises(InputError, match="older than the last batch"):
            send(intake, mistake, route="batches")
    for part in (old[:-1], old[-1:]):
        send(intake, part, route="kafka")
    assert stored_times(intake) == [row["time"] for row in old + resumed]
    assert status(intake).n_corrections == 0


@sqlite_only
def test_a_first_event_gives_way_only_if_it_is_out_of_all_proportion(intake):
    for name, time in {"near": 10**5, "far": 10**7}.items():
        create(intake, name)
        send(intake, [at(time)], name, "batches")
    with pytest.raises(InputError, match="older"):
        send(intake, rows(100), "near")
    send(intake, rows(100), "far")
    assert set_aside(intake, "far") == [10**7]


@sqlite_only
def test_a_late_event_after_an_ordinary_gap_is_refused(intake):
    create(intake)
    sent = rows(100)
    send(intake, [*sent, at(sent[-1]["time"] + 100)], route="batches")
    with pytest.raises(InputError, match="older"):
        send(intake, [at(sent[-1]["time"] + 1)])


def test_events_that_a_straggler_displaced_come_back_when_the_pause_proves_real(intake):
    old, resumed = rows(100), rows(100, 1, start=10**6)
    straggler = at(old[-1]["time"] + 1)
    for name in ("s", "twin"):
        create(intake, name, batch_size=100)
    for part in (old, resumed[:2], [straggler], resumed[2:]):
        send(intake, part, route="kafka")
        intake.flush("s")
    assert stored_times(intake) == [row["time"] for row in [*old, straggler, *resumed]]
    assert set_aside(intake) == []


@sqlite_only
def test_a_wrong_date_stays_aside_when_the_stream_reaches_it_step_by_step(intake):
    good = rows(1000)
    create(intake, batch_size=100)
    for part in (good[:100], [at(2000.5)], *(good[i : i + 100] for i in range(100, 1000, 100))):
        send(intake, part)
    assert (set_aside(intake), status(intake).doubted) == ([2000.5], None)
    assert intake.replay("s")["n_added"] == 1
