"""Exact pooling stays on the exact fit, says how far off it is, and can be saved in pieces."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from remstream import InputError, Model, Prior, RemstreamError, Stream, fit, simulate
from remstream.streaming.exact import blocks, catching_up
from tests.library.sequences import ACTORS, CASES, FORMULA, TRUTH, as_reference, assert_agrees
from tests.shared_data import shared

MODEL = Model(FORMULA, actors=ACTORS)


@cache
def drifting():
    """Three spells of 500 events, with very different effects."""
    spells, start = [], 0.0
    for seed, change in enumerate(([0, 0, 0, 0], [2, 0.3, -0.3, 2], [-1, -0.4, 0.2, -1])):
        spell = simulate(MODEL, TRUTH + np.array(change), 500, seed=seed)
        spells.append(spell.with_columns(pl.col("time") + start))
        start = spells[-1]["time"][-1]
    return pl.concat(spells)


def gap(result, exact):
    return np.abs((result.estimate - exact.estimate) / exact.se).max()


def past_of(events, model=MODEL):
    read = model.read(events)
    return lambda start, stop: read[start:stop].chunks(70)


def test_every_batch_ends_within_the_stated_distance_of_the_exact_fit():
    stream = Stream(MODEL, pooling="exact")
    for batch in drifting().iter_slices(100):
        stream.update(batch)
        result, exact = stream.estimates(), fit(drifting()[: stream.n_events], MODEL)
        assert gap(result, exact) <= result.distance + 0.01
        assert result.distance <= result.tolerance == 0.25
        np.testing.assert_allclose(result.se, exact.se, rtol=0.05)
    assert (result.kind, result.pooling, exact.kind) == ("pooled", "exact", "exact")
    assert gap(fit(drifting(), MODEL, batch_size=100, pooling="sequential"), exact) > 3


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {"prior": Prior(0, {"psABBA": 0.1})}),
        (Model(FORMULA, ordinal=True), {}),
        (Model(FORMULA, memory="window", memory_value=30), {"end": 1e4}),
        (Model(sender_formula="~ outdegreeSender(scaling='std')", receiver_formula=FORMULA), {}),
    ],
)
def test_a_tight_tolerance_gives_the_exact_fit(model, options):
    pooled = fit(drifting(), model, batch_size=300, pooling="exact", tolerance=0.002, **options)
    for side, exact in fit(drifting(), model, **options).sides.items():
        assert_agrees(pooled.sides[side], as_reference(exact), 0.004)


def test_wikitalk_is_followed_where_sequential_pooling_is_lost():
    model = Model("~ inertia(scaling='log1p') + outdegreeSender(scaling='log1p')")
    events = model.read(shared("wikitalk/events.csv"))[:3000]
    exact = fit(events, model)
    assert gap(fit(events, model, batch_size=100, pooling="exact"), exact) < 0.25
    assert gap(fit(events, model, batch_size=100, pooling="sequential"), exact) > 3


def test_single_events_merge_into_few_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "FEWEST_EVENTS", 10)
    monkeypatch.setattr(blocks, "MOST_BLOCKS", 8)
    events = drifting()[400:640]
    stream = Stream(MODEL, pooling="exact", se="blocks", blocks=4)
    for event in events.iter_slices(1):
        stream.update(event)
    spans = [name.removeprefix("tie/").split("-") for name in stream.to_pieces() if "/" in name]
    assert len(spans) == 8
    assert [start for start, _ in spans] == ["0", *(stop for _, stop in spans[:-1])]
    assert stream.estimates().df == 3
    assert gap(stream.estimates(), fit(events, MODEL)) < 0.25


def test_a_batch_shows_at_once_and_steps_catch_up_across_restarts():
    past, whole = past_of(drifting()), Stream(MODEL, pooling="exact")
    stream, n_steps = Stream(MODEL, pooling="exact", past=past), 0
    snapshot = stream.snapshot()
    for number, batch in enumerate(drifting().iter_slices(300)):
        whole.update(batch)
        stream.update(batch, catch_up=False)
        assert stream.estimates().n_events == whole.n_events
        while not stream.caught_up:
            assert "still catching up" in stream.estimates().warnings[0]
            stream = Stream.from_pieces(stream.to_pieces(), MODEL, past, snapshot)
            before = stream.to_pieces()
            stream.catch_up(steps=1)
            assert sum(before[name] != piece for name, piece in stream.to_pieces().items()) == 2
            n_steps += 1
        snapshot = stream.snapshot() if number == 1 else snapshot
    assert n_steps > 5
    assert_agrees(stream.estimates(), as_reference(whole.estimates()), 1e-6)
    np.testing.assert_allclose(stream.estimates().history[-1].pooled[0], whole.estimates().estimate)


def test_a_saved_stream_holds_its_events_once_and_carries_on():
    stream, sizes = Stream(MODEL, pooling="exact", keep_history=False), []
    for batch in drifting().iter_slices(300):
        stream.update(batch)
        sizes.append(len(stream.to_bytes()))
        stream = Stream.from_bytes(stream.to_bytes())
    unbroken = fit(drifting(), MODEL, batch_size=300, pooling="exact")
    assert_agrees(stream.estimates(), as_reference(unbroken), 1e-6)
    assert sizes[-1] - sizes[0] < 1200 * 60


def test_a_past_that_fails_changes_nothing():
    stream = Stream(MODEL, pooling="exact", past=past_of(drifting()[:400]))
    stream.update(drifting()[:500])
    saved = stream.to_bytes()
    with pytest.raises(RemstreamError, match="past gave"):
        stream.update(drifting()[500:1000])
    assert stream.to_bytes() == saved
    with pytest.raises(InputError, match="without its events"):
        Stream.from_bytes(saved)


def test_the_safeguard_fits_all_blocks_at_once(monkeypatch):
    monkeypatch.setattr(catching_up, "MOST_ROUNDS", 0)
    pooled = fit(drifting(), MODEL, batch_size=500, pooling="exact")
    assert_agrees(pooled, as_reference(fit(drifting(), MODEL)))


def test_robust_errors_join_a_time_point_that_batches_cut():
    model = Model(FORMULA, actors=CASES / "ext_actors.csv")
    events = pl.read_csv(CASES / "ext_tied.csv")
    stream = Stream(model, pooling="exact", se="robust", tolerance=0.002)
    for batch in [events[:197], *events[197:230].iter_slices(1), *events[230:].iter_slices(45)]:
        stream.update(batch)
    assert stream.estimates().se_type == "robust"
    assert_agrees(stream.estimates(), as_reference(fit(events, model, se="robust")), 0.003)


def test_errors_over_blocks_of_batches_equal_those_of_the_exact_fit():
    events = drifting()[:1201]  # the first event is not modelled
    stream = Stream(MODEL, pooling="exact", se="blocks", blocks=6, tolerance=0.002)
    for batch in [events[:101], *events[101:].iter_slices(100)]:
        record = stream.update(batch)["tie"]
    result, exact = stream.estimates(), fit(events, MODEL, se="blocks", blocks=6)
    assert (result.se_type, result.df) == ("blocks", 5)
    assert_agrees(result, as_reference(exact), 0.003)
    np.testing.assert_allclose(record.pooled[1], result.se)
    known = stream.quadratics()["tie"]
    np.testing.assert_allclose(known.quadratic.moments()[1], result.covariance, rtol=1e-6)


def test_one_batch_has_no_errors_over_blocks_and_says_so():
    result = fit(drifting(), MODEL, batch_size=1500, pooling="exact", se="blocks")
    assert (result.se_type, result.df) == ("model", None)
    assert "at least two blocks" in result.warnings[0]


def test_the_models_errors_draw_a_warning_where_blocks_show_them_too_narrow():
    events = pl.concat(
        [
            drifting(),
            simulate(MODEL, TRUTH, 300, seed=9).with_columns(
                pl.col("time") + drifting()["time"][-1]
            ),
        ]
    )
    result = fit(events, MODEL, batch_size=200, pooling="exact")
    assert result.se_type == "model"
    assert "use se='blocks'" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0.1}, "tolerance applies to exact pooling"),
        ({"pooling": "exact", "tolerance": 0}, "tolerance is 0"),
        ({"pooling": "exact", "tolerance": 1e-9}, "at least 0.001"),
        ({"pooling": "exact", "discount": 0.9}, "takes no discount"),
        ({"se": "robust"}, "Use exact pooling"),
        ({"pooling": "exact", "se": "block"}, "Did you mean 'blocks'"),
        ({"pooling": "exact", "blocks": 10}, "Set se to 'blocks'"),
        ({"pooling": "exact", "se": "blocks", "blocks": 1}, "blocks is 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Stream(MODEL, **options)


@pytest.mark.parametrize("ordinal", [False, True])
def test_batches_that_model_no_events_still_count(ordinal):
    events = pl.read_csv(CASES / "ext_typed.csv")[:400]
    kinds = sorted(events["type"].unique())
    quiet = pl.when(pl.int_range(400).is_between(300, 349)).then(pl.lit(kinds[1]))
    events = events.with_columns(type=quiet.otherwise("type"))
    options = {"types": kinds, "modelled_types": kinds[:1], "burn_in": events["time"][120]}
    model = Model("~ inertia(scaling='std')", ordinal=ordinal, **options)
    stream = Stream(
        model.resolved(model.read(events)),
        pooling="exact",
        se="robust",
        tolerance=0.002,
        quality=True,
    )

    stream.update(events[:100])
    assert "burn-in" in stream.estimates().reason
    for batch in events[100:].iter_slices(50):
        stream.update(batch)

    assert_agrees(stream.estimates(), as_reference(fit(events, model, se="robust")), 0.004)
