import base64
import csv
import gzip
import io
import json
import re

import numpy as np
import polars as pl
import pytest
from openpyxl import Workbook
from prometheus_client.parser import text_string_to_metric_families

import remstream
from remstream.reading import read_events
from tests.rigs.processes import eventually
from tests.rigs.sequences import (
    ACTORS,
    as_csv,
    assert_same_estimates,
    cut,
    library_estimates,
    rows,
    stored_rows,
)
from tests.service.support import DEFINITION, put, refusal
from tests.shared_data import shared

ACTOR_ORIENTED = {
    "formula": None,
    "sender_formula": "~ outdegreeSender(scaling='std')",
    "receiver_formula": "~ inertia(scaling='std') + psABBA()",
}


def pool(client, batches, name="s"):
    for batch in batches:
        response = client.post(f"/v1/streams/{name}/batches?wait=true", json=batch)
        assert response.status_code == 200, response.text
    return response.json()


def assert_close(table, expected):
    estimate, se = (np.array([row[key] for row in table["coefficients"]]) for key in expected)
    assert np.abs((estimate - expected["estimate"]) / expected["se"]).max() < 0.001
    np.testing.assert_allclose(se, expected["se"], rtol=0.001)


def refit(client, name="s"):
    assert client.post(f"/v1/streams/{name}/refits").status_code == 202
    return eventually(lambda: client.get(f"/v1/streams/{name}/refits/latest").json()["estimates"])


def test_remx_stream_gives_the_expected_estimates_history_and_refit(client):
    expected = json.loads(shared("remx/stream_expected.json").read_text())
    prior = expected["bayes"].pop("prior")
    model = {"formula": expected["formula"], "actors": [*range(1, 11)], "batch_size": 500}
    for name, options in {"fixed": {}, "bayes": {"pooling": "bayes", "prior": prior}}.items():
        assert put(client, name, **model, **options).status_code == 201
        client.post(f"/v1/streams/{name}/events", content=shared("remx/stream.csv").read_bytes())
        assert_close(client.post(f"/v1/streams/{name}/flush?wait=true").json(), expected[name])
    history = client.get("/v1/streams/fixed/history").json()["batches"]
    for entry, reference in zip(history, expected["history"], strict=True):
        assert entry["total_events"] == reference["last_event"]
        assert_close(entry["own"], reference["batch"])
        assert_close(entry["pooled"], reference["pooled"])
    exact = refit(client, "fixed")
    assert exact["loglik"] == pytest.approx(expected["exact"].pop("loglik"), abs=0.001)
    assert_close(exact, expected["exact"])


@pytest.mark.parametrize(
    "options",
    [
        {"actors": None, "pooling": "sequential"},
        {"ordinal": True, "memory": "window", "memory_value": 200, "discount": 0.8},
        {"sample": 10, "seed": 4, "origin": 0, "time_unit": "days", "quality": False},
        {"formula": "~ inertia(scaling='std')", "directed": False},
        {"half_life": 300, "burn_in": 100},
        {"half_life_events": 200, "pooling": "sequential"},
        ACTOR_ORIENTED | {"pooling": "bayes", "prior": {"mean": 0, "sd": {"psABBA": 0.5}}},
    ],
)
def test_every_option_reaches_the_library(client, options):
    assert put(client, **options).status_code == 201
    batches = cut(rows(450), [150] * 3)
    assert_same_estimates(pool(client, batches), library_estimates(DEFINITION | options, batches))


def test_put_is_idempotent_and_a_different_model_conflicts(client):
    assert [put(client).status_code for _ in range(2)] == [201, 200]
    assert "different formula" in refusal(put(client, formula="~ inertia()"), 409)
    assert "different pooling" in refusal(put(client, pooling="sequential"), 409)
    changed = put(client, batch_size=7, group="g").json()
    assert (changed["model"]["batch_size"], changed["group"]) == (7, "g")
    assert client.put(
        "/v1/streams/copy", json=client.get("/v1/streams/s").json()["model"]
    ).is_success
    assert client.delete("/v1/streams/s").status_code == 204
    assert "no stream 's'" in refusal(client.get("/v1/streams/s"), 404)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "~ inerta()"}, "Did you mean 'inertia'"),
        ({"batchsize": 5}, "batchsize: there is no such option"),
        ({"batch_size": 0}, "batch_size: input should be greater than or equal to 1"),
        ({"actors": "actors.csv"}, "actors: expected a list of rows"),
        ({"actors": {"text": "name\na", "base64": ""}}, "either `text` or `base64`"),
        ({"riskset": "active"}, "cannot know which dyads"),
        ({"prior": {"sd": 1}}, "takes no prior"),
        ({"group": "a/b"}, "without slashes"),
    ],
)
def test_a_bad_definition_is_explained_and_creates_nothing(client, options, message):
    assert message in refusal(put(client, **options), 422)
    assert client.get("/v1/streams").json() == {"streams": []}


def test_a_bad_row_is_named_nothing_is_stored_and_the_stream_goes_on(client):
    put(client)
    first, second = cut(rows(200), [100, 100])
    pool(client, [first])
    faults = {"sender": "nobody", "receiver": second[2]["sender"], "time": 0, "weight": "NaN"}
    for field, value in faults.items():
        bad = [*second[:2], second[2] | {field: value}, *second[3:]]
        response = client.post("/v1/streams/s/batches", json={"events": bad})
        assert refusal(response, 422).startswith("row 3: ")
        (error,) = response.json()["errors"]
        assert (error["row"], error["field"], bool(error["remedy"])) == (3, field, True)
    assert "no events" in refusal(client.post("/v1/streams/s/batches", json=[]), 422)
    assert "no such option" in refusal(
        client.post("/v1/streams/s/batches?wiat=1", json=second), 422
    )
    assert_same_estimates(pool(client, [second]), library_estimates(DEFINITION, [first, second]))


def test_an_unknown_query_parameter_draws_a_warning(client):
    put(client)
    found = client.get("/v1/streams/s/estimates?levle=0.5")
    assert (
        "'levle' is unknown, and was ignored. Did you mean 'level'?" in found.json()["warnings"][0]
    )
    assert "levle" in found.headers["warning"]
    assert "'\\\\xe9\\\\n'" in client.get("/v1/streams/s/events?é%0A=1").headers["warning"]
    for response in (
        client.get("/v1/streams/s/estimates?level=0.5"),
        client.post("/v1/streams/s/events?sender_column=sender&wait=false", json=rows(1)),
    ):
        assert "warning" not in response.headers and not response.json()["warnings"]


def test_before_the_first_fit_the_reason_is_given(client):
    assert put(client).json()["state"] == "empty"
    for step in (
        lambda: client.get("/v1/streams/s/estimates").json(),
        lambda: pool(client, [rows(2)]),
    ):
        found = step()
        assert found["coefficients"] == [] and found["reason"]
    status = client.get("/v1/streams/s").json()
    assert (status["state"], status["reason"], status["n_marked"]) == (
        "waiting",
        found["reason"],
        1,
    )
    assert client.post("/v1/streams/s/refits").status_code == 202
    latest = lambda: client.get("/v1/streams/s/refits/latest").json()  # noqa: E731
    assert eventually(lambda: latest()["error"]) and latest()["status"] == "failed"


def test_a_repeated_key_gets_the_first_answer(client):
    put(client)
    sent = {"json": rows(100), "headers": {"Idempotency-Key": "one"}}
    first = client.post("/v1/streams/s/batches", **sent)
    assert (first.status_code, first.json()["batch"]) == (202, 1)
    assert client.post("/v1/streams/s/batches", **sent).json() == first.json() | {"repeated": True}
    assert client.post("/v1/streams/s/batches?wait=true", **sent).json()["n_events"] == 100
    assert "different request" in refusal(client.post("/v1/streams/s/events", **sent), 409)


def test_every_file_form_and_reading_option_gives_the_same_events(client):
    sent, workbook, parquet, excel = rows(5), Workbook(), io.BytesIO(), io.BytesIO()
    for line in [sent[0], *(row.values() for row in sent)]:
        workbook.active.append(list(line))
    workbook.save(excel)
    pl.DataFrame(sent).write_parquet(parquet)
    text = as_csv(sent)
    forms = [
        ("", "\n".join(map(json.dumps, sent)).encode()),
        ("", gzip.compress(text.encode())),
        ("", text.replace(",", ";").replace("\n", "\r\n").encode("utf-16")),
        ("", excel.getvalue()),
        ("", parquet.getvalue()),
        ("header=time,sender,receiver", text.partition("\n")[2].encode()),
        ("sender_column=who&drop_self_loops=true", text.replace("sender", "who") + "99,a0,a0\n"),
    ]
    for number, (query, body) in enumerate(forms):
        put(client, f"s{number}")
        receipt = client.post(f"/v1/streams/s{number}/events?{query}", content=body).json()
        assert stored_rows(client, f"s{number}") == sent, receipt
    assert "Dropped 1 self-loop" in receipt["warnings"][0]


def test_tables_may_come_as_files(client):
    text = "Name;Größe\n" + "".join(f"{name};1,{i}\n" for i, name in enumerate(ACTORS))
    encoded = base64.b64encode(text.encode("cp1252")).decode()
    for actors in ({"text": text}, {"base64": encoded, "encoding": "cp1252"}):
        assert put(client, formula="~ send('Größe')", actors=actors).is_success
    assert client.get("/v1/streams/s").json()["model"]["actors"][2] == {"name": "a2", "Größe": 1.2}


def test_downloads_keep_times_exactly_and_names_as_text(client):
    put(client, "<b>=é", actors=None, timezone="Europe/Amsterdam")
    sent = [{"time": "2024-01-01 01:00:00.000000001", "sender": "=1+1", "receiver": '<i>,"'}]
    client.post("/v1/streams/<b>=é/events", json=sent).raise_for_status()
    response = client.get("/v1/streams/<b>=é/events")
    assert response.headers["content-disposition"].endswith("''%3Cb%3E%3D%C3%A9.csv")
    assert [*csv.reader(io.StringIO(response.text))] == [
        ["time", "sender", "receiver", "weight"],
        ["2024-01-01T00:00:00.000000001Z", "'=1+1", '<i>,"', "1"],
    ]
    assert stored_rows(client, "<b>=é")[0]["sender"] == "=1+1"


def test_history_pages_levels_sides_and_csv_agree(client):
    put(client, **ACTOR_ORIENTED)
    pooled = pool(client, cut(rows(450), [150] * 3))
    assert pooled["sender"]["drift"]["n_batches"] == 3

    def history(query):
        return client.get(f"/v1/streams/s/history?{query}")

    assert history("limit=2").json()["next"] == 2
    (last,) = history("after=2&level=0.5&side=receiver").json()["batches"]
    narrow = client.get("/v1/streams/s/estimates?level=0.5").json()["receiver"]["coefficients"][0]
    assert last["pooled"]["coefficients"][0] == pytest.approx(narrow)
    assert (narrow["upper"] - narrow["estimate"]) / narrow["se"] == pytest.approx(0.67449, abs=1e-5)
    assert set(last["quality"]) == {"gain", "top_share"}
    table = [*csv.DictReader(io.StringIO(history("format=csv").text))]
    assert (len(table), table[-2]["side"], table[-2]["name"]) == (12, "receiver", "inertia")
    assert float(table[-2]["own_se"]) == last["own"]["coefficients"][0]["se"]
    assert "has sender and receiver" in refusal(history("side=tie"), 422)


def test_a_running_stream_gains_and_loses_actors_as_the_librarys_does(client):
    actors = [{"name": name, "age": i} for i, name in enumerate(ACTORS)]
    model = {"formula": "~ send('age') + tie('x')", "actors": actors}
    model["ties"] = [{"sender": "a1", "receiver": name, "x": 1} for name in ACTORS[2:]]
    first = rows(200)
    end = first[-1]["time"]
    second = rows(200, 1, end + 1, [*ACTORS[1:], "new"])
    changes = [{"name": "new", "age": 9}, {"name": "a1", "age": 7}, {"name": "a0", "exit": end + 1}]
    ties = [{"sender": "new", "receiver": "a1", "x": 2}]
    put(client, **model)
    pool(client, [first])
    assert "unknown" in refusal(client.post("/v1/streams/s/batches", json=second), 422)
    past = client.post("/v1/streams/s/actors", json=[{"name": "a1", "age": 3, "time": end}])
    assert "past cannot change" in refusal(past, 422)
    assert client.post("/v1/streams/s/actors", json=changes).status_code == 200
    assert client.post("/v1/streams/s/ties", content=as_csv(ties)).status_code == 200
    gone = client.post("/v1/streams/s/batches", json=[second[-1] | {"sender": "a0"}])
    assert "not present" in refusal(gone, 422)
    stream = remstream.Stream(remstream.Model(**model))
    stream.update(first)
    stream.amend(changes, ties)
    stream.update(second)
    assert_same_estimates(pool(client, [second]), stream.estimates().to_dict())
    assert_same_estimates(refit(client), remstream.fit(first + second, stream.model).to_dict())
    assert put(client, **model).status_code == 200
    shown = client.get("/v1/streams/s").json()["model"]
    assert client.put("/v1/streams/s", json=shown).status_code == 200
    assert client.put("/v1/streams/copy", json=shown).json()["name"] == "copy"
    assert_same_estimates(pool(client, [first, second], "copy"), stream.estimates().to_dict())
    shown["amendments"][0]["actors"][0]["age"] = 8
    assert "different amendments" in refusal(client.put("/v1/streams/s", json=shown), 409)


@pytest.mark.parametrize("options", [{}, ACTOR_ORIENTED], ids=["tie", "actor"])
def test_a_group_gives_the_librarys_multilevel_fit(client, options):
    def group(query=""):
        return client.get(f"/v1/groups/g/estimates?{query}")

    assert "no group 'g'" in refusal(group(), 404)
    streams = {}
    for seed, name in enumerate("abcd"):
        model = DEFINITION | options | {"actors": ACTORS[seed % 2 :]}
        put(client, name, **model, group="g")
        if seed < 2:
            assert "at least 2 streams" in refusal(group(), 409)
        batch = rows(200, seed, actors=model["actors"])
        pool(client, [batch], name)
        streams[name] = remstream.Stream(remstream.Model(**model))
        streams[name].update(read_events(batch))
    found, side = group("method=ml&random=inertia").json(), "receiver" if options else "tie"
    assert (found["batches"], found["stale"]) == (dict.fromkeys("abcd", 1), False)
    networks = {name: stream.quadratics()[side] for name, stream in streams.items()}
    expected = remstream.pool_networks(networks, method="ml", random=["inertia"]).to_dict()
    assert_same_estimates(found.get(side, found), expected)
    assert client.get("/v1/groups").json() == {"groups": [{"name": "g", "streams": [*"abcd"]}]}
    assert "Did you mean 'inertia'" in refusal(group("random=inerta"), 422)
    put(client, "e", group="g", formula="~ otp()")
    assert re.search("different models: the formula of 'a'.* 'e'", refusal(group(), 409))


def test_metrics_count_events_backlog_and_fits(client):
    put(client)
    pool(client, cut(rows(200), [100, 100]))
    client.post("/v1/streams/s/events", json=rows(3, start=5000))
    families = text_string_to_metric_families(client.get("/metrics").text)
    values = {s.name: s.value for f in families for s in f.samples if s.labels == {"stream": "s"}}
    assert values.pop("remstream_fit_seconds_sum") > 0
    assert values == {
        "remstream_events_total": 203,
        "remstream_backlog_events": 3,
        "remstream_fit_seconds_count": 2,
        "remstream_changes_total": 0,
        "remstream_parked": 0,
        "remstream_rejected_total": 0,
    }


def test_the_docs_page_needs_no_other_host(client):
    page = client.get("/docs").text
    assert "//" not in re.sub("<!--.*?-->", "", page)
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert links and all(client.get(link).is_success for link in links)
