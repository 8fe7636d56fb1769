"""Types, terms of one's own, actor effects and robust errors in multilevel fits."""

import json
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from remstream import InputError, Model, fit, fit_multilevel, pool_networks, simulate
from remstream.reading import read_actors
from tests.multilevel.test_fitting import (
    FORMULA,
    assert_own_fit,
    classes,
    joined,
    people,
    rare_shift,
    sessions,
)


def with_types(events, types, column="type"):
    return events.with_columns(pl.Series(column, np.resize(list(types), len(events))))


def assert_equals_separate_fits(result, fits):
    expected = pool_networks(fits)
    assert_allclose((result.estimate - expected.estimate) / expected.se, 0, atol=2e-3)
    assert_allclose(result.se, expected.se, rtol=2e-3)
    assert (result.data, result.se_type) == (expected.data, expected.se_type)
    assert result.sample == expected.sample


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ I(inertia() > 2) + offset(I(reciprocity() / 50))", {}),
        ("~ spline(inertia(), knots=c(0, 3, 8))", {}),
        (FORMULA, {"burn_in": 5}),
        (FORMULA, {"sample": 6, "seed": 3}),
        ("~ inertia(consider_type='separate')", {"type_column": "kind"}),
        ("~ FEtype() + inertia(type='q')", {"type_column": "kind", "riskset_by_type": True}),
        ("~ inertia(type='q')", {"type_column": "kind", "modelled_types": ["p"]}),
    ],
)
def test_each_network_is_fitted_as_it_would_be_alone(formula, options):
    networks = {name: with_types(each, "ppq", "kind") for name, each in classes().items()}
    model = Model(formula, **options)
    result = fit_multilevel(joined(networks), model)
    assert_equals_separate_fits(result, {name: fit(each, model) for name, each in networks.items()})
    assert result.to_dict().get("sample") == options.get("sample")
    assert ("curves" in result.to_dict()) == ("spline" in formula)


def test_networks_share_the_types_that_only_some_have():
    types = dict(zip("xyz", ["pq", "qr", "pqr"], strict=True))
    networks = {name: with_types(each, types[name]) for name, each in classes().items()}
    result = fit_multilevel(
        networks, Model("inertia(consider_type='separate')"), random="inertia.q"
    )
    assert result.names == ["baseline", "inertia.p", "inertia.q", "inertia.r"]
    assert [each.inestimable for each in result.networks] == [["inertia.r"], ["inertia.p"], []]


def test_a_network_without_types_is_named():
    networks = classes() | {"x": with_types(classes()["x"], "pq")}
    with pytest.raises(InputError, match=r"Network 'y': .*type"):
        fit_multilevel(networks, Model("~ inertia(type='p')"))


def test_networks_share_the_hours_that_have_a_modelled_event():
    def daily(year, opening, hours):
        days = [datetime(year, 1, day) for day in range(1, 9)]
        times = [day + timedelta(hours=hour) for day in days for hour in hours]
        times.insert(0, days[0] + timedelta(hours=opening))  # which only starts the clock
        return [{"time": time, "sender": "ann", "receiver": "bo"} for time in times]

    networks = {"late": daily(2024, 3, [9.5, 10.5]), "early": daily(2023, 4, [9.5, 11.5])}
    result = fit_multilevel(networks, Model("~ hour()"), random=[])
    assert result.names == ["baseline", "hour_10_11", "hour_11_12"]
    assert [each.inestimable for each in result.networks] == [["hour_11_12"], ["hour_10_11"]]
    assert sum("No event falls in the hours 0, 1" in text for text in result.warnings) == 1
    assert result.data["start"].startswith("2023-01-01T04")
    assert result.data["end"].startswith("2024-01-08T10:30")


def test_networks_share_the_values_of_a_factor():
    floors = zip("abcdefghijklm", [1, 1, 2, 5, 1, 1, 5, 5, 5, 1, 2, 2, 5], strict=True)
    model = Model("~ send(factor('floor'))", actors=[{"name": n, "floor": f} for n, f in floors])
    result = fit_multilevel(classes(), model, random="baseline")
    assert result.names == ["baseline", "send_floor_2", "send_floor_5"]
    assert [each.inestimable for each in result.networks] == [[], ["send_floor_2"], []]


def test_each_network_takes_its_own_timed_dyads():
    def dyads(events, **columns):
        firsts = events.group_by("sender", "receiver").agg(pl.col("time").min() - 1)
        return [row | columns for row in firsts.sort("time").to_dicts()]

    table = [row for name, each in sessions().items() for row in dyads(each, network=name)]
    result = fit_multilevel(sessions(), Model(FORMULA, dyads=table))
    for network, events in zip(result.networks, sessions().values(), strict=True):
        assert_own_fit(network, events, Model(FORMULA, dyads=dyads(events)))
    assert not any("not used" in text for text in result.warnings)


def test_the_result_says_what_was_read():
    result = fit_multilevel(classes(), Model(FORMULA))
    times, document = joined(classes())["time"], result.to_dict()
    whole = {"n_actors": 13, "n_dyads": 44, "start": times.min(), "end": times.max()}
    assert document["data"] == whole | {"riskset": "full"}
    assert document["networks"][1]["data"]["n_dyads"] == 20
    assert "Read 240 events, 13 actors, 44 dyads" in str(result)
    assert pool_networks({"a": (0, 1), "b": (1, 1)}, names=["x"]).data is None


def test_a_warning_names_its_networks_unless_it_holds_for_all():
    actors = [row | {"age": None} if row["name"] == "e" else row for row in people("abcdefghijklm")]
    actors = read_actors([row | {"joined": 0} for row in actors], drop_incomplete=True)
    result = fit_multilevel(classes(), Model("~ send('age')", actors=actors))
    assert result.networks[1].n_events < 80
    assert sum(text.startswith("Network y: Dropped") for text in result.warnings) == 1
    (unused,) = [text for text in result.warnings if "'joined'" in text]
    assert not unused.startswith("Network")


@pytest.mark.parametrize("errors", [{"se": "robust"}, {"se": "blocks", "blocks": 8}])
def test_robust_errors_are_those_of_each_network(errors):
    result = fit_multilevel(classes(), Model(FORMULA), **errors)
    fits = {name: fit(each, Model(FORMULA), **errors) for name, each in classes().items()}
    assert_equals_separate_fits(result, fits)
    assert_allclose(result.networks[0].own[1], fits["x"].se, rtol=1e-3)
    assert result.to_dict()["se_type"] == errors["se"]


def test_networks_that_cannot_have_robust_errors_are_named():
    networks, model = rare_shift()
    result = fit_multilevel(networks, model, se="robust", random=[])
    lacking = [each.name for each in result.networks if each.inestimable]
    (warning,) = [text for text in result.warnings if "another covariance" in text]
    assert warning.startswith(f"{len(lacking)} of 30 networks ({lacking[0]}, ")


def test_a_network_with_robust_errors_is_not_refitted():
    networks, model = rare_shift()
    steps = []
    result = fit_multilevel(networks, model, se="robust", progress=lambda *step: steps.append(step))
    refitted = max(total for label, _, total in steps if label.startswith("Refitting"))
    assert refitted == sum(each.n_events for each in result.networks if each.inestimable)


def test_events_that_come_in_copies_bring_a_warning_under_robust_errors():
    copied = {name: pl.concat([each] * 9) for name, each in classes().items()}
    result = fit_multilevel(copied, Model("~ 1"), se="robust")
    assert any("times the model's at the median" in text for text in result.warnings)


def varied(seed, shift=1.0, size=150):
    model = Model("~ psABBA() + (1 | sender)", actors=list("abcdef"))
    return simulate(model, [seed / 4, shift], size, seed=seed, random_effects={"sender": 1.0})


@pytest.mark.parametrize(
    "formulas",
    [
        {"formula": "~ psABBA() + (1 | sender)"},
        {"sender_formula": "~ (1 | sender)", "receiver_formula": "~ psABBA()"},
    ],
)
def test_each_network_has_its_own_actor_effects(formulas):
    networks, model = {seed: varied(seed) for seed in range(4)}, Model(**formulas)
    result = fit_multilevel(networks, model)
    for side, pooled in result.sides.items():
        fits = {name: fit(each, model).sides[side] for name, each in networks.items()}
        assert_equals_separate_fits(pooled, fits)
        assert pooled.to_dict()["networks"][0].get("random_effects") == fits[0].random_effects
    json.dumps(result.to_dict(), allow_nan=False)


def test_with_actor_effects_a_shift_that_never_occurs_still_lowers_the_mean():
    networks = {seed: varied(seed) for seed in range(3)}
    model = Model("~ psABBA() + (1 | sender)")
    without = fit_multilevel(networks, model, random="baseline")
    result = fit_multilevel(networks | {"mute": varied(3, -30.0)}, model, random="baseline")
    assert result.networks[-1].inestimable == ["psABBA"]
    assert np.isfinite(result.networks[-1].own[:, 0]).all()
    assert result.estimate[1] < without.estimate[1] - without.se[1] / 2


def test_actor_effects_with_robust_errors_are_refused():
    with pytest.raises(InputError, match="Leave out se"):
        fit_multilevel(classes(), Model("~ (1 | sender)"), se="blocks")


def test_a_splines_band_has_the_level_asked_for():
    result = fit_multilevel(classes(), Model("~ spline(inertia(), knots=c(0, 2, 5))"))
    (curve,) = result.to_dict(level=0.5)["curves"]
    margin = np.subtract(curve["upper"], curve["estimate"])
    assert_allclose(margin, 0.67449 * np.array(curve["se"]), rtol=1e-4)


def test_rows_of_a_network_without_events_are_named():
    networks = classes()
    first = next(iter(networks))
    sender, receiver = networks[first].row(0)[1:3]
    ties = [{"network": each, "from": sender, "to": receiver, "x": 1} for each in (first, "typo")]
    result = fit_multilevel(networks, Model("~ tie('x')", ties=ties))
    (warning,) = [text for text in result.warnings if "rows of the ties are not used" in text]
    assert warning.endswith(": 'typo'.")
