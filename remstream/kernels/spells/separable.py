"""Integrates rates that are a product of three factors, each with spells of its own.

    rate(s, r) = A_s × B_r × C_sr

A_s comes from the sender's columns, B_r from the receiver's, and C_sr from those of the dyad's own
history. A dyad without one has C = 1, so the total rate is ΣA × ΣB + Σ A_s B_r (C_sr − 1), and only
tracked dyads are visited. If only listed dyads are at risk, the others have C = 0 instead.

When a factor changes, each dyad that it is part of is settled: the events expected of it since it
was last settled are credited to its three factors. The spell of the factor that changed then adds
its columns × those credits to the moments. So a change to an actor costs a few products for each of
its partners, and no statistic of theirs is computed. Columns that are 0 cost nothing, which makes
step functions cheap.
"""

import math
from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import ABSENT, AT_RISK, TILE, TO_ACTORS, TO_DYAD, TO_LINES
from remstream.kernels.jit import inlined, inner, kernel, whole
from remstream.kernels.state.network import DyadIndex, State
from remstream.kernels.state.replay import RECEIVER, SENDER, SLOT, StateChanges, play
from remstream.kernels.state.statistics import Dyads, run

SENDERS, RECEIVERS, DYADS = range(3)  # the kinds of factor


class Factors(NamedTuple):
    """The N senders' factors, the N receivers', one for each slot, and a spare one."""

    rates: np.ndarray  # (F,); 0 if it is not at risk
    n_values: np.ndarray  # (F,): how many of its columns are not 0
    columns: np.ndarray  # (F, most): which
    values: np.ndarray  # (F, most)
    expected: np.ndarray  # (F,): the events credited to its spell
    settled: np.ndarray  # (F,): for a dyad, when it last was
    credits: np.ndarray  # (2 N, width): those events × the columns of the later kinds


class ActorSums(NamedTuple):
    """Σ rate × x over the senders and over the receivers. Column 0 has Σ rate."""

    sums: np.ndarray  # (2, width)
    integrals: np.ndarray  # (2, width): over all time so far
    at_start: np.ndarray  # (2 N, width): the other kind's integrals when an actor's spell began
    untracked: float  # the C of a dyad without a history


class Separable(NamedTuple):
    """What to sum."""

    instructions: np.ndarray
    actor_depth: int  # the instructions that compute the actors' columns
    bounds: np.ndarray  # (4,): where each kind's columns begin, and where the last end
    slope: np.ndarray  # (width,)
    roles: np.ndarray  # (N,)
    reach: np.ndarray  # for each change of the state: TO_ACTORS, TO_DYAD and TO_LINES
    is_cut: np.ndarray  # (K,): whether every factor must be read
    masses: np.ndarray  # (K,)


class Workspace(NamedTuple):
    """One thread's arrays."""

    dyad_index: DyadIndex
    state: State
    factors: Factors
    background: ActorSums
    moments: np.ndarray  # (width, width), the upper triangle
    queue: Dyads  # (TILE + 2 N,): to be read
    actors: np.ndarray  # (N,): to be read
    last_read: np.ndarray  # (2, N): the step at which each actor, and each line, was last queued
    tile: np.ndarray


@inlined
def _settle(factors: Factors, untracked: float, ends: tuple[int, int, int], now: float) -> None:
    """`ends` are the numbers of a dyad's three factors."""
    sender, receiver, dyad = np.uint64(ends[0]), np.uint64(ends[1]), np.uint64(ends[2])
    rates, n_values, columns, values, expected, settled, credits = factors
    plain = (now - settled[dyad]) * rates[sender] * rates[receiver]
    settled[dyad] = now
    if plain == 0 or (rates[dyad] == untracked and n_values[dyad] == 0):
        return
    events = plain * rates[dyad]
    excess = events - plain * untracked  # over what the background counts
    expected[sender] += excess
    expected[receiver] += excess
    expected[dyad] += events
    for k in range(np.uint64(n_values[receiver])):
        credits[sender, columns[receiver, k]] += excess * values[receiver, k]
    for k in range(np.uint64(n_values[dyad])):
        credit = events * values[dyad, k]
        credits[sender, columns[dyad, k]] += credit
        credits[receiver, columns[dyad, k]] += credit


@inner
def _end_spell(factors: Factors, number: int, later: int, moments: np.ndarray) -> None:
    """Adds a factor's spell to the moments. The later kinds' columns begin at `later`."""
    columns, values, count = (
        factors.columns[number],
        factors.values[number],
        factors.n_values[number],
    )
    for k in range(count):
        row, events = moments[columns[k]], factors.expected[number] * values[k]
        for other in range(k, count):
            row[columns[other]] += events * values[other]
        for column in range(later, len(row)):
            row[column] += values[k] * factors.credits[number, column]
    factors.expected[number] = 0.0
    for column in range(later, len(moments)):
        factors.credits[number, column] = 0.0


@inlined
def _is_new(
    factors: Factors, sums: Separable, kind: int, number: int, row: np.ndarray, at_risk: bool
) -> bool:
    """Puts a reading in the spare factor, and says whether it differs from factor `number`."""
    spare, count, predictor = len(factors.rates) - 1, 0, 0.0
    for column in range(sums.bounds[kind], sums.bounds[kind + 1] if at_risk else 0):
        if row[column] != 0:
            factors.columns[spare, count], factors.values[spare, count] = column, row[column]
            predictor += sums.slope[column] * row[column]
            count += 1
    is_new = count != factors.n_values[number] or at_risk != (factors.rates[number] > 0)
    for k in range(count):
        is_new |= factors.columns[spare, k] != factors.columns[number, k]
        is_new |= factors.values[spare, k] != factors.values[number, k]
    if is_new:
        factors.n_values[spare] = count
        factors.rates[spare] = math.exp(predictor) if at_risk else 0.0
    return is_new


@inlined
def _begin_spell(factors: Factors, number: int) -> None:
    """With what the spare factor holds."""
    spare = len(factors.rates) - 1
    factors.rates[number], factors.n_values[number] = factors.rates[spare], factors.n_values[spare]
    for k in range(factors.n_values[spare]):
        factors.columns[number, k] = factors.columns[spare, k]
        factors.values[number, k] = factors.values[spare, k]


@inlined
def _add_to_sums(factors: Factors, number: int, sign: float, sums: np.ndarray) -> None:
    rate = sign * factors.rates[number]
    sums[0] += rate
    for k in range(factors.n_values[number]):
        if factors.columns[number, k]:
            sums[factors.columns[number, k]] += rate * factors.values[number, k]


@inner
def _change_actor(work: Workspace, bounds: np.ndarray, kind: int, actor: int, now: float) -> None:
    """Ends the spell of an actor as sender or as receiver, and begins the spare factor's."""
    index, factors, background = work.dyad_index, work.factors, work.background
    n_actors = len(work.actors)
    number, first_dyad = kind * n_actors + actor, 2 * n_actors
    for slot in range(index.start[actor], index.start[actor + 1]):
        partner = whole(index.partner[slot])
        if kind == SENDERS:
            ends = number, n_actors + partner, first_dyad + slot
        else:
            ends = partner, number, first_dyad + whole(index.reverse[slot])
        _settle(factors, background.untracked, ends, now)

    integrals, at_start = background.integrals[1 - kind], background.at_start[number]
    rate = factors.rates[number] * background.untracked
    factors.expected[number] += rate * (integrals[0] - at_start[0])
    at_start[0] = integrals[0]
    for column in range(bounds[kind + 1], bounds[DYADS]):
        factors.credits[number, column] += rate * (integrals[column] - at_start[column])
        at_start[column] = integrals[column]
    _end_spell(factors, number, bounds[kind + 1], work.moments)
    _add_to_sums(factors, number, -1.0, background.sums[kind])
    _begin_spell(factors, number)
    _add_to_sums(factors, number, 1.0, background.sums[kind])


@inner
def _read_actors(
    work: Workspace, sums: Separable, clock: np.ndarray, count: int, now: float
) -> None:
    instructions, state = sums.instructions[: sums.actor_depth], work.state
    for begin in range(0, count, TILE):
        actors = work.actors[begin : min(begin + TILE, count)]
        themselves = Dyads(actors, actors, work.queue.slots[: len(actors)])
        run(instructions, work.dyad_index.reverse, state, clock, themselves, work.tile)
        for i in range(len(actors)):
            actor = whole(actors[i])
            for kind in range(DYADS):
                at_risk = (
                    sums.roles[actor] & (1 << kind) > 0 and not state.actor_rows[ABSENT, actor]
                )
                number = kind * len(work.actors) + actor
                if _is_new(work.factors, sums, kind, number, work.tile[:, i], at_risk):
                    _change_actor(work, sums.bounds, kind, actor, now)


@inner
def _read_dyads(
    work: Workspace, sums: Separable, clock: np.ndarray, count: int, now: float
) -> None:
    factors, n_actors = work.factors, len(work.actors)
    senders, receivers, slots = work.queue
    for begin in range(0, count, TILE):
        end = min(begin + TILE, count)
        dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
        run(sums.instructions, work.dyad_index.reverse, work.state, clock, dyads, work.tile)
        for i in range(begin, end):
            number, at_risk = 2 * n_actors + whole(slots[i]), work.state.status[slots[i]] == AT_RISK
            if _is_new(factors, sums, whole(DYADS), number, work.tile[:, i - begin], at_risk):
                ends = whole(senders[i]), n_actors + whole(receivers[i]), number
                _settle(factors, work.background.untracked, ends, now)
                _end_spell(factors, number, len(work.moments), work.moments)
                _begin_spell(factors, number)


@inlined
def _queue(work: Workspace, actor: int, slots: tuple[int, int], both_ways: bool, count: int) -> int:
    """Appends a run of the actor's slots to the `count` dyads that are to be read."""
    index, (senders, receivers, queued) = work.dyad_index, work.queue
    for slot in range(slots[0], slots[1]):
        senders[count], receivers[count], queued[count] = actor, index.partner[slot], slot
        count += 1
        if both_ways:
            senders[count], receivers[count] = index.partner[slot], actor
            queued[count] = index.reverse[slot]
            count += 1
    return count


@kernel
def integrate_separable(
    work: Workspace, updates: StateChanges, sums: Separable, begin: int, end: int
) -> float:
    """Sums the steps from `begin` to `end`. Returns the events that the background expects."""
    index, background, n_actors = work.dyad_index, work.background, len(work.actors)
    played, now, gross = 0, 0.0, 0.0
    for step in range(begin, end):
        play(index, work.state, updates, played, updates.stops[step])
        clock, n_changed, n_queued = updates.clock[step], 0, 0
        is_cut = step == begin or sums.is_cut[step]
        for i in range(n_actors if is_cut else 2 * (updates.stops[step] - played)):
            actor, reach = i, TO_ACTORS | TO_LINES
            if not is_cut:  # each change is met twice, for its sender and for its receiver
                change, reach = updates.changes[played + i // 2], whole(sums.reach[played + i // 2])
                actor, slot = whole(change[RECEIVER if i % 2 else SENDER]), whole(change[SLOT])
                if reach & TO_DYAD and i % 2 == 0:
                    n_queued = _queue(work, actor, (slot, slot + 1), True, n_queued)
            if reach & TO_ACTORS and work.last_read[0, actor] != step:
                work.last_read[0, actor], work.actors[n_changed] = step, actor
                n_changed += 1
            if reach & TO_LINES and work.last_read[1, actor] != step:
                work.last_read[1, actor], line = step, (index.start[actor], index.start[actor + 1])
                n_queued = _queue(work, actor, line, not is_cut, n_queued)
            if n_queued >= TILE:
                _read_dyads(work, sums, clock, n_queued, now)
                n_queued = 0
        _read_dyads(work, sums, clock, n_queued, now)
        _read_actors(work, sums, clock, n_changed, now)

        played, mass = updates.stops[step], sums.masses[step]
        now += mass
        gross += mass * background.sums[SENDERS, 0] * background.sums[RECEIVERS, 0]
        background.integrals[SENDERS, 0] += mass * background.sums[SENDERS, 0]
        for column in range(sums.bounds[DYADS]):
            background.integrals[RECEIVERS, column] += mass * background.sums[RECEIVERS, column]

    work.factors.n_values[len(work.factors.rates) - 1] = 0
    for number in range(2 * n_actors):
        _change_actor(work, sums.bounds, number // n_actors, number % n_actors, now)
    for number in range(2 * n_actors, len(work.factors.rates) - 1):
        _end_spell(work.factors, number, len(work.moments), work.moments)
    return gross * background.untracked
