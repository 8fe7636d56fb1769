"""Triads and four-cycles: kept up to date as dyads change, or counted when asked for.

A path is as strong as its weakest leg. A rule says which paths one row of cells sums.
"""

import numpy as np

from remstream.engine.kernels.compiler import inner, whole
from remstream.engine.kernels.network import Table, find

# The fields of a rule: the row of weights, the row of sums (-1 if none is kept), whether every leg
# counts as 1, whether the sender's and the receiver's legs point away from them, and the length.
SOURCE, TARGET, UNIQUE, SENDER_OUT, RECEIVER_OUT, LEGS = range(6)


@inner
def strength(weight: float, unique: int) -> float:
    return 1.0 if unique and weight > 0 else weight


@inner
def _add(sums: np.ndarray, slot: int, change: float) -> None:
    if slot < len(sums) - 1:
        total = sums[slot] + change
        sums[slot] = total if total > -1e-10 * change else 0.0  # rounding must not outlive a path


@inner
def update_triads(
    table: Table, cells: np.ndarray, rule: np.ndarray, dyad: tuple[int, int], old: float, new: float
) -> None:
    """The dyad's strength went from `old` to `new`. It is either leg of some triads."""
    weights, sums = cells[rule[SOURCE]], cells[rule[TARGET]]
    for leg in range(2):
        end, middle = dyad if rule[SENDER_OUT + leg] else (dyad[1], dyad[0])
        for i in range(table.link_start[middle], table.link_start[middle + 1]):
            link = table.links[i]
            far = whole(table.partner[link])
            other = strength(
                weights[table.twin[link] if rule[RECEIVER_OUT - leg] else link], rule[UNIQUE]
            )
            change = min(new, other) - min(old, other)
            if change != 0 and far != end:
                _add(sums, find(table, far if leg else end, end if leg else far), change)


@inner
def update_four_cycles(
    table: Table, cells: np.ndarray, rule: np.ndarray, dyad: tuple[int, int], old: float, new: float
) -> None:
    """The dyad is the first, the middle or the last leg of sender → item ← peer → receiver."""
    weights, sums = cells[rule[SOURCE]], cells[rule[TARGET]]
    sender, receiver = dyad
    for leg in range(3):
        pivot = sender if leg == 2 else receiver
        for i in range(table.link_start[pivot], table.link_start[pivot + 1]):
            link = table.links[i]
            near = whole(table.partner[link])
            second = strength(weights[link if leg == 2 else table.twin[link]], rule[UNIQUE])
            if second == 0 or near in (sender, receiver):
                continue
            onward = sender if leg == 1 else near
            for j in range(table.link_start[onward], table.link_start[onward + 1]):
                link = table.links[j]
                far = whole(table.partner[link])
                third = strength(weights[table.twin[link] if leg == 2 else link], rule[UNIQUE])
                change = min(new, min(second, third)) - min(old, min(second, third))
                if change != 0 and far != sender and far != receiver:
                    first = far if leg == 2 else near if leg == 1 else sender
                    _add(sums, find(table, first, receiver if leg == 2 else far), change)


@inner
def _count_triads(
    table: Table,
    weights: np.ndarray,
    rule: np.ndarray,
    dyad: tuple[int, int],
    cap: float,
    skip: int,
) -> float:
    """Walks the links of whichever end has fewer, looking each middle actor up at the other."""
    sender_links = table.link_start[dyad[0] + 1] - table.link_start[dyad[0]]
    leg = int(table.link_start[dyad[1] + 1] - table.link_start[dyad[1]] < sender_links)
    total = 0.0
    for i in range(table.link_start[dyad[leg]], table.link_start[dyad[leg] + 1]):
        link = table.links[i]
        middle = whole(table.partner[link])
        slot = find(table, dyad[1 - leg], middle)
        if slot < len(table.partner) and middle != skip:
            near = weights[link if rule[SENDER_OUT + leg] else table.twin[link]]
            far = weights[slot if rule[RECEIVER_OUT - leg] else table.twin[slot]]
            total += min(cap, strength(min(near, far), rule[UNIQUE]))
    return total


@inner
def count_paths(
    table: Table, cells: np.ndarray, rule: np.ndarray, sender: int, receiver: int
) -> float:
    weights = cells[rule[SOURCE]]
    if rule[LEGS] == 2:
        return _count_triads(table, weights, rule, (sender, receiver), np.inf, whole(-1))
    total = 0.0
    for i in range(table.link_start[sender], table.link_start[sender + 1]):
        item = whole(table.partner[table.links[i]])
        first = strength(weights[table.links[i]], rule[UNIQUE])
        if first > 0 and item != receiver:
            total += _count_triads(table, weights, rule, (item, receiver), first, sender)
    return total
