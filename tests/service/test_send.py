import json
import threading

import pytest
from pydantic_core import to_json

from remstream.reading import read_events
from remstream_service.cli import main
from remstream_service.client import Remote
from remstream_service.exports import event_rows
from tests.rigs.processes import Process, eventually, free_port, serving
from tests.rigs.sequences import (
    ACTORS,
    FORMULA,
    as_csv,
    assert_same_estimates,
    batch_sizes,
    library_estimates,
    rows,
    stored_rows,
)
from tests.service.support import DEFINITION, put

SENT = rows(450, ties=0.5)
BATCHES = list(read_events(SENT).batches(100))


@pytest.fixture
def send(server, tmp_path, capsys):
    def run(*flags, records=SENT, url=server.url, code=0):
        (tmp_path / "events.csv").write_text(as_csv(records))
        with pytest.raises(SystemExit) as ended:
            main(["send", str(tmp_path / "events.csv"), "--stream", "s", "--url", url, *flags])
        output = capsys.readouterr()
        assert ended.value.code == code, output.err
        return output

    return run


@pytest.mark.parametrize("flags", [(), ("--loose",)])
def test_an_existing_stream_gets_the_librarys_batches(client, send, flags):
    put(client, batch_size=100)
    printed = json.loads(send(*flags, "--json").out)
    assert batch_sizes(client, "s") == [len(batch) for batch in BATCHES]
    assert_same_estimates(printed, library_estimates(DEFINITION, BATCHES))


def test_a_formula_creates_the_stream_and_running_again_adds_nothing(client, send, tmp_path):
    (tmp_path / "actors.csv").write_text("name\n" + "\n".join(ACTORS))
    flags = ("--formula", FORMULA, "--actors", str(tmp_path / "actors.csv"), "--pooling", "bayes")
    assert "reciprocity" in send(*flags, "--batch-size", "100", "--group", "g", "--wait").out
    assert "had 450 of them" in send(*flags).err
    status = client.get("/v1/streams/s").json()
    assert (status["n_events"], status["group"], status["model"]["pooling"]) == (450, "g", "bayes")


def test_bad_rows_are_named_as_in_the_file_and_nothing_is_sent(client, send):
    put(client, batch_size=100)
    unknown = [*SENT[:-1], SENT[-1] | {"sender": "nobody"}]
    assert "row 451: unknown sender 'nobody'" in send(records=unknown, code=2).err
    assert stored_rows(client, "s") == []
    send(records=SENT[-1:])
    assert "row 451: the time" in send(records=[*SENT[1:], SENT[0] | {"time": 0}], code=2).err


def test_a_missing_stream_or_service_is_explained(client, send):
    assert "Give --formula to create it" in send(code=2).err
    assert "Cannot reach" in send(url=f"http://127.0.0.1:{free_port()}", code=2).err


def test_send_waits_out_back_pressure(tmp_path, send, monkeypatch):
    refused, refusal = threading.Event(), Remote._refusal
    monkeypatch.setattr(Remote, "_refusal", lambda *given: refused.set() or refusal(*given))
    with serving(tmp_path, "--workers", 0, "--max-backlog", 250) as server:
        put(server.client, batch_size=100)
        sender = threading.Thread(target=send, kwargs={"url": server.url})
        sender.start()
        assert refused.wait(60)
        with Process(tmp_path, "worker"):
            eventually(lambda: not sender.is_alive())
        assert stored_rows(server.client, "s") == SENT


@pytest.mark.parametrize(
    "times",
    [
        [0.1, 1e-7, 1e22, -5, 1 / 3],
        ["1700000000.123456789", "1700000000.12345679", 1_700_000_000_000_000_001],
        ["1969-12-31T23:59:59.999999999Z", "2024-02-29T12:00:00.5+01:00", "0001-02-01T00:00Z"],
    ],
)
def test_times_survive_the_wire(times):
    events = read_events([{"time": time, "sender": "a", "receiver": "b"} for time in times])
    again = read_events(to_json(event_rows(events)))
    assert [again.moment(i) for i in range(len(times))] == [
        events.moment(i) for i in range(len(times))
    ]
