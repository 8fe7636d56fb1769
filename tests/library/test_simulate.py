"""Simulated events follow the model that they are drawn from."""

import numpy as np
import pytest

from remstream import InputError, Model, fit, simulate
from remstream.engine.replay.live import LiveNetwork
from remstream.events import Moment
from tests.library import twin
from tests.library.sequences import ACTORS, FORMULA, TRUTH, simulated
from tests.library.worlds import random_world


@pytest.mark.parametrize("seed", range(4000, 4150))
def test_the_simulator_sees_the_twins_statistics(seed):
    world, model, _ = random_world(
        seed, n_events=10, extended=4060 <= seed < 4125, levels=seed >= 4100
    )
    world.growing = False
    if world.ends and world.modelled:  # only modelled types are simulated
        world.events = [
            (*event[:4], "x" if event[4] == "y" else event[4]) for event in world.events
        ]
    positions = {key.split(":")[-1]: i for key, i in model.covariates.keys.items()}
    # Simulated events have no ties or weights.
    world.events = [(e[0] + i * 1e-3, *e[1:3], 1.0, *e[4:]) for i, e in enumerate(world.events)]
    world.ends = world.ends and [end + 0.1 + i * 1e-3 for i, end in enumerate(world.ends)]
    starts = world.events if world.ends else []
    names, start = list(positions), Moment(world.events[0][0], 0.0, world.unit > 1)
    network = LiveNetwork(model, model.designs[world.side], start)
    for event in sorted(e for e in starts + world.history if e[0] <= world.events[-1][0]):
        time, sender, receiver, _, *kind = event
        chooser = positions[sender] if world.side == "receiver" else None
        senders, receivers, types, rows = network.at_risk(time, chooser)
        dyads = [(names[s], names[r]) for s, r in zip(senders, receivers, strict=True)]
        dyads = dyads if world.directed else [tuple(sorted(dyad)) for dyad in dyads]
        moment = twin.Moment(world, time, time)
        if world.side not in ("sender", "receiver"):
            assert sorted(dyads) == sorted(moment.dyads() * (1 if types is None else 2))
        if types is not None:
            dyads = [(*dyad, world.types[code]) for dyad, code in zip(dyads, types, strict=True)]
        if dyads:
            expected = moment.design(dyads)
            np.testing.assert_allclose(rows.values.T, expected[:, : len(rows.values)], atol=1e-8)
            np.testing.assert_allclose(
                rows.offset, expected[:, len(rows.values) :].sum(axis=1), atol=1e-8
            )
        code = world.types.index(kind[0]) if kind else 0
        dyad = positions[sender], positions[receiver]
        network.scheduler.record(time, dyad, code, event in starts)


def assert_recovers(result, truth):
    gap = result.estimate - truth
    assert gap @ np.linalg.solve(result.covariance, gap) < 20  # χ² with 4 df or fewer, p < 0.001
    assert (result.se < 0.2).all()


def test_coefficients_are_recovered():
    assert_recovers(fit(simulated(), Model(FORMULA, actors=ACTORS)), TRUTH)


def test_ordinal_coefficients_of_terms_that_follow_the_clock_are_recovered():
    model = Model(
        "~ recencyContinue() + inertia(memory='window', memory_value=20)",
        actors=ACTORS,
        ordinal=True,
    )
    events = simulate(model, [2.0, 0.2], 3000, seed=1)
    assert events["time"].to_list() == list(range(1, 3001))
    assert_recovers(fit(events, model), [2.0, 0.2])


def test_actor_oriented_coefficients_are_recovered():
    model = Model(
        sender_formula="~ indegreeSender(scaling='std')", receiver_formula=FORMULA, actors=ACTORS
    )
    truth = {"sender": [-1.0, 0.3], "receiver": TRUTH[1:]}
    result = fit(simulate(model, truth, 1500, seed=1), model)
    for side, estimates in result.sides.items():
        assert_recovers(estimates, truth[side])


def test_the_calendar_changes_the_rate_between_events():
    model = Model(
        "~ weekend() + hour(9, 17)", actors=["a", "b"], origin="2024-01-01", time_unit="hours"
    )
    assert_recovers(fit(simulate(model, [-2.0, -1.0, 1.5], 700, seed=1), model), [-2.0, -1.0, 1.5])


def test_a_seed_repeats_and_names_may_stand_for_positions():
    model = Model(FORMULA, actors=ACTORS)
    named = simulate(model, {"baseline": -3, "psABBA": 1}, 50, seed=4)
    assert named.equals(simulate(model, [-3, 0, 0, 1], 50, seed=4))
    assert not named.equals(simulate(model, [-3, 0, 0, 1], 50, seed=5))


@pytest.mark.parametrize(
    ("model", "coefficients", "message"),
    [
        (Model(FORMULA), TRUTH, "at least two actors"),
        (Model(FORMULA, actors=ACTORS), [1.0], "a finite coefficient for each of baseline"),
        (Model("~ inertia()", actors=ACTORS), [0, 2], "rates explode"),
        (Model("~ 1", actors=[{"name": "a", "exit": 1}, {"name": "b"}]), [0], "no event can occur"),
    ],
)
def test_what_cannot_be_simulated_is_refused(model, coefficients, message):
    with pytest.raises(InputError, match=message):
        simulate(model, coefficients, 500, seed=0)
