"""Walks through time, and reads the statistics of the actors' lines as those actors change.

A line is read whole, as vectors over all partners in the roster's order: the dyads that the actor
sends, and then those that it receives. Dyads that do not count are masked and not left out, so
every loop runs over consecutive memory.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.kernels.codes import ABSENT, AT_RISK, MARKED_IN, MARKED_OUT, RECEIVES, SENDS, TILE
from remstream.kernels.jit import inlined, inner, whole
from remstream.kernels.state.network import DyadIndex, State
from remstream.kernels.state.statistics import compute, fill

PARTNERS = TILE // 2
"""How many partners' dyads fill a tile."""
PADDING = 32
"""The roster is padded to a multiple of this, so that vector loops leave no remainder."""

SENT, RECEIVED = range(2)


class Visits(NamedTuple):
    """Whose lines to visit at each step."""

    bounds: np.ndarray  # (K + 1,): where each step's entries begin
    actors: np.ndarray  # the actors that change at that step
    following: np.ndarray  # for each entry, the step of that actor's next one, or K
    first: np.ndarray  # (N,): the step of each actor's first entry, or K
    next_cut: np.ndarray  # (K,): the next step at which every dyad is visited, or K
    ends_shifts: bool  # whether a shift ends by itself after one step, without a visit


class Walk(NamedTuple):
    """One thread's network and working arrays."""

    dyad_index: DyadIndex
    state: State  # with the actors' rows padded
    roles: np.ndarray  # (N,)
    directed: bool
    loops: bool
    restricted: bool  # whether any dyad between two present actors can be out of the risk set
    needs_link: np.ndarray  # for each of the dyads' rows: whether only links are other than blank
    until: np.ndarray  # (padded N,): the step at which each actor next changes
    counted: np.ndarray  # (2, padded N): 1 for the partners in a SENT and in a RECEIVED line
    due: np.ndarray  # (N,): the actors to visit at this step, in order
    tile: np.ndarray
    at_risk: np.ndarray  # (TILE,): 1 for each of the tile's dyads that counts


class Piece(NamedTuple):
    """The part of a line that one tile holds: one or two halves of `size` dyads each."""

    actor: int
    begin: int  # the first partner
    size: int
    direction: int  # of the first half; a second is RECEIVED
    n_halves: int


@inlined
def unmask(walk: Walk, actor: int) -> None:
    role = 0 if walk.state.actor_rows[ABSENT, actor] else walk.roles[actor]
    walk.counted[SENT, actor] = 1.0 if role & RECEIVES else 0.0
    walk.counted[RECEIVED, actor] = 1.0 if role & SENDS else 0.0


@inlined
def list_due(walk: Walk, visits: Visits, step: int, is_cut: bool) -> tuple[int, int]:
    """Lists the actors to visit. Returns how many come before those with shifts, and in all.

    They are masked, and the caller unmasks each after its line, so that each dyad is summed once.
    Actors with shifts come last, so that all their dyads are in their own lines.
    """
    actor_rows, first = walk.state.actor_rows, visits.bounds[step]
    n_plain = count = 0
    for turn in range(2):
        n_plain = count
        for i in range(len(walk.roles) if is_cut else visits.bounds[step + 1] - first):
            actor = i if is_cut else whole(visits.actors[first + i])
            walk.counted[SENT, actor] = walk.counted[RECEIVED, actor] = 0.0
            marked = actor_rows[MARKED_OUT, actor] + actor_rows[MARKED_IN, actor] > 0
            shifted = marked and visits.ends_shifts
            if shifted == (turn == 1) and not actor_rows[ABSENT, actor]:
                walk.due[count] = actor
                count += 1
    return n_plain, count


@inlined
def piece_of(walk: Walk, actor: int, begin: int, stop: int) -> Piece:
    """The dyads with the partners from `begin`, as many as fit a tile, towards `stop`."""
    size = min(PARTNERS, -(-(stop - begin) // PADDING) * PADDING)
    role = walk.roles[actor]
    both = walk.directed and role == SENDS | RECEIVES
    return Piece(actor, begin, size, whole(SENT if role & SENDS else RECEIVED), whole(1 + both))


@inner
def _first_from(rising: np.ndarray, low: int, high: int, least: int) -> int:
    """The first position from `low` to `high` whose value is at least `least`."""
    if low == high or rising[low] >= least:
        return low
    if rising[high - 1] < least:
        return high
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if rising[middle] < least else (low, middle)
    return low


@inlined
def _read_dyads(
    index: DyadIndex,
    values: np.ndarray,
    bounds: tuple[int, int],
    of_links: bool,
    piece: Piece,
    reverse: bool,
    out: np.ndarray,
) -> None:
    """`bounds` enclose the piece's slots, or its positions among the links."""
    for half in range(piece.n_halves):
        own = out[half * piece.size : (half + 1) * piece.size]
        fill(own, float(values[len(values) - 1]))
        from_partner = reverse != (piece.direction + half == RECEIVED)
        for i in range(np.uint64(bounds[0]), np.uint64(bounds[1])):
            slot = np.uint64(index.links[i]) if of_links else i
            place = np.uint64(index.partner[slot] - piece.begin)
            own[place] = values[np.uint64(index.reverse[slot]) if from_partner else slot]


@inlined
def _read_actors(values: np.ndarray, piece: Piece, of_receiver: bool, out: np.ndarray) -> None:
    partners = values[piece.begin :]
    for half in range(piece.n_halves):
        own = out[half * piece.size : (half + 1) * piece.size]
        if of_receiver == (piece.direction + half == RECEIVED):
            fill(own, values[piece.actor])
        else:
            for i in range(len(own)):
                own[i] = partners[i]


@inner
def read_piece(walk: Walk, instructions: np.ndarray, clock: np.ndarray, piece: Piece) -> None:
    """Fills the walk's tile and `at_risk`."""
    index, state, actor, size = walk.dyad_index, walk.state, piece.actor, piece.size
    first = _first_from(index.partner, index.start[actor], index.start[actor + 1], piece.begin)
    slots = first, _first_from(index.partner, first, index.start[actor + 1], piece.begin + size)
    first = _first_from(index.links, index.link_start[actor], index.link_start[actor + 1], slots[0])
    links = first, _first_from(index.links, first, index.link_start[actor + 1], slots[1])

    if walk.loops:
        walk.counted[SENT, actor] = 1.0
    if walk.restricted:
        _read_dyads(index, state.status, slots, False, piece, False, walk.at_risk)
    else:
        fill(walk.at_risk[: 2 * size], float(AT_RISK))
    for half in range(piece.n_halves):
        at_risk = walk.at_risk[half * size : (half + 1) * size]
        counted = walk.counted[piece.direction + half][piece.begin :]
        for i in range(len(at_risk)):
            at_risk[i] = counted[i] * (at_risk[i] == AT_RISK)

    for step in range(len(instructions)):
        operation, row = instructions[step, 0], instructions[step, 2]
        out = walk.tile[instructions[step, 1]]
        if operation <= codes.REVERSE:
            of_links, values = walk.needs_link[row], state.dyad_rows[row]
            bounds = links if of_links else slots
            _read_dyads(index, values, bounds, of_links, piece, operation == codes.REVERSE, out)
        elif operation <= codes.RECEIVER:
            _read_actors(state.actor_rows[row], piece, operation == codes.RECEIVER, out)
        else:
            compute(instructions[step], state, clock, walk.tile, out[: piece.n_halves * size])
