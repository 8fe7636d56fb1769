"""Summing by spells, and climbing samples of their rows, must not move a result."""

import numpy as np
import pytest

from remstream import EstimationError, Model, Prior, fit, simulate
from remstream.engine.likelihood.derivatives import NEARLY_EXACT
from remstream.engine.likelihood.scaling import find_scales
from remstream.engine.likelihood.spells.rows import RowPass
from remstream.engine.likelihood.spells.spread import column_sums
from remstream.engine.likelihood.total import Batch, Likelihood, make_batch_likelihood
from remstream.estimation.mle import likelihood_of, maximum
from remstream.estimation.stand_ins import StandInSearch
from remstream.history import History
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

    uncorrected = error(whole.evaluate(beta, NEARLY_EXACT))
    assert uncorrected < 0.02
    assert error(whole.stand_in(RowPass(beta)).sums) < min(uncorrected / 3, 0.001)


@pytest.mark.parametrize("directed", [True, False])
def test_lines_longer_than_a_block_equal_a_sweep_of_every_dyad(directed, monkeypatch):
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

    found = part.evaluate_keeping_rows(RowPass(beta))[0]

    plain = next(each for each in part.exact.strategies if each.name == "every dyad")
    expected = part.evaluate_by(plain, beta)
    se = np.sqrt(expected.information.diagonal())
    np.testing.assert_allclose((found.score - expected.score) / se, 0, atol=1e-3)
    np.testing.assert_allclose(
        found.information / se / se[:, None], expected.information / se / se[:, None], atol=1e-3
    )
    by_lines = column_sums(part.batch, part.integral.visits, part.batch.compiled.spells)
    np.testing.assert_allclose(by_lines[0, 0], part.batch.sizes)
    np.testing.assert_allclose(find_scales(part.batch), part.scales, rtol=1e-12)


def test_a_few_lines_estimate_a_pass_and_give_a_rough_start(events):
    whole, beta = likelihood(events), TRUTH / [1, 2, 2, 0.25]
    few = whole.stand_in(RowPass(beta, GRADIENT, share=0.1)).sums
    cold = whole.baseline_only(whole.summary.n_modelled, whole.summary.exposure)
    start = StandInSearch(whole, None, lambda beta: None, cold, False).rough_start()

    expected_events = whole.summary.observed[0] - few.score[0]
    assert expected_events != pytest.approx(whole.evaluate(beta).information[0, 0], rel=1e-4)
    assert expected_events == pytest.approx(whole.evaluate(beta).information[0, 0], rel=0.1)
    lost = [maximum(whole).value - whole.evaluate(each).loglik for each in (start, cold)]
    assert lost[0] < lost[1] / 10


def test_a_start_whose_rates_explode_costs_no_whole_pass(events, monkeypatch):
    whole = likelihood(events)
    expected = maximum(whole)
    monkeypatch.setattr(Likelihood, "evaluate", None)

    found = maximum(whole, start=expected.beta + np.array([0, 6, 0, 0]))

    assert found.beta + found.step == pytest.approx(expected.beta + expected.step, abs=1e-5)


def test_the_kept_rows_do_not_depend_on_the_threads(events, monkeypatch):
    found = []
    for n_threads in "13":
        monkeypatch.setenv("REMSTREAM_THREADS", n_threads)
        found.append(likelihood(events[:2000]).stand_in(RowPass(TRUTH)).rows)
    np.testing.assert_array_equal(found[0].values, found[1].values)
    np.testing.assert_array_equal(found[0].exposure, found[1].exposure)
    assert 1000 < np.count_nonzero(found[0].exposure) < 20_000


def test_separation_is_not_shown_as_a_maximum(events, monkeypatch):
    monkeypatch.setattr(Likelihood, "keeps_rows", True)
    people = [{"name": name, "silent": -1.0 * (name == "mute")} for name in [*ACTORS, "mute"]]
    with pytest.raises(EstimationError, match="No finite estimate for send_silent"):
        fit(events[:500], Model(FORMULA + " + send('silent')", actors=people))
