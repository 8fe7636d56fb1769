"""Walks through time and gives the risk set's moments at each step.

The moments are the sum of up to three parts:

- running sums over the dyads between actors who had no part in the previous time point. If only
  a few actors changed since the last step, their lines are taken out before the change and put
  back after it; otherwise the sums are made afresh;
- the lines of the actors who did have a part, the only dyads on which shifts differ;
- a background, which lets the running sums leave out the dyads without a history.
"""

from typing import NamedTuple

import numpy as np

from remstream.engine.kernels.background import Background, add_background
from remstream.engine.kernels.compiler import inner, kernel
from remstream.engine.kernels.lines import ITSELF, SENT, SENT_AND_RECEIVED, Reach, Work, sum_lines
from remstream.engine.kernels.network import ABSENT, MARKED_IN, MARKED_OUT, State, Table
from remstream.engine.kernels.replay import RECEIVER, SENDER, Tape, play
from remstream.engine.kernels.statistics import Dyads, run

TIES, SENDERS, CHOICE = range(3)  # what is at risk: dyads, actors, or one sender's receivers

REFRESH_AT = 1e4
"""Running sums are made afresh once they have held this many times what is left in them."""
LOST_AT = 1e6
"""A background this many times the true total leaves too few digits after its correction."""


class Plan(NamedTuple):
    units: int
    directed: bool
    listed: bool  # whether only dyads in the table can be at risk
    restless: bool  # whether every step must be made afresh
    order: int
    shared: int  # the columns of the background, or 0
    steady: int  # the columns that are not shifts
    shared_depth: int  # the instructions that compute those columns
    steady_depth: int


class Expansion(NamedTuple):
    """Scaled statistics as sums of the raw columns: each entry adds one column to one of them."""

    coefficients: np.ndarray  # (entries,)
    columns: np.ndarray  # (entries,)
    weights: np.ndarray  # (K, entries), or one row for all steps


class Running(NamedTuple):
    """What a sweep carries from one step, and one call, to the next."""

    sums: np.ndarray  # (padded width, padded width)
    step_sums: np.ndarray
    slope: np.ndarray  # (width,)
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
def _set_slope(
    expansion: Expansion, step: int, beta: np.ndarray, offset: float, running: Running
) -> bool:
    """The raw columns' coefficients at this step. Returns whether they changed."""
    weights = expansion.weights[min(step, len(expansion.weights) - 1)]
    slope = running.step_sums[0]
    _clear(slope)
    slope[0] = offset
    for i in range(len(weights)):
        slope[expansion.columns[i]] += weights[i] * beta[expansion.coefficients[i]]
    changed = False
    for column in range(len(running.slope)):
        changed |= running.slope[column] != slope[column]
        running.slope[column] = slope[column]
    return changed


@inner
def _note_changes(
    start: np.ndarray, changes: np.ndarray, untracked: bool, running: Running
) -> tuple[int, bool]:
    """Lists the actors about to change. Returns how many now wait, and whether to start afresh."""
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
def _release(state: State, work: Work, running: Running, afresh: bool, together: bool) -> int:
    """Lists as ready the waiting actors (all, if `afresh`) who had no part in the last events."""
    n_ready = n_waiting = 0
    for i in range(len(running.waiting) if afresh else running.position[1]):
        actor = i if afresh else np.int64(running.waiting[i])
        marked = state.actors[MARKED_OUT, actor] + state.actors[MARKED_IN, actor] > 0
        running.is_waiting[actor] = marked
        at_once = together and not marked and not state.actors[ABSENT, actor]
        work.counted[actor] = work.roles[actor] if at_once else 0
        if marked:
            running.waiting[n_waiting] = actor
            n_waiting += 1
        else:
            running.ready[n_ready] = actor
            n_ready += 1
    running.position[1] = n_waiting
    return n_ready


@kernel
def sweep(
    table: Table,
    state: State,
    tape: Tape,
    instructions: np.ndarray,
    plan: Plan,
    expansion: Expansion,
    beta: np.ndarray,
    offset: float,
    background: Background,
    work: Work,
    running: Running,
    steps: np.ndarray,
    moments: np.ndarray,
) -> bool:
    """Fills the lower triangles of `moments` (steps, width, width). False if precision was lost."""
    width, slope, sums = len(running.slope), running.slope, running.step_sums
    line = ITSELF if plan.units == SENDERS else SENT_AND_RECEIVED if plan.directed else SENT
    untracked = not plan.listed and not plan.shared
    steady = Reach(line, untracked, plan.directed, plan.shared, plan.steady, plan.order)
    whole = Reach(min(line, SENT), untracked, plan.directed, plan.shared, plan.steady, plan.order)
    marked = Reach(
        SENT if plan.units == CHOICE else line, not plan.listed, plan.directed, 0, width, plan.order
    )
    quiet = instructions[: plan.steady_depth]
    i = 0
    while i < len(steps):
        step, last = steps[i], running.position[0]
        clock, played = tape.clock[step], tape.stops[last] if last >= 0 else 0
        afresh = _set_slope(expansion, step, beta, offset, running)
        afresh |= plan.restless or last < 0 or last == step
        for column in range(len(clock)):
            afresh |= clock[column] != tape.clock[last, column]
        if not afresh:
            changes = tape.changes[played : tape.stops[step]]
            count, afresh = _note_changes(table.start, changes, untracked, running)
            if not afresh:
                leaving = running.waiting[running.position[1] : count]
                sum_lines(
                    table,
                    state,
                    clock,
                    quiet,
                    slope,
                    background,
                    work,
                    steady,
                    leaving,
                    -1.0,
                    running.sums,
                )
            running.position[1] = count
        play(table, state, tape, played, tape.stops[step])
        running.position[0] = step

        _clear(sums)
        if plan.units == CHOICE:
            for actor in range(len(work.roles)):
                work.counted[actor] = 0 if state.actors[ABSENT, actor] else work.roles[actor]
            apart = tape.focus[step : step + 1]
        else:
            if afresh:
                _clear(running.sums)
                _clear(background.sums)
                running.peak[0] = 0.0
            ready = running.ready[
                : _release(state, work, running, afresh, afresh and plan.directed)
            ]
            reach = whole if afresh else steady
            sum_lines(
                table, state, clock, quiet, slope, background, work, reach, ready, 1.0, running.sums
            )
            apart = running.waiting[: running.position[1]]
        gross = abs(running.sums[0, 0])
        if plan.shared:
            n_classes = len(background.examples)
            senders, receivers, slots = work.dyads
            for pair in range(n_classes * n_classes):
                senders[pair] = background.examples[pair // n_classes]
                receivers[pair] = background.examples[pair % n_classes]
            pairs = Dyads(senders[: n_classes**2], receivers[: n_classes**2], slots[: n_classes**2])
            run(instructions[: plan.shared_depth], table.twin, state, clock, pairs, work.block)
            add_background(background, work.block, slope, plan.directed, sums)
            gross += sums[0, 0]
        sum_lines(
            table, state, clock, instructions, slope, background, work, marked, apart, 1.0, sums
        )
        for actor in apart:
            work.counted[actor] = 0

        for row in range(width):
            for column in range(row + 1):
                kept = running.sums[row, column] if row < plan.steady else 0.0
                moments[i, row, column] = sums[row, column] + kept
        running.peak[0] = max(running.peak[0], gross)
        if not afresh and running.peak[0] > REFRESH_AT * moments[i, 0, 0]:
            continue  # meeting the same step again makes it afresh
        if plan.shared and not gross <= LOST_AT * moments[i, 0, 0]:
            return False
        i += 1
    return True
