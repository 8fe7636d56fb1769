"""The engine against its twin, and the additivity law, on random models."""

import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from remstream import Stream, statistics
from remstream.engine.likelihood.derivatives import Derivatives
from remstream.engine.likelihood.riskset_sums import PrecisionLost
from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.separable import SeparableIntegral
from remstream.engine.likelihood.spells.visits import plan_visits
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.engine.snapshot import Snapshot
from remstream.events import Moment
from remstream.history import History
from remstream.kernels.codes import GRADIENT
from tests.library import twin
from tests.library.worlds import random_world


def some_coefficients(seed, rows):
    """Small enough that no rate overflows, large enough that every term matters."""
    largest = np.abs(np.vstack([x for x, _, _ in rows])).max(axis=0, initial=0)
    return np.random.default_rng(seed).normal(size=len(largest)) / np.maximum(largest, 1)


def assert_same_sums(found, expected):
    scale = np.sqrt(np.abs(np.diag(expected[2]))) + 1
    assert found[0] == pytest.approx(expected[0], rel=1e-10, abs=1e-9)
    np.testing.assert_allclose(found[1] / scale, expected[1] / scale, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose((found[2] - expected[2]) / np.outer(scale, scale), 0, atol=1e-9)


def likelihood_of(world, model, events, history=None, last=True):
    end = Moment(world.end, 0.0, events.dated) if last and world.end else None
    return make_batch_likelihood(
        Batch(model, model.designs[world.side], history or History(), events, end)
    )


def assert_each_way_gives(part, beta, expected):
    for way in part.strategies:
        try:
            found = part.evaluate_by(way, beta)
        except PrecisionLost:  # a background is no share of a total rate of 0
            assert way.factorised and not part.batch.sizes.all()
            found = replace(part, strategies=[way, *part.strategies], integral=None).evaluate(beta)
        assert_same_sums(found, expected)


@pytest.mark.parametrize("seed", range(360))
def test_every_way_of_choosing_dyads_equals_the_twin(seed, monkeypatch):
    world, model, rows = random_world(
        seed, n_events=24 if seed < 240 else 16, extended=120 <= seed < 300, levels=seed >= 240
    )
    strata = list(twin.strata(world))
    beta = some_coefficients(seed, strata)[: len(model.names[world.side])]
    expected = twin.likelihood(strata, world.temporal, beta)

    part = likelihood_of(world, model, model.read(rows))

    assert_each_way_gives(part, beta, expected)
    # The same again with what only larger work gets: threads and no dense index.
    monkeypatch.setattr("remstream.engine.threads.SHORTEST_TASK", 1e-9)
    monkeypatch.setenv("REMSTREAM_THREADS", "3")
    if seed % 2:
        monkeypatch.setattr("remstream.engine.replay.dyad_index.INDEXED_ACTORS", 0)
        monkeypatch.setattr("remstream.engine.replay.dyad_index.INDEXED_DYADS_PER_SLOT", 0)
    part = likelihood_of(world, model, model.read(rows))
    assert_each_way_gives(part, beta, expected)
    if world.temporal and (visits := plan_visits(part.batch)):  # cut wherever a scale moves
        monkeypatch.setattr("remstream.engine.likelihood.spells.integral.SCALE_MOVE_PER_CUT", 1e-11)
        by_spells = Integral.of(part.batch, part.scales, visits)
        assert_same_sums(part.evaluate_by_spells(by_spells, beta), expected)
    if world.temporal and (separable := SeparableIntegral.of(part.batch)):
        assert_same_sums(part.evaluate_by_spells(separable, beta), expected)
    sizes = [wait * len(x) if world.temporal else n.sum() * np.log(len(x)) for x, n, wait in strata]
    assert part.summary.exposure == pytest.approx(sum(sizes))


def test_the_random_models_reach_every_way():
    worlds = (random_world(seed) for seed in range(120))
    names = [
        way.name for w, m, rows in worlds for way in likelihood_of(w, m, m.read(rows)).strategies
    ]
    assert len(set(names)) == 6
    assert min(map(names.count, set(names))) >= 3


@pytest.mark.parametrize("seed", range(1000, 1300))
def test_batches_add_up_to_the_whole_wherever_it_is_cut(seed):
    options = {"sample": 5, "seed": seed} if seed % 3 == 0 else {}
    world, model, rows = random_world(
        seed, n_events=60, extended=1150 <= seed < 1265, levels=seed >= 1230, **options
    )
    events = model.read(rows)
    whole = likelihood_of(world, model, events)
    beta = some_coefficients(seed, [(whole.summary.rows.T * 3, None, None)])

    cuts = [0, *sorted(random.Random(seed).sample(range(1, len(events)), 6)), len(events)]
    stream, total = Stream(model), Derivatives.zero(len(beta))
    for begin, end in pairwise(cuts):
        history, batch = stream._state.history, events[begin:end]
        if part := likelihood_of(world, stream.model, batch, history, last=end == len(events)):
            total += part.evaluate(beta)
        stream._state = stream._state._replace(history=history.after(batch, model))
        stream = Stream.from_bytes(stream.to_bytes())

    assert_same_sums(total, whole.evaluate(beta))


@pytest.mark.parametrize("seed", range(2000, 2075))
def test_exported_statistics_give_the_twins_likelihood(seed):
    world, model, rows = random_world(seed, n_events=16, extended=seed >= 2030, levels=seed >= 2060)
    world.end = None
    strata = list(twin.strata(world))
    names = model.names[world.side]
    beta = some_coefficients(seed, strata)[: len(names)]

    table = statistics(rows, model)
    if world.ends:
        table = table.filter(side=world.side)
    exported = [
        (
            step[[*names, "offset"] if world.offsets else names].to_numpy(),
            step["events"].to_numpy(),
            step["wait"][0] if world.temporal else 0,
        )
        for step in table.partition_by("step")
    ]

    assert_same_sums(
        twin.likelihood(exported, world.temporal, beta),
        twin.likelihood(strata, world.temporal, beta),
    )


@pytest.mark.parametrize("seed", range(3000, 3060))
def test_sampled_models_see_the_same_statistics(seed):
    """They count triads when asked, where the others keep them up to date."""
    _, model, rows = random_world(seed)
    _, sampled, _ = random_world(seed, sample=3)
    (names,) = model.names.values()
    kept, counted = (statistics(rows, each).select(names) for each in (model, sampled))
    np.testing.assert_allclose(counted.to_numpy(), kept.to_numpy(), atol=1e-10)


@pytest.mark.parametrize("seed", range(5000, 5050))
def test_each_time_point_has_the_twins_score_and_total_rate(seed):
    world, model, rows = random_world(seed, n_events=16, extended=seed % 2)
    world.end = None
    beta = some_coefficients(seed, list(twin.strata(world)))[: len(model.names[world.side])]
    part = likelihood_of(world, model, model.read(rows))

    points = part.time_points(beta)

    np.testing.assert_allclose(
        points.score.sum(axis=0), part.evaluate(beta, order=GRADIENT).score, atol=1e-8
    )
    everything = world.events
    for i in (0, len(points.time) // 2):
        world.events = [event for event in everything if event[0] <= points.time[i]]
        strata = list(twin.strata(world))
        expected = twin.likelihood(strata, world.temporal, beta)[1]
        np.testing.assert_allclose(points.score[: i + 1].sum(axis=0), expected, atol=1e-8)
        if world.temporal and points.n_events[i]:
            strata = [each for each in strata if each[1].any()]
        # A growing risk set starts empty.
        eta = strata[-1][0] @ np.append(beta, np.ones(len(world.offsets))) if strata else []
        assert points.total_rate[i] == pytest.approx(np.exp(eta).sum())


@pytest.mark.parametrize("seed", range(6000, 6080))
def test_a_snapshot_has_the_twins_statistics(seed):
    world, model, rows = random_world(seed, extended=seed % 2, levels=seed >= 6050)
    events, design = model.read(rows), model.designs[world.side]
    history, at = History().after(events, model), world.events[-1][0] + 2.2 * world.unit
    positions = {key.split(":")[-1]: i for key, i in history.roster.items()}
    if world.ends:  # an end that lies ahead waits for the clock
        world.ends = [end if end <= world.events[-1][0] else np.inf for end in world.ends]
    moment = twin.Moment(world, at, at)
    members = moment.dyads()
    if world.side == "sender":
        members = [(s, s) for s in world.senders if s in moment.present]
        if world.allowed is not None:
            members = [each for each in members if each[0] in dict(world.allowed - world.banned)]
    elif world.side == "receiver":
        members = [dyad for dyad in members if dyad[0] == members[0][0]]
    elif world.by_type and world.side != "end":
        members = [(*dyad, each) for dyad in members for each in world.modelled]

    snapshot = Snapshot.of(model, design, history, Moment(at, 0.0, events.dated))
    senders, receivers = (np.array([positions[m[end]] for m in members], int) for end in (0, 1))
    types = np.array([world.types.index(m[2]) for m in members]) if design.risk_set.types else None
    found = snapshot.statistics(senders, receivers, types)

    expected = moment.design(members)
    assert found.at_risk.all()
    np.testing.assert_allclose(found.values.T, expected[:, : len(design.names)], atol=1e-8)
    beta = some_coefficients(seed, [(found.values.T, None, None)])
    log_totals = snapshot.part.step_rates(beta).log_total
    log_total = log_totals[senders[0] if world.side == "receiver" else 0]
    eta = expected @ np.append(beta, np.ones(len(world.offsets)))
    assert np.exp(log_total) == pytest.approx(np.exp(eta).sum())
