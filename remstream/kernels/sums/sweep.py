"""Walks through time, and gives the moments Σ exp(η) x x′ of the risk set at each step.

They are the sum of up to three parts:

- running sums over the dyads between actors who had no part in the previous time point. If only
  a few actors changed since the last step, their lines are taken out before the change and put
  back after it; otherwise the sums are made afresh;
- the lines of the actors who did have a part, the only dyads on which shifts differ;
- a background, which lets the running sums leave out the dyads without a history.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import ABSENT, MARKED_IN, MARKED_OUT
from remstream.kernels.jit import inner, kernel, part, whole
from remstream.kernels.state.network import State
from remstream.kernels.state.replay import RECEIVER, SENDER, StateChanges, play
from remstream.kernels.state.statistics import Dyads, run
from remstream.kernels.sums.factorised_sums import add_background
from remstream.kernels.sums.lines import Selection, SumInputs, sum_lines

REFRESH_AT = 1e4
"""Running sums are made afresh once they have held this many times what is left in them."""
LOST_AT = 1e6
"""A background this many times the true total leaves too few digits after its correction."""


class SweepPlan(NamedTuple):
    steady: Selection  # of the running sums
    apart: Selection  # of the actors who had a part in the last events, or of the one who chooses
    choice: bool  # whether only one sender's dyads are at risk
    always_afresh: bool  # whether every step must be made afresh
    class_depth: int  # the instructions that compute what classes share


class Expansion(NamedTuple):
    """Scaled statistics as sums of the raw columns: each entry adds one column to one of them."""

    coefficients: np.ndarray  # (entries,)
    columns: np.ndarray  # (entries,)
    weights: np.ndarray  # (K, entries), or one row for all steps


class LinearPredictor(NamedTuple):
    expansion: Expansion
    beta: np.ndarray
    constant: float  # added to every η


class Running(NamedTuple):
    """What a sweep carries from one step, and one call, to the next."""

    sums: np.ndarray  # (padded width, padded width)
    step_sums: np.ndarray
    waiting: np.ndarray  # (N,): the actors that are out of the running sums
    is_waiting: np.ndarray  # (N,)
    ready: np.ndarray  # (N,)
    position: np.ndarray  # the last step (-1 if none), and how many actors are waiting
    peak: np.ndarray  # (1,): the largest total that the running sums have held


@inner
def _clear(values: np.ndarray) -> None:
    for i in range(values.size):
        values.flat[i] = 0


@inner
def _set_slope(predictor: LinearPredictor, step: int, slope: np.ndarray, spare: np.ndarray) -> bool:
    """Sets the raw columns' coefficients for this step. Returns whether they changed."""
    coefficients, columns, all_weights = predictor.expansion
    weights = all_weights[min(step, len(all_weights) - 1)]
    for column in range(len(slope)):
        spare[column] = 0.0 if column else predictor.constant
    for i in range(len(weights)):
        spare[columns[i]] += weights[i] * predictor.beta[coefficients[i]]
    changed = False
    for column in range(len(slope)):
        changed |= slope[column] != spare[column]
        slope[column] = spare[column]
    return changed


@inner
def _note_changes(
    start: np.ndarray, changes: np.ndarray, untracked: bool, running: Running
) -> tuple[int, bool]:
    """Lists the actors about to change. Returns their count, and whether afresh is cheaper."""
    n_actors, count, dyads = len(running.waiting), running.position[1], 0
    for i in range(len(changes)):
        for actor in (changes[i, SENDER], changes[i, RECEIVER]):
            if not running.is_waiting[actor]:
                running.is_waiting[actor] = True
                running.waiting[count] = actor
                count += 1
                dyads += n_actors if untracked else start[actor + 1] - start[actor]
    return count, 4 * dyads > (n_actors * n_actors if untracked else start[n_actors])


@inner
def _release(state: State, counted: np.ndarray, running: Running, afresh: bool) -> int:
    """Lists the actors to add to the running sums: those left out that have no shifts."""
    n_ready = n_waiting = 0
    for i in range(len(running.waiting) if afresh else running.position[1]):
        actor = i if afresh else whole(running.waiting[i])
        marked = state.actor_rows[MARKED_OUT, actor] + state.actor_rows[MARKED_IN, actor] > 0
        running.is_waiting[actor], counted[actor] = marked, 0
        if marked:
            running.waiting[n_waiting] = actor
            n_waiting += 1
        else:
            running.ready[n_ready] = actor
            n_ready += 1
    running.position[1] = n_waiting
    return n_ready


@part
def _move_to(
    inputs: SumInputs,
    updates: StateChanges,
    plan: SweepPlan,
    running: Running,
    step: int,
    afresh: bool,
) -> bool:
    """Takes out the actors about to change, and applies the changes. True to start afresh."""
    last = running.position[0]
    played, clock = updates.stops[last] if last >= 0 else 0, updates.clock[step]
    afresh |= plan.always_afresh or last < 0 or last == step
    for column in range(len(clock)):
        afresh |= clock[column] != updates.clock[last, column]
    if not afresh:
        changes = updates.changes[played : updates.stops[step]]
        count, afresh = _note_changes(
            inputs.dyad_index.start, changes, plan.steady.untracked, running
        )
        if not afresh:
            leaving = running.waiting[running.position[1] : count]
            sum_lines(inputs, clock, plan.steady, leaving, -1.0, running.sums)
        running.position[1] = count
    play(inputs.dyad_index, inputs.state, updates, played, updates.stops[step])
    running.position[0] = step
    return afresh


@part
def _catch_up(
    inputs: SumInputs,
    clock: np.ndarray,
    plan: SweepPlan,
    running: Running,
    afresh: bool,
) -> None:
    """Brings every actor who had no part in the last events into the running sums."""
    if afresh:
        _clear(running.sums)
        _clear(inputs.background.sums)
        running.peak[0] = 0.0
    ready = running.ready[: _release(inputs.state, inputs.work.counted, running, afresh)]
    sum_lines(inputs, clock, plan.steady, ready, 1.0, running.sums)


@part
def _add_background(inputs: SumInputs, clock: np.ndarray, plan: SweepPlan, out: np.ndarray) -> None:
    examples = inputs.background.examples
    senders, receivers, slots = inputs.work.dyads
    count = len(examples) ** 2
    for pair in range(count):
        senders[pair], receivers[pair] = (
            examples[pair // len(examples)],
            examples[pair % len(examples)],
        )
    pairs = Dyads(senders[:count], receivers[:count], slots[:count])
    instructions = inputs.instructions[: plan.class_depth]
    run(instructions, inputs.dyad_index.reverse, inputs.state, clock, pairs, inputs.work.tile)
    add_background(inputs.background, inputs.work.tile, inputs.slope, plan.steady.directed, out)


@kernel
def sweep(
    inputs: SumInputs,
    updates: StateChanges,
    plan: SweepPlan,
    predictor: LinearPredictor,
    running: Running,
    steps: np.ndarray,
    moments: np.ndarray,
) -> bool:
    """Fills the lower triangles of `moments` (steps, width, width). False if precision was lost."""
    sums, work = running.step_sums, inputs.work
    i = 0
    while i < len(steps):
        step, clock = steps[i], updates.clock[steps[i]]
        afresh = _set_slope(predictor, step, inputs.slope, sums[0])
        afresh = _move_to(inputs, updates, plan, running, step, afresh)
        if plan.choice:
            for actor in range(len(work.roles)):
                work.counted[actor] = (
                    0 if inputs.state.actor_rows[ABSENT, actor] else work.roles[actor]
                )
            apart = updates.choosers[step : step + 1]
        else:
            _catch_up(inputs, clock, plan, running, afresh)
            apart = running.waiting[: running.position[1]]
        _clear(sums)
        if plan.steady.shared:
            _add_background(inputs, clock, plan, sums)
        gross = abs(running.sums[0, 0]) + sums[0, 0]
        if len(apart):
            sum_lines(inputs, clock, plan.apart, apart, 1.0, sums)
        for actor in apart:
            work.counted[actor] = 0

        for row in range(len(inputs.slope)):
            for column in range(row + 1):
                kept = running.sums[row, column] if row < plan.steady.width else 0.0
                moments[i, row, column] = sums[row, column] + kept
        running.peak[0] = max(running.peak[0], gross)
        if not afresh and running.peak[0] > REFRESH_AT * moments[i, 0, 0]:
            continue  # meeting the same step again makes it afresh
        if plan.steady.shared and not gross <= LOST_AT * moments[i, 0, 0]:
            return False
        i += 1
    return True
