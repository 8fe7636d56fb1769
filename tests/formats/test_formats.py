"""What each release stored opens whole, and carries on as if it had never been put away."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from remstream import Stream
from remstream.streaming import serialization
from remstream_store import formats, schema
from remstream_store.database import Database
from remstream_store.messages import Partition
from remstream_workers.inbox import Inbox
from tests.formats import examples
from tests.formats.examples import batches, carried_on, file_name, first_request
from tests.rigs.processes import serving
from tests.rigs.sequences import (
    assert_same_estimates,
    library_estimates,
    stored_rows,
)

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
# Standard errors: a stored batch was fitted by its own release's search, to that one's precision.
SEARCHED_OTHERWISE = 0.002


def expected(release):
    return json.loads((release / "expected.json").read_text())


def assert_holds(found, recorded):
    """A later release may add fields."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            if key == "warnings":  # their advice may change
                assert {w.split(". ")[0] for w in value} <= {w.split(". ")[0] for w in found[key]}
            else:
                assert_holds(found[key], value)
    elif isinstance(recorded, list):
        for pair in zip(found, recorded, strict=True):
            assert_holds(*pair)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=1e-9)
    else:
        assert found == recorded


def test_the_current_formats_have_their_folder():
    name = f"stream{serialization.VERSION}-schema{schema.REVISION}-values{formats.FORMAT}"
    assert name in [release.name for release in RELEASES], f"python -m tests.formats.write {name}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_saved_streams_open_and_carry_on(release):
    for name, recorded in expected(release)["streams"].items():
        assert_holds(Stream.load(release / file_name(name)).estimates().to_dict(), recorded)
        result = carried_on(name, release.name)
        is_older = release.name.startswith(examples.BEFORE_TIMING)
        if not (is_older and (name == "sampled" or examples.is_growing(name))):
            anew = examples.made_anew(name, release.name)
            assert_same_estimates(result.to_dict(), anew, within=SEARCHED_OTHERWISE)
        for side in result.sides.values():
            assert [record.batch for record in side.history] == [1, 2, 3, 4]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_database_opens_and_carries_on(release, tmp_path):
    copy = shutil.copy(release / "remstream.db", tmp_path)
    with closing(Database(copy)) as database:
        database.migrate()
        partition = Partition("remstream", "events", 0)
        assert Inbox(database).offsets([partition]) == {partition: 1}
    with serving(tmp_path, "--workers", 0) as server:
        for page, recorded in expected(release)["pages"].items():
            found = server.client.get(page).json()
            if "corrections" in found:  # an upgrade that fits a stream again is listed with them
                found["corrections"] = [c for c in found["corrections"] if c["kind"] != "upgrade"]
            assert_holds(found, recorded)
    with serving(tmp_path) as server:
        for name in expected(release)["streams"]:
            client, path, parts = server.client, f"/v1/streams/{name}", batches(name)
            again = client.post(f"{path}/batches", **first_request(name))
            assert again.json()["repeated"]
            client.post(f"{path}/flush?wait=true").raise_for_status()
            found = client.get(f"{path}/estimates").json()
            assert_same_estimates(found, examples.served(name, release.name))
            assert [row["time"] for row in stored_rows(client, name)] == [
                row["time"] for part in parts for row in part
            ]
        if (release / "trickle.stream").exists():
            finish_what_was_unfinished(server.client, release)
        if release.name >= "stream3":
            repeat = examples.all_rows()[0] | {"id": 7}
            server.client.post("/v1/streams/identified/events", json=[repeat]).raise_for_status()
            found = server.client.get("/v1/streams/identified").json()
            assert (found["n_events"], found["tally"]) == (1, {"skipped_repeats": 2})


def finish_what_was_unfinished(client, release):
    rows, parts = examples.all_rows(), batches("first")
    corrected = [parts[0], *parts[2:]]
    pairs = [rows[start : start + 2] for start in range(0, len(rows), 2)]
    client.post("/v1/streams/trickle/events", json=rows[130:]).raise_for_status()
    client.post("/v1/streams/long/events", json=rows[examples.LONG_SENT :]).raise_for_status()
    references = {
        "trickle": library_estimates(examples.TRICKLE, parts),
        "long": library_estimates(examples.LONG, pairs),
        "corrected": library_estimates(examples.SIMPLE, corrected),
        "derived": library_estimates(examples.SIMPLE | examples.DERIVED, corrected),
    }
    for name, reference in references.items():
        found = client.post(f"/v1/streams/{name}/flush?wait=true").json()
        assert_same_estimates(found, reference, SEARCHED_OTHERWISE)
    stream = Stream.load(release / "trickle.stream")
    for batch in (parts[1][30:], *parts[2:]):
        stream.update(batch)
    assert_same_estimates(stream.estimates().to_dict(), references["trickle"], SEARCHED_OTHERWISE)
