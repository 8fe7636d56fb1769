"""After a correction, a stream equals one that was sent the corrected events in the first place."""

import json

import numpy as np
import pytest
from sqlalchemy import text

from remstream.errors import InputError
from remstream.reading import parse_time
from remstream_store import jobs, log, tables
from remstream_store.errors import ConflictError, NotFoundError, OvertakenError
from remstream_workers import fitter, refitter, states
from remstream_workers.caches import Models
from remstream_workers.fitter import Fitter
from tests.rigs.processes import serving
from tests.rigs.sequences import ACTORS, assert_same_estimates, cut, library_estimates, rows
from tests.service.support import (
    DEFINITION,
    assert_same_streams,
    claim,
    correct,
    create,
    documents,
    fit_all,
    logged,
    put,
    refusal,
    send,
    sqlite_only,
    status,
)

SENT = rows(400, ties=0)
BATCHES = cut(SENT, [100] * 4)
LATE = {"time": SENT[150]["time"] + 0.5, "sender": "a0", "receiver": "a1"}


def filled(intake, name, batches, **options):
    create(intake, name, **options)
    for batch in filter(None, batches):
        send(intake, batch, name, "batches")


def without(batches, unwanted):
    return [[row for row in batch if not unwanted(row)] for batch in batches]


def involves(row, actor):
    return actor in (row["sender"], row["receiver"])


def test_each_kind_of_correction_gives_the_stream_that_was_sent_right(intake, monkeypatch):
    monkeypatch.setattr(states, "FEWEST_SNAPSHOT_EVENTS", 200)
    monkeypatch.setattr(fitter, "TURN_SECONDS", 0)
    first, second, third, fourth = BATCHES
    moved = [row | {"time": row["time"] - 0.5} for row in third]
    cases = [
        ({"after": parse_time(third[49]["time"])}, [first, second, third[:50]]),
        ({"after": parse_time(third[-1]["time"])}, [first, second, third]),
        ({"batch": 2}, [first, third, fourth]),
        ({"batch": 3, "add": moved}, [first, second, moved, fourth]),
        ({"events": [SENT[399], SENT[3]]}, without(BATCHES, [SENT[3], SENT[399]].__contains__)),
        ({"add": [LATE]}, [first, [*second[:51], LATE, *second[51:]], third, fourth]),
    ]
    for number, (request, corrected) in enumerate(cases):
        name, twin = f"s{number}", f"twin{number}"
        filled(intake, name, BATCHES)
        fit_all(intake)
        correct(intake, name, **request)
        filled(intake, twin, corrected)
        assert_same_streams(intake, name, twin)
    assert_same_estimates(
        documents(intake).estimates(name), library_estimates(DEFINITION, corrected)
    )


@sqlite_only
@pytest.mark.parametrize("timed", [True, False], ids=["timed", "untimed"])
def test_loose_events_are_cut_as_if_they_had_come_corrected(intake, monkeypatch, timed):
    monkeypatch.setattr(log, "PAGE_BATCHES", 3)
    for seed in range(12):
        random, name, twin = np.random.default_rng(seed), f"s{seed}", f"twin{seed}"
        settings = {
            "batch_size": int(random.integers(1, 30)),
            "max_lateness": seed % 3 * 10 * timed,
        }
        sent = rows(120, seed, ties=0.5 * timed)
        stamped = [row | {"time": number} for number, row in enumerate(sent, 1)]
        gone = set(random.choice(120, 9).tolist()) | set(range(120 - seed % 4 * 11, 120))
        added = [row | {"time": row["time"] + 0.5} for row in rows(seed % 2 * 7 * timed, seed + 99)]
        right = [row for index, row in enumerate(sent) if index not in gone]
        if timed:
            # Of two equal events, it does not matter which one goes.
            sent = [row | {"weight": index + 1} for index, row in enumerate(sent)]
            right = [row for index, row in enumerate(sent) if index not in gone]
            right = sorted(right + [row | {"weight": 1} for row in added], key=lambda r: r["time"])
        for each, content in ((name, sent), (twin, right)):
            create(intake, each, DEFINITION | {"ordinal": True}, **settings)
            bare = [{key: row[key] for key in ("sender", "receiver")} for row in content]
            send(intake, content if timed else bare, each)
            if seed >= 6 or not timed:
                intake.flush(each)
        removed = [(sent if timed else stamped)[index] for index in gone]
        correct(intake, name, events=removed, add=added or None)
        assert [part for _, part in logged(intake, name)] == [
            part for _, part in logged(intake, twin)
        ]
        ours, theirs = status(intake, name), status(intake, twin)
        for key in ("n_events", "n_buffered", "n_closed", "closed", "newest", "clock"):
            assert getattr(ours, key) == getattr(theirs, key)


def test_the_old_estimates_are_served_until_the_new_are_ready(intake, monkeypatch):
    monkeypatch.setattr(fitter, "TURN_SECONDS", 0)
    filled(intake, "s", BATCHES[:3])
    fit_all(intake)
    read = documents(intake)
    before = read.estimates("s"), read.history("s")["batches"]
    correct(intake, batch=1)
    for done in (0, 100):
        found = read.status("s")
        assert (found["state"], found["waiting_for"]) == ("fitting", "correction")
        assert found["correction"]["progress"]["done"] == done
        assert (read.estimates("s"), read.history("s")["batches"]) == before
        assert read.corrections("s")["corrections"][0]["status"] == "running"
        with pytest.raises(ConflictError, match="after a correction"):
            states.current(intake.database, intake.models, "s")
        Fitter(intake.database, Models())(claim(intake.database))  # each a new process
    assert read.estimates("s")["n_events"] == 200
    correct(intake, add=BATCHES[3])
    Fitter(intake.database, Models())(claim(intake.database))
    correct(intake, add=BATCHES[0])  # during the rebuild for the one before
    filled(intake, "twin", [BATCHES[0] + BATCHES[1], *BATCHES[2:]])
    fit_all(intake)
    assert_same_estimates(read.estimates("s"), read.estimates("twin"))
    recorded = read.history("s")["corrections"]
    assert [(each["summary"], each["status"]) for each in recorded] == [
        ("Removed 100 events of batch 1.", "done"),
        *[("Added 100 events.", "done")] * 2,
    ]


def test_work_on_the_uncorrected_events_is_discarded(intake, monkeypatch):
    filled(intake, "s", BATCHES)
    intake.refit("s")

    served = states.served
    with monkeypatch.context() as patch, pytest.raises(OvertakenError):
        patch.setattr(states, "served", lambda stream: correct(intake, batch=1) and served(stream))
        Fitter(intake.database, Models())(claim(intake.database))
    with pytest.raises(NotFoundError, match="no refit"):
        documents(intake).latest_refit("s")
    assert claim(intake.database, kind=jobs.REFIT) is None
    filled(intake, "twin", BATCHES[1:])
    assert_same_streams(intake, "s", "twin")
    intake.refit("s")
    refitter.refit(intake.database, Models(), claim(intake.database, kind=jobs.REFIT))
    correct(intake, add=[LATE | {"time": 10**4}])
    download = documents(intake).events("s")
    correct(intake, batch=1)
    with pytest.raises(OvertakenError, match="corrected while it was read"):
        next(download)


@sqlite_only
def test_removing_every_event_leaves_an_empty_stream(intake):
    filled(intake, "s", BATCHES[:1])
    fit_all(intake)
    correct(intake, after=parse_time(0))
    fit_all(intake)
    read = documents(intake)
    assert (read.status("s")["state"], read.history("s")["batches"]) == ("empty", [])
    assert read.estimates("s")["coefficients"] == []
    send(intake, [LATE | {"time": "2024-01-01"}])


def everything_stored(intake):
    with intake.database.read() as tx:
        found = [tx.execute(text(f"SELECT * FROM {name}")).all() for name in tables.metadata.tables]
    cells = (cell for table in found for row in table for cell in row)
    return b"\n".join(cell if isinstance(cell, bytes) else str(cell).encode() for cell in cells)


def test_removing_an_actor_leaves_no_trace(intake, monkeypatch):
    monkeypatch.setattr(states, "FEWEST_SNAPSHOT_EVENTS", 200)
    secret = "Quentin"
    names = [secret, *ACTORS[1:]]
    people = [{"name": name, "team": team} for name, team in zip(names, "cababa", strict=True)]
    model = {"formula": "~ inertia(scaling='std') + send('team')", "actors": people}
    model["banned"] = [[secret, "a5"]]
    sent = [r for r in rows(500, actors=names) if (r["sender"], r["receiver"]) != (secret, "a5")]
    batches = cut(sent, [150] * 3)
    filled(intake, "s", batches, model=model)
    create(intake, "derived", model, source="s", pooling="sequential")
    intake.amend("s", actors=[{"name": secret, "team": "a"}])
    far = [{"time": 10**9, "sender": secret, "receiver": "a1"}]
    buffered = [{"time": 9000, "sender": secret, "receiver": "a2"}]
    for part in (far, buffered):
        send(intake, part)
    mistyped = {"time": 9001, "sender": "Quentim", "receiver": "a1"}
    send(intake, [far[0] | {"time": 1}, mistyped], route="kafka")
    intake.refit("s")
    fit_all(intake)
    assert secret.encode() in everything_stored(intake)
    assert documents(intake).status("s")["n_rejected"] == 3

    correct(intake, actor=secret)
    (last,) = documents(intake).history("s", after=2)["batches"]
    assert len(last["pooled"]["coefficients"]) == 4  # as they were, until the new are ready
    fit_all(intake)
    assert secret.encode() not in everything_stored(intake)
    (kept,) = documents(intake).rejected("s")["rejected"]
    assert json.loads(kept["payload"]) == mistyped
    right = without(batches, lambda row: involves(row, secret))
    model = model | {"actors": people[1:], "banned": None}
    filled(intake, "twin", right, model=model)
    assert_same_streams(intake, "s", "twin")
    expected = library_estimates(model | {"pooling": "sequential"}, right)
    assert_same_estimates(documents(intake).estimates("derived"), expected)
    with pytest.raises(InputError, match="no such actor"):
        correct(intake, actor=secret)


def test_replay_adds_what_can_now_be_read_and_keeps_the_rest(intake):
    newcomer = {"time": SENT[-1]["time"] + 1, "sender": "new", "receiver": "a1"}
    stranger = newcomer | {"sender": "nobody"}
    send(intake, [{"events": [*SENT[:50], stranger]}], route="kafka")  # before the stream exists
    create(intake, batch_size=100)
    send(intake, [*SENT[50:], newcomer, "not an event"], route="kafka")
    send(intake, [LATE], route="kafka")
    intake.flush("s")
    fit_all(intake)
    intake.amend("s", actors=[{"name": "new"}])
    assert intake.replay("s")["n_added"] == 52
    left = documents(intake).rejected("s")["rejected"]
    assert [(json.loads(each["payload"]), each["offset"]) for each in left] == [
        ("not an event", 352),
        (stranger, 0),
    ]
    assert (status(intake).n_rejected, intake.replay("s")["correction"]) == (2, None)
    create(intake, "twin", batch_size=100)
    send(intake, [*SENT[:151], LATE, *SENT[151:]], "twin")
    intake.amend("twin", actors=[{"name": "new"}])
    send(intake, [newcomer], "twin")
    intake.flush("twin")
    assert_same_streams(intake, "s", "twin")


@sqlite_only
def test_a_group_is_fitted_again_after_a_correction(intake):
    for name in "ab":
        filled(intake, name, BATCHES[:2], group="g")
    fit_all(intake)

    def asks_a_worker():
        before = documents(intake).ask_group("g", "reml", None, 0.95).turn
        correct(intake, "a", events=[SENT[0]])
        fit_all(intake)
        return documents(intake).ask_group("g", "reml", None, 0.95).turn > before

    assert asks_a_worker()


@pytest.mark.filterwarnings("ignore:Times such as", "ignore:The first time point")
def test_the_route_waits_honours_its_key_and_keeps_nanoseconds(client):
    put(client)
    epoch = 1_700_000_000 * 10**9
    batches = [[row | {"time": epoch + row["time"]} for row in batch] for batch in BATCHES[:2]]
    for batch in batches:
        client.post("/v1/streams/s/batches?wait=true", json=batch).raise_for_status()
    asked = {"json": {"remove": {"batch": 1}}, "headers": {"Idempotency-Key": "k"}}
    for _ in range(2):
        found = client.post("/v1/streams/s/corrections?wait=true", **asked)
        assert_same_estimates(found.json(), library_estimates(DEFINITION, batches[1:]))
    body = {"remove": {"after": batches[1][-2]["time"]}}
    receipt = client.post("/v1/streams/s/corrections", json=body)
    assert (receipt.status_code, receipt.json()["n_removed"]) == (202, 1)
    assert len(client.get("/v1/streams/s/corrections").json()["corrections"]) == 2
    nothing = client.post("/v1/streams/s/rejected/replay").json()
    assert nothing["warnings"] == ["There was nothing to change."]


def test_a_bad_correction_is_explained_and_changes_nothing(client):
    put(client)
    client.post("/v1/streams/s/batches", json=BATCHES[0])
    faults = {
        "expected `remove`, events under `add`, or both": {},
        "exactly one of after": {"remove": {"batch": 1, "after": 5}},
        "remove.before: there is no such option": {"remove": {"before": 5}},
        "no batch 7; the stream has 1": {"remove": {"batch": 7}},
        "times are numbers": {"remove": {"after": "2024-01-01"}},
        "remove.events: row 2: the stream has no such event": {"remove": {"events": [SENT[0]] * 2}},
        "add: row 1: unknown sender": {"remove": {"batch": 1}, "add": [LATE | {"sender": "x"}]},
        "name the actor that is removed": {"remove": {"actor": "a0"}, "add": [LATE]},
    }
    for message, body in faults.items():
        assert message in refusal(client.post("/v1/streams/s/corrections", json=body), 422)
    found = client.get("/v1/streams/s").json()
    assert (found["n_events"], found["n_corrections"]) == (100, 0)


@sqlite_only
def test_a_correction_survives_a_kill(intake, url, tmp_path):
    filled(intake, "s", BATCHES)
    fit_all(intake)
    with serving(tmp_path, "--database", url, "--workers", 0) as server:
        server.client.post("/v1/streams/s/corrections", json={"remove": {"batch": 2}})
        server.kill()
    assert documents(intake).status("s")["waiting_for"] == "correction"
    assert claim(intake.database, "killed too", seconds=0)
    filled(intake, "twin", [BATCHES[0], *BATCHES[2:]])
    assert_same_streams(intake, "s", "twin")
