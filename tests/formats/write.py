"""Stores examples in this release's formats: python -m tests.formats.write NEW_FOLDER_NAME"""

import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from remstream_store import messages, published, streams
from remstream_store.database import Database
from remstream_workers.decoding import Message
from remstream_workers.inbox import Inbox
from tests.formats import examples
from tests.formats.examples import POOLED, STREAMS, batches, file_name, first_request
from tests.rigs.processes import eventually, serving
from tests.rigs.sequences import library_stream

PAGES = [
    *(f"/v1/streams/{name}/{page}" for name in STREAMS for page in ("estimates", "history")),
    "/v1/streams/first/refits/latest",
    "/v1/streams/first/rejected",
    "/v1/groups/pair/estimates",
    *(f"/v1/streams/{name}/estimates" for name in ("trickle", "long", "corrected", "derived")),
    "/v1/streams/corrected/history",
    "/v1/streams/corrected/rejected",
]


def write_streams(folder):
    estimates = {}
    for name, (_, definition) in STREAMS.items():
        stream = library_stream(definition, batches(name)[:POOLED], quality=True)
        stream.save(folder / file_name(name))
        estimates[name] = stream.estimates().to_dict()
    stream = library_stream(examples.TRICKLE, batches("first")[:1])
    stream.update(batches("first")[1][:30], provisional=True)
    stream.save(folder / "trickle.stream")
    return estimates


def start_unfinished(client):
    def call(method, path, body=None):
        return client.request(method, f"/v1/streams/{path}", json=body).raise_for_status().json()

    rows = examples.all_rows()
    call("PUT", "trickle", examples.TRICKLE | {"max_wait": 0})
    call("POST", "trickle/events", rows[:130])
    eventually(lambda: call("GET", "trickle")["state"] == "current")
    call("PUT", "trickle", examples.TRICKLE | {"max_wait": None})
    call("PUT", "long", examples.LONG | {"max_wait": None})
    for part in (rows[: examples.LONG_SENT - 2], rows[examples.LONG_SENT - 2 : examples.LONG_SENT]):
        call("POST", "long/events", part)
        call("POST", "long/flush?wait=true")
    call("PUT", "corrected", examples.SIMPLE)
    call("PUT", "derived", examples.DERIVED | {"source": "corrected"})
    first, *others = batches("first")
    for batch in ([*first, examples.WRONGLY_DATED], *others):
        call("POST", "corrected/batches?wait=true", batch)
    call("POST", "derived/flush?wait=true")
    call("PUT", "identified", examples.SIMPLE | {"fields": {"id": "id"}, "max_wait": None})
    call("POST", "identified/events", [rows[0] | {"id": 7}] * 2)


def write_database(folder, scratch):
    with serving(scratch) as server:
        client = server.client
        for name, (_, definition) in STREAMS.items():
            path = f"/v1/streams/{name}"
            client.put(path, json=definition | {"max_wait": None}).raise_for_status()
            client.post(f"{path}/batches?wait=true", **first_request(name)).raise_for_status()
            for batch in batches(name)[1:POOLED]:
                client.post(f"{path}/batches?wait=true", json=batch).raise_for_status()
        client.post("/v1/streams/first/refits").raise_for_status()
        eventually(lambda: client.get("/v1/streams/first/refits/latest").json()["status"] == "done")
        client.get("/v1/groups/pair/estimates").raise_for_status()
        start_unfinished(client)
        server.terminate()
    with closing(Database(str(scratch / "remstream.db"))) as database:
        partition = messages.Partition("remstream", "events", 0)
        Inbox(database).store([Message(partition, 0, b"first", b"not JSON")])
        with database.write() as tx:
            published.save(tx, [published.Cursor(streams.status(tx, "first").id, "results", 0, 1)])
    with serving(scratch, "--workers", 0) as server:
        for name in STREAMS:
            for route, batch in zip(("batches", "events"), batches(name)[POOLED:], strict=True):
                server.client.post(f"/v1/streams/{name}/{route}", json=batch).raise_for_status()
        removal = {"remove": {"batch": 2}}
        server.client.post("/v1/streams/corrected/corrections", json=removal).raise_for_status()
        pages = {page: server.client.get(page).raise_for_status().json() for page in PAGES}
        server.terminate()
    with closing(sqlite3.connect(scratch / "remstream.db")) as connection:
        connection.execute("VACUUM INTO ?", [str(folder / "remstream.db")])
    return pages


if __name__ == "__main__":
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        expected = {
            "streams": write_streams(folder),
            "pages": write_database(folder, Path(scratch)),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
