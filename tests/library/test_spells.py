"""Summing by spells, and climbing samples of their rows, must not move a result."""

import numpy as np
import pytest

from remstream import EstimationError, Model, Prior, fit, simulate
from remstream.engine.likelihood.derivatives import NEARLY_EXACT
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.mle import likelihood_of
from remstream.kernels.codes import GRADIENT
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
def test_stand_ins_reach_the_maximum_of_exact_passes(events, more, options, monkeypatch):
    model, passes = Model(FORMULA + more, actors=ACTORS), []
    monkeypatch.setattr(Likelihood, "keeps_rows", False)
    monkeypatch.setattr(Likelihood, "shortcuts", lambda self: [])
    plain = fit(events, model, **options)
    monkeypatch.setattr(Likelihood, "keeps_rows", True)
    monkeypatch.setattr(Likelihood, "evaluate", lambda *given: passes.append(given))

    found = fit(events, model, **options)

    assert not passes  # no whole pass was needed
    assert_agrees(found, as_reference(plain))
    assert found.loglik == pytest.approx(plain.loglik, abs=0.002)


def test_the_correction_removes_most_of_what_mean_scales_miss(events):
    whole, beta = likelihood(events), TRUTH / [1, 2, 2, 0.25]
    exact = whole.evaluate(beta)

    def error(sums):
        gap = sums.score - exact.score
        return np.sqrt(gap @ np.linalg.solve(exact.information, gap))

    uncorrected = error(whole.stand_in(beta, GRADIENT).sums)
    assert error(whole.stand_in(beta).sums) < min(uncorrected / 3, 0.001)
    assert error(whole.evaluate(beta, NEARLY_EXACT)) < 0.02


def test_the_kept_rows_do_not_depend_on_the_threads(events, monkeypatch):
    found = []
    for n_threads in "13":
        monkeypatch.setenv("REMSTREAM_THREADS", n_threads)
        found.append(likelihood(events[:2000]).stand_in(TRUTH).rows)
    np.testing.assert_array_equal(found[0].values, found[1].values)
    np.testing.assert_array_equal(found[0].exposure, found[1].exposure)
    assert 1000 < np.count_nonzero(found[0].exposure) < 20_000


def test_separation_is_not_shown_as_a_maximum(events, monkeypatch):
    monkeypatch.setattr(Likelihood, "keeps_rows", True)
    people = [{"name": name, "silent": -1.0 * (name == "mute")} for name in [*ACTORS, "mute"]]
    with pytest.raises(EstimationError, match="No finite estimate for send_silent"):
        fit(events[:500], Model(FORMULA + " + send('silent')", actors=people))
