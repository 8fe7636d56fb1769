import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import chisquare

from remstream.multilevel.draws import effective_size, rhat
from remstream.multilevel.gibbs import Chains
from remstream.multilevel.meta_analysis import pool_networks
from remstream.multilevel.network_likelihoods import stack
from tests.multilevel import synthetic, twins

NAMES = synthetic.names(3)
NETWORKS = synthetic.networks(1, 6, [[0.8, 0], [0, 0], [0.3, 0.2]])
CALIBRATED = 0.001  # for the least of 15 p-values


def bayes(networks=NETWORKS, **options):
    return pool_networks(networks, **{"names": NAMES, "method": "bayes", "seed": 1} | options)


@pytest.fixture(scope="module")
def mixed():
    return bayes(random=["a", "c"], eta=3, d=1.0, chains=16, draws=500)


def test_the_mixed_posterior_equals_the_weighted_prior(mixed):
    twin = twins.posterior(NETWORKS, [0, 2], eta=3, d=1.0)
    assert twin["effective"] > 4000
    shrunken = np.array([network.shrunken for network in mixed.networks])
    assert_allclose((mixed.estimate - twin["mean"]) / twin["se"], 0, atol=0.05)
    assert_allclose(mixed.se, twin["se"], rtol=0.04)
    assert_allclose(np.log(mixed.posterior.sd).mean(axis=(0, 1)), twin["log_sd"], atol=0.03)
    assert mixed.correlation[0, 1] == pytest.approx(twin["correlation"], abs=0.03)
    assert_allclose((shrunken[:, 0] - twin["shrunken"]) / shrunken[:, 1], 0, atol=0.06)
    assert mixed.warnings == []


def test_exported_draws_reproduce_the_document(mixed):
    draws, document = mixed.draws(networks=True), mixed.to_dict(level=0.8)
    labels = ["chain", "draw", "mean[a]", "mean[b]", "mean[c]", "sd[a]", "sd[c]", "cor[a,c]"]
    assert mixed.draws().columns == labels
    assert draws.shape == (16 * 500, 8 + 6 * 3)
    assert draws.row(500)[:2] == (2, 1)
    assert draws["network[n2,b]"].equals(draws["mean[b]"])
    for label, row, centre in [
        ("mean[c]", document["coefficients"][2], "estimate"),
        ("network[n2,a]", document["networks"][2]["shrunken"]["coefficients"][0], "estimate"),
        ("sd[c]", document["between"][1], "sd"),
    ]:
        assert_allclose(np.quantile(draws[label], [0.1, 0.9]), [row["lower"], row["upper"]])
        expected = draws[label].median() if centre == "sd" else draws[label].mean()
        assert row[centre] == pytest.approx(expected)


def test_the_prediction_interval_holds_its_share_of_new_networks(mixed):
    draws, row = mixed.draws(), mixed.prediction(0.9)[2]
    new = np.random.default_rng(0).normal(draws["mean[c]"], draws["sd[c]"])
    assert ((row["lower"] < new) & (new < row["upper"])).mean() == pytest.approx(0.9, abs=0.015)


def calibration(chains_class):
    """Where true values rank among posterior draws: p-values of the ranks being uniform.

    Each chain gets its own data, drawn from the prior. A flat prior on μ is calibrated at any μ.
    """
    rng, runs, random, d = np.random.default_rng(0), 1500, np.array([0, 1, 3]), 0.5
    errors = synthetic.covariances(rng, 5, 4)
    pairs = {k: (np.zeros(4), error) for k, error in enumerate(errors)}
    pairs[0][0][1] = np.nan
    evidence = stack(pairs, synthetic.names(4))
    sigma = twins.prior_sigmas(rng, runs, 3, 2, d)
    delta = rng.normal(size=(runs, 5, 3)) @ np.linalg.cholesky(sigma).mT
    estimates = np.einsum("kij,ckj->cki", np.linalg.cholesky(errors), rng.normal(size=(runs, 5, 4)))
    estimates[..., random] += delta
    chains = chains_class(evidence, random, runs, 2.0, d, rng)
    chains.shift = np.einsum("kij,ckj->cki", evidence.information, estimates)

    def quantities(mean, sigma, delta):
        sd = np.sqrt(np.einsum("cii->ci", sigma))
        correlations = (sigma / sd[:, None] / sd[..., None])[:, [0, 0, 1], [1, 2, 2]]
        residuals = estimates - mean[:, None] - delta @ np.eye(4)[random]
        misfit = np.einsum("cki,kij,ckj->c", residuals, evidence.information, residuals)
        return np.c_[mean, sd, correlations, np.linalg.det(sigma), delta[:, 0], misfit]

    truth, ranks = quantities(np.zeros((runs, 4)), sigma, delta), 0
    for sweep in range(1, 86):
        chains.sweep()
        if sweep > 40 and sweep % 5 == 0:
            ranks += quantities(chains.mean, np.linalg.inv(chains.precision), chains.delta) < truth
    return np.array([chisquare(np.bincount(each, minlength=10)).pvalue for each in ranks.T])


def test_simulation_based_calibration_gives_uniform_ranks():
    assert calibration(Chains).min() > CALIBRATED


def test_calibration_notices_a_sampler_with_another_prior():
    class Mistaken(Chains):
        def draw_scales(self):
            super().draw_scales()
            self.scales *= 1.2

    assert calibration(Mistaken).min() < CALIBRATED


def sweeps_per_effective_draw(chains_class):
    evidence = stack(synthetic.networks(2, 40, [[1.0], [0.0], [0.0]]), NAMES)
    chains, variances = chains_class(evidence, np.arange(3), 8, 2, 10, np.random.default_rng(0)), []
    for _ in range(400):
        chains.sweep()
        variances.append(np.einsum("cii->ci", np.linalg.inv(chains.precision)))
    return max(each.size / effective_size(each) for each in np.array(variances[100:]).T)


def test_variances_of_zero_mix_far_better_than_under_the_plain_sampler():
    class Plain(Chains):
        shear = stretch = lambda *arguments: None

    assert sweeps_per_effective_draw(Chains) < 10
    assert sweeps_per_effective_draw(Plain) > 30


def test_a_run_that_is_too_short_is_prolonged_and_then_warned_of():
    totals = []
    result = bayes(draws=20, chains=2, progress=lambda label, done, total: totals.append(total))
    assert totals[-1] > 20
    assert result.draws().height == 40
    assert not result.to_dict()["sampler"]["converged"]
    assert "has not converged" in result.warnings[0]


def test_the_reported_seed_repeats_the_run():
    first = bayes(seed=None, draws=20, random="a")
    seed = first.to_dict()["sampler"]["seed"]
    assert bayes(seed=seed, draws=20, random="a").to_dict() == first.to_dict()
    assert (bayes(seed=seed + 1, draws=20, random="a").estimate != first.estimate).all()


def test_without_random_coefficients_the_posterior_is_the_common_effect():
    result, twin = bayes(random=[]), twins.classical(NETWORKS, [], False)
    assert_allclose((result.estimate - twin["mean"]) / twin["se"], 0, atol=0.05)
    assert_allclose(result.se, twin["se"], rtol=0.04)
    assert result.to_dict()["between"] == []


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_effective_size_equals_that_of_an_autoregression(memory):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 200_000)))
    assert effective_size(draws) == pytest.approx(draws.size * (1 - memory) / (1 + memory), rel=0.1)
    assert rhat(draws) < 1.005


@pytest.mark.parametrize(
    "spoil",
    [
        lambda draws: draws + np.array([[0], [0], [0], [1]]),
        lambda draws: draws * np.array([[1], [1], [1], [3]]),
        lambda draws: draws + np.linspace(0, 2, 500),
    ],
    ids=["apart", "wider", "trending"],
)
def test_rhat_notices_chains_that_disagree(spoil):
    assert rhat(spoil(np.random.default_rng(0).normal(size=(4, 500)))) > 1.05
