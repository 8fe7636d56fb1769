"""The scores of given events, against the slow twin and as users ask for them."""

import json
import random

import numpy as np
import polars as pl
import pytest

from remstream import InputError, Model, Stream, diagnose, fit, predict
from remstream.assessment import candidates as scoring
from tests.library.sequences import ACTORS, FORMULA, simulated
from tests.library.test_assessment import WAYS, go, next_rates, scored_world

MODEL = Model(FORMULA, actors=ACTORS)


def rank(rate, rates):
    level = np.isclose(rates, rate, rtol=1e-9, atol=0)
    return (np.greater(rates, rate) & ~level).sum() + (level.sum() + 1) / 2


@pytest.mark.parametrize("seed", range(20, 70))
def test_candidates_are_scored_as_the_twin_scores_them(seed, monkeypatch):
    world, model, events, fitted, *_ = scored_world(seed)
    if world.side == "end" or world.unit > 1:
        pytest.skip("candidates are starts, and this test writes times as numbers")
    rng, beta, asked, expected = random.Random(seed), fitted.sides[world.side].estimate, [], []
    for time, sender, *_ in rng.choices(world.events, k=6):
        time += rng.choice([0, 0, 0.25, 30])
        receiver, kind = rng.choice(world.receivers), rng.choice(world.types or [None])
        asked.append({"time": time, "sender": sender, "receiver": receiver, "type": kind})
        rates = next_rates(world, beta, time, sender, before=time)
        unit = (sender, receiver) if world.directed else tuple(sorted([sender, receiver]))
        unit = (sender, None) if world.side == "sender" else unit + (kind,) * world.by_type
        rate, everyone = rates.get(unit), [*rates.values()]
        own = [r for each, r in rates.items() if sender in each[: 1 if world.directed else 2]]
        scores = {"rate": rate or 0} if world.temporal else {}
        for prefix, rivals in [("", everyone), ("receiver_", own)][: 2 - (world.side == "sender")]:
            scores[f"{prefix}probability"] = rate / sum(rivals) if rate else 0
            scores[f"{prefix}rank"] = rate and rank(rate, rivals)
        expected.append(
            {k: v for k, v in asked[-1].items() if k != "type" or world.by_type} | scores
        )
    for way in WAYS:
        go(way, monkeypatch)
        monkeypatch.setattr(scoring, "EVENTS_AT_ONCE", 100 if way == "whole" else 3)
        found = predict(events, model, estimates=fitted, candidates=asked)
        assert found.events == [pytest.approx(row) for row in expected], way
        json.dumps(found.to_dict(), allow_nan=False)


def test_an_actor_oriented_event_gets_the_scores_of_both_sides():
    model = Model(sender_formula="~ indegreeSender(scaling='std')", receiver_formula=FORMULA)
    events = simulated()[:300]
    result = fit(events, model)
    sides = diagnose(events, model, estimates=result).to_frame().partition_by("side")
    found = predict(events, model, estimates=result, candidates=events[1:]).to_frame()
    np.testing.assert_allclose(
        -found["probability"].log(), sides[0]["log_loss"] + sides[1]["log_loss"]
    )
    assert found["rank"].equals(sides[0]["rank"])
    assert found["receiver_rank"].equals(sides[1]["rank"])
    listed = predict(events, model, estimates=result).to_frame()
    scored = predict(events, model, estimates=result, candidates=listed[:, :2]).to_frame()
    np.testing.assert_allclose(scored["rate", "probability"], listed["rate", "probability"])


@pytest.mark.parametrize("pooling", ["exact", "sequential"])
def test_a_stream_scores_as_its_estimates_do(pooling):
    events, stream = simulated(), Stream(MODEL, pooling=pooling)
    for batch in events.iter_slices(400):
        stream.update(batch)
    asked = pl.concat([events[-3:].with_columns(pl.col("time") + 5), events[-1:], events[::100]])
    if pooling == "sequential":
        with pytest.raises(InputError, match="keeps no events"):
            stream.predict(candidates=asked)
        asked = asked[:4]
    expected = predict(events, MODEL, estimates=stream.estimates(), candidates=asked)
    assert stream.predict(candidates=asked).events == [pytest.approx(e) for e in expected.events]
    assert expected.to_frame()[:, :3].equals(asked)


def test_what_is_not_at_risk_has_no_rank_and_is_named():
    asked = [{"time": 5, "sender": "a1", "receiver": each} for each in ("a2", "nobody", "a1")]
    found = predict(simulated()[:200], MODEL, candidates=asked)
    assert [event["rank"] is None for event in found.events] == [False, True, True]
    assert "2 of the candidates are not at risk" in repr(found)
    assert "'nobody'" in found.warnings[-1]


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ("soon", {}, "candidates: "),
        ("2024-01-01", {}, "times are numbers"),
        (5, {"sender": "a1"}, "Leave out sender"),
        (5, {"at": 1e6}, "Leave out sender and at"),
    ],
)
def test_candidates_that_cannot_be_scored_are_refused(time, options, message):
    asked = [{"time": time, "sender": "a1", "receiver": "a2"}]
    with pytest.raises(InputError, match=message):
        predict(simulated()[:100], MODEL, candidates=asked, **options)
