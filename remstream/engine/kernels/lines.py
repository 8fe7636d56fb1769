"""Sums the moments of lines: the dyads that one actor has with the actors already counted."""

from typing import NamedTuple

import numpy as np

from remstream.engine.kernels.background import Background, add_actors
from remstream.engine.kernels.compiler import inner
from remstream.engine.kernels.moments import add_moments
from remstream.engine.kernels.network import ABSENT, RECEIVES, SENDS, State, Table, find
from remstream.engine.kernels.statistics import BLOCK, Dyads, run

QUEUED = 10 * BLOCK
"""How many dyads gather before their moments are summed."""

# What an actor's line holds.
ITSELF, SENT, SENT_AND_RECEIVED = range(3)


class Work(NamedTuple):
    """One thread's working arrays."""

    roles: np.ndarray  # (N,): SENDS and RECEIVES
    counted: np.ndarray  # (N,): the roles of the actors whose dyads the running sums hold, else 0
    dyads: Dyads  # (QUEUED + 2N,)
    allowed: np.ndarray  # (QUEUED + 2N,)
    block: np.ndarray
    scratch: np.ndarray


class Reach(NamedTuple):
    """Which dyads and columns to sum."""

    line: int
    untracked: bool  # whether to visit the dyads outside the table too
    directed: bool
    shared: int  # the columns that a background has counted, or 0
    width: int
    order: int


@inner
def _queue_line(
    table: Table, work: Work, reach: Reach, actor: int, reverse: bool, count: int
) -> int:
    if not work.counted[actor] & (RECEIVES if reverse else SENDS):
        return count
    senders, receivers, slots = work.dyads
    near, far = (receivers, senders) if reverse else (senders, receivers)
    needed = SENDS if reverse else RECEIVES
    # A directed background counts an actor with itself, which must be taken back, once.
    skipped = -1 if reach.shared and reach.directed and not reverse else actor
    begin, end = table.start[actor], table.start[actor + 1]
    if reach.untracked:
        begin, end = 0, len(work.counted)
    for i in range(np.uint64(begin), np.uint64(end)):
        other = i if reach.untracked else np.uint64(table.partner[i])
        slot = np.uint64(find(table, actor, np.int64(other))) if reach.untracked else i
        slot = np.uint64(table.twin[slot]) if reverse else slot
        at = np.uint64(count)
        near[at], far[at], slots[at], work.allowed[at] = actor, other, slot, table.allowed[slot]
        # Writing every dyad and keeping some is faster than a branch that cannot be predicted.
        wanted = (work.counted[other] & needed != 0) & (np.int64(other) != skipped)
        count += wanted & ((table.allowed[slot] | reach.shared) != 0)
    return count


@inner
def sum_lines(
    table: Table,
    state: State,
    clock: np.ndarray,
    instructions: np.ndarray,
    slope: np.ndarray,
    background: Background,
    work: Work,
    reach: Reach,
    actors: np.ndarray,
    sign: float,
    out: np.ndarray,
) -> None:
    """Counts `actors` in (sign 1) or out (sign -1) one by one, so that no dyad is met twice."""
    senders, receivers, slots = work.dyads
    for begin in range(0, len(actors) if reach.shared else 0, BLOCK):
        some = actors[begin : begin + BLOCK]
        run(
            instructions,
            table.twin,
            state,
            clock,
            Dyads(some, some, slots[: len(some)]),
            work.block,
        )
        add_actors(background, work.block, slope, some, work.roles, state.actors[ABSENT], sign)
    count = 0
    for position in range(len(actors)):
        actor = np.int64(actors[position])
        if sign > 0 and not state.actors[ABSENT, actor]:
            work.counted[actor] = work.roles[actor]
        if reach.line == ITSELF and work.counted[actor] & SENDS:
            senders[count], receivers[count], slots[count] = actor, actor, len(table.partner)
            count += 1
        for direction in range(reach.line):
            count = _queue_line(table, work, reach, actor, direction == 1, count)
        if sign < 0:
            work.counted[actor] = 0
        if count >= QUEUED or position == len(actors) - 1:
            for begin in range(0, count, BLOCK):
                end = min(begin + BLOCK, count)
                dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
                run(instructions, table.twin, state, clock, dyads, work.block)
                shape = reach.shared, reach.width, reach.order
                add_moments(
                    work.block, slope, work.allowed[begin:end], shape, sign, work.scratch, out
                )
            count = 0
