import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

from remstream.errors import EstimationError
from remstream.multilevel import marginal
from remstream.multilevel.meta_analysis import pool_networks
from remstream.multilevel.network_likelihoods import stack
from tests.multilevel import synthetic, twins

FULL = [[1.0, 0, 0], [0.3, 1.5, 0], [-0.2, 0.1, 2.0]]
RANK_ONE = [[1.0], [0.1], [0.0]]
NAMES = synthetic.names(3)


def assert_equals_twin(result, networks, random):
    twin = twins.classical(networks, random, result.method == "reml")
    shrunken = np.array([network.shrunken for network in result.networks])
    assert_allclose(result.estimate, twin["mean"], atol=1e-5)
    assert_allclose(result.se, twin["se"], rtol=1e-4)
    assert_allclose(twins.embedded(result.sigma, random, 3), twin["between"], atol=1e-4)
    assert_allclose(shrunken[:, 0], twin["shrunken"], atol=1e-4)
    assert_allclose(shrunken[:, 1], twin["shrunken_se"], rtol=1e-3)
    return twin


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("random", [[0, 1, 2], [0, 2], [1], []])
def test_any_subset_of_random_coefficients_equals_the_twin(method, random):
    networks = synthetic.networks(1, 9, FULL)
    result = pool_networks(networks, names=NAMES, method=method, random=[NAMES[i] for i in random])
    twin = assert_equals_twin(result, networks, random)
    assert result.loglik == pytest.approx(twin["loglik"], abs=1e-7)
    assert result.warnings == []


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_singular_optimum_is_reached_and_named(method):
    networks = synthetic.networks(2, 10, RANK_ONE)
    result = pool_networks(networks, names=NAMES, method=method)
    twin = assert_equals_twin(result, networks, [0, 1, 2])
    rank = np.linalg.matrix_rank(twin["between"], tol=1e-7)
    assert rank < 3
    assert f"singular (rank {rank} of 3)" in result.warnings[0]


def test_identical_networks_have_no_spread_and_no_correlation():
    result = pool_networks({k: ([1.0, 2.0], np.eye(2)) for k in range(6)}, names=["a", "b"])
    assert_allclose(result.se, 6**-0.5)
    assert result.to_dict()["sigma"] == [[0, 0], [0, 0]]
    assert result.to_dict()["correlation"] == [[None, None], [None, None]]


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_networks_with_missing_estimates_contribute_the_rest(method):
    networks = synthetic.networks(3, 10, FULL)
    networks["n0"][0][1] = networks["n4"][0][[0, 2]] = networks["n7"][0][:] = np.nan
    result = pool_networks(networks, names=NAMES, method=method)
    assert_equals_twin(result, networks, [0, 1, 2])
    flagged = {each.name: each.inestimable for each in result.networks if each.inestimable}
    assert flagged == {"n0": ["b"], "n4": ["a", "c"], "n7": NAMES}
    assert_allclose(result.networks[0].own[0], networks["n0"][0])
    assert "3 of 10 networks (n0, n4, n7)" in " ".join(result.warnings)


def test_the_units_of_the_statistics_change_nothing():
    networks, units = synthetic.networks(4, 12, RANK_ONE), np.array([1e-7, 1.0, 1e6])
    rescaled = {k: (b * units, c * np.outer(units, units)) for k, (b, c) in networks.items()}
    plain, scaled = (pool_networks(each, names=NAMES) for each in (networks, rescaled))
    assert_allclose(scaled.estimate / units, plain.estimate, rtol=1e-6)
    assert_allclose(scaled.sigma / np.outer(units, units), plain.sigma, atol=1e-5)


def test_precise_networks_give_the_sample_covariance():
    networks = synthetic.networks(5, 8, FULL, error=1e-6)
    estimates = np.array([estimate for estimate, _ in networks.values()])
    assert_allclose(pool_networks(networks, names=NAMES).sigma, np.cov(estimates.T), atol=1e-4)


def test_the_higher_of_two_peaks_is_taken():
    networks = {k: ([0.0], [[1e-4]]) for k in range(3)} | {3: ([6.0], [[1]]), 4: ([-6.0], [[1]])}
    grid = [twins.at(networks, np.array([[v]]), False)["loglik"] for v in np.logspace(-8, 3, 200)]
    assert grid[0] > grid[1] and (np.diff(grid) > 0).any()
    assert pool_networks(networks, names=["a"], method="ml").loglik >= max(grid)


@pytest.mark.parametrize("seed", range(12))
def test_no_nearby_covariance_is_likelier(seed):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(1, 7), rng.integers(2, 15)
    factor = rng.normal(size=(size, rng.integers(1, size + 1))) * 10 ** rng.uniform(
        -3, 1, (size, 1)
    )
    networks = synthetic.networks(seed, count, factor)
    result = pool_networks(networks, names=synthetic.names(size))
    values, vectors = np.linalg.eigh(result.sigma)
    for reach in np.repeat([1e-3, 1e-2, 1e-1], 5):
        root = vectors * np.sqrt(values.clip(0)) + reach * rng.normal(size=(size, size))
        assert twins.at(networks, root @ root.T, True)["loglik"] < result.loglik + 1e-8


@pytest.mark.parametrize("restricted", [False, True])
def test_the_gradient_equals_differences_of_the_twin(restricted):
    networks, factor = synthetic.networks(6, 5, FULL), np.array([[0.8, 0], [0.3, 0.4]])
    point = marginal.evaluate(stack(networks, NAMES), np.array([0, 2]), factor, restricted)
    for step in 1e-6 * np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]):
        up, down = (
            twins.at(networks, twins.embedded(point.sigma + move, [0, 2], 3), restricted)["loglik"]
            for move in (step, -step)
        )
        assert (point.gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-6)


def test_a_search_cut_short_is_an_error(monkeypatch):
    monkeypatch.setattr(marginal, "FIRST_STEPS", 2)
    monkeypatch.setattr(marginal, "MOST_ROUNDS", 1)
    with pytest.raises(EstimationError, match="did not converge"):
        pool_networks(synthetic.networks(1, 9, FULL), names=NAMES)


def test_a_new_network_is_predicted_with_both_kinds_of_uncertainty():
    networks = synthetic.networks(1, 9, FULL)
    result, twin = (
        pool_networks(networks, names=NAMES, random="a"),
        twins.classical(networks, [0], 1),
    )
    varying, fixed, _ = result.prediction(0.9)
    spread = np.sqrt(twin["between"][0, 0] + twin["se"][0] ** 2)
    expected = t.interval(0.9, 8, twin["mean"][0], spread)
    assert_allclose([varying["lower"], varying["upper"]], expected, atol=1e-4)
    assert fixed["upper"] == result.coefficients(0.9)[1]["upper"]
