"""Tiny batches: provisional counting, half-lives, and the warning about their bias."""

import re

import numpy as np
import polars as pl
import pytest

from remstream import InputError, Model, Stream, fit
from tests.library.sequences import ACTORS, FORMULA, as_reference, assert_agrees, simulated

MODEL = Model(FORMULA, actors=ACTORS)


def fed(batches, **options):
    stream = Stream(MODEL, **options)
    for batch in batches:
        stream.update(batch)
    return stream


@pytest.mark.parametrize(
    "options", [{}, {"discount": 0.5}, {"pooling": "sequential", "half_life_events": 300}]
)
def test_a_trickle_ends_as_full_batches_would(options):
    events = simulated()[:600]
    trickled = fed(events.iter_slices(20), batch_size=200, **options).estimates()
    whole = fed(events.iter_slices(200), **options).estimates()
    assert_agrees(trickled, as_reference(whole))
    assert trickled.drift["q"] == pytest.approx(whole.drift["q"], rel=1e-3)
    assert [each.status for each in trickled.history[10:20]] == ["provisional"] * 9 + ["pooled"]


@pytest.mark.parametrize("pooling", ["fixed", "exact"])
@pytest.mark.parametrize("n_events", [150, 550])
def test_provisional_events_count_at_once(pooling, n_events):
    events = simulated()[:n_events]
    stream = fed(events.iter_slices(25), batch_size=400, pooling=pooling)
    assert stream.n_provisional == 150
    assert stream.estimates().n_events == stream.quadratics()["tie"].n_events == n_events
    assert_agrees(stream.estimates(), as_reference(fit(events, MODEL)), 0.15)


def test_exact_pooling_fits_the_gathered_events_on_their_own_and_counts_them_once():
    events = simulated()[:600]
    result = fed(
        events.iter_slices(50), batch_size=200, pooling="exact", tolerance=0.01
    ).estimates()
    assert_agrees(result, as_reference(fit(events, MODEL)), 0.02)
    whole = fit(events, MODEL, batch_size=200)
    np.testing.assert_allclose(result.history[7].own, whole.history[1].own, atol=1e-4)


def test_provisional_events_survive_both_ways_of_saving():
    events = MODEL.read(simulated()[:450])
    stream, snapshot, sizes = Stream(MODEL, batch_size=200, keep_history=False), None, []
    for batch in events.chunks(50):
        stream.update(batch)
        pieces = stream.to_pieces()
        sizes.append(len(pieces["state"]))
        snapshot = stream.snapshot() if stream.n_events == 250 else snapshot
        stream = Stream.from_pieces(pieces, MODEL, lambda i, j: [events[i:j]], snapshot)
        stream = Stream.from_bytes(stream.to_bytes())
    unbroken = fed(events.chunks(50), batch_size=200).estimates()
    assert_agrees(stream.estimates(), as_reference(unbroken), 1e-9)
    assert stream.estimates().n_provisional == 50
    assert abs(sizes[6] - sizes[4]) < 50


def test_a_half_life_in_events_is_the_discount_for_batches_of_that_size():
    by_events = fit(simulated(), MODEL, batch_size=300, half_life_events=300)
    assert_agrees(by_events, as_reference(fit(simulated(), MODEL, batch_size=300, discount=0.5)))
    assert by_events.to_dict()["discounting"] == {"half_life_events": 300}


def test_a_half_life_in_time_weighs_a_batch_by_its_age():
    events = simulated()[:600]
    halved = fit(events, MODEL, batch_size=300, discount=0.25)
    age = events["time"][599] - events["time"][299]
    assert_agrees(fit(events, MODEL, batch_size=300, half_life=age / 2), as_reference(halved))


def test_tiny_batches_do_not_erase_the_past_under_a_half_life():
    stream = fed([simulated()[:1000]], pooling="sequential", half_life_events=1000)
    before = stream.estimates().se
    for event in simulated()[1000:1040].iter_slices(1):
        stream.update(event)
    np.testing.assert_allclose(stream.estimates().se, before, rtol=0.05)


def test_a_pause_of_many_half_lives_leaves_an_estimate():
    stream = fed([simulated()[:300]], half_life=1)
    stream.update(simulated()[300:301].with_columns(pl.col("time") + 2000))
    assert np.isfinite(stream.estimates().se).all()


def test_the_warning_about_small_batches_is_true_for_unequal_ones():
    exact = fit(simulated(), MODEL)
    mostly_large = fed([simulated()[:1100], *simulated()[1100:].iter_slices(2)]).estimates()
    assert not mostly_large.warnings

    mixed = fed([simulated()[:200], *simulated()[200:].iter_slices(25)]).estimates()
    stated = float(re.search(r"about ([\d.]+) standard", mixed.warnings[0])[1])
    assert stated == pytest.approx((mixed.estimate - exact.estimate)[0] / exact.se[0], rel=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"half_life": "soon"}, "half_life is 'soon'"),
        ({"half_life_events": -1}, "half_life_events is -1"),
        ({"half_life": 3, "discount": 0.5}, "only one of discount and half_life"),
        ({"batch_size": 0}, "batch_size is 0"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Stream(MODEL, **options)
