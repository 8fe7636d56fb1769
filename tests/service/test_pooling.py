"""The library's ways of pooling, and event types, in the service."""

import csv
import io
from contextlib import closing

import pytest

import remstream
from remstream.reading import read_events
from remstream_store.database import Database
from remstream_workers.caches import Models
from remstream_workers.fitter import Fitter
from remstream_workers.intake import Intake
from tests.rigs.processes import eventually
from tests.rigs.sequences import (
    assert_same_estimates,
    cut,
    library_estimates,
    library_stream,
    rows,
)
from tests.service.support import (
    DEFINITION,
    claim,
    create,
    documents,
    estimates_in,
    fit_all,
    let_the_clock_close,
    put,
    refusal,
    send,
    sqlite_only,
    status,
)

# The pace and the cast change, so that sequential pooling ends far from the exact fit.
DRIFTING = [rows(150), rows(150, 1, 5000, DEFINITION["actors"][:3]), rows(150, 2, 6000)]


def test_exact_pooling_shows_a_batch_at_once_and_then_catches_up(intake):
    create(intake, pooling="exact", tolerance=0.05)
    read = documents(intake)
    send(intake, DRIFTING[0], route="batches")
    fit_all(intake)
    for batch in DRIFTING[1:]:
        send(intake, batch, route="batches")
    while read.estimates("s")["n_events"] < 450:
        Fitter(intake.database, Models())(claim(intake.database))
    assert read.status("s")["waiting_for"] == "catching_up"
    assert read.outcome("s", 2).estimates and not read.outcome("s", 3).estimates
    fit_all(intake)
    assert read.status("s")["state"] == "current"
    stream = library_stream(DEFINITION | {"pooling": "exact", "tolerance": 0.05}, DRIFTING)
    assert_same_estimates(read.estimates("s"), stream.estimates().to_dict())
    for ours, theirs in zip(read.history("s")["batches"], stream.estimates().history, strict=True):
        assert estimates_in(ours["pooled"]) == pytest.approx(
            estimates_in(theirs.to_dict()["pooled"])
        )
    exact = remstream.fit([row for batch in DRIFTING for row in batch], stream.model)
    found = [row["estimate"] for row in read.estimates("s")["coefficients"]]
    assert max(abs(found - exact.estimate) / exact.se) < 0.1


@sqlite_only
def test_a_trickle_ends_where_full_batches_would(intake):
    create(intake, batch_size=100)
    sent = rows(330, ties=0)
    for part in cut(sent, [120, 3, 1, 5, 90, 2, 109]):
        send(intake, part)
        let_the_clock_close(intake)
        fit_all(intake, Fitter(intake.database, Models()))
        assert documents(intake).estimates("s")["n_events"] == status(intake).n_events
    history = documents(intake).history("s")["batches"]
    assert [entry["total_events"] for entry in history if entry["status"] == "pooled"] == [
        100,
        200,
        300,
    ]
    assert (history[-1]["status"], status(intake).n_marked) == ("provisional", 0)
    send(intake, more := rows(70, 1, sent[-1]["time"], ties=0))
    let_the_clock_close(intake)
    fit_all(intake)
    expected = library_estimates(DEFINITION, read_events(sent + more).batches(100))
    assert_same_estimates(documents(intake).estimates("s"), expected)


def test_dynamic_pooling_keeps_its_smoothed_history_changes_and_surprises(client):
    options = {"pooling": "dynamic", "false_alarm_rate": 0.02}
    put(client, **options)
    steady = rows(1200)
    quicker = [row | {"time": steady[-1]["time"] + row["time"] / 20} for row in rows(600, 1)]
    batches = cut(steady + quicker, [150] * 12)
    for batch in batches:
        client.post("/v1/streams/s/batches?wait=true", json=batch).raise_for_status()
    stream = remstream.Stream(remstream.Model(**DEFINITION), **options, quality=True)
    for batch in batches:
        stream.update(batch)
    expected = {record.batch: record.to_dict() for record in stream.estimates().history}
    for query in ("", "after=2&limit=3", "thin=5"):
        for ours in client.get(f"/v1/streams/s/history?{query}").json()["batches"]:
            theirs = expected[ours["batch"]]
            assert estimates_in(ours["smoothed"]) == pytest.approx(estimates_in(theirs["smoothed"]))
            assert [e["time"] for e in ours.get("surprises", [])] == [
                e["time"] for e in theirs.get("surprises", [])
            ]
    thinned = client.get("/v1/streams/s/history?thin=5").json()["batches"]
    (flagged,) = [entry for entry in thinned if "changes" in entry]
    assert flagged["batch"] == 9 and "baseline" in flagged["changes"]["terms"]
    assert flagged["surprises"]
    row = next(csv.DictReader(io.StringIO(client.get("/v1/streams/s/history?format=csv").text)))
    assert float(row["smoothed_se"]) == pytest.approx(estimates_in(expected[1]["smoothed"])[1])


def test_either_type_of_standard_error_can_be_asked_for(client):
    options = {"pooling": "exact", "se": "blocks", "blocks": 5}
    put(client, **options, group="g")
    put(client, "t", **options, group="g")
    sent = rows(600)
    for name in "st":
        for batch in cut(sent, [100] * 6):
            found = client.post(f"/v1/streams/{name}/batches?wait=true", json=batch).json()
    stream = library_stream(DEFINITION | options, cut(sent, [100] * 6))
    assert_same_estimates(found, stream.estimates().to_dict())
    assert client.get("/v1/groups/g/estimates").json()["n_networks"] == 2
    client.post("/v1/streams/s/refits")
    eventually(lambda: client.get("/v1/streams/s/refits/latest").json()["estimates"])
    for se, given in {"blocks": {"se": "blocks", "blocks": 5}, "model": {}}.items():
        live = client.get(f"/v1/streams/s/estimates?se={se}&level=0.9").json()
        assert [row["se"] for row in live["coefficients"]] == found["standard_errors"][se]["se"]
        refit = client.get(f"/v1/streams/s/refits/latest?se={se}&level=0.9").json()["estimates"]
        expected = remstream.fit(sent, stream.model, **given).to_dict(0.9)
        assert_same_estimates(refit, expected)
        assert refit["coefficients"][0]["upper"] == pytest.approx(
            expected["coefficients"][0]["upper"]
        )
    assert "different tolerance" in refusal(put(client, **options, tolerance=0.1), 409)


def test_types_pass_through_intake_the_log_downloads_and_corrections(client, server):
    model = DEFINITION | {
        "formula": "~ FEtype() + inertia(scaling='std', consider_type='separate')",
        "types": ["call", "mail"],
        "riskset_by_type": True,
    }
    sent = [row | {"type": "mail" if i % 3 else "call"} for i, row in enumerate(rows(400, ties=0))]
    put(client, **model, batch_size=200, type_column="medium")
    renamed = [{"medium" if key == "type" else key: row[key] for key in row} for row in sent]
    assert "fax" in refusal(
        client.post("/v1/streams/s/events", json=[renamed[0] | {"medium": "fax"}]), 422
    )
    client.post("/v1/streams/s/events", json=renamed[:250]).raise_for_status()
    with closing(Database(str(server.folder / "remstream.db"))) as database:
        send(Intake(database, 10**6), sent[250:], route="kafka")
    client.post("/v1/streams/s/flush")
    wrong = {"remove": {"events": [renamed[0] | {"medium": "mail"}]}}
    assert "no such event" in refusal(client.post("/v1/streams/s/corrections", json=wrong), 422)
    body = {"remove": {"events": renamed[:1]}, "add": wrong["remove"]["events"]}
    found = client.post("/v1/streams/s/corrections?wait=true", json=body).json()
    sent[0]["type"] = "mail"
    assert_same_estimates(found, library_estimates(model, cut(sent, [200, 200])))
    table = csv.DictReader(io.StringIO(client.get("/v1/streams/s/events").text))
    assert [row["type"] for row in table] == [row["type"] for row in sent]
    untyped = {"source": "s", "types": None, "riskset_by_type": False, "type_column": None}
    client.put("/v1/streams/plain", json=DEFINITION | untyped).raise_for_status()
    found = client.post("/v1/streams/plain/flush?wait=true").json()
    assert_same_estimates(found, library_estimates(DEFINITION, cut(sent, [200, 200])))


def test_the_breaks_that_a_smooth_stream_chose_are_those_of_every_route(client):
    formula = "~ smooth(since(reciprocity()))"
    parts, path = cut(rows(600), [200] * 3), "/v1/streams/curve"
    put(client, "curve", formula=formula, pooling="exact").raise_for_status()
    for part in parts:
        found = client.post(f"{path}/batches?wait=true", json=part).json()
    stream = library_stream(DEFINITION | {"formula": formula, "pooling": "exact"}, parts)
    assert_same_estimates(found, stream.estimates().to_dict(), within=0.25)
    names = stream.model.names["tie"]
    assert names != remstream.Model(formula).names["tie"]

    assert list(client.get(path).json()["meanings"]["tie"]) == names
    assert names[1] in client.get(f"{path}/history").text
    assert client.get("/dashboard/curve").status_code == 200
    client.post(f"{path}/refits").raise_for_status()
    refit = eventually(lambda: client.get(f"{path}/refits/latest").json()["estimates"])
    exact = remstream.fit([row for part in parts for row in part], stream.model)
    assert_same_estimates(refit, exact.to_dict(), within=0.01)


def test_a_group_says_that_its_mean_curve_is_not_smoothed(client):
    formula = "~ smooth(since(reciprocity(), breaks=c(50, 200)))"
    for seed, name in enumerate("ab"):
        put(client, name, formula=formula, group="curves").raise_for_status()
        client.post(f"/v1/streams/{name}/batches?wait=true", json=rows(400, seed))

    def warnings():
        return client.get("/v1/groups/curves/estimates").raise_for_status().json().get("warnings")

    assert "without their penalty" in eventually(warnings, 60)[-1]
