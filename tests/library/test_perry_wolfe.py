"""Perry and Wolfe's published analysis of who receives Enron's mails (JRSS B 75, 2013)."""

import json
from functools import cache

import numpy as np
import pytest

from remstream import Model, fit
from remstream.reading import read_events
from tests.shared_data import shared

OLDEST_AGE = "1000000000"  # stands for no limit


@cache
def published():
    return json.loads(shared("enron/perry_wolfe.json").read_text())


@cache
def mails():
    return read_events(shared("enron") / published()["events"])


def fitted(name, oldest=OLDEST_AGE):
    (case,) = [each for each in published()["models"] if each["name"] == name]
    model = Model(
        receiver_formula=case["receiver_formula"].replace(OLDEST_AGE, oldest),
        actors=shared("enron") / published()["actors"],
        origin=published()["args"][1],
    )
    prior = {"sd": float(case["extra_args"][1])} if "extra_args" in case else None
    return fit(mails(), model, prior=prior).receiver, case


@pytest.mark.parametrize(
    ("name", "oldest"),
    [
        ("null", OLDEST_AGE),
        ("static+send", OLDEST_AGE),
        ("static+send", "Inf"),
        ("static+send+receive", "Inf"),
    ],
)
def test_the_deviance_rounds_to_the_published_one(name, oldest):
    result, case = fitted(name, oldest)
    assert round(-2 * result.loglik) == case["deviance"]


def test_the_static_model_rounds_to_the_published_one():
    result, case = fitted("static")
    assert round(-2 * result.loglik) == case["deviance"]
    assert np.round(result.estimate, 2).tolist() == case["coefficients"]
    assert np.round(result.se, 2).tolist() == case["se"]
