"""Blocks of batches, and how far their quadratics are likely to be off.

A block's quadratic is exact at the point b where it was taken. At β, with the block's information
J, it has *moved* by q = (β − b)′ J (β − b). Its score is then off in proportion to q, and its
information in proportion to √q. Each retaking shows both errors, and so the two factors.

Those factors hold for the directions in which β has moved so far. The standard error of a rare
term can hang on another, so the events' own statistics give a second opinion on it: Leverage.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from remstream.estimation.quadratic import Quadratic
from remstream.estimation.sandwich import Meat, ScoreProducts

FEWEST_EVENTS = 200  # in a block; smaller ones cost more to set up than to sum
FEWEST_EVENTS_FOR_ERRORS = 10  # when the standard errors are to come from the blocks
MOST_BLOCKS = 60


class Sensitivity(NamedTuple):
    """How fast a block's errors grow, in units that stay the same as a stream's n events grow."""

    estimate: float  # the estimate is off by this × q / √n standard errors
    se: float  # a standard error is off by the share of this × √q / √n

    def at_least(self, other: "Sensitivity") -> "Sensitivity":
        return Sensitivity(max(self.estimate, other.estimate), max(self.se, other.se))


LEAST_SENSITIVITY = Sensitivity(0.5, 1.0)  # half is that of a model with only a baseline
FIRST_SENSITIVITY = Sensitivity(2.0, 2.0)  # until a retaking has shown one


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

    def se_errors(
        self, blocks: list["Block"], beta: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """Each block's part, of either sign, in the error of the standard error furthest off."""
        informations = np.array([block.quadratic.information for block in blocks])
        shares = (informations @ covariance * covariance).sum(axis=1) / np.diag(covariance)
        moves = beta - np.array([block.beta for block in blocks])
        errors = shares * (moves @ self.rows.T) / np.maximum(self.weights, 1e-300) / 2
        worst = errors[:, np.abs(errors.sum(axis=0)).argmax()]
        return worst * np.sign(worst.sum())


class Block(NamedTuple):
    """The events from position `start` up to `stop`, and what they say of one side's coefficients.

    A merged block holds parts taken at different points b, and its fields are sums over them.
    """

    start: int
    stop: int
    quadratic: Quadratic
    centre: np.ndarray  # (P,): J b
    spread: float  # b′ J b
    beta: np.ndarray  # (P,): b; in a merged block, its mean over the events
    sensitivity: Sensitivity
    products: ScoreProducts | None  # for robust standard errors only

    @property
    def n_events(self) -> int:
        return self.stop - self.start

    def moved(self, beta: np.ndarray) -> float:
        """The q of the module's docstring."""
        return max(
            float(beta @ (self.quadratic.information @ beta - 2 * self.centre)) + self.spread, 0
        )

    def score(self, beta: np.ndarray) -> np.ndarray:
        return self.quadratic.shift - self.quadratic.information @ beta

    def then(self, later: "Block") -> "Block":
        return Block(
            self.start,
            later.stop,
            self.quadratic + later.quadratic,
            self.centre + later.centre,
            self.spread + later.spread,
            (self.n_events * self.beta + later.n_events * later.beta) / (later.stop - self.start),
            self.sensitivity.at_least(later.sensitivity),
            _joined([self.products, later.products]),
        )


def with_block(blocks: list[Block], new: Block, se: str, n_groups: int) -> list[Block]:
    """Appends a block, and merges small neighbours so that the blocks stay few and about equal."""
    most = max(MOST_BLOCKS, 2 * n_groups)
    fewest = FEWEST_EVENTS_FOR_ERRORS if se == "blocks" else FEWEST_EVENTS
    if blocks and blocks[-1].n_events < max(fewest, n_events_in(blocks) / most):
        return [*blocks[:-1], blocks[-1].then(new)]
    if len(blocks) >= most:
        first = int(np.argmin([later.stop - block.start for block, later in pairwise(blocks)]))
        blocks = [*blocks[:first], blocks[first].then(blocks[first + 1]), *blocks[first + 2 :]]
    return [*blocks, new]


def n_events_in(blocks: list[Block]) -> int:
    return blocks[-1].stop - blocks[0].start


def total_of(blocks: list[Block]) -> Quadratic:
    return reduce(Quadratic.__add__, (block.quadratic for block in blocks))


class Errors(NamedTuple):
    """Each block's likely part in the gap between the pooled fit and the exact one."""

    estimate: np.ndarray  # (blocks,), in standard errors
    se: np.ndarray  # (blocks,), as a share of the standard errors

    @classmethod
    def at(
        cls, blocks: list[Block], leverage: Leverage, beta: np.ndarray, covariance: np.ndarray
    ) -> "Errors":
        moved = np.array([block.moved(beta) for block in blocks])
        estimate, se = np.array([block.sensitivity for block in blocks]).T
        scale = np.sqrt(n_events_in(blocks))
        sizes = np.array([block.n_events for block in blocks])
        learnt = se * np.sqrt(moved * sizes) / scale**2
        foreseen = leverage.se_errors(blocks, beta, covariance)
        return cls(estimate * moved / scale, max(learnt, foreseen, key=np.sum))


def meats_of_blocks(blocks: list[Block], beta: np.ndarray, n_groups: int) -> dict[str, Meat]:
    """The meats that the blocks can give. Neighbours join into about equal groups."""
    middles = np.array([(block.start + block.stop) / 2 for block in blocks])
    middles = (middles - blocks[0].start) / n_events_in(blocks)
    groups = np.arange(len(blocks))
    if len(blocks) > n_groups:
        # A group number may rise by only one at a time, and must rise when blocks run out.
        wanted = (middles * n_groups).astype(int)
        groups = np.minimum.accumulate(np.minimum(wanted - groups, 0)) + groups
        groups = np.maximum(groups, np.arange(len(blocks)) - (len(blocks) - n_groups))
    meats = {}
    products = _joined([block.products for block in blocks])
    if products is not None and products.first_point < products.last_point:
        meats["robust"] = Meat(products.total)
    if meat := Meat.over_blocks(np.array([block.score(beta) for block in blocks]), groups):
        meats["blocks"] = meat
    return meats


def _joined(products: list[ScoreProducts | None]) -> ScoreProducts | None:
    known = [each for each in products if each is not None]
    return reduce(ScoreProducts.then, known) if known else None
