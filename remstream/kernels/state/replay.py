"""Applies changes to a State. engine/replay/state_changes.py decides what changes when."""

from typing import NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.kernels.jit import inner, part, whole
from remstream.kernels.state import paths
from remstream.kernels.state.network import DyadIndex, State

OPERATION, DYAD_ROW, ACTOR_ROW, SENDER, RECEIVER, SLOT = range(6)  # the fields of a change


class StateChanges(NamedTuple):
    """Time in steps, during each of which every statistic is constant."""

    changes: np.ndarray  # (n, 6)
    values: np.ndarray  # (n,)
    stops: np.ndarray  # (K,): how many changes precede each step
    clock: np.ndarray  # (K, columns): what a step has in common for all dyads
    choosers: np.ndarray  # (K,): the sender who is choosing a receiver
    path_rules: np.ndarray  # (n, N_PATH_FIELDS): see codes


@inner
def _tally(values: np.ndarray, row: int, column: int, weight: float) -> None:
    """Adds or removes a weight. The next row counts them, so that none left is exactly 0."""
    values[row + 1, column] += 1.0 if weight >= 0 else -1.0
    values[row, column] = values[row, column] + weight if values[row + 1, column] > 0 else 0.0


@inner
def _promote(index: DyadIndex, dyad_rows: np.ndarray, change: np.ndarray, point: float) -> None:
    """Moves a dyad to rank 1. Its three rows: latest time point, rank if sent, rank if received."""
    row, slot = whole(change[DYAD_ROW]), change[SLOT]
    latest = dyad_rows[row]
    previous, latest[slot] = latest[slot], point
    for side in range(2):
        actor, ranks = change[SENDER + side], dyad_rows[row + 1 + side]
        for i in range(index.link_start[actor], index.link_start[actor + 1]):
            link = index.links[i]
            when = latest[index.reverse[link] if side else link]
            ranks[link] += (when > 0) & (previous <= when) & (when < point)
        ranks[index.reverse[slot] if side else slot] = 1.0


@part
def _add_weight(
    index: DyadIndex, state: State, path_rules: np.ndarray, change: np.ndarray, weight: float
) -> None:
    """Adds to a dyad's weight, or takes from it, and keeps degrees and paths in step."""
    dyad_rows, actor_rows = state.dyad_rows, state.actor_rows
    row, degrees, slot = whole(change[DYAD_ROW]), whole(change[ACTOR_ROW]), whole(change[SLOT])
    sender, receiver = whole(change[SENDER]), whole(change[RECEIVER])
    before = dyad_rows[row, slot]
    _tally(dyad_rows, row, slot, weight)
    after = dyad_rows[row, slot]
    new_partners = whole(after > 0) - whole(before > 0)
    for column in (sender, actor_rows.shape[1] - 1):
        _tally(actor_rows, degrees + codes.WEIGHT_OUT, column, weight)
        actor_rows[degrees + codes.PARTNERS_OUT, column] += new_partners
    _tally(actor_rows, degrees + codes.WEIGHT_IN, receiver, weight)
    actor_rows[degrees + codes.PARTNERS_IN, receiver] += new_partners
    for j in range(0 if sender == receiver else len(path_rules)):  # a loop is no leg of a path
        rule = path_rules[j]
        old = paths.strength(before, rule[codes.UNIQUE])
        new = paths.strength(after, rule[codes.UNIQUE])
        if rule[codes.SOURCE] == row and rule[codes.TARGET] >= 0 and old != new:
            if rule[codes.LEGS] == 2:
                paths.update_triads(index, dyad_rows, rule, (sender, receiver), old, new)
            else:
                paths.update_four_cycles(index, dyad_rows, rule, (sender, receiver), old, new)


@inner
def play(index: DyadIndex, state: State, updates: StateChanges, begin: int, end: int) -> None:
    """Applies the changes from `begin` to `end`."""
    dyad_rows, actor_rows = state.dyad_rows, state.actor_rows
    everyone = actor_rows.shape[1] - 1
    for i in range(begin, end):
        change, value = updates.changes[i], updates.values[i]
        operation, slot = change[OPERATION], whole(change[SLOT])
        dyad_row, actor_row = whole(change[DYAD_ROW]), whole(change[ACTOR_ROW])
        if operation == codes.ADD_WEIGHT:
            _add_weight(index, state, updates.path_rules, change, value)
        elif operation == codes.MARK:
            dyad_rows[dyad_row, slot] += value
            actor_rows[actor_row, change[SENDER]] += value
            actor_rows[actor_row, everyone] += value
            actor_rows[actor_row + 1, change[RECEIVER]] += value
        elif operation == codes.PROMOTE:
            _promote(index, dyad_rows, change, value)
        elif operation == codes.SET_DYAD:
            dyad_rows[dyad_row, slot] = value
        elif operation == codes.SET_SENDER:
            actor_rows[actor_row, change[SENDER]] = value
        elif operation == codes.SET_RECEIVER:
            actor_rows[actor_row, change[RECEIVER]] = value
        elif operation == codes.SET_STATUS:
            state.status[slot] = whole(value)
        else:
            row = dyad_rows[dyad_row] if dyad_row >= 0 else actor_rows[actor_row]
            for j in range(len(row)):
                row[j] *= value
