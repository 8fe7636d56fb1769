"""Against R's mixmeta and an independent sampler, from the events."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from remstream import Model, fit_multilevel, pool_networks
from tests.shared_data import shared

ANTS = ("ants/events.csv", "ants/expected.json")
REMX = ("remx/networks.csv", "remx/networks_expected.json")


def fitted(data, **options):
    expected = json.loads(shared(data[1]).read_text())
    return fit_multilevel(shared(data[0]), Model(expected["formula"]), **options), expected


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("data", [ANTS, REMX], ids=["ants", "remx"])
def test_ml_and_reml_equal_mixmeta(data, method):
    result, expected = fitted(data, method=method)
    reference = expected[method]
    assert [network.name for network in result.networks] == list(expected["networks"])
    assert_allclose((result.estimate - reference["mean"]) / reference["se"], 0, atol=1e-3)
    assert_allclose(result.se, reference["se"], rtol=1e-3)
    sd = np.sqrt(np.diag(reference["sigma"]))
    assert_allclose((result.sigma - reference["sigma"]) / np.outer(sd, sd), 0, atol=1e-3)
    for network, shrunken in zip(result.networks, reference["shrunken"], strict=True):
        own = expected["networks"][network.name]["estimate"]
        accuracy = 0.01 if data is ANTS else 0.001  # as promised on real data, and otherwise
        assert_allclose((network.own[0] - own) / network.own[1], 0, atol=accuracy)
        assert_allclose((network.shrunken[0] - shrunken) / network.shrunken[1], 0, atol=accuracy)
    if data is REMX:
        assert "singular (rank 1 of 3)" in result.warnings[0]


def test_the_mixed_bayesian_model_of_the_ants_agrees_within_monte_carlo_error():
    expected = json.loads(shared(ANTS[1]).read_text())
    reference = expected["bayes"]
    result = pool_networks(
        {name: (fit["estimate"], fit["covariance"]) for name, fit in expected["networks"].items()},
        names=Model(expected["formula"]).names["tie"],
        method="bayes",
        seed=1,
        chains=32,
        draws=500,
        **{option: reference[option] for option in ("random", "eta", "d")},
    )
    rounding, effective = 5e-5, result.posterior.to_dict()["ess"]
    assert effective > 4000
    error = np.array(reference["sd"]) / np.sqrt(effective)
    assert (np.abs(result.estimate - reference["mean"]) < 3 * error + rounding).all()
    assert_allclose(result.se, reference["sd"], rtol=0.04, atol=rounding)
    assert_allclose(result.sd, reference["median_between_sd"], rtol=0.02)
