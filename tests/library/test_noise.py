"""A quick part of the noise study, which covers every term of the catalogue."""

import numpy as np
import pytest

from benchmarks.evidence import noise_study as study
from remstream import Model, fit
from remstream.terms.catalogue import TERMS


@pytest.fixture(scope="module")
def found():
    return list(study.outcomes(seed=1, n_cases=6, n_effects=1))


def test_every_term_option_and_kind_of_model_is_tried(found):
    tried = {label for label, z in study.by_group(found, "on_noise").items() if len(z)}
    options = [way.split(",")[0] for key in ("scaling", "memory") for way in study.CHOICES[key]]
    assert tried >= {*TERMS, *study.STEPS, *study.KINDS, *options, "since"}


@pytest.mark.parametrize("field", ["on_noise", "on_effect"])
def test_errors_are_standard_normal_in_every_group(found, field):
    groups = study.by_group(found, field)
    for label, z in groups.items():
        assert np.abs(z).max(initial=0) < 4.5, label
        assert abs(z.sum()) <= 4 * np.sqrt(len(z)), label
    n_tests, rejected = len(groups["all"]), (np.abs(groups["all"]) > 1.96).mean()
    assert abs(rejected - 0.05) < 3 * np.sqrt(0.05 * 0.95 / n_tests)


@pytest.mark.parametrize(
    "term", ["recencySendSender()", "outdegreeSender(memory='window', memory_value=8)"]
)
def test_the_study_would_notice_a_rate_that_looks_ahead(term):
    case = study.Case("", (), term, "temporal")
    events = study.noise(study.KINDS[case.kind], np.random.default_rng(1))
    ahead, right = (fit(events, case.model(timing=each)) for each in ("remstats", "exact"))
    assert abs(ahead.estimate[1] / ahead.se[1]) > 2.5 > abs(right.estimate[1] / right.se[1])


@pytest.mark.parametrize(
    ("n_actors", "term", "riskset", "warns"),
    [
        (30, "inertia(scaling='log1p')", "active", True),
        (6, "inertia(scaling='log1p')", "active", False),
        (500, "outdegreeSender(scaling='log1p')", None, True),
        (30, "outdegreeSender(scaling='log1p')", None, False),
        (500, "outdegreeSender(scaling='log1p')", "growing", False),
        (30, "weekend()", "active", False),
    ],
)
def test_a_risk_set_that_looks_ahead_warns_where_it_matters(n_actors, term, riskset, warns):
    events = study.noise(study.Kind(n_actors=n_actors), np.random.default_rng(1))
    result = fit(events, Model(f"~ {term}", riskset=riskset))
    assert any("even in pure noise" in warning for warning in result.warnings) == warns
    assert warns or abs(result.estimate[1] / result.se[1]) < 3
