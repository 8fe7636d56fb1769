"""Every reference case of the extensions, through the command."""

import json

import numpy as np
import pytest

from tests.cli.examples import CASES, column

EXPECTED = json.loads((CASES / "extensions.json").read_text())
for each in EXPECTED:
    each["args"].append("--timing=remstats")
EXPECTED += json.loads((CASES / "time.json").read_text())
WITHIN = 1e-3  # in standard errors for estimates, and as a share for the rest


def assert_fit(document, expected):
    if "n_coefficients" in expected:
        assert len(document["coefficients"]) == expected["n_coefficients"]
    elif "se" in expected:
        assert column(document, "se") == pytest.approx(expected["se"], rel=WITHIN)
    if "names" in expected:
        assert list(column(document, "name")) == expected["names"]
    for key in expected.keys() & {"estimate", "lower", "upper"}:
        assert np.abs((column(document, key) - expected[key]) / expected["se"]).max() < WITHIN
    for key in expected.keys() & {"n_modelled", "edf"}:
        assert document[key] == pytest.approx(expected[key], abs=10 * WITHIN)
    assert document["loglik"] == pytest.approx(expected["loglik"], abs=WITHIN)
    assert document.get("random_effects", {}).keys() == expected.get("random_effects", {}).keys()
    for who, random in expected.get("random_effects", {}).items():
        found = document["random_effects"][who]
        assert found["sd"] == pytest.approx(random["sd"], rel=WITHIN)
        assert found["effects"] == pytest.approx(random["effects"], abs=WITHIN)


def assert_diagnostics(document, expected):
    assert len(document["events"]) == expected["n_modelled_events"]
    for found, event in zip(document["events"], expected["events"], strict=False):
        assert found["rank"] == event["rank"]
        assert ("wait_residual" in found) == ("wait_residual" in event)
        for key, value in event.items():
            assert found[key] == pytest.approx(value, abs=1e-4)
    for key, value in expected["summary"].items():
        assert document["summary"][key] == pytest.approx(value, abs=1e-6)


def assert_prediction(document, expected):
    for found, event in zip(document["events"], expected["events"], strict=True):
        assert found.keys() == event.keys()
        for key, value in event.items():
            assert found[key] == (value if isinstance(value, str) else pytest.approx(value, 1e-4))
    assert document.get("total_rate", 0) == pytest.approx(expected.get("total_rate", 0), rel=1e-4)


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["name"])
def test_the_command_agrees_with_r(run, case):
    arguments = [CASES / each if each.endswith(".csv") else each for each in case["args"]]
    document, expected = run(case["command"], *arguments, "--json").document, case["expected"]
    check = {"fit": assert_fit, "diagnose": assert_diagnostics, "predict": assert_prediction}
    for side in expected.keys() & {"sender", "receiver", "start", "end"} or [None]:
        check[case["command"]](document.get(side, document), expected.get(side, expected))
