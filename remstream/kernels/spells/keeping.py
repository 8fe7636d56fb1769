"""Keeps a sample of a pass's rows, the important ones for certain."""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import BLOCK
from remstream.kernels.jit import inlined, inner, kernel
from remstream.kernels.spells.lines import RECEIVED, Piece

# What a kept row has besides its statistics, which follow.
EXPOSURE, SENDER, RECEIVER, START, END, LAYER, IMPORTANCE, PRIORITY = range(8)
N_LABELS = 8
ORDINARY = 0.2  # the importance of a row whose statistics are all 0, per unit of expected events

# A row's draw is the fractional part of its labels times these. Irrational steps spread the draws
# evenly along every line, and over time.
PER_SENDER, PER_RECEIVER, PER_STEP, PER_LAYER = 0.8191725134, 0.6710436067, 0.5497004779, 0.41421356


class Keeper(NamedTuple):
    """A priority sample (Duffield, Lund and Thorup, 2007) of bounded size.

    A row's priority is its importance over a draw between 0 and 1 that depends only on its dyad
    and start. Those above the threshold are kept, so a row's chance is importance / threshold.
    """

    rows: np.ndarray  # (most, N_LABELS + P); empty to keep none
    n_kept: np.ndarray  # (1,)
    threshold: np.ndarray  # (1,); doubles whenever the room runs out
    most_important: float  # a cap, so that a few exploding rates cannot crowd out all other rows
    columns: np.ndarray  # (P,): each coefficient's column in the block
    masks: np.ndarray  # (types, P): 1 where a coefficient applies to a type
    draws: np.ndarray  # (BLOCK,), to work in


class Candidates(NamedTuple):
    """A block's rows."""

    piece: Piece
    layer: int
    start: int
    end: int  # of the actor's spell; a partner's may end sooner
    until: np.ndarray  # (padded N,)
    width: int  # the later columns count as 0
    exposure: np.ndarray
    importance: np.ndarray


@inner
def _make_room(keeper: Keeper) -> None:
    rows = keeper.rows
    while keeper.n_kept[0] == len(rows):
        keeper.threshold[0] *= 2
        count = 0
        for i in range(len(rows)):
            if rows[i, PRIORITY] > keeper.threshold[0]:
                for j in range(rows.shape[1]):
                    rows[count, j] = rows[i, j]
                count += 1
        keeper.n_kept[0] = count


@inlined
def _set_draws(rows: Candidates, out: np.ndarray) -> None:
    piece = rows.piece
    for half in range(piece.n_halves):
        receives = piece.direction + half == RECEIVED
        own, per_partner = (PER_RECEIVER, PER_SENDER) if receives else (PER_SENDER, PER_RECEIVER)
        common = own * piece.actor + PER_STEP * rows.start + PER_LAYER * rows.layer + 0.3
        draws = out[half * piece.size : (half + 1) * piece.size]
        for i in range(len(draws)):
            turns = common + per_partner * (piece.begin + i)
            draws[i] = turns - np.floor(turns)


@inlined
def _keep_one(keeper: Keeper, block: np.ndarray, rows: Candidates, i: int) -> None:
    piece, row = rows.piece, keeper.rows[keeper.n_kept[0]]
    half = i >= piece.size
    partner = piece.begin + i - half * piece.size
    receives = piece.direction + half == RECEIVED
    row[SENDER], row[RECEIVER] = (partner, piece.actor) if receives else (piece.actor, partner)
    row[START], row[END] = rows.start, min(rows.end, rows.until[partner])
    row[EXPOSURE], row[LAYER] = rows.exposure[i], rows.layer
    row[IMPORTANCE], row[PRIORITY] = rows.importance[i], rows.importance[i] / keeper.draws[i]
    statistics, mask = row[N_LABELS:], keeper.masks[rows.layer]
    for coefficient in range(len(statistics)):
        column = np.uint64(keeper.columns[coefficient])
        value = block[column, np.uint64(i)] * mask[coefficient]
        statistics[coefficient] = value if column < rows.width else 0.0
    keeper.n_kept[0] += 1


@inner
def keep_some(keeper: Keeper, block: np.ndarray, rows: Candidates) -> None:
    importance, draws, threshold = rows.importance, keeper.draws, keeper.threshold[0]
    _set_draws(rows, draws)
    for i in range(len(importance)):
        importance[i] = min(importance[i], keeper.most_important)
    for i in range(len(importance)):
        if importance[i] > threshold * draws[i] and draws[i] > 0:
            _keep_one(keeper, block, rows, i)
            if keeper.n_kept[0] == len(keeper.rows):
                _make_room(keeper)
                threshold = keeper.threshold[0]


@kernel
def lay_out(
    rows: np.ndarray, threshold: float, count: int, values: np.ndarray, exposure: np.ndarray
) -> int:
    """Appends the rows above a threshold to `count` others, weighted, in blocks as poisson.py sums.

    Returns the new count.
    """
    for i in range(len(rows)):
        row = rows[i]
        if row[PRIORITY] > threshold:
            block, place = np.uint64(count // BLOCK), np.uint64(count % BLOCK)
            exposure[block, place] = row[EXPOSURE] * max(threshold / row[IMPORTANCE], 1.0)
            statistics = row[N_LABELS:]
            for column in range(len(statistics)):
                values[block, column, place] = statistics[column]
            count += 1
    return count
