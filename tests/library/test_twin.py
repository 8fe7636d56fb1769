"""The engine against its twin, and the additivity law, on random models."""

import random
from itertools import pairwise

import numpy as np
import pytest

from remstream import Stream, statistics
from remstream.engine.likelihood.derivatives import Derivatives
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.events import Moment
from remstream.history import History
from tests.library import twin
from tests.library.worlds import random_world


def some_coefficients(seed, rows):
    """Small enough that no rate overflows, large enough that every term matters."""
    largest = np.abs(np.vstack([x for x, _, _ in rows])).max(axis=0)
    return np.random.default_rng(seed).normal(size=len(largest)) / np.maximum(largest, 1)


def assert_same_sums(found, expected):
    scale = np.sqrt(np.abs(np.diag(expected[2]))) + 1
    assert found[0] == pytest.approx(expected[0], rel=1e-10, abs=1e-9)
    np.testing.assert_allclose(found[1] / scale, expected[1] / scale, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose((found[2] - expected[2]) / np.outer(scale, scale), 0, atol=1e-9)


def chunk_of(world, model, events, history=None, last=True):
    end = Moment(world.end, 0.0, events.dated) if last and world.end else None
    return make_batch_likelihood(
        Batch(model, model.designs[world.side], history or History(), events, end)
    )


@pytest.mark.parametrize("seed", range(120))
def test_every_way_of_choosing_dyads_equals_the_twin(seed, monkeypatch):
    world, model, rows = random_world(seed)
    strata = list(twin.strata(world))
    beta = some_coefficients(seed, strata)
    expected = twin.likelihood(strata, world.temporal, beta)

    chunk = chunk_of(world, model, model.read(rows))

    for way in chunk.ways:
        assert_same_sums(chunk.evaluate_by(way, beta), expected)
    # The same again with what only larger work gets: segments, threads and no dense index.
    monkeypatch.setattr("remstream.engine.likelihood.riskset_sums.SEGMENTS_PAY_AFTER", 0)
    monkeypatch.setattr("remstream.engine.likelihood.segments.SMALLEST_SEGMENT", 0)
    monkeypatch.setattr("remstream.engine.threads.SHORTEST_TASK", 1e-9)
    monkeypatch.setenv("REMSTREAM_THREADS", "3")
    if seed % 2:
        monkeypatch.setattr("remstream.engine.replay.dyad_index.INDEXED_ACTORS", 0)
    chunk = chunk_of(world, model, model.read(rows))
    for way in chunk.ways:
        assert_same_sums(chunk.evaluate_by(way, beta), expected)
    sizes = [wait * len(x) if world.temporal else n.sum() * np.log(len(x)) for x, n, wait in strata]
    assert chunk.summary.exposure == pytest.approx(sum(sizes))


def test_the_random_models_reach_every_way():
    worlds = (random_world(seed) for seed in range(60))
    names = [way.name for w, m, rows in worlds for way in chunk_of(w, m, m.read(rows)).ways]
    assert len(set(names)) == 4
    assert min(map(names.count, set(names))) >= 3


@pytest.mark.parametrize("seed", range(1000, 1150))
def test_batches_add_up_to_the_whole_wherever_it_is_cut(seed):
    options = {"sample": 5, "seed": seed} if seed % 3 == 0 else {}
    world, model, rows = random_world(seed, n_events=60, **options)
    events = model.read(rows)
    whole = chunk_of(world, model, events)
    beta = some_coefficients(seed, [(whole.summary.rows.T * 3, None, None)])

    def hides_a_newcomer(cut):
        known = {actor for event in world.events[:cut] for actor in event[1:3]}
        rest = [event for event in world.events[cut:] if event[0] == world.events[cut - 1][0]]
        return world.growing and any(set(event[1:3]) - known for event in rest)

    cuts = sorted(random.Random(seed).sample(range(1, len(events)), 6))
    cuts = [0, *(cut for cut in cuts if not hides_a_newcomer(cut)), len(events)]
    stream, total = Stream(model), Derivatives.zero(len(beta))
    for begin, end in pairwise(cuts):
        history, batch = stream._state.history, events[begin:end]
        if chunk := chunk_of(world, stream.model, batch, history, last=end == len(events)):
            total += chunk.evaluate(beta)
        stream._state = stream._state._replace(history=history.after(batch, model))
        stream = Stream.from_bytes(stream.to_bytes())

    assert_same_sums(total, whole.evaluate(beta))


@pytest.mark.parametrize("seed", range(2000, 2030))
def test_exported_statistics_give_the_twins_likelihood(seed):
    world, model, rows = random_world(seed, n_events=16)
    world.end = None
    strata = list(twin.strata(world))
    beta = some_coefficients(seed, strata)

    exported = [
        (
            step[model.names[world.side]].to_numpy(),
            step["events"].to_numpy(),
            step["wait"][0] if world.temporal else 0,
        )
        for step in statistics(rows, model).partition_by("step")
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
