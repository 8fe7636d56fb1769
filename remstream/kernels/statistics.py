"""Computes statistics for a block of dyads by running a short list of instructions.

Each instruction fills one row of the block from the network or from other rows, in a loop of its
own that the compiler can vectorise. So kernels compile once, whatever the formula.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inner, kernel, whole
from remstream.kernels.network import ABSENT, AT_RISK, DyadIndex, State, find
from remstream.kernels.paths import count_paths
from remstream.kernels.replay import StateChanges, play
from remstream.kernels.vector_math import log_one_plus

BLOCK = 384
"""Dyads per block: enough to hide the cost of starting each loop, few enough to stay in cache."""

# An instruction is (operation, target row, a, b, c). These read row a of the state or the clock:
DYAD, REVERSE, SENDER, RECEIVER, EVERYONE, CLOCK, PATHS = range(7)
# These combine rows a and b of the block:
ADD, SUBTRACT, MULTIPLY, DIVIDE, MINIMUM, MAXIMUM, DISTANCE, SAME = range(7, 15)
# These change the target row in place; their number is a / b, or column a of the clock if b is 0:
SCALE, POSITIVE, INVERT, RECENCY, LOG1P = range(15, 20)


class Dyads(NamedTuple):
    senders: np.ndarray
    receivers: np.ndarray
    slots: np.ndarray


@inner
def _gather(source: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(positions)):
        out[i] = source[positions[i]]


@inner
def _combine(
    operation: int, a: np.ndarray, b: np.ndarray, out: np.ndarray, otherwise: float
) -> None:
    count = len(out)
    if operation == MULTIPLY:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif operation == SAME:
        for i in range(count):
            out[i] = 1.0 if a[i] == b[i] else 0.0
    elif operation == SUBTRACT:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif operation == ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif operation == DIVIDE:
        for i in range(count):
            out[i] = a[i] / b[i] if b[i] > 0 else otherwise
    elif operation == MINIMUM:
        for i in range(count):
            out[i] = min(a[i], b[i])
    elif operation == MAXIMUM:
        for i in range(count):
            out[i] = max(a[i], b[i])
    else:
        for i in range(count):
            out[i] = abs(a[i] - b[i])


@inner
def _transform(operation: int, row: np.ndarray, number: float) -> None:
    count = len(row)
    if operation == INVERT:
        for i in range(count):
            row[i] = 1.0 / row[i] if row[i] > 0 else 0.0
    elif operation == POSITIVE:
        for i in range(count):
            row[i] = 1.0 if row[i] > 0 else 0.0
    elif operation == RECENCY:
        for i in range(count):
            row[i] = 1.0 / (number - row[i] + 1.0)  # never is minus infinity, which gives 0
    elif operation == SCALE:
        for i in range(count):
            row[i] *= number
    else:
        log_one_plus(row, count)


@inner
def run(
    instructions: np.ndarray,
    reverse: np.ndarray,
    state: State,
    clock: np.ndarray,
    dyads: Dyads,
    block: np.ndarray,
) -> None:
    """Runs every instruction but PATHS, which only `observe` meets."""
    count = len(dyads.slots)
    for step in range(len(instructions)):
        operation, a, b = instructions[step, 0], instructions[step, 2], instructions[step, 3]
        out = block[instructions[step, 1]][:count]
        if operation == DYAD:
            _gather(state.cells[a], dyads.slots, out)
        elif operation == REVERSE:
            cells = state.cells[a]
            for i in range(count):
                out[i] = cells[reverse[dyads.slots[i]]]
        elif operation <= RECEIVER:
            _gather(state.actors[a], dyads.senders if operation == SENDER else dyads.receivers, out)
        elif operation <= CLOCK:
            shared = clock[a] if operation == CLOCK else state.actors[a, state.actors.shape[1] - 1]
            for i in range(count):
                out[i] = shared
        elif operation <= SAME:
            c = instructions[step, 4]
            _combine(operation, block[a], block[b], out, clock[c] if c >= 0 else 0.0)
        else:
            _transform(operation, out, a / b if b else clock[a])


class Queries(NamedTuple):
    """Dyads to look at, in the order of their steps."""

    steps: np.ndarray
    dyads: Dyads  # the slots are filled in
    at_risk: np.ndarray  # filled in
    values: np.ndarray  # (statistics, n), filled in


@kernel
def observe(
    index: DyadIndex,
    state: State,
    updates: StateChanges,
    played: int,
    instructions: np.ndarray,
    queries: Queries,
    block: np.ndarray,
) -> int:
    """Plays the updates from `played` and answers the queries. Returns how far it has played."""
    senders, receivers, slots = queries.dyads
    begin = 0
    while begin < len(queries.steps):
        step, end = queries.steps[begin], begin
        play(index, state, updates, played, updates.stops[step])
        played = updates.stops[step]
        while end < min(len(slots), begin + BLOCK) and queries.steps[end] == step:
            sender, receiver = whole(senders[end]), whole(receivers[end])
            slots[end] = find(index, sender, receiver)
            present = state.actors[ABSENT, sender] + state.actors[ABSENT, receiver] == 0
            queries.at_risk[end] = present and (
                sender == receiver or index.status[slots[end]] == AT_RISK
            )
            end += 1
        counted = 0  # PATHS instructions come first
        while counted < len(instructions) and instructions[counted, 0] == PATHS:
            rule, reverse = updates.rules[instructions[counted, 2]], instructions[counted, 3]
            for i in range(begin, end):
                first = whole(receivers[i] if reverse else senders[i])
                last = whole(senders[i] if reverse else receivers[i])
                total = count_paths(index, state.cells, rule, first, last)
                block[instructions[counted, 1], i - begin] = total
            counted += 1
        dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
        run(instructions[counted:], index.reverse, state, updates.clock[step], dyads, block)
        for row in range(len(queries.values)):
            for i in range(end - begin):
                queries.values[row, begin + i] = block[row + 1, i]
        begin = end
    return played
