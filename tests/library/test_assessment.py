"""Ranks, residuals, predictions and surprises against the slow twin, found in every way."""

import math
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from remstream import Model, diagnose, predict, simulate
from remstream.assessment import rates, scoring
from remstream.engine.likelihood.total import Batch, Likelihood, held
from remstream.engine.replay.reader import Reader
from remstream.history import History
from remstream.results import Estimates, result_of
from remstream.streaming import predictive_score
from tests.library import twin
from tests.library.worlds import as_remstream, random_world

SCORES = "rank", "n_at_risk", "log_loss", "wait_residual"
SEEDS = range(70)  # from 40 on with step functions, loops, durations or remstats' timing
WAYS = {
    "whole": {},
    "in pieces": {(rates, "ROWS_AT_ONCE"): 16, (rates.Rates, "_classes"): lambda *_: []},
    "in grids": {(rates, "ROWS_AT_ONCE"): 2, (scoring, "EVENTS_AT_ONCE"): 5},
}


def go(way, monkeypatch):
    """Makes small networks take the ways of large ones."""
    monkeypatch.undo()
    for (owner, name), value in WAYS[way].items():
        monkeypatch.setattr(owner, name, value)


def made_up(model, seed):
    """Estimates with random coefficients, so that no fit is needed."""
    rng, sides = np.random.default_rng(seed), {}
    for side, names in model.names.items():
        sides[side] = Estimates(names, rng.normal(0, 0.3, len(names)), np.eye(len(names)), 0)
    return result_of(sides)


def log_rates(columns, beta):
    return columns[:, : len(beta)] @ beta + columns[:, len(beta) :].sum(axis=1)


@cache
def scored_world(seed):
    """The model, events and estimates, and each event's SCORES and Schoenfeld residuals."""
    world, model, events = random_world(seed, n_events=14, extended=seed % 2, levels=seed >= 40)
    world.end, fitted = None, made_up(model, seed)
    if world.ends:  # observation stops with the last start or end
        world.end = max(t for t in [world.events[-1][0], *world.ends] if t < math.inf)
    beta, scores, waits, tops = fitted.sides[world.side].estimate, [], [0.0], []
    # The twin gives a time point's events first, and then the pieces of the wait for them.
    is_modelled = False
    for columns, counts, wait in twin.strata(world):
        eta = log_rates(columns, beta)
        if not wait:
            waits += [0.0] if is_modelled else []
            is_modelled = counts.any()
        waits[-1] += wait * np.exp(eta).sum()
        p = np.exp(eta) / np.exp(eta).sum()
        for i in np.repeat(np.arange(len(eta)), counts):
            rank = (eta > eta[i] + 1e-10).sum() + ((abs(eta - eta[i]) <= 1e-10).sum() + 1) / 2
            residuals = (columns[i] - p @ columns)[int(world.temporal) : len(beta)]
            scores.append([rank, len(eta), -math.log(p[i]), len(waits) - 1, *residuals])
            on_top = eta > eta.max() - 1e-10
            tops.append([p.max(), on_top[i] / on_top.sum()])
    for row in scores:
        row[3] = waits[row[3]]
    return world, model, events, fitted, np.array(scores), np.array(tops)


def in_order(scores):
    """The twin lists tied events in the order of the risk set."""
    return scores[np.lexsort(np.round(scores, 6).T)]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_event_is_scored_as_the_twin_scores_it(seed, monkeypatch):
    world, model, events, fitted, expected, tops = scored_world(seed)
    for way in WAYS:
        go(way, monkeypatch)
        document = diagnose(events, model, estimates=fitted).to_dict()
        found = [
            [*(e.get(key, 0) for key in SCORES), *e["schoenfeld"].values()]
            for e in document.get(world.side, document)["events"]
        ]
        (row,) = document.get(world.side, document)["calibration"]
        assert [row["stated"], row["observed"]] == pytest.approx(tops.mean(axis=0)), way
        np.testing.assert_allclose(
            in_order(np.array(found)), in_order(expected), rtol=1e-8, atol=1e-8, err_msg=way
        )


@pytest.mark.parametrize("seed", range(30))
def test_a_batchs_surprises_are_its_least_likely_events(seed):
    world, model, events, fitted, expected, _ = scored_world(seed)
    design, beta = model.designs[world.side], fitted.sides[world.side].estimate
    batch = Batch(model, design, History(), model.read(events))
    likelihood = Likelihood(design, False, held([batch]))
    quality, surprises = predictive_score.score(likelihood, beta, 0 * beta)
    assert [each["log_loss"] for each in surprises] == pytest.approx(
        np.sort(expected[:, 2])[:-4:-1]
    )
    null = likelihood.summary.null_loglik(0.0 if world.temporal else None)
    loglik = twin.likelihood(list(twin.strata(world)), world.temporal, beta)[0]
    assert quality["gain"] == pytest.approx((loglik - null) / len(expected))
    happened = {
        (event["time"], frozenset([event["sender"], event["receiver"]])) for event in events
    }
    assert {(e["time"], frozenset([e["sender"], e["receiver"]])) for e in surprises} <= happened


def next_rates(world, beta, at, sender=None, before=None):
    """The twin's rate of each member at a time, after all events or those before some time."""
    moment = twin.Moment(world, math.nextafter(at, math.inf) if before is None else before, at)
    moment.last_rise, moment.now = copy(moment).last_rise, at  # windows end at `at`
    units = moment.dyads()
    if world.by_type and world.side != "end":
        units = [(*dyad, each) for dyad in units for each in world.modelled]
    if world.side == "receiver":
        units = [unit for unit in units if unit[0] == sender]
    if world.side == "sender":
        able = {s for s in world.senders if s in moment.present}
        if world.allowed is not None:
            listed = world.allowed - world.banned
            able &= {s for s, r in listed if world.opens.get((s, r), -math.inf) <= at}
        units = [(s, s) for s in sorted(able)]
    found = dict(zip(units, np.exp(log_rates(moment.design(units), beta)), strict=True))
    return {(unit[0], None) if world.side == "sender" else unit: r for unit, r in found.items()}


def of_side(prediction, side):
    if side != "end":
        return prediction
    return replace(prediction, events=prediction.ends, total_rate=prediction.total_end_rate)


def assert_predicts(prediction, expected, top, directed=True, has_rates=True):
    total = sum(expected.values())
    best = sorted(expected.values(), reverse=True)[:top]
    assert [event["probability"] * total for event in prediction.events] == pytest.approx(best)
    assert prediction.total_rate == (pytest.approx(total) if has_rates else None)
    listed = set()
    for event in prediction.events:
        ends = event["sender"], event["receiver"]
        unit = (
            *(ends if directed else sorted(ends)),
            *([event["type"]] if "type" in event else []),
        )
        assert event["probability"] * total == pytest.approx(expected[unit])
        assert event.get("rate") == (pytest.approx(expected[unit]) if has_rates else None)
        listed.add(unit)
    assert len(listed) == len(prediction.events)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_likeliest_events_are_the_twins(seed, monkeypatch):
    world, model, events, fitted, *_ = scored_world(seed)
    last, sender = world.time_points[-1], world.events[-1][1]
    at = last if world.unit > 1 or seed % 3 else last + 0.75
    everyone = next_rates(world, fitted.sides[world.side].estimate, at, sender)
    own = {unit: r for unit, r in everyone.items() if sender in unit[: 1 if world.directed else 2]}
    asked = {"estimates": fitted, "at": None if at == last else at, "top": 1 + seed % 12}
    for way in WAYS:
        go(way, monkeypatch)
        checks = asked["top"], world.directed, world.temporal
        if world.side != "receiver":
            assert_predicts(of_side(predict(events, model, **asked), world.side), everyone, *checks)
        if own:
            prediction = of_side(predict(events, model, sender=sender, **asked), world.side)
            assert_predicts(prediction, own, *checks)
            assert {event["sender"] for event in prediction.events} == {sender}


def sparse_world(coefficients, directed=True, seed=0, n_actors=30):
    """Many actors and few events, so that most dyads are untracked."""
    rng = np.random.default_rng(seed)
    actors = [f"a{i:02}" for i in range(n_actors)]
    events = [(float(t), *rng.choice(actors, 2, False).tolist(), 1.0) for t in range(12)]
    world = twin.World(events, actors, actors, coefficients, directed=directed)
    for actor in actors:
        world.attributes["size", actor] = [(-math.inf, rng.normal())]
        world.attributes["team", actor] = [(-math.inf, str(rng.integers(3)))]
    return world


def terms(*names):
    attributes = {"send": "size", "receive": "size", "same": "team"}
    return [[{"name": n} | ({"variable": attributes[n]} if n in attributes else {})] for n in names]


ADDITIVE = terms("inertia", "send", "receive", "same", "psABBY", "recencySendSender")
ALIKE = terms("inertia", "degreeMin", "same", "psABAY", "sp")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("coefficients", "directed"), [(ADDITIVE, True), (ALIKE, False)])
def test_untracked_dyads_are_predicted_too(coefficients, directed, seed, monkeypatch):
    world = sparse_world(coefficients, directed, seed)
    model, events = as_remstream(world, False, False, {})
    fitted = made_up(model, seed)
    go("in grids", monkeypatch)
    prediction = predict(events, model, estimates=fitted, top=40)
    assert_predicts(prediction, next_rates(world, fitted.estimate, 11.0), 40, directed)


@pytest.mark.parametrize(
    "formula",
    [
        "~ inertia() + send('size') + receive('size') + psABBY() + otp(scaling='std')",
        "~ inertia() + degreeMin() + psABXY()",
    ],
)
def test_a_large_network_is_predicted_from_few_of_its_dyads(formula, monkeypatch):
    rng, counted, read = np.random.default_rng(0), [], Reader.raw
    model = Model(formula, actors=[{"name": f"a{i}", "size": rng.normal()} for i in range(3000)])
    pairs = rng.choice(3000, (500, 2), replace=False)
    events = [{"time": t, "sender": f"a{s}", "receiver": f"a{r}"} for t, (s, r) in enumerate(pairs)]

    def counting(self, steps, *dyads):
        counted.append(len(steps))
        return read(self, steps, *dyads)

    monkeypatch.setattr(Reader, "raw", counting)
    assert len(predict(events, model, estimates=made_up(model, 0)).events) == 10
    assert sum(counted) < 3000**2 / 100


@pytest.mark.parametrize("way", ["whole", "in grids"])
def test_an_actor_oriented_dyad_has_its_senders_rate_times_its_choice(way, monkeypatch):
    acting = replace(sparse_world(terms("send", "outdegreeSender"), n_actors=12), side="sender")
    choice = [*terms("receive", "psABBA"), [{"name": "inertia", "scaling": "std"}]]
    choosing = replace(acting, coefficients=choice, side="receiver")
    (first, events), (second, _) = (as_remstream(w, False, False, {}) for w in (acting, choosing))
    model = Model.from_dict(
        first.to_dict() | {"receiver_formula": second.to_dict()["receiver_formula"]}
    )
    fitted, expected = made_up(model, 1), {}
    for (sender, _), rate in next_rates(acting, fitted.sender.estimate, 11.0).items():
        choices = next_rates(choosing, fitted.receiver.estimate, 11.0, sender)
        expected |= {dyad: rate * r / sum(choices.values()) for dyad, r in choices.items()}
    go(way, monkeypatch)
    assert_predicts(predict(events, model, estimates=fitted, top=15), expected, 15)
    own = {dyad: rate for dyad, rate in expected.items() if dyad[0] == "a03"}
    assert_predicts(predict(events, model, estimates=fitted, sender="a03", top=5), own, 5)


@pytest.mark.parametrize("way", ["whole", "in grids"])
@pytest.mark.parametrize("who", ["sender", "receiver", "actor"])
def test_a_random_effect_counts_as_an_offset_would(who, way, monkeypatch):
    directed = who != "actor"
    world = sparse_world(terms("inertia"), directed)
    sizes = {actor: round(world.attributes["size", actor][0][1]) for actor in world.actors}
    options = {"actors": [{"name": a, "x": x} for a, x in sizes.items()], "directed": directed}
    offset = {"sender": "send('x')", "receiver": "receive('x')", "actor": "I(2 * average('x'))"}[
        who
    ]
    fixed = Model(f"~ inertia() + offset({offset})", **options)
    random = Model(f"~ inertia() + (1 | {who})", **options)
    events, plain = as_remstream(world, False, False, {})[1], made_up(fixed, 0)
    effects = {who: {"sd": 1.0, "effects": {a: x for a, x in sizes.items() if x}}}
    with_effects = replace(plain, random_effects=effects)
    expected = diagnose(events, fixed, estimates=plain).to_frame()
    listed = predict(events, fixed, estimates=plain, top=30).to_frame()
    go(way, monkeypatch)
    found = diagnose(events, random, estimates=with_effects).to_frame()
    np.testing.assert_allclose(found[:, 3:].to_numpy(), expected[:, 3:].to_numpy(), atol=1e-9)
    predicted = predict(events, random, estimates=with_effects, top=30).to_frame()
    np.testing.assert_allclose(predicted[:, 2:].to_numpy(), listed[:, 2:].to_numpy())


@pytest.mark.parametrize("tracks_triads", [True, False])
def test_a_sampled_model_is_assessed_over_the_whole_risk_set(tracks_triads, monkeypatch):
    world = sparse_world(terms("inertia", "otp", "osp", "receive"), n_actors=9)
    exact, events = as_remstream(world, False, False, {})
    sampled, fitted = as_remstream(world, False, False, {"sample": 3})[0], made_up(exact, 0)
    expected = diagnose(events, exact, estimates=fitted).summary
    go("in grids", monkeypatch)
    if not tracks_triads:
        monkeypatch.setattr("remstream.engine.replay.dyad_index.MAX_PATH_DYADS", 1)
    found = diagnose(events, sampled, estimates=fitted)
    estimated = () if tracks_triads else ("wait_mean", "wait_sd", "n_expected")
    for key in expected.keys() - estimated:
        assert found.summary[key] == pytest.approx(expected[key])
    assert found.summary["n_expected"] == pytest.approx(expected["n_expected"], rel=0.05)
    assert found.warnings == ([] if tracks_triads else [scoring.SAMPLED])
    prediction = predict(events, sampled, estimates=fitted)
    assert_predicts(prediction, next_rates(world, fitted.estimate, 11.0), 10)


def test_a_sampled_batchs_surprises_come_close_to_the_exact_ones():
    world = sparse_world(terms("inertia", "otp", "send", "receive"))
    found = []
    for options in ({}, {"sample": 10}):
        model, events = as_remstream(world, False, False, options)
        design, beta = model.designs["tie"], 3 * made_up(model, 0).estimate
        batch = Batch(model, design, History(), model.read(events))
        likelihood = Likelihood(design, bool(options), held([batch]))
        found.append(predictive_score.score(likelihood, beta, 0 * beta).surprises)
    exact, estimated = ([event["log_loss"] for event in each] for each in found)
    assert estimated == pytest.approx(exact, abs=0.25)
    assert [event.get("estimated") for each in found for event in each] == [None] * 3 + [True] * 3


def test_a_sampled_surprise_counts_every_type_of_its_dyad():
    model = Model("~ 1", actors=list("abc"), types=list("uvwxyz"), riskset_by_type=True, sample=50)
    batch = Batch(
        model, model.designs["tie"], History(), model.read(simulate(model, [0], 20, seed=1))
    )
    scores = predictive_score.score(
        Likelihood(batch.design, True, held([batch])), *np.zeros((2, 1))
    )
    assert [each["probability"] for each in scores.surprises] == pytest.approx(
        [1 / 36] * 3, rel=0.2
    )
