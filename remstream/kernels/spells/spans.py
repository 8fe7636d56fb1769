"""How long the spells of a line last, and the 'std' statistics during them.

A dyad's spell ends when the line's actor next changes, or its partner if that is sooner. Running
sums over time, noted for each actor at its next change, give every spell's length and mean scales
without looking at the steps between.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inlined
from remstream.kernels.spells.lines import Piece, Walk

# The columns of RunningSums.sums. Those of the scales follow: a slope and an intercept for each.
ELAPSED, LOST, SCALES = range(3)


class RunningSums(NamedTuple):
    """How long spells last, and what 'std' scales do meanwhile."""

    masses: np.ndarray  # (K,)
    scales: np.ndarray  # (K, 2 S)
    at_cut: np.ndarray  # (K, 2 S): the scales at the latest cut
    # (K + 1, SCALES + 2 S), before each step: the sum of the masses, and what rounding has lost of
    # it; and the integral of each scale less its value at the latest cut.
    sums: np.ndarray


class Ends(NamedTuple):
    """One thread's notes on when spells end."""

    at_change: np.ndarray  # (SCALES + 2 S, padded N): RunningSums.sums when each actor next changes
    # These are (TILE,), and hold a number for each partner of the piece at hand.
    length: np.ndarray
    per_length: np.ndarray  # 0 if the length is


class Span(NamedTuple):
    """The steps until a line's actor next changes, or the next cut."""

    start: int
    end: int


@inlined
def set_until(walk: Walk, running: RunningSums, ends: Ends, actor: int, until: int) -> None:
    walk.until[actor] = until
    for column in range(len(ends.at_change)):
        ends.at_change[column, actor] = running.sums[until, column]


@inlined
def measure(walk: Walk, running: RunningSums, ends: Ends, piece: Piece, span: Span) -> None:
    """Fills in the partners' part of `ends`."""
    until, length = walk.until[piece.begin :], ends.length
    elapsed, lost = ends.at_change[ELAPSED][piece.begin :], ends.at_change[LOST][piece.begin :]
    start, end = running.sums[span.start], running.sums[span.end]
    start_elapsed, start_lost = start[ELAPSED], start[LOST]
    longest = (end[ELAPSED] - start_elapsed) + (end[LOST] - start_lost)
    for i in range(piece.size):
        shorter = (elapsed[i] - start_elapsed) + (lost[i] - start_lost)
        length[i] = shorter if until[i] < span.end else longest
    if running.scales.shape[1]:
        for i in range(piece.size):
            ends.per_length[i] = 1.0 / length[i] if length[i] > 0 else 0.0


@inlined
def scale_by_step(
    standardised: np.ndarray, scales: np.ndarray, tile: np.ndarray, count: int
) -> None:
    """`standardised` (S, 2) has each statistic's raw row, and its row once scaled."""
    for k in range(len(standardised)):
        raw, out = tile[standardised[k, 0]], tile[standardised[k, 1]]
        slope, intercept = scales[2 * k], scales[2 * k + 1]
        for i in range(count):
            out[i] = slope * raw[i] + intercept


@inlined
def scale_by_means(
    standardised: np.ndarray, walk: Walk, running: RunningSums, ends: Ends, piece: Piece, span: Span
) -> None:
    """Gives each dyad a × raw + b, with the mean slope a and intercept b over its own spell."""
    until, per_length, at_cut = (
        walk.until[piece.begin :],
        ends.per_length,
        running.at_cut[span.start],
    )
    start, end = running.sums[span.start], running.sums[span.end]
    for k in range(len(standardised)):
        a, b = SCALES + 2 * k, SCALES + 2 * k + 1
        their_a, their_b = ends.at_change[a][piece.begin :], ends.at_change[b][piece.begin :]
        start_a, start_b, end_a, end_b = start[a], start[b], end[a], end[b]
        cut_a, cut_b = at_cut[2 * k], at_cut[2 * k + 1]
        for at in range(0, piece.n_halves * piece.size, piece.size):
            raw, out = walk.tile[standardised[k, 0]][at:], walk.tile[standardised[k, 1]][at:]
            for i in range(piece.size):
                reached_a, reached_b = their_a[i], their_b[i]
                if until[i] >= span.end:
                    reached_a, reached_b = end_a, end_b
                moved = (reached_a - start_a) * raw[i] + (reached_b - start_b)
                out[i] = cut_a * raw[i] + cut_b + moved * per_length[i]
