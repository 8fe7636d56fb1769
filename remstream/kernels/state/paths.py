"""Triads and four-cycles: kept up to date as dyads change, or counted when asked for.

A path is as strong as its weakest leg, or as the product of its legs. A rule says which paths one
row of the state sums.
"""

import numpy as np

from remstream.kernels.codes import LEGS, PRODUCT, RECEIVER_OUT, SENDER_OUT, SOURCE, TARGET, UNIQUE
from remstream.kernels.jit import inner, whole
from remstream.kernels.state.network import DyadIndex, find


@inner
def strength(weight: float, unique: int) -> float:
    return 1.0 if unique and weight > 0 else weight


@inner
def _join(first: float, second: float, product: int) -> float:
    return first * second if product else min(first, second)


@inner
def _add(sums: np.ndarray, slot: int, change: float) -> None:
    if slot < len(sums) - 1:
        total = sums[slot] + change
        sums[slot] = total if total > -1e-10 * change else 0.0  # rounding must not outlive a path


@inner
def update_triads(
    index: DyadIndex,
    dyad_rows: np.ndarray,
    rule: np.ndarray,
    dyad: tuple[int, int],
    old: float,
    new: float,
) -> None:
    """The dyad's strength went from `old` to `new`. It is either leg of some triads."""
    weights, sums = dyad_rows[rule[SOURCE]], dyad_rows[rule[TARGET]]
    product, alike = rule[PRODUCT], rule[SENDER_OUT] == rule[RECEIVER_OUT]
    for leg in range(2):
        end, middle = dyad if rule[SENDER_OUT + leg] else (dyad[1], dyad[0])
        for i in range(index.link_start[middle], index.link_start[middle + 1]):
            link = index.links[i]
            far = whole(index.partner[link])
            other = strength(
                weights[index.reverse[link] if rule[RECEIVER_OUT - leg] else link], rule[UNIQUE]
            )
            if alike and far == end and leg == 0:  # it is both legs, and they change in turn
                other = old
            change = _join(new, other, product) - _join(old, other, product)
            # With a plane of slots, adding 0 is faster than a branch that cannot be predicted.
            if far != middle and (len(index.plane) or change != 0):
                _add(sums, find(index, far if leg else end, end if leg else far), change)


@inner
def update_four_cycles(
    index: DyadIndex,
    dyad_rows: np.ndarray,
    rule: np.ndarray,
    dyad: tuple[int, int],
    old: float,
    new: float,
) -> None:
    """The dyad is the first, the middle or the last leg of sender → item ← peer → receiver."""
    weights, sums = dyad_rows[rule[SOURCE]], dyad_rows[rule[TARGET]]
    sender, receiver = dyad
    for leg in range(3):
        pivot = sender if leg == 2 else receiver
        for i in range(index.link_start[pivot], index.link_start[pivot + 1]):
            link = index.links[i]
            near = whole(index.partner[link])
            second = strength(weights[link if leg == 2 else index.reverse[link]], rule[UNIQUE])
            if second == 0 or near in (sender, receiver):
                continue
            onward = sender if leg == 1 else near
            for j in range(index.link_start[onward], index.link_start[onward + 1]):
                link = index.links[j]
                far = whole(index.partner[link])
                third = strength(weights[index.reverse[link] if leg == 2 else link], rule[UNIQUE])
                others = _join(second, third, rule[PRODUCT])
                change = _join(new, others, rule[PRODUCT]) - _join(old, others, rule[PRODUCT])
                if change != 0 and far != sender and far != receiver:
                    first = far if leg == 2 else near if leg == 1 else sender
                    _add(sums, find(index, first, receiver if leg == 2 else far), change)


@inner
def _count_triads(
    index: DyadIndex,
    weights: np.ndarray,
    rule: np.ndarray,
    dyad: tuple[int, int],
    before: float,
    skip: int,
) -> float:
    """Walks the links of whichever end has fewer, looking each middle actor up at the other.

    `before` is the strength of a leg that comes before these two.
    """
    sender_links = index.link_start[dyad[0] + 1] - index.link_start[dyad[0]]
    leg = int(index.link_start[dyad[1] + 1] - index.link_start[dyad[1]] < sender_links)
    total = 0.0
    for i in range(index.link_start[dyad[leg]], index.link_start[dyad[leg] + 1]):
        link = index.links[i]
        middle = whole(index.partner[link])
        slot = find(index, dyad[1 - leg], middle)
        if slot < len(index.partner) and middle not in (skip, dyad[0], dyad[1]):
            near = weights[link if rule[SENDER_OUT + leg] else index.reverse[link]]
            far = weights[slot if rule[RECEIVER_OUT - leg] else index.reverse[slot]]
            both = strength(_join(near, far, rule[PRODUCT]), rule[UNIQUE])
            total += _join(before, both, rule[PRODUCT])
    return total


@inner
def count_paths(
    index: DyadIndex, dyad_rows: np.ndarray, rule: np.ndarray, sender: int, receiver: int
) -> float:
    weights = dyad_rows[rule[SOURCE]]
    if rule[LEGS] == 2:
        no_leg = 1.0 if rule[PRODUCT] else np.inf
        return _count_triads(index, weights, rule, (sender, receiver), no_leg, whole(-1))
    total = 0.0
    for i in range(index.link_start[sender], index.link_start[sender + 1]):
        item = whole(index.partner[index.links[i]])
        first = strength(weights[index.links[i]], rule[UNIQUE])
        if first > 0 and item != receiver:
            total += _count_triads(index, weights, rule, (item, receiver), first, sender)
    return total
