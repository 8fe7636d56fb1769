"""Pools one batch into one side's posterior."""

from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.engine.likelihood.total import Batch, Likelihood
from remstream.errors import EstimationError
from remstream.estimation.coarse_to_fine import CoarseToFine
from remstream.estimation.identifiability import explain_failure
from remstream.estimation.mle import likelihood_of, maximum, quadratic_of
from remstream.estimation.newton import Point
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.events import Events
from remstream.progress import Progress
from remstream.streaming.predictive_score import score_batch
from remstream.streaming.state import PooledState, Rule, Waiting

EVENTS_PER_COEFFICIENT = 20  # before sequential pooling starts
ALWAYS_RETRIED = 5_000
"""Beyond this many waiting events, a fit is tried only when they have grown by a quarter, so that
a term that can never be estimated does not cost a refit with every batch."""


class Update(NamedTuple):
    posterior: PooledState
    status: str
    own: np.ndarray | None = None  # estimates and standard errors
    note: str | None = None
    quality: Document | None = None


def update(posterior: PooledState, rule: Rule, batch: Batch, progress: Progress) -> Update:
    model, design, history, events, end = batch
    before = posterior.waiting
    if before is not None:
        history, events = before.history, Events.concat([before.events, events])

    def wait(reason: str, known: NetworkLikelihood | None = None) -> Update:
        waiting = Waiting(history, events, reason, known)
        return Update(posterior._replace(waiting=waiting), "waiting", note=reason)

    needed = EVENTS_PER_COEFFICIENT * len(design.coefficients)
    if not posterior.started and rule.pooling == "sequential" and len(events) < needed:
        return wait(f"Sequential pooling starts at {needed} events; {len(events)} have come.")
    if before and before.known and len(events) < 1.25 * before.known.n_events:
        return wait(before.reason, before.known)

    def on_pass(beta: np.ndarray) -> None:
        progress("Fitting", 0, None)

    likelihood = likelihood_of(model, design, events, history, end)
    pooled = posterior.moments(rule)[0] if posterior.started else None
    # A large batch's own estimate is the better guide to the next, as effects drift.
    recent = posterior.drift.n_batches and len(events) >= needed
    own, failure = None, None
    try:
        own = maximum(likelihood, posterior.drift.latest if recent else pooled, on_pass)
    except EstimationError as error:
        failure = error

    kept = _discounted(posterior, rule.discount)
    prior = rule.prior + kept.likelihood
    point = own
    if prior.information.any() and (own is None or rule.pooling == "sequential"):
        newton = CoarseToFine(likelihood, prior, on_pass)
        optimum = newton.maximise(pooled, proper=posterior.started)
        if optimum.converged and likelihood.summary.n_modelled:
            point = optimum.point
        elif posterior.started:
            raise explain_failure(likelihood, optimum)
        else:
            point = None
    if point is None:
        many = len(events) > ALWAYS_RETRIED
        return wait(str(failure), quadratic_of(likelihood, len(events)) if many else None)

    quality = None
    if rule.quality and pooled is not None:
        quality = _quality(likelihood, pooled, posterior)
    after = _with_quadratic(kept, likelihood, point)
    if own is None:
        status = "pooled" if rule.pooling == "sequential" else "sequential"
        return Update(after, status, None, str(failure), quality)
    estimate, se = own.beta + own.step, np.linalg.norm(own.root, axis=1)
    after = after._replace(drift=after.drift.after(estimate, se, own.curvature))
    return Update(after, "pooled", np.array([estimate, se]), None, quality)


def _discounted(posterior: PooledState, discount: float) -> PooledState:
    return posterior._replace(
        likelihood=posterior.likelihood.times(discount),
        n_modelled=discount * posterior.n_modelled,
        exposure=discount * posterior.exposure,
    )


def _with_quadratic(posterior: PooledState, likelihood: Likelihood, point: Point) -> PooledState:
    sums, summary = point.sums, likelihood.summary
    return posterior._replace(
        likelihood=posterior.likelihood
        + Quadratic.taken_at(point.beta, sums.score, sums.information),
        n_modelled=posterior.n_modelled + summary.n_modelled,
        exposure=posterior.exposure + summary.exposure,
        way=summary.way,
        waiting=None,
    )


def _quality(likelihood: Likelihood, beta: np.ndarray, before: PooledState) -> Document:
    baseline_only = likelihood.baseline_only(before.n_modelled, before.exposure)
    scored = list(
        likelihood.each(lambda c: (c.summary.n_modelled, score_batch(c, beta, baseline_only)))
    )
    total = likelihood.summary.n_modelled
    return {
        key: None
        if any(scores[key] is None for _, scores in scored)
        else sum(count * scores[key] for count, scores in scored) / total
        for key in ("gain", "top_share")
    }
