"""Summing by spells must not move a result."""

import numpy as np
import pytest

from remstream import EstimationError, Model, Prior, fit, simulate
from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.visits import plan_visits
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.estimation.mle import likelihood_of, maximum
from remstream.history import History
from tests.library.sequences import FORMULA, TRUTH, as_reference, assert_agrees

ACTORS = [f"a{i}" for i in range(30)]


@pytest.fixture(scope="module")
def events():
    return simulate(Model(FORMULA, actors=ACTORS), TRUTH / [1, 2, 2, 0.25], 2500, seed=3)


def likelihood(events, formula=FORMULA):
    model = Model(formula, actors=ACTORS)
    return likelihood_of(model, model.designs["tie"], model.read(events))


@pytest.mark.parametrize("options", [{}, {"batch_size": 900}, {"prior": Prior(0, 0.1)}])
@pytest.mark.parametrize("more", ["", " + otp(scaling='std'):psABBY() + offset(psABAY())"])
def test_mean_scales_reach_the_maximum_of_exact_passes(events, more, options, monkeypatch):
    model = Model(FORMULA + more, actors=ACTORS)
    found = fit(events, model, **options)
    monkeypatch.setattr("remstream.engine.likelihood.full_riskset.EXACT_UP_TO_SECONDS", np.inf)

    plain = fit(events, model, **options)

    assert (found.way, "spells" in plain.way) == ("spells", False)
    assert_agrees(found, as_reference(plain), within=0.01)


@pytest.mark.parametrize("directed", [True, False])
def test_lines_longer_than_a_tile_equal_a_sweep_of_every_dyad(directed, monkeypatch):
    rng, actors = np.random.default_rng(1), [f"a{i}" for i in range(420)]
    pairs = rng.choice(actors[::23], (150, 2))
    rows = [
        {"time": i // 2, "sender": a, "receiver": b} for i, (a, b) in enumerate(pairs) if a != b
    ]
    terms = "otp() + reciprocity() + indegreeSender()" if directed else "sp() + degreeMax()"
    formula = f"~ inertia(scaling='std') + psABAY() + {terms}"
    model = Model(formula, actors=actors, directed=directed, banned=[("a0", "a400")])
    part = make_batch_likelihood(Batch(model, model.designs["tie"], History(), model.read(rows)))
    beta = np.append([-9, 0.01], np.full(len(model.names["tie"]) - 2, 0.3))

    visits = plan_visits(part.batch)

    found = part.evaluate_by_spells(Integral.of(part.batch, part.scales, visits), beta)

    plain = next(each for each in part.strategies if each.name == "every dyad")
    expected = part.evaluate_by(plain, beta)
    se = np.sqrt(expected.information.diagonal())
    np.testing.assert_allclose((found.score - expected.score) / se, 0, atol=1e-3)
    np.testing.assert_allclose(
        found.information / se / se[:, None], expected.information / se / se[:, None], atol=1e-3
    )


def test_a_start_whose_rates_explode_is_given_up(events):
    whole = likelihood(events)
    expected = maximum(whole)

    found = maximum(whole, start=expected.beta + np.array([0, 6, 0, 0]))

    assert found.beta + found.step == pytest.approx(expected.beta + expected.step, abs=1e-5)


def test_separation_is_not_shown_as_a_maximum(events):
    people = [{"name": name, "silent": -1.0 * (name == "mute")} for name in [*ACTORS, "mute"]]
    with pytest.raises(EstimationError, match="No finite estimate for send_silent"):
        fit(events[:500], Model(FORMULA + " + send('silent')", actors=people))
