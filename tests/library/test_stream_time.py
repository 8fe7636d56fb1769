"""Streams with smooth curves, with durations, and with scores that show trouble."""

import numpy as np
import polars as pl
import pytest

from remstream import Model, Stream, fit, simulate
from remstream.errors import InputError
from remstream.streaming.track_record import TrackRecord
from tests.shared_data import shared

ACTORS = list("abcdefgh")
POOLINGS = ["exact", "dynamic", "fixed", "bayes", "sequential"]
SINCE = "since(reciprocity(), breaks=c(1, 2, 4, 8, 16, 32))"
CURVE = [2.0, 1.9, 1.5, 0.8, 0.3, 0.1, 0.0]
SMOOTH = Model(f"~ smooth({SINCE})", actors=ACTORS)


@pytest.fixture(scope="module")
def events():
    return simulate(Model(f"~ {SINCE}", actors=ACTORS), [-5, *CURVE], 2000, seed=1)


@pytest.fixture(scope="module")
def exact(events):
    return fit(events, SMOOTH)


@pytest.mark.parametrize("pooling", POOLINGS)
def test_a_stream_learns_the_smoothness_of_the_exact_fit(events, exact, pooling):
    result = fit(events, SMOOTH, batch_size=400, pooling=pooling)
    distance = np.abs((result.estimate - exact.estimate) / exact.se).max()
    assert distance < {"exact": 0.25, "dynamic": 2}.get(pooling, 1)
    assert result.edf == pytest.approx(exact.edf, abs=1 if pooling == "dynamic" else 0.2)
    first = fit(events[:400], SMOOTH)
    assert abs(first.edf - exact.edf) > 1


def test_an_exact_stream_has_the_fits_robust_errors(events):
    pooled = fit(events, SMOOTH, batch_size=200, pooling="exact", se="robust")
    np.testing.assert_allclose(pooled.se, fit(events, SMOOTH, se="robust").se, rtol=0.05)


@pytest.mark.parametrize("pooling", POOLINGS)
def test_breaks_are_fixed_with_the_first_estimate_and_survive_saving(events, pooling):
    model = Model("~ smooth(since(reciprocity())) + smooth(time())", actors=ACTORS)
    kept, reloaded, names = Stream(model, pooling=pooling), Stream(model, pooling=pooling), []
    for batch in [events[:2], *events[2:1202].iter_slices(300)]:
        kept.update(batch)
        reloaded.update(batch)
        reloaded = Stream.from_bytes(reloaded.to_bytes(with_model=False), model)
        names.append(kept.estimates().names)
    result = kept.estimates()
    assert names[0] == [] and {tuple(each) for each in names if each} == {tuple(result.names)}
    assert "breaks=c(" in repr(kept.model)
    assert reloaded.estimates().to_dict() == result.to_dict()
    assert Stream.from_bytes(kept.to_bytes()).estimates().to_dict() == result.to_dict()
    assert result.estimate[1] - result.estimate[5] > 1  # replies come early
    assert kept.predict(top=1).to_dict()["total_rate"] == pytest.approx(0.5, rel=0.6)


def test_periods_and_discounting_are_refused_together():
    with pytest.raises(InputError, match="forgets the early periods"):
        Stream(Model("~ smooth(time())"), pooling="sequential", half_life=10)


@pytest.mark.parametrize("pooling", POOLINGS)
def test_a_stream_of_durations_lands_near_the_fit(pooling):
    model = Model("~ inertia(scaling='log1p')", end_formula="~ age(breaks=2)", actors=ACTORS)
    events = simulate(model, {"start": [-5, 0.4], "end": [-1, -0.7]}, 900, seed=1)
    stream = Stream(model, pooling=pooling)
    for batch in events.iter_slices(300):
        stream.update(batch)
        stream = Stream.from_bytes(stream.to_bytes())
    in_batches = fit(events, model, batch_size=300, pooling=pooling)
    for side, exact in fit(events, model).sides.items():
        for result in (stream.estimates(), in_batches):
            distance = np.abs(result.sides[side].estimate - exact.estimate) / exact.se
            assert distance.max() < {"exact": 0.35, "dynamic": 2}.get(pooling, 1)


@pytest.mark.parametrize("options", [{"pooling": "dynamic"}, {"quality": True}])
def test_a_stream_says_that_it_has_predicted_badly(options):
    model = Model("~ psABBA()", actors=ACTORS)
    replies, none = (simulate(model, [-4, effect], 300, seed=1) for effect in (6, 0))
    events = pl.concat([replies, none.with_columns(pl.col("time") + replies["time"][299])])
    stream, warned = Stream(model, **options), []
    for batch in events.iter_slices(100):
        stream.update(batch)
        stream = Stream.from_bytes(stream.to_bytes())
        warned.append(any("predicts badly" in each for each in stream.estimates().warnings))
    assert warned == [False] * 3 + [True] * 3


def test_the_warning_passes_after_ten_good_batches():
    record = TrackRecord().after(2, -np.inf)
    assert record.after(11, -1.0).warnings() and not record.after(12, -1.0).warnings()


def test_rates_that_explode_on_real_data_are_reported():
    window = "memory='window', memory_value=3600"
    model = Model(f"~ inertia({window}) + reciprocity({window})")
    result = fit(shared("eu/events.csv"), model, batch_size=200, pooling="dynamic")
    assert any("predicts badly" in each for each in result.warnings)
