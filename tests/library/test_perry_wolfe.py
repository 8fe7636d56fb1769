"""Perry and Wolfe's published analysis of who receives Enron's mails (JRSS B 75, 2013)."""

import json

import numpy as np
import pytest

from benchmarks.evidence.perry_wolfe import OLDEST_AGE, fitted
from tests.shared_data import shared


def fit_and_case(name, oldest=OLDEST_AGE):
    published = json.loads(shared("enron/perry_wolfe.json").read_text())
    (case,) = [each for each in published["models"] if each["name"] == name]
    return fitted(published, case, oldest), case


@pytest.mark.parametrize(
    ("name", "oldest"),
    [("null", OLDEST_AGE), ("static+send", OLDEST_AGE), ("static+send+receive", "Inf")],
)
def test_the_deviance_rounds_to_the_published_one(name, oldest):
    result, case = fit_and_case(name, oldest)
    assert round(-2 * result.loglik) == case["deviance"]


def test_the_static_model_rounds_to_the_published_one():
    result, case = fit_and_case("static")
    assert round(-2 * result.loglik) == case["deviance"]
    assert np.round(result.estimate, 2).tolist() == case["coefficients"]
    assert np.round(result.se, 2).tolist() == case["se"]
