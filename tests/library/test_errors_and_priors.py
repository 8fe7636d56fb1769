"""Exact fits with robust standard errors, errors over blocks, and priors."""

import numpy as np
import pytest

from remstream import EstimationError, InputError, Model, Prior, fit
from remstream.documents import restated
from remstream.estimation.mle import fit_chunks, quadratic
from remstream.estimation.sandwich import ErrorChoice
from tests.library.sequences import CASES, as_reference, assert_agrees, expected, rows, simulated
from tests.library.test_exact_pooling import MODEL, drifting

FORMULA = "~ inertia(scaling='std') + reciprocity(scaling='std') + otp(scaling='std') + psABBA()"
TWO_SIDED = {
    "sender_formula": "~ outdegreeSender(scaling='std') + send('size')",
    "receiver_formula": FORMULA,
}
OPTIONS = {  # of the model, and of the fit
    "se_robust": ({"formula": FORMULA}, {"se": "robust"}),
    "se_robust_ordinal_ties": ({"formula": FORMULA, "ordinal": True}, {"se": "robust"}),
    "se_robust_actor_ties": (TWO_SIDED, {"se": "robust"}),
    "se_blocks_ties": ({"formula": FORMULA}, {"se": "blocks"}),
    "se_blocks_ordinal": ({"formula": FORMULA, "ordinal": True}, {"se": "blocks", "blocks": 7}),
    "prior_for_all": ({"formula": FORMULA}, {"prior": Prior(sd=0.25)}),
    "prior_by_name": (
        {"formula": FORMULA},
        {"prior": {"mean": {"inertia": 0.5}, "sd": {"inertia": 0.05, "psABBA": 0.2}}},
    ),
}


@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_fit_equals_the_reference(name, in_chunks):
    case = next(case for case in expected("extensions.json") if case["name"] == name)
    model = Model(**OPTIONS[name][0], actors=CASES / "ext_actors.csv")
    events, options = model.read(CASES / case["args"][0]), OPTIONS[name][1]

    if in_chunks:
        result = fit_chunks(lambda: events.chunks(77), model, **options)
    else:
        result = fit(events, model, **options)

    for side, found in result.sides.items():
        wanted = case["expected"].get(side, case["expected"])
        assert_agrees(found, wanted)
        assert (found.n_events, found.data["end"]) == (len(events), events.moment(-1).plain())
        if "lower" in wanted:
            table = found.coefficients(0.9 if "--level" in case["args"] else 0.95)
            np.testing.assert_allclose([row["lower"] for row in table], wanted["lower"], atol=1e-4)


def test_a_document_can_be_restated_with_another_type_of_error():
    document = fit(simulated(), MODEL, se="robust").to_dict()
    for se in ("model", "blocks"):
        wanted = fit(simulated(), MODEL, se=se).coefficients(0.8)
        for found, row in zip(restated(document, 0.8, se)["coefficients"], wanted, strict=True):
            assert found == pytest.approx(row)


def test_a_result_says_when_its_errors_differ_greatly_from_the_models():
    assert not fit(simulated(), MODEL, se="blocks").warnings
    assert "times the model's" in fit(drifting(), MODEL, se="blocks").warnings[0]


@pytest.mark.parametrize("blocks", [3, 30])
def test_a_networks_quadratic_has_the_errors_asked_for(blocks):
    known = quadratic(drifting(), MODEL, errors=ErrorChoice("blocks", blocks))["tie"]
    estimate, covariance = known.quadratic.moments()
    wanted = fit(drifting(), MODEL, se="blocks", blocks=blocks)
    assert_agrees(wanted, {"estimate": estimate, "se": np.sqrt(np.diag(covariance))})
    assert known.se_type == "blocks"


def test_a_prior_gives_an_estimate_where_the_events_give_none():
    events = rows(*((i, f"a{i % 4}", f"a{4 + i * i % 3}") for i in range(40)))
    with pytest.raises(EstimationError, match=r"psABBA.*No sender ever receives"):
        fit(events, MODEL)
    with pytest.raises(EstimationError, match="psABBA"):
        fit(events, MODEL, prior=Prior(sd={"reciprocity": 1}))
    prior = Prior(sd={"psABBA": 1, "reciprocity": 1})
    result = fit(events, MODEL, prior=prior)
    assert -2 < result.estimate[3] < 0
    assert_agrees(
        fit(events, MODEL, batch_size=40, pooling="exact", prior=prior), as_reference(result)
    )


def test_options_for_batches_are_refused_without_them():
    with pytest.raises(InputError, match="tolerance and half_life apply to batches"):
        fit(simulated(), MODEL, tolerance=0.1, half_life=3)


def test_progress_names_the_pass_and_the_work_left():
    reports = []
    fit(simulated(), MODEL, progress=lambda *report: reports.append(report))
    passes = [report for report in reports if "pass" in report[0]]
    assert [label for label, *_ in passes[:2]] == ["Fitting, pass 1", "Fitting, pass 2"]
    assert all(done < total for _, done, total in passes)
    assert passes[0][1] < passes[-1][1]
