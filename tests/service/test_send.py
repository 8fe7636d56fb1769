import json
import threading
from collections import Counter
from contextlib import closing
from random import Random

import httpx
import pytest
from pydantic_core import to_json

from remstream.reading import read_events
from remstream_service.cli import main
from remstream_service.client import Remote
from remstream_service.exports import event_rows
from remstream_service.resuming import already_stored
from remstream_store.database import Database
from tests.rigs.processes import eventually, free_port, serving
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
from tests.service.support import DEFINITION, put, working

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


def test_a_failure_without_a_message_is_named_by_its_kind(send, monkeypatch):
    def time_out(*arguments, **options):
        raise httpx.ReadTimeout("")

    monkeypatch.setattr(httpx.Client, "request", time_out)
    assert ": ReadTimeout. Check --url" in send(code=2).err


def test_send_waits_out_back_pressure(tmp_path, send, monkeypatch):
    refused, refusal = threading.Event(), Remote._refusal
    monkeypatch.setattr(Remote, "_refusal", lambda *given: refused.set() or refusal(*given))
    with serving(tmp_path, "--workers", 0, "--max-backlog", 250) as server:
        put(server.client, batch_size=100)
        sender = threading.Thread(target=send, kwargs={"url": server.url})
        sender.start()
        assert refused.wait(60)
        with closing(Database(str(tmp_path / "remstream.db"))) as database, working(database):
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


@pytest.mark.parametrize("flags", [(), ("--loose",)])
@pytest.mark.parametrize("timed", [True, False])
def test_a_file_that_has_grown_is_continued(client, send, flags, timed):
    put(client, batch_size=100, ordinal=not timed)
    # The first run ends inside a time point, whose next event repeats its last.
    grown = [*SENT[:250], SENT[249], *SENT[250:]]
    records = (
        grown if timed else [{key: row[key] for key in ("sender", "receiver")} for row in grown]
    )
    send(*flags, records=records[:250])
    assert "Sent 201 events" in send(*flags, records=records).err
    assert "Sent no events" in send(*flags, records=records).err
    stored = stored_rows(client, "s")
    assert [{key: row[key] for key in records[0]} for row in stored] == records


def test_a_file_that_drops_its_oldest_rows_as_it_grows_is_continued(client, send):
    put(client, batch_size=100)
    send(records=SENT[:300])
    send(records=SENT[170:])
    assert stored_rows(client, "s") == SENT


def test_the_next_file_may_begin_with_a_repeat_of_the_last_event(client, send):
    put(client, batch_size=100)
    sent = rows(60, ties=0)
    send(records=sent[:30])
    send(records=sent[29:])
    assert stored_rows(client, "s") == sent[:30] + sent[29:]


def test_a_row_put_among_those_sent_is_named_and_nothing_is_sent(client, send):
    put(client, batch_size=100)
    send(records=SENT[:300])
    edited = [*SENT[:100], SENT[99], *SENT[100:]]
    assert "row 102: the time" in send(records=edited, code=2).err
    assert stored_rows(client, "s") == SENT[:300]


@pytest.mark.parametrize("seed", range(20))
def test_stored_events_are_found_as_by_counting(seed):
    random = Random(seed)
    in_file = rows(200, seed, actors=ACTORS[:2], ties=0.7)
    others = [row | {"weight": 2} for row in random.sample(in_file, 150)]
    stored = [row | {"weight": 1} for row in in_file[:150] if random.random() < 0.9] + others
    left = Counter(tuple(row.values()) for row in stored if row["time"] <= in_file[149]["time"])
    in_stream = read_events([dict(zip(stored[0], row, strict=True)) for row in left.elements()])
    expected = []
    for row in in_file:
        left[*row.values(), 1] -= 1
        expected.append(left[*row.values(), 1] >= 0)
    found = already_stored(read_events(in_file), len(in_stream), lambda count: in_stream[-count:])
    assert found.tolist() == expected


def test_types_reach_the_stream_and_tell_a_grown_files_events_apart(client, send):
    typed = {"formula": "~ inertia(type='x')", "types": ["x", "y"], "type_column": "kind"}
    put(client, **typed).raise_for_status()
    records = [row | {"kind": kind} for row in rows(30, ties=0) for kind in "xy"]
    send(records=records[:31])
    send(records=records)
    lines = client.get("/v1/streams/s/events?format=jsonl").text.splitlines()
    assert [json.loads(line)["type"] for line in lines] == [row["kind"] for row in records]


def test_events_that_a_correction_removed_can_be_sent_again(client, send):
    put(client, batch_size=100)
    send("--wait")
    removal = {"remove": {"after": SENT[200]["time"]}}
    client.post("/v1/streams/s/corrections?wait=true", json=removal).raise_for_status()
    send("--wait")
    client.post("/v1/streams/s/corrections?wait=true", json={"remove": {"after": 0}})
    assert json.loads(send("--json").out)["n_events"] == len(SENT)
    assert stored_rows(client, "s") == SENT


def test_a_wrongly_dated_row_does_not_stop_a_file_from_being_continued(client, send):
    put(client, batch_size=100)
    records = [row | {"time": row["time"] + 1_700_000_000} for row in SENT]
    stray = records[50] | {"time": records[50]["time"] * 1000}
    assert "lies in the future" in send(records=[*records[:120], stray]).err
    assert "Set aside 1 event" in send(records=[*records[:120], stray, *records[120:]]).err
    assert [row for row in stored_rows(client, "s") if row != stray] == records
