"""Takes the blocks' quadratics again until the pooled fit is the exact one, within a tolerance.

One step takes the block with the largest likely error for its cost, at the current estimate.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.mle import maximum
from remstream.estimation.newton import Point
from remstream.estimation.quadratic import Quadratic
from remstream.estimation.sandwich import ScoreProducts
from remstream.progress import Progress
from remstream.streaming.exact.blocks import (
    FIRST_SENSITIVITY,
    LEAST_SENSITIVITY,
    Block,
    Sensitivity,
    meats_of_blocks,
    n_events_in,
    total_of,
    with_block,
)
from remstream.streaming.exact.staleness import Errors, Leverage
from remstream.streaming.state import PooledState, Rule

LikelihoodOf = Callable[[int, int], Likelihood]
"""The likelihood of the events from one position up to another."""

MOST_ROUNDS = 15  # of retaking every block, after one batch; then all are fitted afresh
STEEPEST_RISE = 20.0  # of a block's information in one retaking; a steeper one goes half as far
MOST_HALVINGS = 30


def with_batch(
    posterior: PooledState, rule: Rule, span: tuple[int, int], likelihood: Likelihood, point: Point
) -> PooledState:
    """Adds the events between two positions, whose sequential step ended at `point`."""
    blocks = posterior.blocks
    new = _block(span, likelihood, point.beta, point.sums, rule)
    if blocks:
        new = new._replace(sensitivity=blocks[-1].sensitivity)
    blocks = with_block(blocks, new, rule.options.se, rule.options.blocks)
    summary, rows = likelihood.summary, likelihood.summary.rows
    if not likelihood.design.temporal and summary.n_modelled:
        # Without a baseline, only the difference from the expected statistics counts.
        rows = rows - ((summary.observed - point.sums.score) / summary.n_modelled)[:, None]
    leverage = posterior.leverage or Leverage.none(likelihood.count)
    return posterior._replace(
        blocks=blocks,
        likelihood=total_of(blocks),
        leverage=leverage.after(rows, summary.n_modelled, point.root @ point.root.T),
        n_retaken=0,
    )


def step(
    posterior: PooledState, rule: Rule, likelihood_of: LikelihoodOf, progress: Progress
) -> PooledState:
    """The posterior after one more retaking."""
    blocks = list(posterior.blocks)
    if posterior.n_retaken >= MOST_ROUNDS * (len(blocks) + 1):
        return _fitted_afresh(posterior, rule, likelihood_of, progress)
    beta = posterior.moments(rule)[0]
    worst = _worst(blocks, posterior.errors(rule), rule)
    old = blocks[worst]
    likelihood = likelihood_of(old.start, old.stop)
    taken = _within_reach(likelihood, old, beta)
    if taken is None:
        return _fitted_afresh(posterior, rule, likelihood_of, progress)
    blocks[worst] = _block((old.start, old.stop), likelihood, *taken, rule)
    after = posterior._replace(blocks=blocks, likelihood=total_of(blocks))
    seen = _sensitivity_seen(posterior, after, worst, rule)
    blocks[worst] = blocks[worst]._replace(sensitivity=_learnt(old.sensitivity, seen))
    after = after._replace(blocks=blocks, n_retaken=posterior.n_retaken + 1)
    return after.with_best_smoothness(rule, likelihood.design) if after.caught_up(rule) else after


def _worst(blocks: list[Block], errors: Errors, rule: Rule) -> int:
    """The block that does most, for each of its events, to keep the fit out of tolerance."""
    too_far = errors.estimate.sum() > rule.tolerance
    costs = np.array([block.n_events for block in blocks])
    return int(np.argmax((errors.estimate if too_far else errors.se) / costs))


def _within_reach(
    likelihood: Likelihood, old: Block, beta: np.ndarray
) -> tuple[np.ndarray, Derivatives] | None:
    """A pass at `beta`, or nearer the old point if the block's rates explode at `beta`."""
    usual = np.diag(old.quadratic.information)
    for _ in range(MOST_HALVINGS):
        sums = likelihood.evaluate(beta)
        if sums.finite and np.diag(sums.information).sum() <= STEEPEST_RISE * usual.sum() + 1:
            return beta, sums
        beta = (beta + old.beta) / 2
    return None


def _block(
    span: tuple[int, int],
    likelihood: Likelihood,
    beta: np.ndarray,
    sums: Derivatives,
    rule: Rule,
) -> Block:
    """A block from a pass at `beta`."""
    summary, products = likelihood.summary, None
    if rule.options.se == "robust" and summary.n_steps:
        points = likelihood.time_points(beta)
        products = ScoreProducts.of(points.number, points.score) if len(points.number) else None
    centre = sums.information @ beta
    return Block(
        *span,
        quadratic=Quadratic.taken_at(beta, sums.score, sums.information),
        centre=centre,
        spread=float(beta @ centre),
        beta=beta,
        sensitivity=FIRST_SENSITIVITY,
        products=products,
    )


def _sensitivity_seen(
    before: PooledState, after: PooledState, which: int, rule: Rule
) -> Sensitivity:
    """The factors that would have foretold what retaking block `which` changed."""
    old, new, n_events = before.blocks[which], after.blocks[which], n_events_in(after.blocks)
    moved = old.moved(new.beta)
    if moved < 1e-9:
        return old.sensitivity
    covariance = after.moments(rule)[1]
    error = new.score(new.beta) - old.score(new.beta)
    distance = np.sqrt(max(error @ covariance @ error, 0))
    variances = partial(_variances, beta=new.beta, rule=rule)
    share = np.abs(np.log(variances(after) / variances(before))).max() / 2
    return Sensitivity(
        float(distance * np.sqrt(n_events) / moved),
        float(share * n_events / np.sqrt(moved * old.n_events)),
    )


def _variances(posterior: PooledState, beta: np.ndarray, rule: Rule) -> np.ndarray:
    """The model's variances, and the robust ones too if those are reported."""
    covariance = posterior.moments(rule)[1]
    if rule.options.se == "robust":
        meat = meats_of_blocks(posterior.blocks, beta, rule.options.blocks).get("robust")
        if meat is not None:
            return np.append(
                np.diag(covariance), np.diag(meat.around(covariance, posterior.penalty(rule)))
            )
    return np.diag(covariance)


def _learnt(old: Sensitivity, seen: Sensitivity) -> Sensitivity:
    """A rise counts in full and a fall by half, since the next move may take another direction."""
    halfway = Sensitivity(*np.sqrt(np.multiply(old, seen)).tolist())
    return seen.at_least(halfway).at_least(LEAST_SENSITIVITY)


def _fitted_afresh(
    posterior: PooledState, rule: Rule, likelihood_of: LikelihoodOf, progress: Progress
) -> PooledState:
    """The safeguard: Newton's method on all blocks at once, whose steps always go uphill."""
    spans = [(block.start, block.stop) for block in posterior.blocks]
    first = likelihood_of(*spans[0])
    whole = Likelihood(
        first.design,
        first.sampled,
        lambda task: (outcome for span in spans for outcome in likelihood_of(*span).each(task)),
    )
    point = maximum(
        whole, posterior.blocks[-1].beta, lambda _: progress("Catching up", 0, None), rule.prior
    )
    beta, blocks = point.beta + point.step, []
    for span in spans:
        likelihood = likelihood_of(*span)
        blocks.append(_block(span, likelihood, beta, likelihood.evaluate(beta), rule))
    roughness = posterior.roughness and point.penalty - rule.prior
    return posterior._replace(
        blocks=blocks, likelihood=total_of(blocks), n_retaken=0, roughness=roughness
    )
