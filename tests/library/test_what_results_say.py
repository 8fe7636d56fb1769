"""Results name their risk set, their modelled events and their terms."""

import numpy as np
import polars as pl
import pytest

from remstream import (
    InputError,
    Model,
    Stream,
    diagnose,
    fit,
    fit_multilevel,
    pool_networks,
    predict,
    simulate,
)

ACTORS = list("abcdef")
MODEL = Model("~ psABBA()", actors=ACTORS)
EVENTS = simulate(MODEL, [-3, 1], 400, seed=1)
DYADS = EVENTS.select("sender", "receiver").unique()


def fed(model, size=100, **options):
    stream = Stream(model, **options)
    for batch in EVENTS.iter_slices(size):
        stream.update(batch)
    return stream


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "full"),
        ({"actors": ACTORS}, "full"),
        ({"riskset": "active"}, "active"),
        ({"riskset": "growing"}, "growing"),
        ({"dyads": DYADS}, "listed"),
    ],
)
def test_a_result_names_its_risk_set(options, name):
    model = Model("~ psABBA()", **options)
    networks = {"early": EVENTS[:200], "late": EVENTS[200:]}
    for result in (
        fit(EVENTS, model),
        fit(EVENTS, model, batch_size=200),
        fit_multilevel(networks, model),
    ):
        assert result.to_dict()["data"]["riskset"] == name
        assert f"({name} risk set)" in str(result)


def test_a_stream_that_fell_back_on_the_growing_risk_set_says_so():
    result = fed(Model("~ psABBA()"), pooling="exact").estimates()
    assert result.data["riskset"] == "growing"
    assert any("No actors were declared" in warning for warning in result.warnings)
    for model in (MODEL, Model("~ psABBA()", riskset="growing")):
        assert "No actors were declared" not in str(fed(model, pooling="exact").estimates())


def test_modelled_events_are_printed_where_they_differ():
    late = Model("~ psABBA()", actors=ACTORS, burn_in=EVENTS["time"][149])
    assert str(fit(EVENTS, late)).startswith("Exact fit of 400 events (250 modelled)\n")
    whole = fit(EVENTS, Model("~ psABBA()", origin=0))
    assert str(whole).startswith("Exact fit of 400 events\n")
    assert whole.to_dict()["n_modelled"] == 400


@pytest.mark.parametrize("formula", ["~ psABBA()", "~ psABBA() + (1 | sender)"])
def test_a_multilevel_fit_counts_the_modelled_events_of_its_networks(formula):
    networks, model = {"early": EVENTS[:200], "late": EVENTS[200:]}, Model(formula)
    assert fit_multilevel(networks, model).to_dict()["n_modelled"] == 398
    fits = {name: fit(events, model) for name, events in networks.items()}
    assert pool_networks(fits).to_dict()["n_modelled"] == 398


@pytest.mark.parametrize(
    "options",
    [{}, {"pooling": "exact"}, {"pooling": "dynamic"}, {"discount": 0.7}, {"half_life_events": 90}],
)
@pytest.mark.parametrize("batch_size", [None, 150, 1000])
def test_a_stream_counts_its_modelled_events_however_it_pools(options, batch_size):
    model = Model("~ psABBA()", actors=ACTORS, burn_in=EVENTS["time"][69])
    stream = fed(model, 50, batch_size=batch_size, **options)
    assert Stream.from_bytes(stream.to_bytes()).estimates().n_modelled == 330


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"formula": "~ inertia(scaling='log1p') + I(otp() > 0)"}, "scaling='log1p'"),
        ({"memory": "window", "memory_value": 50}, "oldest=50"),
        ({"formula": "~ inertia() + I(otp(memory='window', memory_value=50) > 0)"}, "oldest=50"),
        ({"formula": "~ inertia() + I(otp() > 0) + offset(psABBA())"}, "the offset is psABBA"),
        ({"time_unit": "hours"}, "the unit of time is hours; expected seconds"),
    ],
)
def test_estimates_of_other_terms_with_the_same_names_are_refused(other, message):
    options = {"formula": "~ inertia() + I(otp() > 0)"}
    model, theirs = Model(**options), fit(EVENTS, Model(**options | other))
    assert theirs.names == model.names["tie"]
    for use in (predict, diagnose):
        with pytest.raises(InputError, match=message):
            use(EVENTS, model, estimates=theirs)
    with pytest.raises(InputError, match=f"In network 'b', .*{message}"):
        pool_networks({"a": fit(EVENTS, model), "b": theirs})


def test_the_quadratics_of_streams_with_other_terms_are_refused():
    models = {each: Model(f"~ inertia(scaling='{each}')") for each in ("none", "log1p")}
    with pytest.raises(InputError, match="scaling='log1p'"):
        pool_networks({name: fed(model).quadratics()["tie"] for name, model in models.items()})


def test_the_same_terms_may_be_written_otherwise_and_have_other_actors():
    first = Model("~ inertia(memory='window', memory_value='1min')", actors=[*ACTORS, "g"])
    second = Model("~ inertia('none')", memory="window", memory_value=60)
    assert predict(EVENTS, second, estimates=fit(EVENTS, first)).total_rate > 0


def test_labels_show_what_sets_terms_apart():
    formula = """~ inertia() + inertia(memory='window', memory_value=300)
        + inertia('std', memory='decay', memory_value=7200)
        + psABBA():I(inertia(memory='interval', memory_value=c(30, 90)) > 0)"""
    events = EVENTS.with_columns(pl.col("time") * 20)
    seconds = (pl.col("time") * 1e6).cast(pl.Int64).cast(pl.Datetime("us"))
    result = fit(events.with_columns(seconds), Model(formula))
    assert result.names[1:4] == ["inertia", "inertia_2", "inertia_3"]
    assert result.labels == [
        "baseline",
        "inertia",
        "inertia, last 5 min",
        "inertia, half-life 2 h, standardised",
        "psABBA × I(inertia > 0), 30 s to 90 s ago",
    ]
    plain = fit(events, Model(formula))
    np.testing.assert_allclose(plain.estimate, result.estimate, atol=1e-3)
    assert plain.labels[2] == "inertia, last 300 time units"
    written = Model("~ inertia(memory='window', memory_value='5min')")
    assert fit(EVENTS, written).labels[1] == "inertia, last 5 min"
