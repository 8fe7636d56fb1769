"""Dry runs, undo, restoring a deleted stream, erasure and expiry."""

import json
import random

import pytest
from sqlalchemy import func, select, update

from remstream.errors import InputError
from remstream.reading import parse_time, read_events
from remstream_store import expiry, messages, tables
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.receipts import Key
from remstream_store.tokens import ANYONE, Token
from remstream_workers.corrections.requests import Request
from tests.rigs.sequences import ACTORS, cut, rows
from tests.service.support import (
    DEFINITION,
    assert_same_streams,
    correct,
    create,
    documents,
    fit_all,
    let_the_clock_close,
    logged,
    put,
    refusal,
    send,
    sqlite_only,
    status,
)
from tests.service.test_corrections import BATCHES, LATE, SENT, everything_stored, filled

SECRET = "Quentin"


def n_rows(intake, table):
    with intake.database.read() as tx:
        return tx.scalar(select(func.count()).select_from(table))


def stray(intake, key, content):
    payload = json.dumps(content).encode()
    rejection = messages.Rejection(key, "topic", 0, 0, f"There is no stream {key!r}.", payload)
    with intake.database.write() as tx:
        messages.reject(tx, [rejection])


def test_a_dry_run_says_what_the_correction_does_and_stores_nothing(intake):
    filled(intake, "s", BATCHES)
    create(intake, "derived", source="s")
    fit_all(intake)
    for request in (Request(after=parse_time(0)), Request(actor="a1"), Request(batch=2)):
        before = everything_stored(intake)
        said = intake.correct("s", request, dry_run=True)
        assert everything_stored(intake) == before
    assert (said["n_removed"], said["first_batch"], said["correction"]) == (100, 2, None)
    assert intake.correct("s", request) | {"correction": None, "dry_run": True} == said


def test_undo_brings_back_the_batches_and_keeps_what_came_since(intake):
    for name in ("s", "twin"):
        filled(intake, name, BATCHES[:3])
        create(intake, f"of {name}", source=name, pooling="sequential")
    fit_all(intake)
    correct(intake, after=parse_time(0))
    fit_all(intake)
    for name in ("s", "twin"):
        send(intake, BATCHES[3], name, "batches")
    assert intake.undo("s")["n_added"] == 300
    assert_same_streams(intake, "s", "twin")
    assert_same_streams(intake, "of s", "of twin")
    with pytest.raises(ConflictError, match="nothing to undo"):
        intake.undo("s")
    assert n_rows(intake, tables.undo_batches) == 0


@sqlite_only
@pytest.mark.parametrize("seed", range(24))
def test_an_undone_correction_leaves_the_log_as_if_it_had_not_been_made(intake, seed):
    chance, timed = random.Random(seed), seed % 4 != 0
    lateness = chance.choice([0, SENT[15]["time"]]) if timed else 0
    sent = SENT if timed else [{key: row[key] for key in ("sender", "receiver")} for row in SENT]
    n_first = chance.randrange(90, 200)
    before, after = sent[:n_first], sent[n_first : n_first + chance.choice([0, 5, 150])]
    if lateness and after:  # a straggler, to be sorted in among the buffered events
        before[-2], after[0] = after[0], before[-2]
    for name in ("s", "twin"):
        model = DEFINITION | {"ordinal": True}
        create(intake, name, model, batch_size=40, max_lateness=lateness)
        send(intake, before[:25], name, "batches")
        send(intake, before[25:60], name)
        let_the_clock_close(intake, name)
        send(intake, before[60:], name)
    requests = [{"batch": chance.choice([1, 2, 3])}, {"after": parse_time(0)}]
    if timed:
        requests += [{"add": [SENT[30] | {"sender": "a0", "receiver": "a1"}]}]
        requests += [{"events": chance.sample(before, 5)}]
    correct(intake, **chance.choice(requests))
    for name in ("s", "twin"):
        for part in cut(after, [5, len(after) - 5]) if after else ():
            if part:
                send(intake, part, name)
    assert logged(intake) != logged(intake, "twin")
    intake.undo("s")
    assert logged(intake) == logged(intake, "twin")


@sqlite_only
def test_undo_is_refused_once_the_events_were_sent_again(intake):
    filled(intake, "s", BATCHES)
    correct(intake, batch=4)
    send(intake, BATCHES[3], route="batches")
    before = everything_stored(intake)
    with pytest.raises(ConflictError, match="cannot follow those that would come back"):
        intake.undo("s")
    assert everything_stored(intake) == before


@sqlite_only
def test_undo_puts_amendments_back_and_replayed_events_under_rejected(intake):
    model = {"formula": "~ inertia() + send('x')", "actors": [{"name": a, "x": 0} for a in ACTORS]}
    for name in ("s", "twin"):
        filled(intake, name, BATCHES[:2], model=model)
        intake.amend(name, actors=[{"name": "a0", "x": 1}])
        send(intake, BATCHES[2], name, "batches")
    correct(intake, after=parse_time(SENT[50]["time"]))
    for name in ("s", "twin"):
        intake.amend(name, actors=[{"name": "a1", "x": 2}])
        send(intake, BATCHES[3], name, "batches")
    intake.undo("s")
    assert intake.model("s").to_dict() == intake.model("twin").to_dict()
    send(intake, [LATE], route="kafka")
    for _ in range(2):
        assert intake.replay("s")["n_added"] == 1 and status(intake).n_rejected == 0
        intake.undo("s")
        assert status(intake).n_rejected == 1
    assert_same_streams(intake, "s", "twin")


def test_a_deleted_stream_is_out_of_sight_and_comes_back_whole(intake):
    for name in ("s", "twin"):
        filled(intake, name, BATCHES[:2], group="g")
        fit_all(intake)
        send(intake, BATCHES[2], name, "batches")
        send(intake, SENT[300:310], name)
    send(intake, [LATE], route="kafka")
    intake.delete("s", Token("ann", "admin"))
    read = documents(intake)
    assert [each["name"] for each in read.streams()["streams"]] == ["twin"]
    assert read.groups()["groups"] == [{"name": "g", "streams": ["twin"]}]
    assert read.rejected(None)["rejected"] == []
    (listed,) = read.deleted()["deleted"]
    assert (listed["name"], listed["n_events"], listed["by"]) == ("s", 310, "ann")
    send(intake, [SENT[310]], route="kafka")
    intake.restore("s", "s")
    assert_same_streams(intake, "s", "twin")
    assert (status(intake).group_name, status(intake).n_rejected) == ("g", 2)
    assert status(intake).due_at and len(read.rejected("s")["rejected"]) == 2

    intake.delete("s")
    create(intake)
    with pytest.raises(ConflictError, match=r"\?to="):
        intake.restore("s", "s")
    intake.restore("s", "older")
    assert (status(intake).n_events, status(intake, "older").n_events) == (0, 310)


def test_a_deleted_derived_stream_follows_its_sources_corrections(intake):
    filled(intake, "s", BATCHES)
    create(intake, "derived", source="s")
    fit_all(intake)
    intake.delete("derived")
    correct(intake, batch=2)
    intake.restore("derived", "derived")
    fit_all(intake)
    assert logged(intake, "derived") == logged(intake)


def test_removing_an_actor_clears_every_copy_and_the_files(intake, tmp_path):
    model = {"formula": "~ inertia(scaling='std')"}
    batches = cut(rows(300, actors=[SECRET, *ACTORS[1:]]), [100] * 3)
    filled(intake, "first", batches, model=model)
    filled(intake, "s", batches, model=model)
    intake.delete("s")  # a namesake
    create(intake, "s", model, source="first")
    intake.delete("first")  # its source
    create(intake, "derived", model, source="s")
    filled(intake, "unrelated", BATCHES)
    fit_all(intake)
    for name in ("derived", "unrelated"):
        intake.delete(name)
    correct(intake, batch=1)
    stray(intake, None, batches[0][0] | {"sender": SECRET})
    stray(intake, SECRET, {"receiver": "a1"})
    stray(intake, None, LATE)

    correct(intake, actor=SECRET)
    with pytest.raises(ConflictError, match="nothing to undo"):
        intake.undo("s")
    fit_all(intake)
    assert SECRET.encode() not in everything_stored(intake)
    assert not [file for file in tmp_path.iterdir() if SECRET.encode() in file.read_bytes()]
    assert [each["name"] for each in documents(intake).deleted()["deleted"]] == ["unrelated"]
    assert len(documents(intake).rejected(None)["rejected"]) == 2


@sqlite_only
def test_an_actor_known_only_to_a_derived_stream_or_a_stray_message_can_be_removed(intake):
    filled(intake, "s", BATCHES[:1])
    create(intake, "derived", DEFINITION | {"actors": [*ACTORS, SECRET]}, source="s")
    correct(intake, actor=SECRET)
    assert SECRET.encode() not in everything_stored(intake)
    stray(intake, "theirs", {"sender": SECRET})
    with pytest.raises(InputError, match="no such actor"):
        intake.correct("s", Request(actor=SECRET), by=Token("ours", "admin", ["s"]))
    correct(intake, actor=SECRET)
    assert SECRET.encode() not in everything_stored(intake)


def test_only_what_is_old_expires(intake):
    def fill(name):
        filled(intake, name, BATCHES[:2])
        intake.correct(name, Request(batch=1), Key("key", "digest"))
        send(intake, [LATE], name, "kafka")
        stray(intake, None, LATE)
        create(intake, f"deleted {name}")
        intake.delete(f"deleted {name}")

    fill("old")
    with intake.database.write() as tx:
        for table in (tables.undo, tables.deletions):
            tx.execute(update(table).values(expires_at=table.c.expires_at - 7 * 86_400 - 1))
        for table in (tables.receipts, tables.rejected):
            tx.execute(update(table).values(stored_at=table.c.stored_at - 3601))
    fill("new")
    with pytest.raises(ConflictError, match="nothing to undo"):
        intake.undo("old")
    with pytest.raises(NotFoundError):
        intake.restore("deleted old", "back")
    expiry.expire(intake.database, 3600)
    left = (tables.streams, tables.undo, tables.undo_batches, tables.receipts, tables.rejected)
    assert [n_rows(intake, table) for table in left] == [3, 1, 2, 1, 2]
    assert [status(intake, name).n_rejected for name in ("old", "new")] == [0, 1]
    intake.clear_strays(ANYONE)
    assert n_rows(intake, tables.rejected) == 1
    intake.clear_rejected("new")
    assert n_rows(intake, tables.rejected) == status(intake, "new").n_rejected == 0


@sqlite_only
def test_of_two_names_that_a_csv_writes_alike_the_one_given_is_removed(intake):
    pair = [{"time": 1, "sender": sender, "receiver": "b"} for sender in ("=a", "'=a")]
    for name, removed in enumerate(pair):
        filled(intake, str(name), [pair], model={"formula": "~ inertia()"})
        correct(intake, str(name), events=[removed])
        assert logged(intake, str(name))[0][1] == [pair[1 - name] | {"weight": 1}]


def test_the_routes_take_back_a_slip_and_a_downloaded_row(client):
    put(client, actors=None)
    sent = rows(100, actors=["=cmd|x", *ACTORS])
    client.post("/v1/streams/s/batches", json=sent).raise_for_status()
    download = client.get("/v1/streams/s/events").text
    slip = {"remove": {"after": 0}}
    tried = client.post("/v1/streams/s/corrections?dry_run=true", json=slip)
    assert (tried.status_code, tried.json()["n_removed"]) == (200, 100)
    assert client.post("/v1/streams/s/corrections", json=slip).json()["correction"] == 1
    assert client.post("/v1/streams/s/corrections/latest/undo?wait=true").json()["n_events"] == 100
    client.delete("/v1/streams/s").raise_for_status()
    assert client.get("/v1/deleted").json()["deleted"][0]["name"] == "s"
    client.post("/v1/streams/s/restore").raise_for_status()
    assert client.get("/v1/streams/s/events").text == download

    events = read_events(download.encode())
    assert "'=cmd|x" in events.names
    listed = [
        dict(zip(("time", "sender", "receiver"), line.split(",")[:3], strict=True))
        for line in download.split()[1:]
    ]
    removed = client.post("/v1/streams/s/corrections", json={"remove": {"events": listed}})
    assert removed.json()["n_removed"] == 100
    client.delete("/v1/streams/s?final=true").raise_for_status()
    refusal(client.post("/v1/streams/s/restore"), 404)
    refusal(client.delete("/v1/streams/s?final=true"), 404)
