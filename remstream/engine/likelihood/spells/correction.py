"""Estimates what mean 'std' scales miss, by integrating a sample of the spells step by step."""

from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.rows import KeptRows, RowBlocks, new_sums
from remstream.engine.program import aligned_zeros
from remstream.kernels.spells.keeping import (
    END,
    EXPOSURE,
    IMPORTANCE,
    LAYER,
    RECEIVER,
    SENDER,
    START,
)
from remstream.kernels.spells.poisson import DrawnSpells, sum_step_by_step

STEPS_PER_ROW = 1 / 60  # so many steps are integrated for each row of the pass, times the effort
FEWEST_STEPS = 10_000


class Correction(NamedTuple):
    moments: np.ndarray  # to add to the pass's
    error: np.ndarray  # as large as what remains wrong in them: the gap between two half samples

    def error_in_se(self, information: np.ndarray) -> float:
        """How far that error would move the estimate, in standard errors."""
        scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
        inverse = np.linalg.pinv(information / scale / scale[:, None], 1e-10, hermitian=True)
        error = self.error[: len(scale), 0] / scale
        return float(np.sqrt(np.abs(error @ inverse @ error)))


def correct(integral: Integral, beta: np.ndarray, kept: KeptRows, effort: float = 1) -> Correction:
    """Each spell's correction counts by one over its chance to be drawn, so the sum is unbiased."""
    rows, factors = _draw(integral, kept, effort)
    batch, compiled = integral.batch, integral.batch.compiled
    starts, ends, layers = (rows[:, label].astype(np.int64) for label in (START, END, LAYER))
    raw = batch.raw_columns(compiled.likelihood, starts, rows[:, SENDER], rows[:, RECEIVER])
    rows[:, EXPOSURE] *= factors
    spells = DrawnSpells(raw, starts, ends, compiled.masks[layers], factors)
    expansion = compiled.expansion(integral.scales)
    expansion = expansion._replace(weights=np.ascontiguousarray(expansion.weights.T))

    def missed(which: np.ndarray) -> np.ndarray:
        sums = new_sums(compiled.with_offsets(beta))
        some, block = (
            DrawnSpells(*(each[which] for each in spells)),
            aligned_zeros(len(sums.beta) + 3),
        )
        sum_step_by_step(some, expansion, batch.timeline.mass, block, sums)
        by_means = RowBlocks.of([KeptRows.above(0.0, [rows[which]])])
        return sums.moments[:-2, :-2] - by_means.moments(beta)

    by_chance = np.flatnonzero(factors > 1)
    groups = [by_chance[::2], by_chance[1::2], np.flatnonzero(factors <= 1)]
    first, second, certain = map(missed, groups)
    return Correction(first + second + certain, first - second)


def _draw(integral: Integral, kept: KeptRows, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """Some of the kept rows, in the order of their starts, and how many spells each stands for."""
    starts, ends = kept.label(START).astype(int), kept.label(END).astype(int)
    importance = kept.label(IMPORTANCE)
    weights = np.maximum(kept.threshold / importance, 1) * (kept.priorities > kept.threshold)
    # A spell's error grows with the square of its drift, and its cost with its length.
    moved = (integral.drift[ends] - integral.drift[starts + 1]) ** 2
    error = weights * importance * moved / (1 + moved)
    budget = effort * max(FEWEST_STEPS, STEPS_PER_ROW * integral.n_rows)
    chances = _chances(error / np.sqrt(ends - starts), ends - starts, budget)
    drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0)
    order = np.argsort(starts[drawn], kind="stable")
    return kept.take(drawn)[order], (weights[drawn] / chances[drawn])[order]


def _chances(worth: np.ndarray, costs: np.ndarray, budget: float) -> np.ndarray:
    """Chances in proportion to worth, but at most 1, whose expected cost is about the budget."""
    if costs[worth > 0].sum() <= budget:
        return (worth > 0).astype(float)
    factor = budget / (worth * costs).sum()
    for _ in range(5):  # what those capped at 1 leave unspent goes to the others
        factor *= budget / (np.minimum(factor * worth, 1) * costs).sum()
    return np.minimum(factor * worth, 1)
