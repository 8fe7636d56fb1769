"""How far the blocks' quadratics are likely to be off at the current estimate, without a pass.

A block's quadratic is exact at the point b where it was taken. At β, with the block's information
J, it has *moved* by q = (β − b)′ J (β − b). Its score is then off in proportion to q, and its
information in proportion to √q. Each retaking shows both errors, and so the two factors: the
block's Sensitivity.

Those factors hold for the directions in which β has moved so far. The standard error of a rare
term can hang on another, so the events' own statistics give a second opinion on it: Leverage.
"""

from typing import NamedTuple

import numpy as np

from remstream.streaming.exact.blocks import Block, n_events_in

DISPERSED_ABOVE = 2.0
FEWEST_COMPARED = 4  # blocks; fewer cannot show that they agree


class Leverage(NamedTuple):
    """Which events each coefficient's precision comes from.

    An event's weight for a coefficient is the square of that part of its statistic which the others
    do not explain. The precision changes by about the weighted mean change in the log rates.
    """

    weights: np.ndarray  # (P,): summed over the events
    rows: np.ndarray  # (P, P): for each coefficient, the weighted sum of the events' statistics

    @classmethod
    def none(cls, count: int) -> "Leverage":
        return cls(np.zeros(count), np.zeros((count, count)))

    def after(self, rows: np.ndarray, n_events: int, covariance: np.ndarray) -> "Leverage":
        """With `n_events` more, of which `rows` (P, n) are the statistics of some or all."""
        weights = (covariance @ rows / np.diag(covariance)[:, None]) ** 2
        weights *= n_events / max(rows.shape[1], 1)
        return Leverage(self.weights + weights.sum(axis=1), self.rows + weights @ rows.T)

    def se_errors(self, moves: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Each block's part, of either sign, in the error of the standard error furthest off.

        `moves` is β − b and `shares` the share of each precision, both (blocks, P).
        """
        errors = shares * (moves @ self.rows.T) / np.maximum(self.weights, 1e-300) / 2
        worst = errors[:, np.abs(errors.sum(axis=0)).argmax()]
        return worst * np.sign(worst.sum())


class Errors(NamedTuple):
    """Each block's likely part in the gap between the pooled fit and the exact one."""

    estimate: np.ndarray  # (blocks,), in standard errors
    se: np.ndarray  # (blocks,), as a share of the standard errors

    @classmethod
    def at(
        cls, blocks: list[Block], leverage: Leverage, beta: np.ndarray, covariance: np.ndarray
    ) -> "Errors":
        # This runs before every retaking, so it takes all blocks at once.
        informations = np.array([block.quadratic.information for block in blocks])
        shifts = np.array([block.quadratic.shift for block in blocks])
        centres = np.array([block.centre for block in blocks])
        points = np.array([block.beta for block in blocks])
        numbers = [(block.n_events, block.spread, *block.sensitivity) for block in blocks]
        sizes, spreads, estimate_factor, se_factor = np.array(numbers).T
        n_events = n_events_in(blocks)

        pulls = informations @ beta
        moved = np.maximum((pulls - 2 * centres) @ beta + spreads, 0)
        se_factor = np.maximum(se_factor, _least_se_factor(shifts - pulls, covariance, n_events))
        learnt = se_factor * np.sqrt(moved * sizes) / n_events
        shares = (informations @ covariance * covariance).sum(axis=1) / np.diag(covariance)
        foreseen = leverage.se_errors(beta - points, shares)
        return cls(estimate_factor * moved / np.sqrt(n_events), max(learnt, foreseen, key=np.sum))


def _least_se_factor(scores: np.ndarray, covariance: np.ndarray, n_events: int) -> float:
    """A margin unless the blocks' scores agree: under a wrong model, Leverage may mislead.

    It is widest in a short stream, where a few time points can hold most of the information. Its
    constants come from trials on public data sets.
    """
    dispersion = (scores @ covariance * scores).sum() / len(covariance)  # near 1 if they agree
    if dispersion < DISPERSED_ABOVE and len(scores) >= FEWEST_COMPARED:
        return 0.0
    return min(max(2_500 / n_events, 0.7), 3.0)
