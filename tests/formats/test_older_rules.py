"""Streams that were stored before rates had to depend on the past alone."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from remstream import Model, Stream, fit
from remstream_store.database import Database
from tests.formats.examples import POOLED, STREAMS, batches, carried_on
from tests.rigs.processes import serving

RELEASE = Path(__file__).parent / "stream2-schema0002-values2"
GROWING = Path(__file__).parent / "stream2-growing"


def warns(result, text):
    return any(text in warning for warning in result["warnings"])


def test_a_stream_with_windows_keeps_its_timing_even_if_given_todays_model():
    saved = Stream.load(RELEASE / "memories.stream")
    todays = Model(STREAMS["memories"][1]["formula"], actors=STREAMS["memories"][1]["actors"])
    for data in ((RELEASE / "memories.stream").read_bytes(), saved.to_bytes(with_model=False)):
        stream = Stream.from_bytes(data, todays)
        assert stream.model.timing == "remstats"
        assert warns(stream.estimates().to_dict(), "To move on")
    new = Stream.from_bytes(Stream(todays).to_bytes(with_model=False), todays)
    assert new.model.timing == "exact"
    assert not warns(new.estimates().to_dict(), "timing")


def test_a_growing_stream_without_its_events_names_the_batch_where_the_rule_changed():
    result = carried_on("typed", RELEASE.name).to_dict()
    assert warns(result, f"Only from batch {POOLED + 1} on")
    assert not warns(carried_on("first", RELEASE.name).to_dict(), "Only from batch")


@pytest.mark.parametrize("name", ["with-history", "without-history"])
def test_a_growing_stream_with_its_events_is_fitted_again(name):
    """Both have pooled time_arrivals.csv exactly, in batches of 100."""
    stream = Stream.load(GROWING / f"{name}.stream")
    result = stream.estimates()
    exact = fit(Path(__file__).parents[1] / "cases" / "time_arrivals.csv", stream.model)
    assert (np.abs(result.estimate - exact.estimate) < 0.25 * exact.se).all()
    assert (result.n_events, result.n_batches) == (400, 4)
    assert result.n_modelled == exact.n_modelled < 399
    assert len(result.history) == (4 if name == "with-history" else 0)
    assert not warns(result.to_dict(), "Only from batch")


def test_the_service_keeps_the_timing_and_fits_growing_streams_again(tmp_path):
    with closing(Database(shutil.copy(RELEASE / "remstream.db", tmp_path))) as database:
        database.migrate()
    with serving(tmp_path) as server:
        client, path = server.client, "/v1/streams"
        again = client.put(f"{path}/memories", json=STREAMS["memories"][1])
        assert again.status_code == 200
        assert again.json()["model"]["timing"] == "remstats"
        assert warns(again.json(), "keeps timing='remstats'")
        stored = client.get(f"{path}/memories").json()["model"]
        assert client.put(f"{path}/memories", json=stored).status_code == 200
        assert warns(client.post(f"{path}/memories/flush?wait=true").json(), "To move on")

        body = {"source": "memories", "timing": "exact"}
        client.put(f"{path}/moved", json=body).raise_for_status()
        moved = client.post(f"{path}/moved/flush?wait=true").json()
        assert moved["n_events"] == sum(map(len, batches("memories")))
        assert not warns(moved, "timing")

        assert not warns(client.post(f"{path}/typed/flush?wait=true").json(), "Only from batch")
        (entry,) = client.get(f"{path}/typed/corrections").json()["corrections"]
        assert entry["kind"] == "upgrade"
