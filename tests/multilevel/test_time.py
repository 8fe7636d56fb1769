"""Smooth curves and durations in multilevel models."""

import numpy as np
import pytest

from remstream import Model, fit, fit_multilevel, pool_networks, simulate

ACTORS = list("abcdefgh")
BREAKS = "breaks=c(1, 2, 4, 8, 16, 32)"
CURVE = np.array([2.0, 1.9, 1.5, 0.8, 0.3, 0.1, 0.0])


@pytest.fixture(scope="module")
def teams():
    truth, rng = Model(f"~ since(reciprocity(), {BREAKS})", actors=ACTORS), np.random.default_rng(1)
    return {str(k): simulate(truth, [rng.normal(-5, 0.3), *CURVE], 250, seed=k) for k in range(8)}


@pytest.mark.parametrize("options", [{}, {"method": "bayes", "draws": 100, "seed": 1}])
def test_the_mean_curve_is_recovered(teams, options):
    model = Model(f"~ smooth(since(reciprocity(), {BREAKS}))", actors=ACTORS)
    result = fit_multilevel(teams, model, **options)
    assert (np.abs(result.estimate[1:] - CURVE) < 3 * result.se[1:]).all()
    assert result.se[1:].max() < 0.25


def test_the_mean_is_smoothed_once_and_a_step_that_no_network_reaches_is_filled_in(teams):
    steps = Model(f"~ since(reciprocity(), {BREAKS})", actors=ACTORS)
    smooth = Model(f"~ smooth(since(reciprocity(), {BREAKS[:-1]}, 1e6)))", actors=ACTORS)
    rough, smoothed = (fit_multilevel(teams, each, random="baseline") for each in (steps, smooth))

    def bends(result):
        return np.square(np.diff(result.estimate[1:8], 2)).sum()

    assert 0.1 * bends(rough) < bends(smoothed) < bends(rough)
    assert smoothed.se[-1] > smoothed.se[-2]


def test_breaks_that_are_left_out_are_the_same_for_all_networks(teams):
    result = fit_multilevel(teams, Model("~ smooth(since(reciprocity()))"), random="baseline")
    assert result.names == fit(teams["0"], Model("~ smooth(since(reciprocity()))")).names
    assert result.estimate[1] - result.estimate[-1] > 1


def test_pooling_fits_that_are_smooth_already_warns(teams):
    model = Model(f"~ smooth(since(reciprocity(), {BREAKS}))", actors=ACTORS)
    fits = {name: fit(teams[name], model) for name in "012"}
    assert any("too smooth" in each for each in pool_networks(fits, random=[]).warnings)


def test_each_network_of_a_duration_model_enters_with_its_own_fit():
    model = Model("~ inertia(scaling='log1p')", end_formula="~ age(breaks=2)", actors=ACTORS)
    truth = {"start": [-5, 0.4], "end": [-1, -0.7]}
    teams = {str(k): simulate(model, truth, 200, seed=k) for k in range(5)}
    result = fit_multilevel(teams, model)
    for side, alone in fit(teams["2"], model).sides.items():
        pooled = result.sides[side]
        np.testing.assert_allclose(pooled.networks[2].own[0], alone.estimate, atol=1e-4)
        assert (np.abs(pooled.estimate - truth[side]) < 3 * pooled.se).all()
    assert list(result.to_dict()) == ["start", "end"]
    assert "age_2_Inf" in str(result)
