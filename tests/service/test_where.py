"""A stream's condition on rows, by HTTP, Kafka and `send`."""

from tests.cli.conftest import run  # noqa: F401
from tests.service.support import create, documents, send, sqlite_only, status

ROWS = [
    {"time": n, "sender": "a0", "receiver": "a1", "about": {"kind": kind}}
    for n, kind in enumerate(["call", "test", "call"], 1)
]
WHERE = "about.kind == 'call'"


def test_requests_are_filtered_and_counted(client):
    client.put("/v1/streams/s", json={"formula": "~ 1", "where": WHERE}).raise_for_status()
    receipt = client.post("/v1/streams/s/events", json=ROWS).json()
    assert receipt["n_events"] == 2
    assert receipt["warnings"][0].startswith("Left out 1 row (row 2)")
    nothing = client.post("/v1/streams/s/events", json=ROWS[1:2])
    assert (nothing.status_code, nothing.json()["n_events"]) == (202, 0)
    malformed = client.put("/v1/streams/t", json={"formula": "~ 1", "where": "kind =="})
    assert "expected a condition" in malformed.json()["detail"]


@sqlite_only
def test_messages_are_filtered_and_counted(intake):
    create(intake, where=WHERE)
    send(intake, [*ROWS, {"time": 4, "sender": "a0", "receiver": "a1"}], route="kafka")
    assert status(intake).n_events == 3
    assert "Left out 1 Kafka events" in documents(intake).stream("s")["warnings"][0]


def test_send_applies_the_streams_condition_and_merges_samples(client, server, run, tmp_path):  # noqa: F811
    definition = {"formula": "~ 1", "end_formula": "~ 1", "where": "ok == 1"}
    client.put("/v1/streams/s", json=definition).raise_for_status()
    (tmp_path / "log.csv").write_text("time,from,to,ok\n20,a,b,1\n40,a,b,1\n60,a,b,0\n80,b,c,1")
    for expected in ("Sent 2 events", "Sent no events"):
        sent = run("send", "log.csv", "--stream", "s", "--url", server.url, "--merge-within", "20s")
        assert expected in sent.out + sent.err
    assert client.get("/v1/streams/s/events").text.splitlines()[1:] == [
        "20,a,b,1,60,start",
        "80,b,c,1,100,start",
    ]
