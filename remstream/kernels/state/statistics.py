"""Computes statistics for a tile of dyads by running a short list of instructions.

Each instruction fills one row of the tile from the network or from other rows, in a loop of its
own that the compiler can vectorise. So kernels compile once, whatever the formula.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.kernels.codes import ABSENT, AT_RISK, TILE
from remstream.kernels.jit import inner, kernel, part, whole
from remstream.kernels.state.arithmetic import calculate
from remstream.kernels.state.network import DyadIndex, State, find
from remstream.kernels.state.paths import count_paths
from remstream.kernels.state.replay import StateChanges, play
from remstream.kernels.vector_math import float_of, log_one_plus


class Dyads(NamedTuple):
    senders: np.ndarray
    receivers: np.ndarray
    slots: np.ndarray


@inner
def _gather(source: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(positions)):
        out[i] = source[positions[i]]


@inner
def fill(out: np.ndarray, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@inner
def combine(operation: int, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    count = len(out)
    if operation == codes.MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif operation == codes.SAME:
        for i in range(count):
            out[i] = 1.0 if a[i] == b[i] else 0.0
    elif operation == codes.SUBTRACT:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif operation == codes.ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif operation == codes.SHARE:
        for i in range(count):
            out[i] = a[i] / b[i] if b[i] > 0 else 0.0
    elif operation == codes.MINIMUM:
        for i in range(count):
            out[i] = min(a[i], b[i])
    elif operation == codes.MAXIMUM:
        for i in range(count):
            out[i] = max(a[i], b[i])
    else:
        for i in range(count):
            out[i] = abs(a[i] - b[i])


@inner
def _transform(operation: int, row: np.ndarray, number: float) -> None:
    count = len(row)
    if operation == codes.INVERT:
        for i in range(count):
            row[i] = 1.0 / row[i] if row[i] > 0 else 0.0
    elif operation == codes.POSITIVE:
        for i in range(count):
            row[i] = 1.0 if row[i] > 0 else 0.0
    elif operation == codes.RECENCY:
        for i in range(count):
            row[i] = 1.0 / (number - row[i] + 1.0)  # never is minus infinity, which gives 0
    elif operation == codes.SCALE:
        for i in range(count):
            row[i] *= number
    else:
        log_one_plus(row, count)


@part
def compute(
    instruction: np.ndarray, state: State, clock: np.ndarray, tile: np.ndarray, out: np.ndarray
) -> None:
    """Runs an instruction from EVERYONE on: one that need not know whose statistics these are."""
    operation, a, b = instruction[0], instruction[2], instruction[3]
    if operation == codes.EVERYONE:
        fill(out, state.actor_rows[a, state.actor_rows.shape[1] - 1])
    elif operation <= codes.CONSTANT:
        fill(out, clock[a] if operation == codes.CLOCK else float_of(a))
    elif operation <= codes.SAME:
        combine(operation, tile[a], tile[b], out)
    elif operation == codes.IS:
        levels = tile[a]
        for i in range(len(out)):
            out[i] = 1.0 if levels[i] == b else 0.0
    elif operation <= codes.LOG1P:
        reads_clock = operation in (codes.SCALE, codes.RECENCY)
        _transform(operation, out, clock[a] if reads_clock else 0.0)
    else:
        calculate(operation, tile[a], tile[b], out)


@inner
def run(
    instructions: np.ndarray,
    reverse: np.ndarray,
    state: State,
    clock: np.ndarray,
    dyads: Dyads,
    tile: np.ndarray,
) -> None:
    """Runs every instruction but PATHS, which only `observe` meets."""
    count = len(dyads.slots)
    for step in range(len(instructions)):
        operation, row = instructions[step, 0], instructions[step, 2]
        out = tile[instructions[step, 1]][:count]
        if operation == codes.DYAD:
            _gather(state.dyad_rows[row], dyads.slots, out)
        elif operation == codes.REVERSE:
            dyad_rows = state.dyad_rows[row]
            for i in range(count):
                out[i] = dyad_rows[reverse[dyads.slots[i]]]
        elif operation <= codes.RECEIVER:
            actors = dyads.senders if operation == codes.SENDER else dyads.receivers
            _gather(state.actor_rows[row], actors, out)
        else:
            compute(instructions[step], state, clock, tile, out)


class Queries(NamedTuple):
    """Dyads to look at, in the order of their steps."""

    steps: np.ndarray
    dyads: Dyads  # the slots are filled in
    at_risk: np.ndarray  # filled in
    values: np.ndarray  # (columns, n), filled in


@kernel
def observe(
    index: DyadIndex,
    state: State,
    updates: StateChanges,
    played: int,
    instructions: np.ndarray,
    queries: Queries,
    tile: np.ndarray,
) -> int:
    """Answers the queries, applying changes from `played` on. Returns how many are applied."""
    senders, receivers, slots = queries.dyads
    begin = 0
    while begin < len(queries.steps):
        step, end = queries.steps[begin], begin
        play(index, state, updates, played, updates.stops[step])
        played = updates.stops[step]
        while end < min(len(slots), begin + TILE) and queries.steps[end] == step:
            sender, receiver = whole(senders[end]), whole(receivers[end])
            slots[end] = find(index, sender, receiver)
            present = state.actor_rows[ABSENT, sender] + state.actor_rows[ABSENT, receiver] == 0
            queries.at_risk[end] = present and state.status[slots[end]] == AT_RISK
            end += 1
        counted = 0  # PATHS instructions come first
        while counted < len(instructions) and instructions[counted, 0] == codes.PATHS:
            rule, reverse = updates.path_rules[instructions[counted, 2]], instructions[counted, 3]
            for i in range(begin, end):
                first = whole(receivers[i] if reverse else senders[i])
                last = whole(senders[i] if reverse else receivers[i])
                total = count_paths(index, state.dyad_rows, rule, first, last)
                tile[instructions[counted, 1], i - begin] = total
            counted += 1
        dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
        run(instructions[counted:], index.reverse, state, updates.clock[step], dyads, tile)
        for row in range(len(queries.values)):
            for i in range(end - begin):
                queries.values[row, begin + i] = tile[row, i]
        begin = end
    return played
