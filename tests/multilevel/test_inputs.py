import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from remstream.errors import EstimationError, InputError
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.multilevel.meta_analysis import pool_networks
from remstream.results import ActorEstimates, Estimates
from tests.multilevel import synthetic

NAMES = ["a", "b"]
NETWORKS = synthetic.networks(0, 6, [[1, 0], [0.5, 1]])
UNIT = np.eye(2)


def test_pairs_results_and_quadratics_in_any_order_pool_alike():
    (first, first_error), (second, second_error) = NETWORKS["n0"], NETWORKS["n1"]
    information = np.linalg.inv(second_error)[::-1, ::-1]
    mixture = NETWORKS | {
        "n0": Estimates(NAMES, first, first_error, n_events=30),
        "n1": NetworkLikelihood(
            ["b", "a"], Quadratic(information, information @ second[::-1]), 40, []
        ),
    }
    result, expected = pool_networks(mixture), pool_networks(NETWORKS, names=NAMES)
    assert_allclose(result.sigma, expected.sigma, rtol=1e-5)
    assert_allclose(result.networks[1].own, [second, np.sqrt(np.diag(second_error))])
    assert [network.n_events for network in result.networks[:3]] == [30, 40, None]


def test_a_network_that_knows_only_a_sum_is_flagged_and_keeps_that_sum():
    only_sum = NetworkLikelihood(NAMES, Quadratic(np.full((2, 2), 1e6), np.full(2, 7e6)), 10, [])
    network = pool_networks(NETWORKS | {"sum": only_sum}).networks[-1]
    assert network.inestimable == NAMES
    assert network.shrunken[0].sum() == pytest.approx(7, abs=1e-3)


def test_a_stream_without_estimates_changes_nothing_and_is_given_the_mean():
    waiting = Estimates([], np.empty(0), np.empty((0, 0)), 0, reason="no events")
    result = pool_networks(NETWORKS | {"new": waiting}, names=NAMES)
    assert_allclose(result.sigma, pool_networks(NETWORKS, names=NAMES).sigma, rtol=1e-4)
    assert_allclose(result.networks[-1].shrunken, [result.estimate, np.hypot(result.sd, result.se)])


def test_one_coefficient_may_be_given_as_plain_numbers():
    result = pool_networks({"x": (1, 0.5), "y": (3, 0.5), "z": (5, 0.5)}, names=["a"])
    assert_allclose([result.estimate[0], result.sigma[0, 0]], [3, 4 - 0.5], rtol=1e-5)
    assert "Fewer than 5 networks" in result.warnings[0]


def test_the_document_is_json_with_nulls_for_what_is_unknown():
    result = pool_networks(NETWORKS | {"gap": ([1, None], UNIT)}, names=NAMES, random="b")
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    known, unknown = document["networks"][-1]["own"]["coefficients"]
    assert (known["estimate"], known["se"]) == (1, 1)
    assert unknown == dict.fromkeys(known) | {"name": "b"}
    assert (document["random"], np.shape(document["sigma"])) == (["b"], (1, 1))
    assert "too high" in document["warnings"][-1]


def test_the_result_prints_its_means_and_warnings():
    result = pool_networks(NETWORKS | {"<i>": ([1, None], UNIT)}, names=NAMES)
    assert "7 networks" in str(result)
    assert f"{result.estimate[0]:.2f}"[:-1] in str(result)
    assert result.warnings[0] in str(result)
    assert "<i>" not in result._repr_html_()
    assert result.plot().data


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (([1, 2, 3], UNIT), r"'bad' has an estimate of shape \(3,\)"),
        (([1, 2], [0.1, 0.1]), r"covariance of shape \(2,\)"),
        (([1, np.inf], UNIT), "'bad' needs finite estimates"),
        (([1, 2], [[1, 2], [2, 1]]), "positive definite"),
        (([1, 2], [[1, 1], [1, 1]]), "positive definite"),
        (([1, 2], [[1, 0.5], [0, 1]]), "symmetric"),
        (([1, 2], [[1, np.nan], [np.nan, 1]]), "positive definite"),
        (("one", "two"), "expected a pair"),
        (ActorEstimates(), r"its \.sender"),
        (
            Estimates(["a", "c"], np.ones(2), UNIT, 9),
            "'bad' has the coefficients a, c; expected a, b",
        ),
        (NetworkLikelihood(NAMES, Quadratic(UNIT * np.nan, np.ones(2)), 9, []), "not finite"),
    ],
)
def test_a_bad_network_is_named(network, message):
    with pytest.raises(InputError, match=message):
        pool_networks(NETWORKS | {"bad": network}, names=NAMES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"networks": {"n0": NETWORKS["n0"]}}, "at least 2 networks .* found 1"),
        ({"networks": {"n0": NETWORKS["n0"], "n1": ([None, None], UNIT)}}, "found 1"),
        ({"networks": list(NETWORKS.values())}, "expected a dict"),
        ({"names": None}, "have no names"),
        ({"names": ["a", "a"]}, "different coefficient names"),
        ({"method": "REML"}, "Did you mean 'reml'"),
        ({"random": "a, c"}, "'c' cannot be random.* are a, b"),
        ({"random": 1}, "expected a list"),
        ({"seed": -1}, "seed is -1"),
        ({"chains": 0}, "chains is 0"),
        ({"draws": 3}, "draws is 3"),
        ({"eta": 0}, "eta is 0"),
        ({"d": np.nan}, "d is nan"),
        ({"method": "bayes", "chains": 64, "draws": 10**6}, "fewer draws"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        pool_networks(**{"networks": NETWORKS, "names": NAMES} | options)


def test_a_term_that_no_network_can_estimate_is_named():
    with pytest.raises(EstimationError, match="No network can estimate b") as raised:
        pool_networks({k: ([k, None], UNIT) for k in range(5)}, names=NAMES)
    assert raised.value.terms == ["b"]


def test_a_term_that_one_network_can_estimate_is_held_fixed():
    result = pool_networks({k: ([k, None if k else 7], UNIT) for k in range(5)}, names=NAMES)
    assert result.random == ["a"]
    assert_allclose([result.estimate[1], result.se[1]], [7, 1])
    assert "Only one network can estimate b" in result.warnings[1]


def test_a_classical_fit_has_no_draws():
    with pytest.raises(InputError, match="Use the method 'bayes'"):
        pool_networks(NETWORKS, names=NAMES).draws()


def test_a_pair_may_be_a_row_of_an_array():
    table = np.array([[0.2, 0.01], [0.5, 0.01], [0.8, 0.01]])
    result = pool_networks(dict(enumerate(table)), names=["inertia"])
    assert_allclose(result.estimate, [0.5])
    assert result.data is None
