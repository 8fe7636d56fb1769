"""Fitted curves as documents, as lines of a table, and as charts."""

import json
from functools import cache

import numpy as np
import pytest
from scipy import stats

from remstream import Model, fit, simulate, table
from remstream.charts import tables
from remstream.charts.sides import Side
from remstream.documents import restated, with_test
from remstream.estimation.quadratic import Quadratic
from remstream.estimation.smoothing import Smoothness

STEPS = "since(inertia(), breaks=c('10min', '1h', '6h', '1d'))"
PERIODS = "time(breaks=c('2024-01-10', '2024-01-20', '2024-02-01', '2030-01-01'))"
OPTIONS = {"actors": list("abcdef"), "time_unit": "hours", "origin": "2024-01-01"}


@cache
def events():
    return simulate(Model(f"~ {STEPS}", **OPTIONS), [-4, 2, 1.5, 0.5, 0.2, 0], 1000, seed=1)


@cache
def smooth_fit():
    return fit(events(), Model(f"~ smooth({STEPS}) + psABBA()*smooth({PERIODS})", **OPTIONS))


def test_a_smooth_curve_prints_as_one_line_with_its_size_and_test():
    result = smooth_fit()
    since, _, varying = json.loads(json.dumps(result.to_dict(), allow_nan=False))["curves"]
    lines = {line.split()[0]: line.split()[1:] for line in repr(result).splitlines()[3:8]}
    assert list(lines) == [
        *("baseline", "smooth(since_inertia)", "psABBA", "smooth(time)", "psABBA:smooth(time)")
    ]
    assert lines["smooth(since_inertia)"][3:5] == [f"{result.smooths[0]['edf']:.1f}", "<0.001"]
    assert since["p"] < 1e-9 < 0.01 < varying["p"]
    assert len(result.to_frame()) == len(result.names) == 15
    assert f"curve*** (edf {since['edf']:.1f})" in table(result)
    assert "since_inertia_0_10min" not in table(result) + result._repr_html_()


def test_steps_without_a_penalty_keep_their_rows_and_get_walds_test():
    result = fit(events(), Model("~ time(breaks='2024-01-20')", **OPTIONS))
    assert result.names[1] in repr(result)
    for document in (
        result.to_dict(),
        fit(events(), Model("~ time(breaks='2024-01-20')", **OPTIONS), se="blocks").to_dict(),
    ):
        assert document["curves"][0]["p"] == pytest.approx(document["coefficients"][1]["p"])


def test_time_since_is_drawn_on_a_log_axis_and_a_varying_effect_over_the_calendar():
    result = smooth_fit()
    figure = result.plot()
    since, _, varying = (each for each in figure.data if each.name == "Effect on the log rate")
    assert figure.layout.xaxis.type == "log"
    assert figure.layout.xaxis.ticktext == ("10min", "1h", "6h", "1d")
    np.testing.assert_allclose(since.x[1:-1:2], [1 / 6, 1, 6, 24])
    np.testing.assert_allclose(since.y[::2], result.estimate[1:6])
    assert figure.layout.xaxis3.type == "date"
    assert (varying.x[1][:10], varying.x[-1][:4]) == ("2024-01-10", "2024")
    changes = np.append(0, result.estimate[11:14])
    np.testing.assert_allclose(varying.y[::2], result.coef["psABBA"] + changes)
    contrast = np.eye(15)[6] + np.eye(15)[11]
    assert result.curves[2]["se"][1] == pytest.approx(np.sqrt(contrast @ result.vcov @ contrast))
    assert "2.7 times as likely" in figure.layout.annotations[-1].text
    assert result.plot("forest").layout.yaxis.ticktext == ("psABBA",)


def test_with_other_errors_a_smooth_curve_is_still_one_line_without_a_test():
    document = fit(events(), Model(f"~ smooth({STEPS})", **OPTIONS), se="robust").to_dict()
    text = tables.as_text([Side("tie", restated(document, 0.9, "model"))])
    edf = f"{document['curves'][0]['edf']:.1f}"
    assert text.splitlines()[4].split() == ["smooth(since_inertia)", *"–––", edf, "–"]


@pytest.mark.parametrize("term", ["since(inertia())", "time(breaks=c(1, 2, 3, 4, 5, 6))"])
def test_a_smooth_curves_test_rejects_noise_as_often_as_it_says(term):
    """The log-likelihood is taken as quadratic, so that hundreds of fits are quick."""
    design, rng, p_values = Model(f"~ smooth({term})").designs["tie"], np.random.default_rng(1), []
    smoothness, (curve,), count = Smoothness(design), design.smooths, len(design.names)
    levels = np.column_stack([np.ones(count), np.eye(count)[:, 1:]])
    for _ in range(400):
        expected = 30 * np.exp(rng.normal(size=count))
        known = Quadratic.zero(count)
        known.information[:] = levels.T @ (expected[:, None] * levels)
        known.shift[:] = levels.T @ rng.normal(0, np.sqrt(expected))
        penalty = smoothness.penalty(smoothness.chosen(known, np.ones(1)))
        covariance = np.linalg.inv(known.information + penalty.information)
        beta, edf = (covariance @ known.shift)[1:], (covariance @ known.information)[1:, 1:].trace()
        fitted = {"coefficients": beta, "n_unpenalised": curve.basis.n_unpenalised}
        fitted["chi2"] = beta @ np.linalg.solve(covariance[1:, 1:], beta)
        p_values.append(with_test(fitted, edf, None)["p"])
    assert stats.binomtest(int((np.array(p_values) < 0.05).sum()), 400, 0.05).pvalue > 0.01
