"""Draws a dyad from one stratum, and works out any dyad's chance under all of them.

A stratum picks its actors from pools: evenly, or as the sender or receiver of a random event of
some span of the past.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inlined, whole
from remstream.kernels.sampling.draw_counts import (
    EVER,
    RECEIVED,
    RECEIVERS,
    SENT,
    UNDIRECTED_DYADS,
    Frame,
    PastCounts,
    degree,
    latest_partner,
    n_events_in,
    tree_find,
)
from remstream.kernels.state.network import DyadIndex, find

# The pools before these two are numbered 2 × span + role. GIVEN is the side that is not chosen.
EVEN, GIVEN = 8, 9

# How a stratum makes a dyad.
(
    PAIR,  # a sender from the first pool, and a receiver from the second
    TO_PARTNER,  # a sender from the first pool, and its partner in a random past event
    TO_PARTNERS_PARTNER,
    TO_LATEST,  # a sender from the first pool, and its latest partner in the role `second`
    PAST_EVENT,  # of the span `first`, reversed half the time
    LISTED,  # one of the listed risk set
    TABLED,  # one that has a tie attribute
) = range(7)


class Strata(NamedTuple):
    kind: np.ndarray
    first: np.ndarray
    second: np.ndarray
    share: np.ndarray  # of the draws; they sum to 1


@inlined
def _below(count: int, uniform: float) -> int:
    return min(whole(uniform * count), count - 1)


@inlined
def _actor(
    frame: Frame, counts: PastCounts, step: int, pool: int, role: int, uniform: float
) -> int:
    """One from the pool, or -1 if that is empty. `role` is the one that it is wanted for."""
    if pool == GIVEN:
        return whole(frame.choosers[step]) if frame.holds == RECEIVERS else -1
    count = frame.n_known[step, role] if pool == EVEN else n_events_in(frame, counts, pool >> 1)
    if not count:
        return -1
    rank = _below(count, uniform)
    if pool == EVEN:
        return whole(frame.actors[role, rank])
    if pool >> 1 == EVER:
        return tree_find(counts.actor_trees[pool], whole(0), len(counts.of_actors), rank)
    return whole(frame.ends[counts.starts[pool >> 1] + rank, pool & 1])


@inlined
def _partner(index: DyadIndex, counts: PastCounts, actor: int, uniform: float) -> int:
    if actor < 0 or not degree(counts, actor):
        return -1
    rank = _below(degree(counts, actor), uniform)
    slot = tree_find(counts.link_tree, index.start[actor], index.start[actor + 1], rank)
    return whole(index.partner[slot])


@inlined
def draw_dyad(
    index: DyadIndex,
    frame: Frame,
    counts: PastCounts,
    step: int,
    stratum: tuple[int, int, int],
    uniforms: tuple[float, float, float],
) -> tuple[int, int]:
    """A draw from one stratum. Either actor is -1 if there is nothing to draw."""
    kind, first, second = stratum
    if kind in (LISTED, TABLED):
        dyads = frame.listed if kind == LISTED else frame.tabled
        row = _below(len(dyads), uniforms[0])
        return whole(dyads[row, 0]), whole(dyads[row, 1])
    if kind == PAST_EVENT:
        if not n_events_in(frame, counts, first):
            return -1, -1
        rank = _below(2 * n_events_in(frame, counts, first), uniforms[0])
        event, role = counts.starts[first] + (rank >> 1), rank & 1
        return whole(frame.ends[event, role]), whole(frame.ends[event, 1 - role])
    actor = _actor(frame, counts, step, first, whole(SENT), uniforms[0])
    uniform = uniforms[0] if first == GIVEN else uniforms[1]  # the first is spread most evenly
    if kind == PAIR:
        if second == GIVEN:
            return actor, actor
        return actor, _actor(frame, counts, step, second, whole(RECEIVED), uniform)
    if kind == TO_LATEST:
        return actor, latest_partner(counts, actor, second)
    partner = _partner(index, counts, actor, uniform)
    if kind == TO_PARTNERS_PARTNER:
        partner = _partner(index, counts, partner, uniforms[2])
    return actor, partner


@inlined
def _through_partners(index: DyadIndex, counts: PastCounts, one: int, other: int) -> float:
    """Σ over shared partners of the events with one × those with the other / the partner's all."""
    starts = index.link_start
    if starts[one + 1] - starts[one] > starts[other + 1] - starts[other]:
        one, other = other, one
    total = 0.0
    for link in range(starts[one], starts[one + 1]):
        slot = index.links[link]
        if counts.of_links[slot, EVER]:
            partner = whole(index.partner[slot])
            shared = counts.of_links[find(index, other, partner), EVER]
            if shared:
                total += float(counts.of_links[slot, EVER]) * shared / degree(counts, partner)
    return total


@inlined
def _pool_chance(
    counts: PastCounts, per_unit: np.ndarray, pool: int, role: int, actor: int
) -> float:
    if pool == GIVEN:
        return 1.0
    if pool == EVEN:
        return float(per_unit[EVEN + role])
    return float(counts.of_actors[actor, pool] * per_unit[pool])


@inlined
def chance_of(
    index: DyadIndex,
    frame: Frame,
    counts: PastCounts,
    strata: Strata,
    per_unit: np.ndarray,
    dyad: tuple[int, int, int],
) -> float:
    """p = Σ share × chance over the strata: that one draw gives this (sender, receiver, slot)."""
    sender, receiver, slot = dyad
    together, total, through = counts.of_links[slot, EVER], 0.0, -1.0
    for i in range(len(strata.share)):
        kind, first, chance = strata.kind[i], strata.first[i], 0.0
        if kind == PAIR:
            chance = _pool_chance(counts, per_unit, first, whole(SENT), sender)
            chance *= _pool_chance(counts, per_unit, strata.second[i], whole(RECEIVED), receiver)
        elif kind == TO_PARTNER and together:
            chance = _pool_chance(counts, per_unit, first, whole(SENT), sender)
            chance *= together / degree(counts, sender)
        elif kind == TO_PARTNERS_PARTNER and degree(counts, sender):
            if through < 0:
                through = _through_partners(index, counts, sender, receiver)
            chance = _pool_chance(counts, per_unit, first, whole(SENT), sender)
            chance *= through / degree(counts, sender)
        elif kind == TO_LATEST and together:
            if latest_partner(counts, sender, strata.second[i]) == receiver:
                chance = _pool_chance(counts, per_unit, first, whole(SENT), sender)
        elif kind == PAST_EVENT:
            chance = counts.of_links[slot, first] * per_unit[2 * first] / 2
        elif kind == LISTED:  # any other dyad is not at risk
            is_asked_twice = frame.holds == UNDIRECTED_DYADS and sender != receiver
            chance = (0.5 if is_asked_twice else 1.0) / len(frame.listed)
        elif kind == TABLED:
            chance = frame.is_tabled[slot] / len(frame.tabled)
        total += strata.share[i] * chance
    return total
