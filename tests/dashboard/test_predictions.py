"""What the predictor keeps in memory. test_stream_page.py asks its route over HTTP."""

from functools import partial

import anyio
import pytest

from remstream import Model, Stream
from remstream_service.api.predictions import Predictor
from remstream_workers import states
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
