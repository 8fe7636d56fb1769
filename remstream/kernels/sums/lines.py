"""Sums exp(η) x x′ over lines: the dyads between one actor and those already in the sum."""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import ABSENT, AT_RISK, EXCLUDED, RECEIVES, SENDS, TILE
from remstream.kernels.jit import inner, whole
from remstream.kernels.state.network import DyadIndex, State, find
from remstream.kernels.state.statistics import Dyads, run
from remstream.kernels.sums.factorised_sums import Background, add_actors
from remstream.kernels.sums.moments import Columns, add_moments

QUEUED = 5 * TILE
"""How many dyads gather before their moments are summed."""

# What an actor's line holds. The last two also count its directions.
ITSELF, SENT, SENT_AND_RECEIVED = range(3)


class LineBuffers(NamedTuple):
    """One thread's working arrays."""

    roles: np.ndarray  # (N,): SENDS and RECEIVES
    counted: np.ndarray  # (N,): the roles of the actors whose dyads the running sums hold, else 0
    dyads: Dyads  # (QUEUED + 2N,)
    status: np.ndarray  # (QUEUED + 2N,)
    tile: np.ndarray
    scratch: np.ndarray


class SumInputs(NamedTuple):
    """What every sum over dyads needs."""

    dyad_index: DyadIndex
    state: State
    instructions: np.ndarray
    slope: np.ndarray  # (width,): the raw columns' coefficients
    background: Background
    work: LineBuffers


class Selection(NamedTuple):
    """Which dyads and columns to sum."""

    line: int
    untracked: bool  # whether to visit the dyads outside the index too
    directed: bool
    shared: int  # the columns that a background has counted, or 0
    width: int
    depth: int  # the instructions that compute those columns
    order: int


@inner
def queue_line(
    inputs: SumInputs, selection: Selection, actor: int, reverse: bool, count: int
) -> int:
    index, work = inputs.dyad_index, inputs.work
    if not work.counted[actor] & (RECEIVES if reverse else SENDS):
        return count
    senders, receivers, slots = work.dyads
    near, far = (receivers, senders) if reverse else (senders, receivers)
    needed = SENDS if reverse else RECEIVES
    skipped = actor if reverse else -1  # its dyad with itself is among those that it sends
    # The background has counted the excluded dyads too, so they must be taken off again.
    least = EXCLUDED if selection.shared else AT_RISK
    begin, end = index.start[actor], index.start[actor + 1]
    if selection.untracked:
        begin, end = 0, len(work.counted)
    for i in range(np.uint64(begin), np.uint64(end)):
        other = i if selection.untracked else np.uint64(index.partner[i])
        slot = np.uint64(find(index, actor, whole(other))) if selection.untracked else i
        slot = np.uint64(index.reverse[slot]) if reverse else slot
        at, status = np.uint64(count), inputs.state.status[slot]
        near[at], far[at], slots[at], work.status[at] = actor, other, slot, status
        # Writing every dyad and keeping some is faster than a branch that cannot be predicted.
        wanted = (work.counted[other] & needed != 0) & (whole(other) != skipped)
        count += wanted & (status >= least)
    return count


@inner
def sum_lines(
    inputs: SumInputs,
    clock: np.ndarray,
    selection: Selection,
    actors: np.ndarray,
    sign: float,
    out: np.ndarray,
) -> None:
    """Adds (sign 1) or removes (sign -1) actors one by one, so that each dyad is summed once."""
    index, state, instructions, slope, background, work = inputs
    instructions, absent = instructions[: selection.depth], state.actor_rows[ABSENT]
    senders, receivers, slots = work.dyads
    for begin in range(0, len(actors) if selection.shared else 0, TILE):
        some = actors[begin : begin + TILE]
        themselves = Dyads(some, some, slots[: len(some)])
        run(instructions[: background.depth], index.reverse, state, clock, themselves, work.tile)
        add_actors(background, work.tile, slope, some, work.roles, absent, sign)
    count = 0
    for position in range(len(actors)):
        actor = whole(actors[position])
        if sign > 0 and not absent[actor]:
            work.counted[actor] = work.roles[actor]
        if selection.line == ITSELF and work.counted[actor] & SENDS:
            senders[count], receivers[count] = actor, actor
            slots[count], work.status[count] = len(index.partner), AT_RISK
            count += 1
        for direction in range(selection.line):
            count = queue_line(inputs, selection, actor, direction == 1, count)
        if sign < 0:
            work.counted[actor] = 0
        if count >= QUEUED or position == len(actors) - 1:
            for begin in range(0, count, TILE):
                end = min(begin + TILE, count)
                dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
                run(instructions, index.reverse, state, clock, dyads, work.tile)
                columns = Columns(selection.shared, selection.width, selection.order)
                status = work.status[begin:end]
                add_moments(work.tile, slope, status, columns, sign, work.scratch, out)
            count = 0
