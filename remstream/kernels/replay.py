"""Applies changes to a State. engine/replay/state_changes.py decides what changes when."""

from typing import NamedTuple

import numpy as np

from remstream.kernels import paths
from remstream.kernels.jit import inner, whole
from remstream.kernels.network import MARKED_IN, MARKED_OUT, DyadIndex, State

# The fields of a change, and its kinds.
KIND, CELL_ROW, ACTOR_ROW, SENDER, RECEIVER, SLOT = range(6)
REMEMBER, SET_CELL, SET_ACTOR, MARK, RANK, RESCALE = range(6)


class StateChanges(NamedTuple):
    """Time in steps, during each of which every statistic is constant."""

    changes: np.ndarray  # (n, 6)
    values: np.ndarray  # (n,)
    stops: np.ndarray  # (K,): how many changes precede each step
    clock: np.ndarray  # (K, columns): what a step has in common for all dyads
    focus: np.ndarray  # (K,): the sender who is choosing a receiver
    rules: np.ndarray  # (n, 6): see paths


@inner
def _tally(values: np.ndarray, row: int, column: int, weight: float) -> None:
    """Adds or removes a weight. The next row counts them, so that none left is exactly 0."""
    values[row + 1, column] += 1.0 if weight >= 0 else -1.0
    values[row, column] = values[row, column] + weight if values[row + 1, column] > 0 else 0.0


@inner
def _promote(index: DyadIndex, cells: np.ndarray, change: np.ndarray, point: float) -> None:
    """Moves a dyad to rank 1. Its three rows: latest time point, rank if sent, rank if received."""
    row, slot = whole(change[CELL_ROW]), change[SLOT]
    latest = cells[row]
    previous, latest[slot] = latest[slot], point
    for side in range(2):
        actor, ranks = change[SENDER + side], cells[row + 1 + side]
        for i in range(index.link_start[actor], index.link_start[actor + 1]):
            link = index.links[i]
            when = latest[index.reverse[link] if side else link]
            if when > 0 and previous <= when < point:
                ranks[link] += 1.0
        ranks[index.reverse[slot] if side else slot] = 1.0


@inner
def play(index: DyadIndex, state: State, updates: StateChanges, begin: int, end: int) -> None:
    cells, actors = state
    everyone = actors.shape[1] - 1
    for i in range(begin, end):
        change, value = updates.changes[i], updates.values[i]
        kind, slot = change[KIND], whole(change[SLOT])
        cell_row, actor_row = whole(change[CELL_ROW]), whole(change[ACTOR_ROW])
        sender, receiver = whole(change[SENDER]), whole(change[RECEIVER])
        if kind == REMEMBER:
            before = cells[cell_row, slot]
            _tally(cells, cell_row, slot, value)
            _tally(actors, actor_row, sender, value)
            _tally(actors, actor_row, everyone, value)
            _tally(actors, actor_row + 2, receiver, value)
            for j in range(len(updates.rules)):
                rule = updates.rules[j]
                old = paths.strength(before, rule[paths.UNIQUE])
                new = paths.strength(cells[cell_row, slot], rule[paths.UNIQUE])
                if rule[paths.SOURCE] == cell_row and rule[paths.TARGET] >= 0 and old != new:
                    if rule[paths.LEGS] == 2:
                        paths.update_triads(index, cells, rule, (sender, receiver), old, new)
                    else:
                        paths.update_four_cycles(index, cells, rule, (sender, receiver), old, new)
        elif kind == SET_CELL:
            cells[cell_row, slot] = value
        elif kind == SET_ACTOR:
            actors[actor_row, sender] = value
        elif kind == MARK:
            cells[cell_row, slot] += value
            actors[MARKED_OUT, sender] += value
            actors[MARKED_OUT, everyone] += value
            actors[MARKED_IN, receiver] += value
        elif kind == RANK:
            _promote(index, cells, change, value)
        else:
            row = cells[cell_row] if cell_row >= 0 else actors[actor_row]
            for j in range(len(row)):
                row[j] *= value
