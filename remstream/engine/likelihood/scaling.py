"""The mean and spread of each 'std' statistic over the risk set, step by step."""

import numpy as np

from remstream.engine.likelihood.riskset_sums import RiskSetSums
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.moments import SPREAD
from remstream.kernels.sweep import Expansion, Predictor

FROZEN_WITHIN = 0.03  # how far a frozen scale may move in one spell
CONSTANT_BELOW = 1e-11  # of the mean square: a smaller variance is rounding
FORGOTTEN_BELOW = 1e-140  # a smaller variance, after long decay, would overflow in products


def z_score(
    count: np.ndarray | int, total: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and intercept that standardise a statistic; both 0 where it is constant."""
    mean = total / np.maximum(count, 1)
    spread = squares - total * mean
    varies = spread > np.maximum(CONSTANT_BELOW * squares, FORGOTTEN_BELOW)
    slope = np.sqrt(np.maximum(count - 1, 0) / np.where(varies, spread, np.inf))
    return slope, -mean * slope


def survey(batch: PreparedBatch) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and intercepts, each (standardised statistics, steps)."""
    program, standardised = batch.compiled.survey, batch.compiled.standardised
    slopes, intercepts = np.zeros((2, len(standardised), batch.risk.n_steps))
    if not standardised:
        return slopes, intercepts
    columns = [program.column_of(statistic) for statistic in standardised]
    way = batch.ways(program)[0]
    nothing = np.zeros(0, np.int64)
    sweeper = RiskSetSums(batch, program, way)
    flat = Predictor(Expansion(nothing, nothing, np.zeros((1, 0))), np.zeros(0), 0.0)

    def cover(stretch: slice) -> None:
        steps = np.arange(batch.risk.n_steps)[stretch]
        for part, moments in sweeper.moments(SPREAD, flat, steps):
            slopes[:, steps[part]], intercepts[:, steps[part]] = z_score(
                moments[:, 0, 0], moments[:, columns, 0].T, moments[:, columns, columns].T
            )

    in_parallel(cover, stretches(batch.risk.n_steps, way.seconds))
    return slopes, intercepts


def freeze(
    weights: np.ndarray, slopes: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Holds the scales still for spells of steps, so that a rough pass can be incremental.

    Returns each step's spell, and each spell's mean `weights`, whose errors cancel to first order.
    """
    with np.errstate(invalid="ignore"):
        moves = np.abs(np.diff(slopes)) / np.maximum(slopes[:, 1:], slopes[:, :-1])
    moved = np.cumsum(np.nan_to_num(moves).max(axis=0))
    opens = np.diff(np.append(0, moved // FROZEN_WITHIN), prepend=-1) > 0
    starts, masses = np.flatnonzero(opens), masses[:, None] + 1e-300
    means = np.add.reduceat(weights * masses, starts) / np.add.reduceat(masses, starts)
    return np.cumsum(opens) - 1, means
