"""Fits against values from remstats, remstimate and independent implementations."""

import json

import numpy as np
import pytest

from remstream import Model, Prior, fit
from tests.library.sequences import CASES, assert_agrees, expected
from tests.shared_data import shared


@pytest.mark.parametrize("case", expected("cases.json"), ids=lambda case: case["name"])
def test_exact_fit_equals_the_reference(case):
    model = Model(
        case["formula"], actors=CASES / "actors.csv", timing="remstats", **case["options"]
    )
    assert_agrees(fit(CASES / case["events"], model), case)


@pytest.mark.parametrize("sides", [["sender", "receiver"], ["sender"], ["receiver"]])
def test_actor_oriented_fit_equals_the_reference(sides):
    case = expected("actor_oriented.json")
    formulas = {f"{side}_formula": case[side]["formula"] for side in sides}
    result = fit(
        CASES / case["events"], Model(**formulas, actors=CASES / "actors.csv", timing="remstats")
    )
    assert list(result.to_dict()) == sides
    for side in sides:
        assert_agrees(result.sides[side], case[side])


def test_remx_stream_equals_the_reference():
    case = json.loads(shared("remx/stream_expected.json").read_text())
    events, model, size = shared("remx/stream.csv"), Model(case["formula"]), case["batch_size"]
    assert_agrees(fit(events, model), case["exact"])
    prior = Prior(**case["bayes"]["prior"])
    assert_agrees(fit(events, model, batch_size=size, pooling="bayes", prior=prior), case["bayes"])
    pooled = fit(events, model, batch_size=size)
    assert_agrees(pooled, case["fixed"])
    for batch, reference in zip(pooled.history, case["history"], strict=True):
        for found, wanted in ((batch.own, reference["batch"]), (batch.pooled, reference["pooled"])):
            np.testing.assert_allclose((found[0] - wanted["estimate"]) / wanted["se"], 0, atol=1e-3)
            np.testing.assert_allclose(found[1], wanted["se"], rtol=1e-3)


def test_enron_batches_equal_the_reference():
    """The first three; benchmarks.engine checks all 33, and the exact fits."""
    case = json.loads(shared("enron/expected.json").read_text())["std"]
    model = Model(case["formula"], actors=shared("enron/actors.csv"))
    batches = case["fixed_1000"]["batches"][:3]
    events = model.read(shared("enron/events.csv"))[: batches[-1]["last_event"]]
    for batch, wanted in zip(fit(events, model, batch_size=1000).history, batches, strict=True):
        np.testing.assert_allclose((batch.own[0] - wanted["estimate"]) / wanted["se"], 0, atol=0.01)
        np.testing.assert_allclose(batch.own[1], wanted["se"], rtol=1e-3)


def test_wikitalk_equals_the_reference():
    case = json.loads(shared("wikitalk/expected.json").read_text())
    result = fit(shared("wikitalk/events.csv"), Model(case["formula"]))
    assert result.way == "spells of actors and dyads"
    assert_agrees(result, case)
