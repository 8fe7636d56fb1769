"""Blocks of consecutive batches, each with the quadratic that was last taken of it."""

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
    se: float  # a standard error, relatively, by this × √(q × the block's events) / n

    def at_least(self, other: "Sensitivity") -> "Sensitivity":
        return Sensitivity(max(self.estimate, other.estimate), max(self.se, other.se))


LEAST_SENSITIVITY = Sensitivity(0.5, 0.5)  # that of a model with only a baseline
FIRST_SENSITIVITY = Sensitivity(2.0, 2.0)  # until a retaking has shown one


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
        """How far `beta` lies from b: q = (β − b)′ J (β − b)."""
        pull = self.quadratic.information @ beta
        return max(float((pull - 2 * self.centre) @ beta) + self.spread, 0.0)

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
    informations, shifts = zip(*(block.quadratic for block in blocks), strict=True)
    return Quadratic(np.sum(informations, axis=0), np.sum(shifts, axis=0))


def meats_of_blocks(blocks: list[Block], beta: np.ndarray, n_groups: int) -> dict[str, Meat]:
    """The meats that the blocks can give."""
    meats = {}
    products = _joined([block.products for block in blocks])
    if products is not None and products.first_point < products.last_point:
        meats["robust"] = Meat(products.total)
    scores = np.array([block.score(beta) for block in blocks])
    if meat := Meat.over_blocks(scores, _groups(blocks, n_groups)):
        meats["blocks"] = meat
    return meats


def _groups(blocks: list[Block], n_groups: int) -> np.ndarray:
    """Numbers the blocks so that neighbours form `n_groups` groups of about equal size."""
    groups, n_events = [-1], n_events_in(blocks)
    for position, block in enumerate(blocks):
        middle = (block.start + block.stop) / 2 - blocks[0].start
        is_due = middle / n_events * n_groups >= groups[-1] + 1
        blocks_run_out = len(blocks) - position < n_groups - groups[-1]
        groups.append(groups[-1] + 1 if is_due or blocks_run_out else groups[-1])
    return np.array(groups[1:])


def _joined(products: list[ScoreProducts | None]) -> ScoreProducts | None:
    known = [each for each in products if each is not None]
    return reduce(ScoreProducts.then, known) if known else None
