"""Draws sets of controls from a mixture of strata, each with the members that it stands for."""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inlined, kernel, whole
from remstream.kernels.sampling.draw_counts import (
    DYADS,
    PREVIOUS,
    RECEIVED,
    RECEIVERS,
    SENDERS,
    SENT,
    UNDIRECTED_DYADS,
    Frame,
    PastCounts,
    busy_link,
    is_as_busy,
    move_to,
    n_events_in,
)
from remstream.kernels.sampling.draw_strata import EVEN, Strata, chance_of, draw_dyad
from remstream.kernels.state.network import DyadIndex, find

N_PARTS = 3  # of a set's rows: the certain members, then two independent halves of the draws


class Sets(NamedTuple):
    """Groups of controls in step order, each of which estimates its step's total rate."""

    steps: np.ndarray
    n_half: np.ndarray  # draws in each half; 0 to list the whole risk set
    certain: np.ndarray  # (n, 2): the range of Frame.certain that is summed in full
    cases: np.ndarray  # (n, 2): an event's member, summed in full too, or -1
    n_busiest: np.ndarray  # links that are summed in full too
    seeds: np.ndarray


class Controls(NamedTuple):
    senders: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray  # how many members each stands for
    bounds: np.ndarray  # (N_PARTS × sets + 1,): where each part begins


@inlined
def _uniform(seed: np.uint64, number: int) -> float:
    """The seed's random number of this number (SplitMix64)."""
    z = seed + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return whole((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inlined
def _is_marked(frame: Frame, counts: PastCounts, receiver: int, slot: int) -> bool:
    """Whether the previous time point had this dyad or, if actors compete, this actor."""
    if frame.holds in (DYADS, UNDIRECTED_DYADS):
        return bool(counts.of_links[slot, PREVIOUS] > 0)
    marks = counts.of_actors[receiver]
    return bool(marks[2 * PREVIOUS + SENT] + marks[2 * PREVIOUS + RECEIVED] > 0)


@inlined
def _put(out: Controls, row: int, sender: int, receiver: int, weight: float) -> int:
    out.senders[row], out.receivers[row], out.weights[row] = sender, receiver, weight
    return row + 1


@inlined
def _list_all(frame: Frame, step: int, out: Controls, row: int) -> int:
    if len(frame.listed):
        for i in range(len(frame.listed)):
            row = _put(out, row, frame.listed[i, 0], frame.listed[i, 1], 1.0)
        return row
    for i in range(1 if frame.holds == RECEIVERS else frame.n_known[step, SENT]):
        sender = frame.choosers[step] if frame.holds == RECEIVERS else frame.actors[SENT, i]
        if frame.holds == SENDERS:
            row = _put(out, row, sender, sender, 1.0)
            continue
        for j in range(frame.n_known[step, RECEIVED]):
            receiver = frame.actors[RECEIVED, j]
            is_reversed = receiver < sender and frame.holds == UNDIRECTED_DYADS
            if not is_reversed and (receiver != sender or frame.loops):
                row = _put(out, row, sender, receiver, 1.0)
    return row


@inlined
def _list_certain(frame: Frame, sets: Sets, which: int, out: Controls, row: int) -> int:
    case = sets.cases[which, 0], sets.cases[which, 1]
    if case[0] >= 0:
        row = _put(out, row, case[0], case[1], 1.0)
    for i in range(sets.certain[which, 0], sets.certain[which, 1]):
        sender, receiver = frame.certain[i, 0], frame.certain[i, 1]
        if frame.holds == RECEIVERS:
            sender = frame.choosers[sets.steps[which]]
        if (sender, receiver) != case:
            row = _put(out, row, sender, receiver, 1.0)
    return row


@inlined
def _list_busiest(
    index: DyadIndex,
    frame: Frame,
    counts: PastCounts,
    sets: Sets,
    which: int,
    out: Controls,
    row: int,
) -> int:
    """The busiest links, both ways round, unless `_list_certain` has listed them."""
    case = sets.cases[which, 0], sets.cases[which, 1]
    has_marked = sets.certain[which, 0] < sets.certain[which, 1]
    for place in range(sets.n_busiest[which]):
        sender, receiver = busy_link(index, counts, place)
        if sender < 0 or (has_marked and counts.of_links[counts.busiest[place, 0], PREVIOUS]):
            continue
        if (sender, receiver) != case:
            row = _put(out, row, sender, receiver, 1.0)
        if frame.holds == DYADS and sender != receiver and (receiver, sender) != case:
            row = _put(out, row, receiver, sender, 1.0)
    return row


@inlined
def _set_units(
    frame: Frame, counts: PastCounts, sets: Sets, which: int, per_unit: np.ndarray
) -> None:
    """The chance of one event of each pool, and then of one actor of each role."""
    for pool in range(EVEN):
        per_unit[pool] = 1 / max(n_events_in(frame, counts, pool >> 1), 1)
    for role in range(2):
        per_unit[EVEN + role] = 1 / max(frame.n_known[sets.steps[which], role], 1)


@inlined
def _weight(
    index: DyadIndex,
    frame: Frame,
    counts: PastCounts,
    strata: Strata,
    sets: Sets,
    per_unit: np.ndarray,
    member: tuple[int, int, int],
) -> float:
    """1 / (n p) for a member with chance p in each of n draws; 0 if it is summed in full."""
    which, sender, receiver = member
    slot, n_busiest = find(index, sender, receiver), sets.n_busiest[which]
    reverse = whole(index.reverse[slot])
    has_marked = sets.certain[which, 0] < sets.certain[which, 1]
    if has_marked and _is_marked(frame, counts, receiver, slot):
        return 0.0
    if n_busiest and is_as_busy(counts, min(slot, reverse), n_busiest - 1):
        return 0.0
    chance = chance_of(index, frame, counts, strata, per_unit, (sender, receiver, slot))
    if frame.holds == UNDIRECTED_DYADS and sender != receiver:
        chance += chance_of(index, frame, counts, strata, per_unit, (receiver, sender, reverse))
    return float(1 / (2 * sets.n_half[which] * chance))


@kernel
def draw(
    index: DyadIndex,
    frame: Frame,
    counts: PastCounts,
    strata: Strata,
    sets: Sets,
    per_unit: np.ndarray,
    out: Controls,
) -> int:
    """Fills `out`, and returns how many rows it holds. `per_unit` is room for `_set_units`.

    Each half is a systematic sample over the strata. A draw that is certain anyway is dropped.
    """
    row = whole(0)
    for which in range(len(sets.steps)):
        step, n_half, seed = sets.steps[which], sets.n_half[which], sets.seeds[which]
        out.bounds[N_PARTS * which] = row
        if n_half:
            move_to(index, frame, counts, step)
            _set_units(frame, counts, sets, which, per_unit)
            row = _list_certain(frame, sets, which, out, row)
            row = _list_busiest(index, frame, counts, sets, which, out, row)
        else:
            row = _list_all(frame, step, out, row)
        case = sets.cases[which, 0], sets.cases[which, 1]

        for half in range(2):
            out.bounds[N_PARTS * which + 1 + half] = row
            start, i, passed = _uniform(seed, half), 0, 0.0
            for k in range(n_half):
                place = (start + k) / n_half
                while i + 1 < len(strata.share) and place >= passed + strata.share[i]:
                    i, passed = i + 1, passed + strata.share[i]
                number = 2 * (1 + half * n_half + k)
                within = (place - passed) / strata.share[i]
                uniforms = within, _uniform(seed, number), _uniform(seed, number + 1)
                stratum = strata.kind[i], strata.first[i], strata.second[i]
                sender, receiver = draw_dyad(index, frame, counts, step, stratum, uniforms)
                if frame.holds == UNDIRECTED_DYADS and sender > receiver:
                    sender, receiver = receiver, sender
                is_loop = sender == receiver and not frame.loops
                if min(sender, receiver) < 0 or is_loop or (sender, receiver) == case:
                    continue
                member = which, sender, receiver
                weight = _weight(index, frame, counts, strata, sets, per_unit, member)
                if weight:
                    row = _put(out, row, sender, receiver, weight)
    out.bounds[N_PARTS * len(sets.steps)] = row
    return row


@kernel
def weigh(
    index: DyadIndex,
    frame: Frame,
    counts: PastCounts,
    strata: Strata,
    sets: Sets,
    per_unit: np.ndarray,
    out: np.ndarray,
) -> None:
    """The weight that each set's case would have as a control; 0 if it is certain anyway."""
    for which in range(len(sets.steps)):
        out[which] = 0.0
        if sets.n_half[which]:
            move_to(index, frame, counts, sets.steps[which])
            _set_units(frame, counts, sets, which, per_unit)
            member = which, sets.cases[which, 0], sets.cases[which, 1]
            out[which] = _weight(index, frame, counts, strata, sets, per_unit, member)
