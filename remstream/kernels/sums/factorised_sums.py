"""The moments of all dyads as if none had a history, from sums over actors.

Such a dyad's rate is a sender's factor × a receiver's factor × one for their two classes, a class
being the actors alike in the attributes that `same` and its kin compare. So the sum over
N² dyads, loops included, is a product of two sums over N actors.
"""

import math
from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inner, whole


class Background(NamedTuple):
    classes: np.ndarray  # (N,)
    examples: np.ndarray  # (C,): one actor of each class; empty if no background is used
    bounds: np.ndarray  # where the columns of senders begin, those of receivers, and where they end
    depth: int  # the instructions that compute those columns
    sums: np.ndarray  # (2, C, columns, columns): the moments of senders and of receivers


@inner
def _rate(tile: np.ndarray, slope: np.ndarray, begin: int, end: int, i: int) -> float:
    predictor = 0.0
    for column in range(begin, end):
        predictor += slope[column] * tile[column, i]
    return math.exp(predictor)


@inner
def add_actors(
    background: Background,
    tile: np.ndarray,
    slope: np.ndarray,
    actors: np.ndarray,
    roles: np.ndarray,
    absent: np.ndarray,
    sign: float,
) -> None:
    """The tile holds the statistics of each actor paired with itself."""
    for side in range(2):
        begin, end = background.bounds[side], background.bounds[side + 1]
        for i in range(len(actors)):
            if roles[actors[i]] & (1 << side) and not absent[actors[i]]:
                sums = background.sums[side, background.classes[actors[i]]]
                rate = sign * _rate(tile, slope, begin, end, i)
                sums[0, 0] += rate
                for row in range(begin, end):
                    sums[row, 0] += rate * tile[row, i]
                    for column in range(begin, row + 1):
                        sums[row, column] += rate * tile[row, i] * tile[column, i]


@inner
def add_background(
    background: Background, tile: np.ndarray, slope: np.ndarray, directed: bool, out: np.ndarray
) -> None:
    """The tile holds the statistics of each pair of classes."""
    senders, receivers, end = background.bounds[0], background.bounds[1], background.bounds[2]
    n_classes = len(background.examples)
    for pair in range(n_classes * n_classes):
        first, second = pair // n_classes, pair % n_classes
        sent, received = background.sums[0, first], background.sums[1, second]
        rate = _rate(tile, slope, whole(0), senders, pair)
        total = rate * sent[0, 0] * received[0, 0]
        if not directed:  # actors have no factors of their own, and each pair counts once
            total = (total + rate * sent[0, 0] * (first == second)) / 2
        for row in range(senders):
            for column in range(row + 1):
                out[row, column] += total * tile[row, pair] * tile[column, pair]
        for row in range(senders, end):
            own, other = (sent, received) if row < receivers else (received, sent)
            for column in range(senders):
                out[row, column] += rate * own[row, 0] * other[0, 0] * tile[column, pair]
            for column in range(senders, row + 1):
                if column < receivers <= row:
                    out[row, column] += rate * own[row, 0] * other[column, 0]
                else:
                    out[row, column] += rate * own[row, column] * other[0, 0]
