"""Figures that results report beside their estimates, each against its definition."""

import math

import numpy as np
import pytest
from scipy import stats

from remstream import Model, diagnose, fit
from tests.library.sequences import ACTORS, CASES, FORMULA, simulated

MODEL = Model(FORMULA, actors=ACTORS)


def test_bic_counts_only_the_modelled_events():
    events = simulated()[:100]
    result = fit(events, Model(FORMULA, burn_in=events["time"][39]))
    assert result.bic == pytest.approx(4 * math.log(60) - 2 * result.loglik)


@pytest.mark.parametrize(
    ("errors", "distribution"), [({}, stats.norm), ({"se": "blocks", "blocks": 6}, stats.t(5))]
)
def test_tests_and_intervals_follow_their_distribution(errors, distribution):
    result = fit(simulated()[:200], MODEL, **errors)
    table = result.to_frame(level=0.8)
    np.testing.assert_allclose(table["p"], 2 * distribution.sf(np.abs(result.estimate / result.se)))
    np.testing.assert_allclose(table["upper"], result.estimate + distribution.ppf(0.9) * result.se)


def test_under_robust_errors_a_prior_that_outweighs_the_events_keeps_its_sd():
    result = fit(simulated()[:200], MODEL, prior={"sd": {"psABBA": 0.001}}, se="robust")
    assert result.se[-1] == pytest.approx(0.001, rel=1e-3)


def test_drift_is_tested_with_the_right_degrees_of_freedom():
    drift = fit(simulated()[:600], MODEL, batch_size=200).drift
    tests = [(drift, 8), *((each, 2) for each in drift["coefficients"])]
    assert any(test["i2"] > 0 for test, _ in tests)
    for test, df in tests:
        assert test["df"] == df
        assert test["p"] == pytest.approx(stats.chi2.sf(test["q"], df))
        assert test["i2"] == pytest.approx(max(0, 1 - df / test["q"]))


def test_a_discounted_model_of_the_baseline_alone_gains_nothing_over_its_yardstick():
    steady = [{"time": time, "sender": "ann", "receiver": "bo"} for time in range(1, 201)]
    result = fit(steady, Model("~ 1", origin=0), batch_size=50, discount=0.5, quality=True)
    gains = [batch.quality["gain"] for batch in result.history[1:]]
    assert gains == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_splines_band_is_the_wald_interval_of_its_curve():
    result = fit(CASES / "ext_typed.csv", Model("~ spline(inertia(), knots=c(0, 9))"))
    (curve,) = result.curves  # with two knots, a straight line
    rise, z = np.array(curve["estimate"]), abs(result.estimate[1] / result.se[1])
    reach = stats.norm.ppf(0.975) * np.abs(rise) / z
    np.testing.assert_allclose([curve["lower"], curve["upper"]], [rise - reach, rise + reach])


def test_recall_is_the_share_of_events_in_the_top_twentieth():
    document = diagnose(simulated()[:200], MODEL).to_dict()
    ranks = np.array([event["rank"] for event in document["events"]])
    assert document["summary"]["recall"] == pytest.approx(((ranks - 1) / 55 <= 0.05).mean())
