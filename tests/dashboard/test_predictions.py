"""What the predictor keeps in memory. test_stream_page.py asks its route over HTTP."""

from functools import partial

import anyio
import pytest

from remstream import Model, Stream, predict
from remstream.reading import read_events
from remstream_service.api.predictions import Predictor
from remstream_workers import states
from tests.dashboard.feeding import ACTORS, FORMULA, Feed
from tests.rigs.processes import serving
from tests.service.support import DEFINITION, add_batches, correct, create, fit_all


def ask(predictor, **options):
    return anyio.run(partial(predictor.predict, "s", **options))


def expected(batches):
    stream = Stream(Model(**DEFINITION))
    for batch in batches:
        stream.update(batch)
    return [pytest.approx(event) for event in stream.predict().events]


def test_a_stream_is_loaded_once_for_each_fitted_state(intake, monkeypatch):
    loads, load = [], states.current
    monkeypatch.setattr(states, "current", lambda *given: loads.append(given) or load(*given))
    predictor = Predictor(intake)
    create(intake)
    batches = add_batches(intake, "s", 2)
    assert ask(predictor)["events"] == []
    fit_all(intake)
    batches += add_batches(intake, "s", 1, seed=1)  # stored, but not yet fitted
    for _ in range(3):
        assert ask(predictor)["events"] == expected(batches[:2])
    fit_all(intake)
    assert ask(predictor)["events"] == expected(batches)
    assert len(loads) == 2


def test_predictions_follow_a_correction_and_a_new_stream_of_the_same_name(intake):
    predictor = Predictor(intake)
    create(intake)
    batches = add_batches(intake, "s", 3)
    fit_all(intake)
    assert ask(predictor)["events"] == expected(batches)
    correct(intake, batch=3)
    assert "correction" in ask(Predictor(intake))["reason"]
    fit_all(intake)
    assert ask(predictor)["events"] == expected(batches[:2])

    intake.delete("s")
    create(intake)
    batches = add_batches(intake, "s", 2, seed=5)
    fit_all(intake)
    assert ask(predictor)["events"] == expected(batches)


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path) as running:
        yield running


def test_given_events_are_scored_over_http_and_change_nothing(server):
    feed = Feed(server, "scored").send(200, 200)
    stream = Stream(Model(FORMULA, actors=ACTORS))
    logged = server.client.get(f"{feed.api}/events").content
    for batch in read_events(logged).chunks(200):
        stream.update(batch)
    asked = [{"time": t, "sender": "a", "receiver": "b"} for t in (feed.now + 1, feed.now / 2)]
    answer = server.client.post(f"{feed.api}/scores", json=asked).raise_for_status().json()
    expected = predict(logged, stream.model, estimates=stream.estimates(), candidates=asked)
    assert answer["events"] == [pytest.approx(event) for event in expected.events]
    assert server.client.get(f"{feed.api}/events").content == logged
    refused = server.client.post(f"{feed.api}/scores", json=[{"time": "soon", "sender": "a"}])
    assert (refused.status_code, "candidates" in refused.text) == (422, True)
