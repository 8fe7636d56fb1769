"""When statistics are read, step functions, smooth curves, durations and loops."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from remstream import EstimationError, InputError, Model, fit, simulate, statistics
from remstream.estimation.breaks import with_breaks
from tests.library.sequences import ACTORS, CASES, assert_agrees, rows, simulated
from tests.shared_data import shared

BURSTY = CASES / "time_bursty.csv"
LEVELS = "since(reciprocity(), breaks=c(0.5, 1, 2, 4, 8, 16, 32, 64))"


def published(folder):
    return shared(f"{folder}/events.csv"), json.loads(shared(f"{folder}/expected.json").read_text())


def test_a_window_gives_what_goldfish_prints():
    events, case = published("social_evolution")
    options = {key: case[key] for key in ("sender_formula", "modelled_types", "origin")}
    result = fit(events, Model(**options, actors=shared("social_evolution/actors.csv"))).sender
    assert_agrees(result, {key: case[key] for key in ("estimate", "se")})
    assert result.loglik == pytest.approx(case["loglik"], abs=0.05)  # printed to one decimal


def test_durations_give_redeems_fit():
    events, case = published("rfid")
    options = {key: case[key] for key in ("formula", "end_formula", "directed", "origin")}
    for side, result in fit(events, Model(**options)).sides.items():
        assert_agrees(result, case[side])


def test_products_of_legs_give_eventnets_fit():
    events, cases = published("wtc")
    case = cases["eventnet"]
    model = Model(case["formula"], ordinal=True, actors=shared("wtc/actors.csv"))
    assert_agrees(fit(events, model), case)


def test_remstats_timing_warns_only_where_it_matters():
    def warns(formula, **options):
        model = Model(formula, timing="remstats", **options)
        return any("pure noise" in each for each in fit(BURSTY, model).warnings)

    assert warns("~ recencyContinue()")
    assert warns("~ inertia()", memory="window", memory_value=5)
    assert not warns("~ recencyContinue()", ordinal=True)
    assert not warns("~ inertia()", memory="decay", memory_value=5)


@pytest.mark.parametrize("start", [0.1, 1_700_000_000.1])
@pytest.mark.parametrize("options", [{}, {"ordinal": True}, {"timing": "remstats"}])
def test_an_event_one_window_old_counts_whatever_the_rounding(start, options):
    events = rows(*((round(start + 0.3 * i, 1), "a", "b") for i in range(200)))
    model = Model("~ inertia(memory='window', memory_value=0.3)", **options)
    table = statistics(events, model).filter(sender="a")
    assert table["inertia"].to_list() == [1] * 199  # and no wait is split
    later = statistics(events, model, start=100, observed=True)
    assert later["inertia"].to_list() == [1] * 100


def test_a_share_falls_back_on_the_receivers_at_risk():
    events = rows((1, "b", "c"), (2, "a", "b"), (3, "a", "c"), (4, "d", "a"))
    table = statistics(events, Model("~ inertia(scaling='prop')", riskset="active"), stop=2)
    assert table.sort("sender", "receiver")["inertia"].to_list() == [0.5, 0.5, 1, 1]


@pytest.mark.parametrize("pause", [300, 5_000])
def test_standardised_decay_outlasts_a_long_pause(pause):
    def z_scores(gap):
        before = [(1, "a", "b"), (2, "b", "c"), (3, "c", "d")]
        events = rows(*before, (3 + gap, "e", "f"), (4 + gap, "e", "f"))
        model = Model("~ otp(scaling='std')", memory="decay", memory_value=1)
        return statistics(events, model, start=4)["otp"].to_numpy()

    assert z_scores(pause).max() > 4
    np.testing.assert_allclose(z_scores(pause), z_scores(1), rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("since(inertia(), breaks='1h')", ["since_inertia_0_1h", "since_inertia_1h_Inf"]),
        ("since(inertia(), 2, type='x')", ["since_inertia.x_0_2", "since_inertia.x_2_Inf"]),
        ("time(breaks=c(5, 7.5))", ["time_5_7.5", "time_7.5_Inf"]),
        ("otp(combine='product')", ["otp.product"]),
    ],
)  # fmt: skip
def test_levels_are_named_by_their_breaks(formula, names):
    assert Model(formula, types=["x"]).names["tie"] == ["baseline", *names]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("since(otp())", {}, "triad with unique=TRUE"),
        ("since(psABBA())", {}, "since takes inertia"),
        ("since(inertia(scaling='std'))", {}, "takes no scaling"),
        ("since(inertia(), breaks=c(4, 2))", {}, "rising breaks"),
        ("since(inertia(), breaks='soon')", {}, "A break is 'soon'"),
        ("since(3)", {}, "since needs a term"),
        ("smooth(time()):smooth(inertia())", {}, "one smooth"),
        ("smooth(since(inertia()), knots=c(1, 2))", {}, "no argument 'knots'"),
        ("I(time(breaks=3))", {}, "several columns"),
        ("time", {}, "with brackets"),
        ("age(breaks=2)", {}, "belongs in the end_formula"),
        ("inertia(active=TRUE)", {}, "needs an end_formula"),
        ("inertia(active=TRUE, memory='decay', memory_value=2)", {"end_formula": "1"}, "no memory"),
        ("loop()", {}, "--self-loops"),
        ("otp(combine='sum')", {}, "'min' or 'product'"),
        ("1", {"timing": "late"}, "Use exact or remstats"),
        ("1", {"exclusive": True}, "Give an end_formula"),
        ("1", {"end_formula": "1", "ordinal": True}, "temporal model"),
        (None, {"end_formula": "1"}, "formula for the starts"),
        ("1", {"self_loops": True, "two_mode": True}, "no loops"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(formula, options, message):
    with pytest.raises(InputError, match=message):
        Model(formula, **options)


def test_dated_breaks_are_refused_for_plain_times():
    with pytest.raises(InputError, match="one kind of time"):
        fit(BURSTY, Model("~ time(breaks='2024-01-01')"))


def test_an_empty_level_stops_a_plain_fit_and_not_a_smooth_one():
    levels = "since(reciprocity(), breaks=c(0.01, 0.1, 1, 4, 16, 1000, 4000))"
    with pytest.raises(EstimationError, match=r"0 at every event.*smooth\(\)"):
        fit(BURSTY, Model(levels))
    result = fit(BURSTY, Model(f"smooth({levels})"))
    assert np.isfinite(result.se).all()
    assert 3 < result.edf < len(result.names)


def test_information_criteria_count_the_effective_coefficients():
    result = fit(BURSTY, Model(f"psABAB() + smooth({LEVELS})"))
    (curve,) = result.smooths
    assert result.edf == pytest.approx(2 + curve["edf"])
    assert result.aic == pytest.approx(2 * result.edf - 2 * result.loglik)
    assert result.bic == pytest.approx(np.log(result.n_modelled) * result.edf - 2 * result.loglik)


def test_a_straight_effect_is_smoothed_to_a_line():
    model = Model("~ inertia(memory='window', memory_value=30)", actors=ACTORS)
    events = simulate(model, [-4, 0.15], 1500, seed=2)
    result = fit(events, Model("~ smooth(inertia(memory='window', memory_value=30))"))
    assert result.smooths[0]["edf"] < 1.5


@pytest.mark.parametrize("seed", range(25))
def test_the_smoothness_of_a_few_events_of_noise_settles(seed):
    model = Model("~ smooth(since(inertia()))", actors=ACTORS[:5])
    result = fit(simulate(Model("~ 1", actors=ACTORS[:5]), [-3], 40, seed=seed), model)
    assert 2.99 < result.edf <= len(result.names)


def dated(frame, unit):
    start = datetime(2024, 1, 1, tzinfo=UTC)
    return frame.with_columns(time=pl.Series([start + time * unit for time in frame["time"]]))


@pytest.mark.parametrize("unit", [None, timedelta(minutes=1)])
def test_breaks_are_chosen_from_the_events_and_can_be_written_out(unit):
    events = dated(pl.read_csv(BURSTY), unit) if unit else BURSTY
    model = Model("~ since(inertia()) + psABBA() * smooth(time()) + smooth(otp())")
    chosen = with_breaks(model, model.read(events)).to_dict()["formula"]
    assert chosen.count("breaks=c(") == 2 and chosen.count("knots=c(") == 1
    found, again = fit(events, model), fit(events, Model(chosen))
    assert found.names == again.names
    np.testing.assert_array_equal(found.estimate, again.estimate)


@pytest.mark.parametrize("unit", [None, timedelta(seconds=1)])
def test_lasting_breaks_keep_the_number_of_coefficients(unit):
    events = dated(simulated()[:3], unit) if unit else simulated()[:3]
    model = Model("~ smooth(since(inertia())) + smooth(time()) + smooth(otp())")
    settled = with_breaks(model, model.read(events), lasting=True)
    assert len(settled.names["tie"]) == len(model.names["tie"])
    assert not settled.designs["tie"].unsettled


def test_a_simulation_needs_breaks():
    with pytest.raises(InputError, match="Give since breaks"):
        simulate(Model("~ since(inertia())", actors=ACTORS), {}, 10)


def assert_recovers(result, truth):
    gap = result.estimate - truth
    assert gap @ np.linalg.solve(result.covariance, gap) < 26.1  # χ² with up to 8 df, p < 0.001
    assert (result.se < 0.2).all()


def test_what_falls_due_within_a_wait_is_recovered():
    terms = (
        "since(reciprocity(), breaks=c(1, 5)) + outdegreeSender(memory='window', memory_value=2)"
    )
    model = Model(f"~ {terms} + recencyReceiveReceiver() + time(breaks=900)", actors=ACTORS[:5])
    truth = [-3.5, 1.5, 0.7, 0.2, -0.4, 0.5, 0.4]
    result = fit(simulate(model, truth, 2500, seed=1), model)
    assert (result.se[[0, 1, 2, 3]] < 0.4).all()
    gap = result.estimate - truth
    assert gap @ np.linalg.solve(result.covariance, gap) < 24.3  # χ² with 7 df, p < 0.001


@pytest.mark.parametrize("options", [{}, {"exclusive": True, "self_loops": True}])
def test_both_sides_of_simulated_durations_are_recovered(options):
    model = Model(
        "~ psABAB() + indegreeReceiver(memory='window', memory_value=3)",
        end_formula="~ age(breaks=1) + totaldegreeDyad(memory='window', memory_value=1)",
        actors=ACTORS,
        **options,
    )
    truth = {"start": [-3.5, 1.0, 0.3], "end": [-1.0, 0.6, -0.3]}
    events = simulate(model, truth, 2000, seed=1)
    assert 0 < events["end"].null_count() < 10
    for side, result in fit(events, model, end=events["time"][-1]).sides.items():
        assert_recovers(result, truth[side])


def test_levels_that_nothing_can_be_compared_with_are_refused_at_once():
    model = Model("smooth(since(totaldegreeSender(), breaks=c(1, 4, 16)))", riskset="growing")
    with pytest.raises(EstimationError, match=r"never risen.*Give a prior"):
        fit(BURSTY, model)
    assert np.isfinite(fit(BURSTY, model, prior={"sd": 10}).se).all()
