"""Dynamic pooling and the test for jumps: on made-up quadratics first, and then on events."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from remstream import Model, Stream, fit, simulate
from remstream.estimation.quadratic import Quadratic
from remstream.streaming.changes import Watch
from remstream.streaming.dynamic import Dynamics, smoothed

UNIT = np.array([[1, 2, 0.2], [2, 5, 0.5], [0.2, 0.5, 0.2]])  # one event's information
NAMES, FLAT = ["baseline", "inertia", "psABBA"], Quadratic.zero(3)
MODEL = Model("~ psABBA() + psABAY()", actors=list("abcdefgh"))


def quadratics(truth, seed, n_events=500, dispersion=1):
    covariance = dispersion * np.linalg.inv(n_events * UNIT)
    estimates = truth + np.random.default_rng(seed).multivariate_normal(
        [0] * 3, covariance, len(truth)
    )
    return [Quadratic(n_events * UNIT, n_events * UNIT @ each) for each in estimates]


def filtered(batches, n_events=500):
    records, dynamics = [], None
    for batch in batches:
        if dynamics is None:
            known, (dynamics, motion) = batch, Dynamics.first(batch, FLAT, n_events)
        else:
            dynamics, known, motion = dynamics.after(known, FLAT, n_events, lambda _, b=batch: b)
        estimate, covariance = known.moments()
        pooled = np.array([estimate, np.sqrt(np.diag(covariance))])
        records.append(SimpleNamespace(pooled=pooled, motion=motion, dynamics=dynamics))
    return records


def flags(batches, rate=0.01, n_events=500):
    watch, found = Watch.none(3), {}
    for number, batch in enumerate(batches, 1):
        watch, change = watch.after(batch, n_events, rate, NAMES, number, number)
        if change:
            found[number] = change
    return found


def moving(n_batches):
    return np.outer(np.sin(np.arange(n_batches) / 6), [0, 0, 0.5])


def with_a_jump():
    before = simulate(MODEL, [-4, 0.5, 0.5], 3000, seed=1)
    after = simulate(MODEL, [-4, 2.5, 0.5], 1500, seed=2)
    return pl.concat([before, after.with_columns(pl.col("time") + before["time"][-1])])


def test_intervals_cover_a_moving_effect_and_the_smoother_narrows_them():
    truth = moving(40)
    runs = [filtered(quadratics(truth, seed)) for seed in range(10)]
    now = np.array([[record.pooled for record in records] for records in runs])
    later = np.array([smoothed(records) for records in runs])
    for values in (now, later):
        assert (np.abs(values[:, :, 0] - truth) < 1.96 * values[:, :, 1])[..., 2].mean() > 0.9
    own_se = np.sqrt(np.linalg.inv(500 * UNIT)[2, 2])
    assert later[:, :, 1, 2].mean() < now[:, :, 1, 2].mean() < 0.8 * own_se


def test_the_smoother_is_the_posterior_of_the_whole_path():
    step, batches = np.diag([0.01, 0.002, 0.02]), quadratics(moving(6), 1)
    records, (estimate, covariance), gain = [], batches[0].moments(), np.zeros((3, 3))
    for number, batch in enumerate(batches):
        if number:
            precision = np.linalg.inv(covariance + step)
            gain = covariance @ precision
            estimate, covariance = (Quadratic(precision, precision @ estimate) + batch).moments()
        records.append(SimpleNamespace(pooled=[estimate], motion=[covariance, gain]))
    differences = np.diff(np.eye(6), axis=0)
    information = np.kron(np.eye(6), 500 * UNIT)
    information += np.kron(differences.T @ differences, np.linalg.inv(step))
    path, covariance = Quadratic(information, np.concatenate([b.shift for b in batches])).moments()

    records.insert(2, SimpleNamespace(pooled=None, motion=None))
    outcomes = smoothed(records)
    assert outcomes.pop(2) is None
    np.testing.assert_allclose(np.array(outcomes)[:, 0].ravel(), path)
    np.testing.assert_allclose(np.array(outcomes)[:, 1].ravel() ** 2, np.diag(covariance))


def test_constant_effects_stay_near_the_exact_fit_even_in_scattered_batches():
    for dispersion in (1, 9):
        gaps = []
        for seed in range(8):
            batches = quadratics(np.zeros((40, 3)), seed, dispersion=dispersion)
            exact, covariance = sum(batches, FLAT).moments()
            gap = filtered(batches)[-1].pooled[0] - exact
            gaps.append(np.abs(gap) / np.sqrt(dispersion * np.diag(covariance)))
        assert np.median(gaps) < 1


@pytest.mark.parametrize(
    ("jump", "size", "n_doubted"),
    [(8, 500, 4), (8, 100, 8), (-8, 500, 4), (2.6, 500, 4), (-2.6, 500, 0)],
)
def test_wild_batches_are_set_aside_until_they_persist(jump, size, n_doubted):
    truth = np.zeros((20, 3))
    truth[10:, 0] = jump
    records = filtered(quadratics(truth, 1, size), size)
    n_set_aside = [record.dynamics.n_set_aside for record in records]
    assert n_set_aside == [min(max(number - 9, 0), n_doubted) for number in range(20)]
    np.testing.assert_allclose(records[9 + n_doubted].pooled[0], records[9].pooled[0], atol=1e-9)
    assert records[10 + n_doubted].pooled[0, 0] == pytest.approx(jump, abs=0.5)


@pytest.mark.parametrize("dispersion", [1, 25])
def test_false_alarms_stay_below_the_stated_rate(dispersion):
    streams = [quadratics(np.zeros((50, 3)), seed, dispersion=dispersion) for seed in range(30)]
    assert 0 < sum(len(flags(batches, 0.05)) for batches in streams) / (30 * 47) < 0.05


def test_batches_with_heavy_tails_are_flagged_at_about_the_stated_rate():
    wild = np.random.default_rng(1).standard_t(6, (60, 50, 3)) * np.array([0.2, 0.1, 0.3])
    n_flags = sum(len(flags(quadratics(truth, seed))) for seed, truth in enumerate(wild))
    assert 0.005 < n_flags / (60 * 47) < 0.02


def test_small_batches_gather_before_a_test():
    truth = np.zeros((72, 3))
    truth[60:, 2] = 3
    change = flags(quadratics(truth, 1, n_events=10), n_events=10)
    assert list(change) == [66]
    assert (change[66]["terms"], change[66]["first_batch"]) == (["psABBA"], 61)


def test_a_term_that_no_batch_can_estimate_shows_no_jump():
    without = np.diag([1.0, 1.0, 0.0])
    batches = quadratics(np.zeros((12, 3)), 1)
    assert not flags([Quadratic(without @ j @ without, without @ h) for j, h in batches])


@pytest.mark.parametrize("pooling", ["fixed", "sequential", "exact", "dynamic"])
def test_every_rule_flags_the_batch_and_term_of_a_jump(pooling):
    result = fit(with_a_jump(), MODEL, batch_size=300, pooling=pooling)
    flagged = {each.batch: each.changes["terms"] for each in result.history if each.changes}
    assert flagged == {11: ["psABBA"]}
    assert [change["batch"] for change in result.changes["latest"]] == [11]


def test_a_dynamic_stream_follows_a_jump_and_survives_being_saved():
    kept, reloaded = Stream(MODEL, pooling="dynamic"), Stream(MODEL, pooling="dynamic")
    for batch in with_a_jump().iter_slices(300):
        kept.update(batch)
        reloaded.update(batch)
        reloaded = Stream.from_bytes(reloaded.to_bytes())
    result = kept.estimates()
    assert reloaded.estimates().to_dict() == result.to_dict()
    assert abs(result.estimate[1] - 2.5) < 3 * result.se[1] < 0.5
    shifts = [each.smoothed[0, 1] for each in result.history]
    assert max(shifts[:10]) < 1.2 < 2 < min(shifts[10:])
