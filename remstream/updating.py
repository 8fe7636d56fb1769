"""Pools one batch into one side's posterior."""

from typing import NamedTuple

import numpy as np

from remstream.engine.climb import Point
from remstream.engine.diagnosis import explain
from remstream.engine.likelihood import Batch, Likelihood
from remstream.engine.newton import Newton
from remstream.engine.quality import score_batch
from remstream.errors import EstimationError
from remstream.events import Events
from remstream.exact import likelihood_of, maximum, quadratic_of
from remstream.pooling import Quadratic
from remstream.posterior import Posterior, Rule, Waiting
from remstream.progress import Progress
from remstream.results import Document

EVENTS_PER_COEFFICIENT = 20  # before sequential pooling starts
ALWAYS_RETRIED = 5_000
"""Beyond this many waiting events, a fit is tried only when they have grown by a quarter, so that
a term that can never be estimated does not cost a refit with every batch."""


class Update(NamedTuple):
    posterior: Posterior
    status: str
    own: np.ndarray | None = None  # estimates and standard errors
    note: str | None = None
    quality: Document | None = None


def update(posterior: Posterior, rule: Rule, batch: Batch, progress: Progress) -> Update:
    model, design, history, events, end = batch
    before = posterior.waiting
    if before is not None:
        history, events = before.history, Events.concat([before.events, events])

    def wait(reason: str, known: Quadratic | None = None) -> Update:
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
    prior = rule.precision + kept.information, rule.shift + kept.shift
    point = own
    if prior[0].any() and (own is None or rule.pooling == "sequential"):
        newton = Newton(likelihood, prior, on_pass)
        optimum = newton.maximise(pooled, proper=posterior.started)
        if optimum.converged and likelihood.summary.n_modelled:
            point = optimum.point
        elif posterior.started:
            raise explain(likelihood, optimum)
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


def _discounted(posterior: Posterior, discount: float) -> Posterior:
    fields = ("information", "shift", "n_modelled", "volume")
    return posterior._replace(**{field: discount * getattr(posterior, field) for field in fields})


def _with_quadratic(posterior: Posterior, likelihood: Likelihood, point: Point) -> Posterior:
    sums, summary = point.sums, likelihood.summary
    return posterior._replace(
        information=posterior.information + sums.information,
        shift=posterior.shift + sums.information @ point.beta + sums.score,
        n_modelled=posterior.n_modelled + summary.n_modelled,
        volume=posterior.volume + summary.volume,
        way=summary.way,
        waiting=None,
    )


def _quality(likelihood: Likelihood, beta: np.ndarray, before: Posterior) -> Document:
    baseline_only = likelihood.baseline_only(before.n_modelled, before.volume)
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
