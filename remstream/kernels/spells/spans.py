"""How long the spells of a line last, and the 'std' statistics during them.

A dyad's spell ends when the line's actor next changes, or its partner if that is sooner. Running
sums over time, noted for each actor at its next change, give every spell's length and mean scales
without looking at the steps between.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inlined
from remstream.kernels.spells.lines import Piece, Visits, Walk

# The columns of Times.running. Those of the scales follow: a slope and an intercept for each.
ELAPSED, LOST, DRIFT, SCALES = range(4)

DRIFT_STEPS = 10  # the scales' drift over so many steps adds to a line's chance to be visited


class Times(NamedTuple):
    """How long spells last, and what 'std' scales do meanwhile."""

    masses: np.ndarray  # (K,)
    scales: np.ndarray  # (K, 2 S)
    at_cut: np.ndarray  # (K, 2 S): the scales at the latest cut
    # (K + 1, SCALES + 2 S), before each step: the sum of the masses, and what rounding has lost of
    # it; how far the scales have moved, in units that double a row's importance; and the integral
    # of each scale less its value at the latest cut.
    running: np.ndarray
    usual_length: float  # of the time between two visits to an actor


class Ends(NamedTuple):
    """One thread's notes on when spells end."""

    running: np.ndarray  # (SCALES + 2 S, padded N): Times.running when each actor next changes
    # These are (BLOCK,), and hold a number for each partner of the piece at hand.
    length: np.ndarray
    per_length: np.ndarray  # 0 if the length is
    drift: np.ndarray


class Span(NamedTuple):
    """The steps until a line's actor next changes, or the next cut."""

    start: int
    end: int


@inlined
def set_until(walk: Walk, times: Times, ends: Ends, actor: int, until: int) -> None:
    walk.until[actor] = until
    for column in range(len(ends.running)):
        ends.running[column, actor] = times.running[until, column]


@inlined
def measure(walk: Walk, times: Times, ends: Ends, piece: Piece, span: Span) -> None:
    """Fills in the partners' part of `ends`."""
    until, length = walk.until[piece.begin :], ends.length
    elapsed, lost = ends.running[ELAPSED][piece.begin :], ends.running[LOST][piece.begin :]
    start, end = times.running[span.start], times.running[span.end]
    start_elapsed, start_lost = start[ELAPSED], start[LOST]
    longest = (end[ELAPSED] - start_elapsed) + (end[LOST] - start_lost)
    for i in range(piece.size):
        shorter = (elapsed[i] - start_elapsed) + (lost[i] - start_lost)
        length[i] = shorter if until[i] < span.end else longest
    if times.scales.shape[1]:
        drift, most = ends.running[DRIFT][piece.begin :], end[DRIFT]
        least = times.running[min(span.start + 1, span.end), DRIFT]
        for i in range(piece.size):
            ends.per_length[i] = 1.0 / length[i] if length[i] > 0 else 0.0
            ends.drift[i] = min(drift[i], most) - least


@inlined
def scale_by_step(
    standardised: np.ndarray, scales: np.ndarray, block: np.ndarray, count: int
) -> None:
    """`standardised` (S, 2) has each statistic's raw row, and its row once scaled."""
    for k in range(len(standardised)):
        raw, out = block[standardised[k, 0]], block[standardised[k, 1]]
        slope, intercept = scales[2 * k], scales[2 * k + 1]
        for i in range(count):
            out[i] = slope * raw[i] + intercept


@inlined
def scale_by_means(
    standardised: np.ndarray, walk: Walk, times: Times, ends: Ends, piece: Piece, span: Span
) -> None:
    """Gives each dyad a × raw + b, with the mean slope a and intercept b over its own spell."""
    until, per_length, at_cut = walk.until[piece.begin :], ends.per_length, times.at_cut[span.start]
    start, end = times.running[span.start], times.running[span.end]
    for k in range(len(standardised)):
        a, b = SCALES + 2 * k, SCALES + 2 * k + 1
        their_a, their_b = ends.running[a][piece.begin :], ends.running[b][piece.begin :]
        start_a, start_b, end_a, end_b = start[a], start[b], end[a], end[b]
        cut_a, cut_b = at_cut[2 * k], at_cut[2 * k + 1]
        for at in range(0, piece.n_halves * piece.size, piece.size):
            raw, out = walk.block[standardised[k, 0]][at:], walk.block[standardised[k, 1]][at:]
            for i in range(piece.size):
                reached_a, reached_b = their_a[i], their_b[i]
                if until[i] >= span.end:
                    reached_a, reached_b = end_a, end_b
                moved = (reached_a - start_a) * raw[i] + (reached_b - start_b)
                out[i] = cut_a * raw[i] + cut_b + moved * per_length[i]


@inlined
def weight_of_line(
    visits: Visits, times: Times, share: float, actor: int, start: int, end: int
) -> float:
    """One over the line's chance to be visited if it is drawn, and else 0."""
    if share == 1:
        return 1.0
    before, after = times.running[start], times.running[end]
    chance = share * (1 + (after[ELAPSED] - before[ELAPSED]) / times.usual_length) / 2
    # Scales move fast while few events have come, and those few actors' values are then extreme.
    if visits.first[actor] <= start:
        soon = min(start + DRIFT_STEPS, len(times.masses))
        chance += times.running[soon, DRIFT] - before[DRIFT]
    turns = 0.7548776662 * actor + 0.5698402910 * start  # irrational steps spread the draws evenly
    return 1 / min(chance, 1.0) if turns - np.floor(turns) < chance else 0.0
