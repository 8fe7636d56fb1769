"""The sum of each column over the risk set, and that of its square, at every step.

A dyad's values count until one of its two actors changes. They are credited to that actor, whose
credits are dropped when it does. So a dyad is read once for each spell, and nothing is subtracted.
"""

import numpy as np

from remstream.kernels.jit import inlined, kernel, summing, whole
from remstream.kernels.spells.lines import (
    PARTNERS,
    Piece,
    Visits,
    Walk,
    list_due,
    piece_of,
    read_piece,
    unmask,
)
from remstream.kernels.state.replay import StateChanges, play


@summing
def _total(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@summing
def _share_out(
    values: np.ndarray, at_risk: np.ndarray, until: np.ndarray, end: int, credits: np.ndarray
) -> tuple[float, float]:
    """Credits the partners who change before `end`, and returns the sums of the others."""
    sums, squares, own_sum, own_squares = credits[0], credits[1], 0.0, 0.0
    for i in range(len(values)):
        value = values[i] * at_risk[i]
        theirs = value if until[i] < end else 0.0
        own = 0.0 if until[i] < end else value
        sums[i] += theirs
        squares[i] += theirs * theirs
        own_sum += own
        own_squares += own * own
    return own_sum, own_squares


@inlined
def _credit(walk: Walk, piece: Piece, credits: np.ndarray) -> None:
    until, end = walk.until[piece.begin :], walk.until[piece.actor]
    chunk, place = divmod(piece.actor, PARTNERS)
    for column in range(credits.shape[1]):
        partners = credits[piece.begin // PARTNERS, column]
        for half in range(piece.n_halves):
            at = half * piece.size
            values = walk.block[column][at : at + piece.size]
            own_sum, own_squares = _share_out(values, walk.at_risk[at:], until, end, partners)
            credits[chunk, column, 0, place] += own_sum
            credits[chunk, column, 1, place] += own_squares


@kernel
def sum_columns(
    walk: Walk,
    updates: StateChanges,
    visits: Visits,
    instructions: np.ndarray,
    begin: int,
    end: int,
    credits: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fills `out` (2, columns, K) from `begin` to `end`.

    `credits` is (chunks, columns, 2, PARTNERS): the roster in chunks of as many as fill a block.
    """
    played, n_actors = 0, len(walk.roles)
    for step in range(end):
        for entry in range(visits.bounds[step], visits.bounds[step + 1]):
            actor = whole(visits.actors[entry])
            walk.until[actor] = visits.following[entry]
            credits[actor // PARTNERS, :, :, actor % PARTNERS] = 0.0
        if step < begin:
            continue
        play(walk.dyad_index, walk.state, updates, played, updates.stops[step])
        played = updates.stops[step]
        is_cut = step == begin or visits.next_cut[step - 1] == step
        if is_cut:
            credits[:] = 0.0
        n_plain, n_due = list_due(walk, visits, step, is_cut)
        for position in range(n_due):
            actor = whole(walk.due[position])
            stop = actor + 1 if is_cut and position < n_plain else n_actors
            for first in range(0, stop, PARTNERS):
                piece = piece_of(walk, actor, first, stop)
                read_piece(walk, instructions, updates.clock[step], piece)
                _credit(walk, piece, credits)
            unmask(walk, actor)
        for chunk in range(len(credits)):
            size = min(PARTNERS, len(walk.until) - chunk * PARTNERS)
            for column in range(credits.shape[1]):
                for power in range(2):
                    out[power, column, step] += _total(credits[chunk, column, power][:size])
