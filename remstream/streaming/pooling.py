"""Pools one batch into one side's posterior."""

from collections.abc import Callable
from functools import cached_property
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
from remstream.streaming.exact import catching_up
from remstream.streaming.predictive_score import score_batch
from remstream.streaming.state import IN_BURN_IN, PooledState, Rule, Waiting

EVENTS_PER_COEFFICIENT = 20  # before sequential pooling starts
ALWAYS_RETRIED = 5_000
"""Beyond this many waiting events, a fit is tried only when they have grown by a quarter, so that
a term that can never be estimated does not cost a refit with every batch."""
NEAR_ENOUGH = 2.0  # standard errors from the mode; exact pooling accounts for the rest
AT_OWN_ESTIMATE = ("fixed", "bayes")
PROVISIONAL = "These events count provisionally, until a full batch has gathered."


class Update(NamedTuple):
    posterior: PooledState
    status: str
    own: np.ndarray | None = None  # estimates and standard errors
    note: str | None = None
    quality: Document | None = None


def update(
    posterior: PooledState, rule: Rule, batch: Batch, provisional: bool, progress: Progress
) -> Update:
    """What a batch does to one side. Events that were waiting join it."""
    pooler = _Pooler(
        _faded(posterior, rule, batch), rule, batch, lambda _: progress("Fitting", 0, None)
    )
    if not posterior.started:
        return pooler.start(provisional)
    outcome = pooler.count_provisionally() if provisional else pooler.pool()
    if rule.options.quality and pooler.new.summary.n_modelled:
        beta = posterior.moments(rule)[0]
        outcome = outcome._replace(quality=_quality(pooler.new, beta, posterior))
    return outcome


class _Pooler:
    """One batch on its way into one side's posterior."""

    def __init__(
        self,
        posterior: PooledState,
        rule: Rule,
        batch: Batch,
        on_pass: Callable[[np.ndarray], None],
    ) -> None:
        self.posterior, self.rule, self.batch, self.on_pass = posterior, rule, batch, on_pass
        self.options = rule.options
        self.enough = EVENTS_PER_COEFFICIENT * len(batch.design.coefficients)

    @cached_property
    def gathered(self) -> Batch:
        """The batch with the events that were waiting before it."""
        before = self.posterior.waiting
        if before is None:
            return self.batch
        events = Events.concat([before.events, self.batch.events])
        return self.batch._replace(history=before.history, events=events)

    @cached_property
    def new(self) -> Likelihood:
        """The likelihood of the batch alone."""
        return _likelihood(self.batch)

    @cached_property
    def whole(self) -> Likelihood:
        """The likelihood of the gathered events."""
        return self.new if self.posterior.waiting is None else _likelihood(self.gathered)

    def start(self, provisional: bool) -> Update:
        """Tries for a first estimate, from all events so far."""
        before, n_events = self.posterior.waiting, len(self.gathered.events)
        burn_in = self.batch.model.burn_in
        if burn_in is not None and self.batch.events.moment(-1) <= burn_in:
            return Update(self.posterior, "waiting", note=IN_BURN_IN)
        if (
            self.options.pooling == "sequential"
            and (n_come := _n_outcomes(self.gathered)) < self.enough
        ):
            reason = f"Sequential pooling starts at {self.enough} events; {n_come} have come."
            return self._wait(reason)
        if before and before.known and n_events < 1.25 * before.known.n_events:
            return self._wait(before.reason, before.known)
        own, failure = self._own_estimate(None)
        point, prior = own, self.rule.prior
        if prior.information.any() and (own is None or self.options.pooling not in AT_OWN_ESTIMATE):
            optimum = CoarseToFine(self.whole, prior, self.on_pass).maximise()
            point = optimum.point if optimum.converged and self.whole.summary.n_modelled else None
        if point is None:
            many = self.whole.summary.n_modelled > ALWAYS_RETRIED
            reason = failure or str(explain_failure(self.whole, optimum))
            return self._wait(reason, quadratic_of(self.whole, n_events) if many else None)
        if not provisional:
            return self._pooled(self._added(self.posterior, self.whole, point), own, failure)
        if self.options.exact:
            return self._provisional(self._added(self.posterior, self.whole, point))
        return self._provisional(self.posterior._replace(provisional=_quadratic(point)))

    def count_provisionally(self) -> Update:
        """Takes the sequential step, and keeps the events to pool them by the rule later."""
        posterior = self.posterior
        point = self._sequential_step(self.new, posterior.total)
        if self.options.exact:
            return self._provisional(self._added(posterior, self.new, point))
        quadratic = _quadratic(point)
        if posterior.provisional is not None:
            quadratic += posterior.provisional
        return self._provisional(posterior._replace(provisional=quadratic))

    def pool(self) -> Update:
        """Pools the gathered events by the stream's rule."""
        posterior = self.posterior
        # A large batch's own estimate is the better guide to the next, as effects drift.
        recent = posterior.drift.n_batches and len(self.gathered.events) >= self.enough
        guess = posterior.drift.latest if recent else posterior.moments(self.rule)[0]
        own, failure = self._own_estimate(guess)
        kept = _discounted(posterior, self.options.discount)
        # Exact pooling has the provisional events in its blocks already.
        likelihood = self.new if self.options.exact else self.whole
        if own is not None and self.options.pooling in AT_OWN_ESTIMATE:
            point = own
        else:
            point = self._sequential_step(likelihood, kept.likelihood)
        return self._pooled(self._added(kept, likelihood, point), own, failure)

    def _own_estimate(self, guess: np.ndarray | None) -> tuple[Point | None, str | None]:
        """The maximum of the gathered events alone, or why there is none."""
        try:
            return maximum(self.whole, guess, self.on_pass), None
        except EstimationError as error:
            return None, str(error)

    def _sequential_step(self, likelihood: Likelihood, earlier: Quadratic) -> Point:
        """The mode of a likelihood × the posterior of the earlier events."""
        search = CoarseToFine(likelihood, self.rule.prior + earlier, self.on_pass)
        start = self.posterior.moments(self.rule)[0]
        if self.options.exact:
            optimum = search.approach(start, NEAR_ENOUGH)
        else:
            optimum = search.maximise(start, proper=True)
        if optimum.point is None or not optimum.converged:
            raise explain_failure(likelihood, optimum)
        return optimum.point

    def _added(self, posterior: PooledState, likelihood: Likelihood, point: Point) -> PooledState:
        summary = likelihood.summary
        if self.options.exact:
            stop = self.batch.history.n_events + len(self.batch.events)
            start = (
                posterior.blocks[-1].stop if posterior.blocks else self.gathered.history.n_events
            )
            posterior = catching_up.with_batch(
                posterior, self.rule, (start, stop), likelihood, point
            )
        else:
            posterior = posterior._replace(likelihood=posterior.likelihood + _quadratic(point))
        return posterior._replace(
            n_modelled=posterior.n_modelled + summary.n_modelled,
            exposure=posterior.exposure + summary.exposure,
            way=summary.way or posterior.way,
        )

    def _pooled(self, after: PooledState, own: Point | None, failure: str | None) -> Update:
        after = after._replace(waiting=None, provisional=None)
        if own is None:
            status = "sequential" if self.options.pooling in AT_OWN_ESTIMATE else "pooled"
            return Update(after, status, note=failure)
        estimate, se = own.beta + own.step, np.linalg.norm(own.root, axis=1)
        drift = after.drift.after(estimate, se, own.curvature)
        after = after._replace(drift=drift, n_own=after.n_own + 1)
        return Update(after, "pooled", np.array([estimate, se]))

    def _provisional(self, after: PooledState) -> Update:
        waiting = Waiting(self.gathered.history, self.gathered.events, PROVISIONAL, None)
        return Update(after._replace(waiting=waiting), "provisional", note=PROVISIONAL)

    def _wait(self, reason: str, known: NetworkLikelihood | None = None) -> Update:
        waiting = Waiting(self.gathered.history, self.gathered.events, reason, known)
        after = self.posterior._replace(waiting=waiting, provisional=None)
        return Update(after, "waiting", note=reason)


def _n_outcomes(batch: Batch) -> int:
    """The events that do more than make the history: of a modelled type, and after any burn-in."""
    model, events = batch.model, batch.events
    counts = model.is_modelled(model.type_codes(events))
    if model.burn_in is not None:
        counts = counts & (events.time > model.burn_in.time)
    return int(np.count_nonzero(counts))


def _likelihood(batch: Batch) -> Likelihood:
    return likelihood_of(batch.model, batch.design, batch.events, batch.history, batch.end)


def _quadratic(point: Point) -> Quadratic:
    return Quadratic.taken_at(point.beta, point.sums.score, point.sums.information)


def _faded(posterior: PooledState, rule: Rule, batch: Batch) -> PooledState:
    """The pooled batches, discounted by a half-life for the events or time that a batch adds."""
    options, events, last = rule.options, batch.events, batch.history.last
    if not posterior.started or last is None:
        return posterior
    if options.half_life_events:
        halvings = len(events) / options.half_life_events
    elif options.half_life:
        halvings = (
            (events.time[-1] - last.time) / batch.model.tick(events.dated) / options.half_life
        )
    else:
        return posterior
    # After a long pause, one event for each coefficient remains, so that an estimate exists.
    least = min(1.0, len(rule.prior.shift) / posterior.n_modelled)
    return _discounted(posterior, max(0.5 ** float(halvings), least))


def _discounted(posterior: PooledState, discount: float) -> PooledState:
    return posterior._replace(
        likelihood=posterior.likelihood.times(discount),
        n_modelled=discount * posterior.n_modelled,
        exposure=discount * posterior.exposure,
        n_own=discount * posterior.n_own,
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
