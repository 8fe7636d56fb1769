"""Streams with another model or pooling over the events of a source."""

import pytest

from remstream.errors import InputError
from remstream.reading import read_events
from remstream_store import log
from remstream_store.errors import ConflictError
from tests.rigs.sequences import ACTORS, assert_same_estimates, cut, library_estimates, rows
from tests.service.support import (
    DEFINITION,
    assert_same_streams,
    correct,
    create,
    documents,
    fit_all,
    logged,
    put,
    refusal,
    send,
    sqlite_only,
)

OTHER = DEFINITION | {"formula": "~ inertia(scaling='std') + psABBA()"}
SENT = rows(600)
BATCHES = cut(SENT, [150] * 4)


def test_it_follows_its_source_past_and_future_and_through_corrections(intake, monkeypatch):
    monkeypatch.setattr(log, "PAGE_EVENTS", 200)
    create(intake)
    create(intake, "twin", OTHER, pooling="sequential")
    for number, batch in enumerate(BATCHES):
        if number == 2:
            create(intake, "derived", OTHER, source="s", pooling="sequential")
            create(intake, "recut", OTHER, source="derived", batch_size=130)
            assert documents(intake).status("derived")["backlog"] == 300
            fit_all(intake)
        for name in ("s", "twin"):
            send(intake, batch, name, "batches")
    assert_same_streams(intake, "derived", "twin")
    before = documents(intake).estimates("derived")
    for name in ("s", "twin"):
        correct(intake, name, batch=3)
    assert documents(intake).estimates("derived") == before
    assert_same_streams(intake, "derived", "twin")
    intake.flush("recut")
    fit_all(intake)
    corrected = read_events(SENT[:300] + SENT[450:]).batches(130)
    assert_same_estimates(documents(intake).estimates("recut"), library_estimates(OTHER, corrected))


@sqlite_only
def test_a_wrong_date_leaves_the_derived_stream_too(intake):
    create(intake)
    create(intake, "derived", source="s")
    for batch in ([*BATCHES[0], SENT[0] | {"time": 10**9}], BATCHES[1]):
        send(intake, batch, route="batches")
        fit_all(intake)
    assert_same_streams(intake, "derived", "s")


def test_it_takes_no_events_of_its_own_until_its_source_is_deleted(intake):
    create(intake, batch_size=100)
    create(intake, "derived", OTHER, source="s", batch_size=100)
    send(intake, SENT[:250])
    for change in (lambda: send(intake, SENT[250:], "derived"), lambda: intake.replay("derived")):
        with pytest.raises(ConflictError, match="takes its events from 's'"):
            change()
    send(intake, SENT[250:251], "derived", "kafka")
    fit_all(intake)
    assert documents(intake).status("derived")["waiting_for"] == "source"
    intake.delete("s")
    assert intake.replay("derived")["n_added"] == 1
    send(intake, SENT[251:], "derived")
    kept = [row["time"] for _, part in logged(intake, "derived") for row in part]
    assert kept == [row["time"] for row in SENT]


@sqlite_only
def test_events_that_its_model_cannot_take_are_set_aside(intake):
    create(intake)
    for batch in BATCHES[:3]:
        send(intake, batch, route="batches")
    with pytest.raises(InputError, match=r"can take none .* need dates"):
        create(intake, "derived", DEFINITION | {"formula": "~ weekend()"}, source="s")
    fewer = DEFINITION | {"actors": ACTORS[1:]}
    create(intake, "derived", fewer, source="s")
    fit_all(intake)
    correct(intake, batch=2)
    fit_all(intake)
    kept = [[row for row in BATCHES[i] if "a0" not in row.values()] for i in (0, 2)]
    assert_same_estimates(documents(intake).estimates("derived"), library_estimates(fewer, kept))
    assert documents(intake).status("derived")["n_rejected"] == 300 - sum(map(len, kept))


def test_options_left_out_are_the_sources_and_the_conflict_names_the_way(client):
    prior = {"mean": 0, "sd": 9}
    put(client, pooling="bayes", prior=prior, memory="window", memory_value=500, max_wait=7)
    client.post("/v1/streams/s/batches", json=BATCHES[0])
    client.post("/v1/streams/s/actors", json=[{"name": "new"}]).raise_for_status()
    assert '"source": "s"' in refusal(put(client, formula=OTHER["formula"]), 409)

    def derive(name, **options):
        return client.put(f"/v1/streams/{name}", json={"source": "s"} | options)

    changes = {"formula": OTHER["formula"], "memory": "full"}
    assert [derive("d", **changes).status_code for _ in range(2)] == [201, 200]
    source, derived = (client.get(f"/v1/streams/{name}").json() for name in "sd")
    assert (derived["source"], source["source"]) == ("s", None)
    del source["model"]["timing"]  # which shows only where it matters
    assert derived["model"] == source["model"] | changes | {"memory_value": None}
    assert derive("fixed", pooling="fixed").json()["model"]["prior"] is None
    assert derive("sequential", pooling="sequential").json()["model"]["prior"] == prior
    assert "no stream 'gone' to derive" in refusal(derive("e", source="gone"), 422)
    assert "different source" in refusal(derive("s", source="d"), 409)
    client.post("/v1/streams/s/actors", json=[{"name": "newer"}]).raise_for_status()
    later = rows(150, 1, SENT[149]["time"], [*ACTORS, "new", "newer"])
    client.post("/v1/streams/s/batches", json=later).raise_for_status()
    assert client.post("/v1/streams/d/flush?wait=true").json()["n_events"] == 300
    assert derive("d", **changes).status_code == 200
