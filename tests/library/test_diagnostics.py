"""predict, diagnose and compare as their users meet them."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import stats

from remstream import (
    EstimationError,
    InputError,
    Model,
    Stream,
    compare,
    diagnose,
    fit,
    predict,
    simulate,
)
from remstream.assessment import resemblance, scoring
from remstream.errors import TooLargeError
from tests.library.sequences import ACTORS, CASES, FORMULA, rows, simulated

MODEL = Model(FORMULA, actors=ACTORS)
TYPED = CASES / "ext_typed.csv"


@cache
def right():
    return diagnose(simulated(), MODEL)


def test_a_right_models_residuals_stay_in_their_bands():
    document = right().to_dict()
    json.dumps(document, allow_nan=False)
    waits = {key: np.array(values) for key, values in document["wait_quantiles"].items()}
    assert (
        (waits["lower"] < waits["observed"]) & (waits["observed"] < waits["upper"])
    ).mean() > 0.9
    assert waits["observed"][-1] == max(event["wait_residual"] for event in document["events"])
    assert document["summary"]["wait_sd"] == pytest.approx(1, abs=0.1)
    stretches = document["over_time"]["schoenfeld"]["inertia"]
    assert (np.multiply(stretches["lower"], stretches["upper"]) < 0).mean() > 0.8
    curve = dict(zip(*document["recall_curve"].values(), strict=True))
    assert (curve[0.05], curve[1.0]) == (document["summary"]["recall"], 1)


def test_calibration_shows_a_model_that_is_too_sure():
    rows = right().to_dict()["calibration"]
    assert sum(row["n_events"] for row in rows) == right().summary["n_events"]
    assert sum(row["lower"] < row["stated"] < row["upper"] for row in rows) >= len(rows) - 1 == 4
    doubled = replace(right().estimates, estimate=2 * right().estimates.estimate)
    too_sure = diagnose(simulated(), MODEL, estimates=doubled)
    assert all(row["upper"] < row["stated"] for row in too_sure.to_dict()["calibration"])
    assert "Came true" in repr(too_sure)
    assert too_sure.plot("calibration").data[1].name == "Observed"


def test_waits_are_exponential_where_steps_and_windows_fall_due_within_them():
    formula = (
        "~ since(inertia(), breaks=c(0.5, 3)) + outdegreeSender(memory='window', memory_value=1)"
    )
    model = Model(formula, actors=list("abcd"))
    found = diagnose(simulate(model, [-3, 2.5, 0.5, 0, -0.3], 2500, seed=1), model)
    assert stats.kstest(found.to_frame()["wait_residual"], "expon").pvalue > 0.01
    without = diagnose(simulate(model, [-3, 2.5, 0.5, 0, -0.3], 2500, seed=1), Model("~ 1"))
    assert stats.kstest(without.to_frame()["wait_residual"], "expon").pvalue < 1e-6


def test_events_that_last_are_diagnosed_and_predicted_on_both_sides():
    model = Model("~ inertia(scaling='log1p')", end_formula="~ age(breaks=1)", actors=list("abcde"))
    events = simulate(model, {"start": [-3, 0.3], "end": [-1, 1]}, 400, seed=1)
    found = diagnose(events, model, holdout=200, simulations=3)
    assert found.estimates.end.n_modelled == (events["end"] <= events["time"][199]).sum()
    for side in ("start", "end"):
        assert found.summary[side]["wait_mean"] == pytest.approx(1, abs=0.25)
    ended = found.to_frame().filter(side="end")["time"]
    assert ended.to_list() == sorted(events["end"].filter(events["end"] > events["time"][199]))
    (lengths,) = (row for row in found.simulated["measures"] if row["name"] == "duration_median")
    assert lengths["median"] == pytest.approx(lengths["observed"], rel=0.3)
    assert "Ends: which running event" in found.report_html()

    stream = Stream(model)
    stream.update(events[:300])
    for at in (events["time"][299], events["time"][299] + 0.5):
        running = events[:300].filter(pl.col("end") > at).select("sender", "receiver").rows()
        prediction = stream.predict(top=20, at=at)
        assert {(end["sender"], end["receiver"]) for end in prediction.ends} == set(running)
        assert len(prediction.events) == 20 - len(running)
    assert "The likeliest next ends" in repr(prediction)


def test_breaks_come_from_the_events_that_were_fitted():
    events, model = simulated(), Model("~ smooth(since(inertia()))", actors=ACTORS)
    slower = events.with_columns(
        time=pl.col("time")
        .diff()
        .fill_null(0)
        .mul(pl.int_range(pl.len()).gt(600) * 99 + 1)
        .cum_sum()
    )
    earlier = fit(slower[:600], model)
    assert earlier.formula != fit(slower, model).formula
    assert diagnose(slower, model, holdout=len(slower) - 600).estimates.formula == earlier.formula
    assert predict(slower, model, estimates=earlier).events


def test_an_effect_that_changes_shows_in_its_residuals():
    model = Model("~ psABBA()", actors=ACTORS, ordinal=True)
    halves = [simulate(model, [effect], 600, seed=1).drop("time") for effect in (1.0, 4.5)]
    residuals = diagnose(pl.concat(halves), model).to_dict()["over_time"]["schoenfeld"]["psABBA"]
    assert max(residuals["mean"][:14]) < 0 < min(residuals["mean"][16:])


def test_held_out_events_are_scored_by_the_fit_of_the_others():
    events = pl.read_csv(CASES / "ext_tied.csv")
    count = next(n for n in range(100, 200) if events["time"][-n] == events["time"][-n - 1])
    found, cut = diagnose(events, Model(FORMULA), holdout=count), events["time"][-count]
    earlier = events.filter(pl.col("time") < cut)
    assert found.n_held_out == found.summary["n_events"] == len(events) - len(earlier) > count
    later = Model(FORMULA, burn_in=earlier["time"][-1])
    expected = diagnose(events, later, estimates=fit(earlier, Model(FORMULA)))
    assert found.summary == pytest.approx(expected.summary)
    assert "which the fit has not seen" in repr(found)
    assert "have the time of the event before" in found.warnings[0]


def features(pairs, **options):
    model, events = (
        Model("~ inertia()", **options),
        [(2**i, *pair) for i, pair in enumerate(pairs.split())],
    )
    sequence = model.read(rows(*events))
    return resemblance.features(sequence, model.resolved(sequence)).measures


def test_the_measures_of_small_networks_are_those_counted_by_hand():
    assert features("ab bc ac ba cd") == pytest.approx(
        {
            "outdegree_sd": np.std([2, 2, 1, 0]),
            "indegree_sd": np.std([1, 1, 2, 1]),
            "active_dyads": 5,
            "reciprocity": 2 / 5,
            "transitivity": 2 / 4,  # abc and bac are closed; acd and bcd are not
            "cycles": 0,
            "wait_mean": 15 / 4,
            "wait_median": 3,
            "wait_cv": np.std([1, 2, 4, 8]) / 3.75,
        }
    )
    assert features("ab bc ca cd")["cycles"] == 3 / 4
    assert features("ab cb ac cd", directed=False, ordinal=True) == pytest.approx(
        {"degree_sd": np.std([2, 2, 3, 1]), "active_dyads": 4, "transitivity": 3 / 5}
    )
    assert features("ax ay bx by bz", two_mode=True)["four_cycles"] == pytest.approx(4 / 6)


def test_simulations_show_what_a_model_lacks():
    model = Model("~ psABBA()", actors=[f"a{i}" for i in range(20)])
    events = simulate(model, [-6, 5.5], 150, seed=1)

    def reciprocity(model, **options):
        found = diagnose(events, model, simulations=9, **options)
        assert "Reciprocity" in repr(found)
        return next(row for row in found.simulated["measures"] if row["name"] == "reciprocity")

    kept, lacking = reciprocity(model), reciprocity(Model("~ 1"))
    assert kept["lower"] < kept["observed"] < kept["upper"]
    assert lacking["upper"] < lacking["observed"]
    assert lacking["p"] == 2 / 10
    assert reciprocity(Model("~ 1")) == lacking != reciprocity(Model("~ 1"), seed=5)


def dated(events):
    start = datetime(2024, 3, 1, tzinfo=UTC)
    return events.with_columns(time=pl.Series([start + timedelta(hours=t) for t in events["time"]]))


@pytest.mark.parametrize(
    ("options", "measure", "absent"),
    [
        ({"formula": "~ weekend()", "time_unit": "hours"}, "wait_mean", "degree_sd"),
        ({"formula": "~ (1 | sender)", "riskset": "active"}, "cycles", "four_cycles"),
        ({"formula": "~ psABAB()", "two_mode": True}, "four_cycles", "reciprocity"),
        ({"formula": "~ FEtype()", "riskset_by_type": True}, "reciprocity", "degree_sd"),
        ({"sender_formula": "~ psABA()", "ordinal": True}, "outdegree_sd", "indegree_sd"),
    ],
)
def test_every_kind_of_model_is_simulated_from_its_fit(options, measure, absent):
    found = diagnose(dated(pl.read_csv(TYPED)[:200]), Model(**options), simulations=2)
    measures = {row["name"]: row for row in found.simulated["measures"]}
    assert absent not in measures
    assert 0.2 < measures[measure]["median"] / measures[measure]["observed"] < 5
    assert found.plot("simulated").data


def test_rates_that_explode_are_reported_and_stay_finite():
    model = Model("~ inertia()", actors=ACTORS)
    estimates = fit(simulated()[:200], model)
    estimates.estimate[1] = 300.0
    found = diagnose(simulated()[:200], model, estimates=estimates, simulations=2)
    assert found.simulated is None
    assert found.warnings[0].startswith("The fitted rates overflow")
    assert found.warnings[1].startswith("2 of 2 simulations broke down")
    json.dumps(found.to_dict(), allow_nan=False)
    prediction = predict(simulated()[:200], model, estimates=estimates)
    json.dumps(prediction.to_dict(), allow_nan=False)
    assert sum(event["probability"] for event in prediction.events) == pytest.approx(1)


def test_a_comparison_holds_each_models_own_fit_and_scores():
    other = Model("~ inertia(scaling='std')", actors=ACTORS, memory="decay", memory_value=5)
    found = compare(simulated(), {"right": MODEL, "other": other})
    first, second = found.to_dict()["models"]
    assert first["recall"] == right().summary["recall"]
    assert (first["aic"], first["delta_aic"]) == (pytest.approx(right().estimates.aic), 0)
    assert second["delta_bic"] == pytest.approx(fit(simulated(), other).bic - first["bic"])
    assert found.to_frame()["n_coefficients"].to_list() == [4, 2]
    assert f"{first['estimates']['coefficients'][3]['estimate']:.3f} (" in repr(found)


def test_a_stream_predicts_as_its_estimates_do_from_any_thread():
    stream = Stream(MODEL, pooling="sequential")
    with pytest.raises(EstimationError, match="no estimates"):
        stream.predict()
    for batch in simulated().iter_slices(400):
        stream.update(batch)
        stream.predict()
    saved, end = stream.to_bytes(), simulated()["time"][-1]
    questions = [{"top": 3}, {"sender": "a1"}, {"at": end + 1}, {"at": end + 2, "top": 500}] * 3
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda question: stream.predict(**question), questions))
    for question, answer in zip(questions, answers, strict=True):
        expected = predict(simulated(), MODEL, estimates=stream.estimates(), **question)
        assert answer.to_frame()["rate"].to_list() == pytest.approx(expected.to_frame()["rate"])
    assert len(answers[-1].events) == 56
    assert stream.to_bytes() == saved


def test_a_batchs_surprises_are_scored_before_it_is_learnt_from():
    events, stream = simulated(), Stream(MODEL, quality=True)
    assert stream.update(events[:600])["tie"].surprises is None
    before = stream.estimates()
    surprises = stream.update(events[600:])["tie"].surprises
    later = Model(FORMULA, actors=ACTORS, burn_in=events["time"][599])
    scored = diagnose(events, later, estimates=before).to_frame().sort("log_loss", descending=True)
    for found, expected in zip(surprises, scored[:3].to_dicts(), strict=True):
        assert [found[key] for key in ("time", "sender", "receiver")] == [*expected.values()][:3]
        assert found["probability"] == pytest.approx(np.exp(-expected["log_loss"]))


def test_a_prediction_follows_the_calendar_and_exits():
    events = dated(pl.read_csv(TYPED)[:300])
    actors = [{"name": f"a{i}", "exit": "2024-04-08" if i == 0 else None} for i in range(9)]
    model = Model("~ weekend()", actors=actors, time_unit="hours")
    result = fit(events, model)
    friday, sunday, monday = (
        predict(events, model, estimates=result, at=f"2024-04-0{day}T12:00") for day in (5, 7, 8)
    )
    assert sunday.total_rate / friday.total_rate == pytest.approx(np.exp(result.estimate[1]))
    assert monday.total_rate / friday.total_rate == pytest.approx(56 / 72)
    assert "events per hour" in repr(monday)
    with pytest.raises(InputError, match="No event of 'a0' is at risk"):
        predict(events, model, estimates=result, at="2024-05-01", sender="a0")


def test_ranking_that_would_take_hours_is_refused(monkeypatch):
    monkeypatch.setattr(scoring, "SECONDS_PER_VALUE", 1.0)
    with pytest.raises(TooLargeError, match="--holdout"):
        diagnose(simulated()[:200], MODEL)


ORDINAL, CHOICE = Model(FORMULA, ordinal=True), Model(receiver_formula=FORMULA)


@pytest.mark.parametrize(
    ("function", "model", "options", "message"),
    [
        (predict, MODEL, {"top": 0}, "top is 0"),
        (predict, MODEL, {"sender": "A1"}, "Did you mean 'a1'"),
        (predict, MODEL, {"at": 1}, "not before the last"),
        (predict, MODEL, {"at": "2024-01-01"}, "of the events' kind"),
        (predict, MODEL, {"at": "soon"}, "at: "),
        (predict, CHOICE, {}, "Name the sender"),
        (predict, MODEL, {"estimates": [1, 2]}, "estimates is a list"),
        (predict, ORDINAL, {"estimates": right}, "expected those of the model"),
        (diagnose, MODEL, {"estimates": right, "se": "robust"}, "leave out se"),
        (diagnose, MODEL, {"estimates": right, "holdout": 5}, "burn_in"),
        (diagnose, MODEL, {"holdout": 100}, "holdout is 100"),
        (diagnose, MODEL, {"holdout": 5, "end": 1e6}, "takes no end"),
        (diagnose, MODEL, {"simulations": -1}, "simulations is -1"),
        (diagnose, CHOICE, {"simulations": 1}, "Add a sender formula"),
        (diagnose, Model(FORMULA, riskset="growing"), {"simulations": 1}, "when actors arrive"),
        (compare, [MODEL], {}, "two or more"),
        (compare, [FORMULA, FORMULA], {}, "two or more"),
        (compare, [MODEL, ORDINAL], {}, "Models 1 and 2 differ in their ordinal,"),
        (compare, [MODEL, Model("~ 1", actors=[*ACTORS, "x"])], {}, "differ in their actors"),
        (compare, [MODEL, Model("~ 1", riskset="active")], {}, "differ in their dyads"),
        (compare, [MODEL, MODEL], {"holdout": 5, "ranks": False}, "in order to rank"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_work_is_refused_with_the_reason(function, model, options, message):
    if options.get("estimates") is right:
        options = options | {"estimates": right().estimates}
    with pytest.raises(InputError, match=message):
        function(simulated()[:100], model, **options)


def test_a_model_that_cannot_be_fitted_is_named():
    with pytest.raises(EstimationError, match=r"^Model twice: "):
        compare(simulated()[:100], {"a": MODEL, "twice": Model("~ otp() + I(2 * otp())")})


def test_a_chart_that_cannot_be_drawn_says_what_it_needs():
    with pytest.raises(InputError, match="needs simulations"):
        right().plot("simulated")
    with pytest.raises(InputError, match="Did you mean 'recall'"):
        right().plot("recal")


def test_models_whose_members_are_at_risk_at_other_times_or_in_other_types_are_not_compared():
    events = [{"time": t, "sender": "a", "receiver": "b", "type": "mail"} for t in (1, 2, 3)]
    late = Model("~ 1", actors=[{"name": "a"}, {"name": "b"}, {"name": "c", "entry": 2}])
    with pytest.raises(InputError, match="differ in their entries and exits,"):
        compare(events, [late, Model("~ 1", actors=list("cba"))])
    by_type = [Model("~ 1", riskset_by_type=True, types=each) for each in (None, "mail,call")]
    with pytest.raises(InputError, match="differ in their types at risk,"):
        compare(events, by_type)
