"""Sampled likelihoods: unbiased sums, their derivatives, and what results say of them."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from remstream import Model, Stream, fit, simulate
from remstream.engine.likelihood.sampled import estimate
from remstream.engine.likelihood.sampled.strata import favours_the_busiest
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.history import History, pack
from remstream.kernels.sampling.draws import N_PARTS, Sets
from tests.formats.examples import POOLED, batches
from tests.library.worlds import random_world
from tests.shared_data import shared

TESTS = Path(__file__).parents[1]
ACTORS = [f"a{i}" for i in range(40)]
FORMULA = "~ inertia(scaling='log1p') + psABBA() + psABAY()"
REPEATS = 3_000


def part_of(model, rows, side="tie"):
    events = History().follow(model.read(rows))
    return make_batch_likelihood(Batch(model, model.designs[side], History(), events))


def random_part(seed, **options):
    world, model, rows = random_world(
        seed, n_events=40, extended=seed % 2 == 1, levels=seed >= 200, **options
    )
    part = part_of(model, rows, "start" if model.has_durations else world.side)
    rows = part.summary.rows
    beta = np.random.default_rng(seed).normal(size=len(rows)) / len(rows)
    return part, beta / np.maximum(np.abs(rows).max(axis=1, initial=0), 1)


@cache
def simulated():
    return simulate(Model(FORMULA, actors=ACTORS), [-7, 1, 4, 1.5], 1200, seed=1)


@pytest.mark.parametrize("seed", [*range(40), *range(200, 250)])
def test_every_member_of_the_risk_set_has_weight_one_on_average(seed):
    part, _ = random_part(seed, sample=10_000)
    whole, last = part.sample, np.array([len(part.sample.sets.steps) - 1])
    ((_, listed),) = whole.controls(last)
    steps = np.repeat(whole.sets.steps[last], len(listed.weights))
    types = np.full(len(steps), part.batch.risk.types[0])
    at_risk = part.replay().statistics(steps, listed.senders, listed.receivers, types).at_risk
    members = pack(listed.senders, listed.receivers)[at_risk]
    assert len(set(members)) * len(part.batch.risk.types) == part.batch.sizes[steps[0]]

    sets = Sets(*(np.repeat(column[last], REPEATS, axis=0) for column in whole.sets))._replace(
        n_half=np.full(REPEATS, 5),
        n_busiest=np.full(REPEATS, 2 * favours_the_busiest(part.batch)),
        seeds=np.random.default_rng(seed).integers(2**63, size=REPEATS, dtype=np.uint64),
    )
    small = replace(whole, sets=sets, most_rows=np.full(REPEATS, 100))
    weights = np.zeros((len(members), REPEATS))
    for which, drawn in small.controls(np.arange(REPEATS)):
        repeat = np.repeat(np.arange(REPEATS)[which], np.diff(drawn.bounds[::N_PARTS]))
        for row, member in zip(weights, members, strict=True):
            hits = pack(drawn.senders, drawn.receivers) == member
            np.add.at(row, repeat[hits], drawn.weights[hits])
    for each in (weights, weights.mean(axis=0, keepdims=True)):
        error = each.std(axis=1) / np.sqrt(REPEATS)
        assert (np.abs(each.mean(axis=1) - 1) <= 5 * error + 1e-12).all()


@pytest.mark.parametrize("seed", [*range(100, 120), *range(200, 220)])
def test_a_sample_as_large_as_the_risk_set_is_exact(seed):
    (exact, beta), (sampled, _) = random_part(seed), random_part(seed, sample=10_000)
    for got, expected in zip(sampled.evaluate(beta), exact.evaluate(beta)[:3], strict=False):
        np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-7)
    for got, expected in zip(sampled.time_points(beta), exact.time_points(beta), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-7)
    assert not any(each.any() for each in sampled.sampling_error(beta))


@pytest.mark.parametrize("ordinal", [False, True])
def test_score_and_information_are_the_derivatives_of_the_sampled_likelihood(ordinal):
    part = part_of(Model(FORMULA, actors=ACTORS, ordinal=ordinal, sample=4), simulated()[:300])
    beta = np.array([-7, 0.8, 3, 1])[int(ordinal) :]
    at = part.evaluate(beta)
    for i, step in enumerate(1e-5 * np.eye(len(beta))):
        up, down = part.evaluate(beta + step), part.evaluate(beta - step)
        assert (up.loglik - down.loglik) / 2e-5 == pytest.approx(at.score[i], abs=1e-4)
        np.testing.assert_allclose((down.score - up.score) / 2e-5, at.information[i], atol=1e-4)
    np.testing.assert_allclose(part.time_points(beta).score.sum(axis=0), at.score, atol=1e-8)


@pytest.mark.parametrize("ordinal", [False, True])
def test_draws_do_not_depend_on_cuts_or_on_keeping_the_rows(ordinal, monkeypatch):
    formula = "~ inertia() + otp() + rrankReceive() + recencyContinue() + psABXA()"
    model = Model(formula, actors=ACTORS, ordinal=ordinal, sample=20)
    events, beta = model.read(simulated()), np.full(len(model.names["tie"]), 0.05)
    whole = part_of(model, events).evaluate(beta)
    monkeypatch.setattr(estimate, "KEPT_BYTES", 0)
    history, score = History(), 0
    for batch in events.chunks(170):
        part = make_batch_likelihood(Batch(model, model.designs["tie"], history, batch))
        history, score = history.after(batch, model), score + part.evaluate(beta).score
    np.testing.assert_allclose(score, whole.score, rtol=1e-9)


@pytest.mark.parametrize("ordinal", [False, True])
def test_the_stated_sampling_error_is_the_spread_over_seeds(ordinal):
    exact = fit(simulated(), Model(FORMULA, ordinal=ordinal))
    fits = [
        fit(simulated(), Model(FORMULA, ordinal=ordinal, sample=20, seed=seed))
        for seed in range(30)
    ]
    gaps = np.array([each.estimate for each in fits]) - exact.estimate
    stated = np.mean([each.sampling_se for each in fits], axis=0)
    np.testing.assert_allclose(gaps.std(axis=0), stated, rtol=0.4)
    assert (np.abs(gaps.mean(axis=0)) < 0.3 * exact.se).all()
    np.testing.assert_allclose(fits[0].se ** 2, exact.se**2 + stated**2, rtol=0.1)
    assert not fits[0].warnings


def test_an_exact_stream_has_the_sampled_fit_and_its_errors():
    model = Model(FORMULA, actors=ACTORS, sample=8)
    whole = fit(simulated(), model, se="robust")
    pooled = fit(simulated(), model, batch_size=200, pooling="exact", tolerance=0.01)
    assert (np.abs(pooled.estimate - whole.estimate) < 0.02 * whole.se).all()
    np.testing.assert_allclose(pooled.sampling_se, whole.sampling_se, rtol=0.3)
    np.testing.assert_allclose(pooled.se, whole.standard_errors["model"]["se"], rtol=0.05)
    np.testing.assert_allclose(pooled.history[-1].pooled[1], pooled.se)


@pytest.mark.parametrize("ordinal", [False, True])
def test_a_fit_warns_when_its_controls_miss_where_the_events_are(ordinal):
    # One dyad in 199 is within a team, and those have two thirds of the events.
    actors = [{"name": f"a{i}", "team": str(i // 2)} for i in range(200)]
    events = simulate(Model("~ same('team')", actors=actors), [-9, 6], 100, seed=1)
    exact, few, many = (
        fit(events, Model("~ same('team')", actors=actors, ordinal=ordinal, sample=sample))
        for sample in (None, 5, 10_000)
    )
    assert any("A few controls carry" in warning for warning in few.warnings)
    assert (np.abs(few.estimate - exact.estimate) < 3 * few.se).all()
    assert not any("A few controls carry" in warning for warning in many.warnings)


def test_ordinal_sampling_of_mail_with_large_ties_errs_no_more_than_it_states():
    events = shared("dnc/events.csv")
    counts = ["inertia", "reciprocity", "outdegreeSender", "indegreeReceiver"]
    formula = "~ " + " + ".join(f"{name}(scaling='log1p')" for name in counts) + " + psABBA()"
    exact = fit(events, Model(formula, ordinal=True))
    sampled = fit(events, Model(formula, ordinal=True, sample=50, seed=1))
    assert abs(sampled.estimate[0] - exact.estimate[0]) < 0.4 * exact.se[0]
    assert (np.abs(sampled.estimate - exact.estimate) < 2.5 * np.array(sampled.sampling_se)).all()


def test_the_bias_that_few_controls_leave_is_counted_in_the_stated_error():
    exact = fit(simulated(), Model(FORMULA, ordinal=True))
    fits = [fit(simulated(), Model(FORMULA, ordinal=True, sample=4, seed=k)) for k in range(8)]
    errors = [(each.estimate - exact.estimate) / each.sampling_se for each in fits]
    assert (np.sqrt(np.mean(np.square(errors), axis=0)) < 1.5).all()


def test_a_long_pause_counts_in_full():
    events = TESTS / "inputs" / "long-pause" / "events.csv"
    result = fit(events, Model("~ 1", sample=50, seed=1))
    assert result.estimate[0] == pytest.approx(-17.104, abs=0.005)
    assert "Sampled fit" in repr(result)


def test_a_stream_saved_with_the_logistic_form_carries_on_with_the_present_one_and_warns():
    saved = TESTS / "formats" / "stream1-schema0001-values1" / "sampled.stream"
    old = Stream.from_bytes(Stream.load(saved).to_bytes())
    new, gains = Stream(old.model), []
    for batch in batches("sampled")[:POOLED]:
        new.update(batch)
    for stream in (old, new):
        before = stream.quadratics()["tie"].quadratic
        for batch in batches("sampled")[POOLED:]:
            stream.update(batch)
        gains.append((stream.quadratics()["tie"].quadratic - before).moments()[0])
    np.testing.assert_allclose(*gains, atol=0.01)
    assert any("earlier form of sampling" in warning for warning in old.estimates().warnings)
    assert not any("earlier form" in warning for warning in new.estimates().warnings)


def test_wikitalk_lands_within_a_standard_error_of_the_exact_fit():
    exact = json.loads(shared("wikitalk/expected.json").read_text())
    sampled = fit(shared("wikitalk/events.csv"), Model(exact["formula"], sample=50))
    assert (np.abs(sampled.estimate - exact["estimate"]) < exact["se"]).all()
