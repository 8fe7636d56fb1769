"""The engine's own arithmetic, and the shortcuts that must not move a result."""

import numba
import numpy as np
import pytest

from remstream import Model, fit
from remstream.engine.likelihood.full_riskset import thinned
from remstream.engine.likelihood.riskset_sums import PrecisionLost
from remstream.engine.likelihood.total import Batch, Likelihood, make_batch_likelihood
from remstream.history import History
from remstream.kernels.vector_math import exponentiate, log_one_plus
from tests.library import twin
from tests.library.sequences import ACTORS, FORMULA, as_reference, assert_agrees, rows, simulated


@numba.njit
def exp(values):
    out = np.empty_like(values)
    exponentiate(values, out, np.empty_like(values))
    return out


@numba.njit
def log1p(values):
    out = values.copy()
    log_one_plus(out, len(out))
    return out


def test_exp_equals_the_c_library_and_hides_no_overflow():
    values = np.random.default_rng(0).uniform(-700, 700, 100_000)
    np.testing.assert_allclose(exp(values), np.exp(values), rtol=1e-14)
    edges = np.array([710, 1e300, np.inf, -750, -1e300, -np.inf, np.nan, 0])
    np.testing.assert_array_equal(exp(edges), [np.inf] * 3 + [0] * 3 + [np.nan, 1])


def test_log1p_equals_the_c_library():
    values = np.append(np.exp(np.random.default_rng(0).uniform(-60, 60, 100_000)), np.arange(100))
    np.testing.assert_allclose(log1p(values), np.log1p(values), rtol=1e-14)


def test_thinning_keeps_the_heavy_steps_and_the_total():
    masses = np.random.default_rng(0).pareto(1.0, 1000)
    steps, weights = thinned(masses, 0.1)
    assert len(steps) == 100
    assert masses.argmax() in steps
    assert weights.sum() == pytest.approx(masses.sum())


@pytest.mark.parametrize("ordinal", [False, True])
def test_a_thinned_start_leaves_the_result_as_it_is(ordinal, monkeypatch):
    model = Model(FORMULA, actors=ACTORS, ordinal=ordinal)
    monkeypatch.setattr("remstream.estimation.newton.LAST_STEP", 1e-5)  # both go all the way
    monkeypatch.setattr(Likelihood, "thinnings", lambda self: [])
    plain = fit(simulated(), model)
    monkeypatch.setattr(Likelihood, "thinnings", lambda self: [1 / 512, 1 / 8])
    assert_agrees(fit(simulated(), model), as_reference(plain) | {"loglik": plain.loglik}, 1e-4)


def sums_of(events, formula, terms, beta, actors, **options):
    model = Model(formula, actors=actors, **options)
    part = make_batch_likelihood(
        Batch(model, model.designs["tie"], History(), model.read(rows(*events)))
    )
    world = twin.World(events, actors, actors, [[term] for term in terms])
    return part, twin.likelihood(twin.strata(world), True, np.array(beta))


def test_a_background_that_dwarfs_the_rates_is_not_trusted():
    """As if they had no history, the busy pair would have e^80 times their true rate."""
    actors = [f"a{i}" for i in range(30)]
    events = [(float(time), "a0", "a1", 1.0) for time in range(41)]
    names, beta = ["outdegreeSender", "indegreeReceiver", "inertia"], [-3.0, 1.0, 1.0, -2.0]
    part, wanted = sums_of(events, "+".join(names), [{"name": n} for n in names], beta, actors)
    part.strategies.sort(key=lambda way: not way.factorised)
    part.integral, beta = None, np.array(beta)

    with pytest.raises(PrecisionLost):
        part.evaluate_by(part.strategies[0], beta)
    found = part.evaluate(beta)

    assert found.way in ("every dyad", "changed dyads")
    np.testing.assert_allclose(found.score, wanted[1], rtol=1e-9)
    np.testing.assert_allclose(part.time_points(beta).score.sum(axis=0), wanted[1], rtol=1e-9)


def test_running_sums_forget_a_rate_that_was_huge():
    events = [(0.0, "a0", "a1", 40.0)] + [
        (float(t), "a2", f"a{t % 2 + 3}", 0.1) for t in range(1, 9)
    ]
    actors = [f"a{i}" for i in range(30)]
    term = {"name": "inertia", "memory": ("window", 1e-12)}
    part, wanted = sums_of(
        events, "inertia", [term], [0.0, 1.0], actors, memory="window", memory_value=1e-12
    )
    assert any(way.incremental for way in part.strategies)
    for way in part.strategies:
        assert part.evaluate_by(way, np.array([0.0, 1.0])).loglik == pytest.approx(
            wanted[0], rel=1e-10
        )


def test_decay_holds_over_thousands_of_half_lives():
    times = np.cumsum(np.random.default_rng(1).choice([0.3, 0.3, 0.3, 150.0], 80))
    events = [
        (t, ACTORS[i % 3], ACTORS[3 + i % 2 if i % 4 else (i + 1) % 3], 1.0)
        for i, t in enumerate(times)
    ]
    terms = [
        {"name": name, "memory": ("decay", 1.0)} for name in ("inertia", "osp", "indegreeReceiver")
    ]
    beta = [-3.0, 0.3, 0.2, 0.1]
    part, wanted = sums_of(
        events,
        "inertia + osp + indegreeReceiver",
        terms,
        beta,
        ACTORS,
        memory="decay",
        memory_value=1,
    )
    np.testing.assert_allclose(part.evaluate(np.array(beta)).information, wanted[2], rtol=1e-9)
