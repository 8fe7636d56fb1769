"""Event types, terms of one's own and burn-in: reference values, names and refusals."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from remstream import InputError, Model, Stream, fit, simulate, statistics
from remstream.model.curves import fitted_curves
from tests.library.sequences import ACTORS, CASES, assert_agrees, expected, rows, simulated

PREFIXES = "type_", "by_type", "modelled_", "sender_", "degrees", "factor", "arithmetic"
PREFIXES += "functions", "offset", "spline", "burn_in_between"
REFERENCES = [case for case in expected("extensions.json") if case["name"].startswith(PREFIXES)]
TYPED = CASES / "ext_typed.csv"
PEOPLE = [
    {"name": "ann", "floor": 2, "team": "red"},
    {"name": "bo", "floor": 10, "team": "blue"},
    {"name": "cy", "floor": 7, "team": "green"},
]


def model_of(flags):
    options, flags = {}, list(flags)
    while flags:
        name = flags.pop(0).removeprefix("--").replace("-", "_")
        options[name] = flags.pop(0) if flags and not flags[0].startswith("--") else True
    return Model(**options | {"actors": options.get("actors") and CASES / options["actors"]})


@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: case["name"])
def test_the_fit_agrees_with_r(case):
    file, *flags = case["args"]
    for side, result in fit(CASES / file, model_of([*flags, "--timing", "remstats"])).sides.items():
        reference = case["expected"].get(side, case["expected"])
        assert result.names == reference.get("names", result.names)
        assert result.loglik == pytest.approx(reference["loglik"], abs=0.001)
        if "estimate" in reference:
            assert_agrees(result, reference)
        else:
            assert len(result.names) == reference["n_coefficients"]


@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("I(inertia > 0)", {}, ["I(inertia > 0)"]),
        ("I(-otp()^2 / (1 + itp()) - 2^-isp())", {}, ["I(-otp^2 / (1 + itp) - 2^(-isp))"]),
        ("send(factor('floor'))", {}, ["send_floor_7", "send_floor_10"]),
        ("spline(otp(), knots=c(-1, 2, 3))", {}, ["spline(otp)1", "spline(otp)2"]),
        ("outdegreeSender(unique=TRUE)", {}, ["outdegreeSender.unique"]),
        ("average('team')", {"directed": False}, ["average_team_green", "average_team_red"]),
        ("inertia(type=9) + offset(otp()) + (1 | sender)", {"types": [9, 10]}, ["inertia.9"]),
        (
            "inertia(consider_type='interact'):otp(consider_type='interact', type='x')",
            {"types": "y,x", "modelled_types": "y", "riskset_by_type": True},
            ["inertia.x.y:otp.x", "inertia.y.y:otp.x"],
        ),
    ],
)
def test_new_terms_have_readable_names(formula, options, names):
    model = Model(formula, actors=PEOPLE, **options)
    assert (
        model.names["tie"] == Model.from_dict(model.to_dict()).names["tie"] == ["baseline", *names]
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("FEtype()", {}, "Add --riskset-by-type"),
        ("inertia(consider_type='interact')", {}, "Add --riskset-by-type"),
        ("inertia(type='mial')", {"types": ["mail"]}, "Did you mean 'mail'"),
        ("inertia(consider_type='both')", {}, "expected 'ignore', 'separate' or 'interact'"),
        ("same('team', type='x')", {}, "no argument 'type'"),
        ("1", {"types": "x", "modelled_types": "y"}, "unknown type 'y'"),
        (None, {"sender_formula": "1", "riskset_by_type": True}, "needs a tie-oriented model"),
        ("I(2 + 3)", {}, "needs a term to work on"),
        ("I('floor' * 2)", {}, "An attribute goes inside a term"),
        ("I(1 < otp() < 3)", {}, "has '<' where"),
        ("I(send('team'))", {}, "several columns"),
        ("I(log(otp(), 2))", {}, "log takes one argument"),
        ("I(system('true'))", {}, "Unknown term 'system'"),
        ("I(" + "+".join(["otp()"] * 200) + ")", {}, "more than 100 operations"),
        ("log(inertia())", {}, "Arithmetic goes inside I"),
        ("offset(otp()):itp()", {}, "stands alone"),
        ("spline(otp(), knots=c(3, 1))", {}, "rising knots"),
        ("difference(factor('floor'))", {}, "takes no factor"),
        ("difference('team')", {"directed": False}, "Use same or average"),
        ("(otp() | sender)", {}, "Only the baseline can vary"),
        ("(1 | actor)", {}, r"are \(1 \| sender\) and \(1 \| receiver\)"),
        ("(1 | sender)", {"directed": False}, r"are \(1 \| actor\)"),
        ("1", {"origin": 5, "burn_in": 3}, "not before it at 5"),
        (None, {"sender_formula": "offset(inertia())"}, "depends on the receiver"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(formula, options, message):
    with pytest.raises(InputError, match=message):
        Model(formula, actors=PEOPLE, **options)


@pytest.mark.parametrize("term", ["I(1 / (inertia() - 2))", "I(sqrt(1 - inertia()) > 0)"])
@pytest.mark.parametrize("side", ["formula", "receiver_formula"])
def test_an_expression_that_is_not_finite_names_its_dyad_and_time(term, side):
    events = rows((1, "ann", "bo"), (2, "ann", "bo"), (3, "cy", "bo"), (4, "ann", "cy"))
    time = 3 if side == "formula" else 4  # only then is it ann who chooses
    with pytest.raises(
        InputError, match=f"not finite for the dyad from 'ann' to 'bo' at time {time}"
    ):
        fit(events, Model(**{side: term}))


def test_an_expression_need_only_be_finite_where_there_is_risk():
    people = [{"name": name, "age": age} for age, name in enumerate(ACTORS)]
    model = Model("~ I(log(difference('age'))) + inertia()", actors=people)
    table = statistics(simulated()[:60], model)
    assert table["I(log(difference_age))"].max() == pytest.approx(np.log(7))
    assert np.isfinite(fit(simulated()[:60], model).loglik)


def test_a_splines_curve_is_its_share_of_the_predictor():
    model = Model("~ spline(inertia(), knots=c(1, 4, 7, 13)) + psABBA()")
    result = fit(TYPED, model)
    (curve,) = fitted_curves(model.designs["tie"], result.estimate, result.covariance)
    columns = statistics(TYPED, model).select(result.names[1:4]).unique().sort(result.names[1])
    share = (columns.to_numpy() @ result.estimate[1:4])[1:]  # at an inertia of 1, 2, 3, ...
    np.testing.assert_allclose(curve["estimate"][::5], share[:13] - share[0], atol=1e-9)
    np.testing.assert_allclose(np.diff(share[12:], 2), 0, atol=1e-9)  # a line past the last knot


def test_an_interval_may_end_at_infinity():
    formula = "~ inertia() + inertia(memory='window', memory_value=20)"
    model = Model(formula + " + inertia(memory='interval', memory_value=c(20, Inf))")
    table = statistics(TYPED, model, start=300, observed=True)
    assert table["inertia_3"].max() > 0
    assert (table["inertia"] == table["inertia_2"] + table["inertia_3"]).all()
    assert Model("~ otp()", memory="interval", memory_value="5,Inf").to_dict()["memory_value"] == [
        5,
        "Inf",
    ]


def test_a_model_without_types_ignores_the_column():
    model = Model("~ inertia()")
    assert fit(TYPED, model).loglik == fit(pl.read_csv(TYPED).drop("type"), model).loglik


def test_a_stream_must_declare_its_types():
    with pytest.raises(InputError, match="types"):
        Stream(Model("~ inertia(type='x')"))


def test_typed_coefficients_are_recovered_from_a_simulation():
    formula = "~ FEtype() + psABBA(consider_type='interact') + offset(I(inertia() > 0))"
    model = Model(formula, actors=ACTORS, types=["call", "mail"], riskset_by_type=True)
    truth = np.array([-4.0, 0.5, 2.0, 0.5, 1.0, 1.5])
    result = fit(simulate(model, truth, 2000, seed=1), model)
    gap = result.estimate - truth
    assert gap @ np.linalg.solve(result.covariance, gap) < 22.5  # χ² with 6 df, p < 0.001


def test_simulated_actor_effects_scale_the_rates():
    model = Model("~ (1 | sender)", actors=["ann", "bo"])
    events = simulate(model, [0.0], 2000, seed=1, random_effects={"sender": {"ann": np.log(3)}})
    assert (events["sender"] == "ann").mean() == pytest.approx(0.75, abs=0.03)
    with pytest.raises(InputError, match="random_effects is"):
        simulate(model, [0.0], 10)


def test_hours_without_events_have_the_rate_zero():
    """Two dyads, and in each of ten days one event at 9:30 and three between 10 and 11."""
    days = [datetime(2024, 1, 1) + timedelta(days=day) for day in range(10)]
    times = [day + timedelta(hours=hour) for day in days for hour in (9.5, 10.2, 10.5, 10.8)]
    model = Model("~ hour()", origin=days[0], time_unit="hours")
    result = fit(rows(*[(time, "ann", "bo") for time in times]), model, end="2024-01-11")
    assert result.names == ["baseline", "hour_10_11"]
    np.testing.assert_allclose(np.exp(result.estimate), [0.5, 3], rtol=1e-6)
    assert any("No event falls in the hours 0, 1" in warning for warning in result.warnings)
