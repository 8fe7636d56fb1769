"""Small sequences and models that several test files share."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from remstream import Model, simulate

CASES = Path(__file__).parents[1] / "cases"
ACTORS = [f"a{i}" for i in range(8)]
FORMULA = "~ inertia(scaling='std') + reciprocity(scaling='std') + psABBA()"
TRUTH = np.array([-3.0, 0.2, 0.1, 1.0])


def expected(name):
    return json.loads((CASES / name).read_text())


def rows(*events):
    return [
        dict(zip(("time", "sender", "receiver", "weight"), event, strict=False)) for event in events
    ]


@cache
def simulated(n_events=1200, seed=0):
    return simulate(Model(FORMULA, actors=ACTORS), TRUTH, n_events, seed=seed)


def assert_agrees(result, reference, within=0.001):
    """Estimates within so many standard errors, and standard errors within that share."""
    distance = (result.estimate - reference["estimate"]) / reference["se"]
    np.testing.assert_allclose(distance, 0, atol=within)
    np.testing.assert_allclose(result.se, reference["se"], rtol=within)
    if "loglik" in reference:
        assert abs(result.loglik - reference["loglik"]) < 0.001


def as_reference(result):
    return {"estimate": result.estimate, "se": result.se}
