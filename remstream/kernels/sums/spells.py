"""Integrates the rates over time, visiting a dyad only when its statistics change.

A spell is a run of steps during which a dyad's raw statistics hold. All changes are known ahead, so
a visit knows when the spell will end: at the next change to either actor. The dyad then gives one
Poisson row, whose exposure is the spell's length. Nothing is ever taken out of a sum.

A 'std' scale moves during a spell. The row takes its mean, which leaves an error of second order.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import ABSENT, BLOCK, MARKED_IN, MARKED_OUT
from remstream.kernels.jit import inner, kernel, part, whole
from remstream.kernels.state.replay import StateChanges, play
from remstream.kernels.state.statistics import Dyads, run
from remstream.kernels.sums import poisson
from remstream.kernels.sums.lines import QUEUED, Selection, SumInputs, queue_line
from remstream.kernels.sums.poisson import Keeper, RowSums, flush, reserve


class Visits(NamedTuple):
    """Whose lines to visit at each step."""

    bounds: np.ndarray  # (K + 1,): where each step's entries begin
    actors: np.ndarray  # the actors that change at that step
    following: np.ndarray  # for each entry, the step of that actor's next one, or K
    until: np.ndarray  # (N,): the same for each actor's latest entry; kept up to date
    next_cut: np.ndarray  # (K,): the next step at which every dyad is visited, or K
    steady_width: int  # the columns that are not 0 once a shift is over; 0 if a visit must see that


class Scaling(NamedTuple):
    """How raw columns become statistics, and how long spells last."""

    coefficients: np.ndarray  # (E,): see sweep.Expansion
    columns: np.ndarray  # (E,)
    weights: np.ndarray  # (K, E), or one row for all steps
    moves: np.ndarray  # (E,): whether the entry's weight changes
    masks: np.ndarray  # (types, P)
    masses: np.ndarray  # (K,)
    elapsed: np.ndarray  # (2, K + 1): their running sum, and what rounding has lost of it
    drift: np.ndarray  # (K + 1,): how far the scales have moved, in units that double importance


class Workspace(NamedTuple):
    ends: np.ndarray  # (BLOCK,): of the block's spells
    means: np.ndarray  # (longest spell + 1, E): the entries' mean weights, by a spell's steps
    sums: RowSums
    keeper: Keeper


@inner
def _set_means(scaling: Scaling, start: int, end: int, means: np.ndarray) -> None:
    total = 0.0
    for entry in range(means.shape[1]):
        means[0, entry] = 0.0
    for step in range(start, end if len(scaling.weights) > 1 else start):
        total += scaling.masses[step]
        share = scaling.masses[step] / total if total > 0 else 1.0
        before, after, weights = means[step - start], means[step - start + 1], scaling.weights[step]
        for entry in range(len(weights)):
            after[entry] = before[entry] + share * (weights[entry] - before[entry])


@inner
def _add_scaled(source: np.ndarray, weight: float, is_first: bool, out: np.ndarray) -> None:
    if is_first:
        for i in range(len(out)):
            out[i] = weight * source[i]
    else:
        for i in range(len(out)):
            out[i] += weight * source[i]


@inner
def _add_by_means(
    source: np.ndarray,
    means: np.ndarray,
    ends: np.ndarray,
    start: int,
    is_first: bool,
    out: np.ndarray,
) -> None:
    if is_first:
        for i in range(len(out)):
            out[i] = means[np.uint64(ends[i] - start)] * source[i]
    else:
        for i in range(len(out)):
            out[i] += means[np.uint64(ends[i] - start)] * source[i]


@inner
def _label(
    dyads: Dyads,
    start: int,
    layer: int,
    ends: np.ndarray,
    drift: np.ndarray,
    labels: np.ndarray,
    at: int,
) -> None:
    """Notes on rows what a kept one needs. Without `ends`, the spells last one step."""
    count, from_start = len(dyads.slots), drift[start + 1]
    for label, value in ((poisson.START, start), (poisson.END, start + 1), (poisson.LAYER, layer)):
        out = labels[label][at:]
        for i in range(count):
            out[i] = value
    senders, receivers = labels[poisson.SENDER][at:], labels[poisson.RECEIVER][at:]
    for i in range(count):
        senders[i] = dyads.senders[i]
    for i in range(count):
        receivers[i] = dyads.receivers[i]
    # Irrational steps spread the draws evenly along every line, and over time.
    draws, common = labels[poisson.PRIORITY][at:], 0.5497004779 * start + 0.4142135624 * layer + 0.3
    for i in range(count):
        turns = 0.8191725134 * senders[i] + 0.6710436067 * receivers[i] + common
        draws[i] = turns - np.floor(turns)
    factors, last = labels[poisson.IMPORTANCE][at:], labels[poisson.END][at:]
    for i in range(count):
        factors[i] = 1.0
    for i in range(min(count, len(ends))):
        last[i] = ends[i]
        factors[i] += (drift[ends[i]] - from_start) ** 2


@inner
def _add_spells(
    raw: np.ndarray,
    width: int,
    dyads: Dyads,
    start: int,
    one_step: bool,
    scaling: Scaling,
    work: Workspace,
) -> None:
    """Makes rows of a block's first `width` columns, from `start` to their ends or for one step."""
    count, labels, means = len(dyads.slots), work.sums.labels, work.means
    high, low, ends = scaling.elapsed[0], scaling.elapsed[1], work.ends
    weights = scaling.weights[min(start, len(scaling.weights) - 1)]
    for layer in range(len(scaling.masks)):
        at = reserve(work.sums, work.keeper, count)
        exposure = labels[poisson.EXPOSURE][at : at + count]
        if one_step:
            _add_scaled(raw[0], scaling.masses[start], True, exposure)
        else:
            high_start, low_start = high[start], low[start]
            for i in range(count):
                exposure[i] = (high[ends[i]] - high_start) + (low[ends[i]] - low_start)
        if len(work.keeper.rows):
            _label(dyads, start, layer, ends[:0] if one_step else ends, scaling.drift, labels, at)

        for entry in range(len(weights)):
            coefficient, column = scaling.coefficients[entry], scaling.columns[entry]
            is_first = entry == 0 or scaling.coefficients[entry - 1] != coefficient
            out, source = work.sums.values[coefficient][at : at + count], raw[column]
            if column >= width or not scaling.masks[layer, coefficient]:
                _add_scaled(raw[0], 0.0, is_first, out)
            elif one_step or not scaling.moves[entry]:
                _add_scaled(source, weights[entry], is_first, out)
            else:
                _add_by_means(source, means[:, entry], ends, start, is_first, out)


@part
def _visit_queued(
    inputs: SumInputs,
    clock: np.ndarray,
    visits: Visits,
    step: int,
    shifted: bool,
    count: int,
    scaling: Scaling,
    work: Workspace,
) -> None:
    """A `shifted` dyad has two spells: this step, and from the next one on without its shifts."""
    senders, receivers, slots = inputs.work.dyads
    block, width, cut = inputs.work.block, len(inputs.slope), visits.next_cut[step]
    for begin in range(0, count, BLOCK):
        end = min(begin + BLOCK, count)
        dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
        run(inputs.instructions, inputs.dyad_index.reverse, inputs.state, clock, dyads, block)
        last_end = 0
        for i in range(end - begin):
            work.ends[i] = min(
                visits.until[dyads.senders[i]], visits.until[dyads.receivers[i]], cut
            )
            last_end = max(last_end, work.ends[i])
        _add_spells(block, width, dyads, step, shifted, scaling, work)
        if shifted and last_end > step + 1:
            _add_spells(block, visits.steady_width, dyads, step + 1, not shifted, scaling, work)


@kernel
def integrate(
    inputs: SumInputs,
    updates: StateChanges,
    selection: Selection,
    visits: Visits,
    scaling: Scaling,
    work: Workspace,
    begin: int,
    end: int,
) -> None:
    """Sums the spells that start at the steps from `begin` to `end`, however long they last."""
    counted, actor_rows, played = inputs.work.counted, inputs.state.actor_rows, 0
    for step in range(end):
        changed = visits.actors[visits.bounds[step] : visits.bounds[step + 1]]
        for i in range(len(changed)):
            visits.until[changed[i]] = visits.following[visits.bounds[step] + i]
        if step < begin:
            continue
        play(inputs.dyad_index, inputs.state, updates, played, updates.stops[step])
        played = updates.stops[step]
        for actor in range(len(counted) if step == begin else 0):
            counted[actor] = 0 if actor_rows[ABSENT, actor] else inputs.work.roles[actor]

        # Actors are counted out, and then in one by one, so that no dyad is met twice.
        is_cut = step == 0 or visits.next_cut[step - 1] == step
        n_actors, horizon = len(counted) if is_cut else len(changed), step
        for i in range(n_actors):
            actor = i if is_cut else whole(changed[i])
            counted[actor], horizon = 0, max(horizon, visits.until[actor])
        horizon = min(horizon, visits.next_cut[step])
        # Those with shifts come last, so that all their dyads are in their own lines.
        for turn in range(2):
            shifted, count, has_means = turn == 1, 0, False
            for i in range(n_actors):
                actor = i if is_cut else whole(changed[i])
                marked = actor_rows[MARKED_OUT, actor] + actor_rows[MARKED_IN, actor] > 0
                if (marked and visits.steady_width > 0) == shifted and not actor_rows[
                    ABSENT, actor
                ]:
                    counted[actor] = inputs.work.roles[actor]
                    for direction in range(selection.line):
                        count = queue_line(inputs, selection, actor, direction == 1, count)
                if count >= QUEUED or (count and i == n_actors - 1):
                    if not has_means:
                        _set_means(scaling, step + turn, horizon, work.means)
                    _visit_queued(
                        inputs, updates.clock[step], visits, step, shifted, count, scaling, work
                    )
                    count, has_means = 0, True
    flush(work.sums, work.keeper)


@kernel
def integrate_step_by_step(
    raw: np.ndarray, spells: np.ndarray, factors: np.ndarray, scaling: Scaling, work: Workspace
) -> None:
    """Sums some spells exactly, with a row for every step.

    `raw` (n, width) holds their columns, and `spells` (n, 3) their start, end and type's layer.
    """
    sums = work.sums
    for spell in range(len(raw)):
        first, last, layer = spells[spell]
        for start in range(first, last, BLOCK // 4):
            count = min(BLOCK // 4, last - start)
            at = reserve(sums, work.keeper, count)
            for i in range(count):
                sums.labels[poisson.EXPOSURE, at + i] = factors[spell] * scaling.masses[start + i]
            for entry in range(len(scaling.columns)):
                coefficient = scaling.coefficients[entry]
                is_first = entry == 0 or scaling.coefficients[entry - 1] != coefficient
                value = raw[spell, scaling.columns[entry]] * scaling.masks[layer, coefficient]
                out = sums.values[coefficient][at : at + count]
                for i in range(count):
                    summand = scaling.weights[start + i, entry] * value
                    out[i] = summand if is_first else out[i] + summand
    flush(sums, work.keeper)
