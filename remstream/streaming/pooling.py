"""Pools one batch into one side's posterior."""

from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.total import Batch, Likelihood
from remstream.errors import EstimationError
from remstream.estimation.identifiability import explain_failure
from remstream.estimation.mle import likelihood_of, maximum, quadratic_of
from remstream.estimation.newton import Point, search
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.estimation.sampling_error import sampling_error_of
from remstream.events import Events
from remstream.kernels.codes import RATE_ONLY
from remstream.progress import Progress
from remstream.results import BatchEstimates
from remstream.streaming import predictive_score
from remstream.streaming.changes import EVENTS_PER_COEFFICIENT
from remstream.streaming.dynamic import SET_ASIDE, Dynamics
from remstream.streaming.exact import catching_up
from remstream.streaming.state import IN_BURN_IN, PooledState, Rule, WaitingEvents

ALWAYS_RETRIED = 5_000
"""Beyond this many waiting events, a fit is tried only when they have grown by a quarter, so that
a term that can never be estimated does not cost a refit with every batch."""
AT_OWN_ESTIMATE = ("fixed", "bayes")
PROVISIONAL = "These events count provisionally, until a full batch has gathered."


class Update(NamedTuple):
    posterior: PooledState
    record: BatchEstimates  # still without the pooled estimates, which catching up may change


def update(
    posterior: PooledState,
    rule: Rule,
    batch: Batch,
    number: int,
    provisional: bool,
    progress: Progress,
) -> Update:
    """What the batch with this number does to one side. Events that were waiting join it."""
    pooler = _Pooler(_faded(posterior, rule, batch), rule, batch, number, progress)
    if not posterior.started:
        return pooler.start(provisional)
    outcome = pooler.count_provisionally() if provisional else pooler.pool()
    after, record = pooler.scored(outcome, posterior)
    return Update(after.with_best_smoothness(rule, batch.design), record)


class _Pooler:
    """One batch on its way into one side's posterior."""

    def __init__(
        self, posterior: PooledState, rule: Rule, batch: Batch, number: int, progress: Progress
    ) -> None:
        self.posterior, self.rule, self.options = posterior, rule, rule.options
        self.batch, self.number = batch, number
        self.on_pass = lambda beta: progress("Fitting", 0, None)
        self.enough = EVENTS_PER_COEFFICIENT * len(batch.design.coefficients)
        self.gathered = self._with_waiting()
        # Not cached properties: in Python 3.11 they share a lock, so streams would queue.
        self._new: Likelihood | None = None
        self._whole: Likelihood | None = None

    def _with_waiting(self) -> Batch:
        """The batch with the events that were waiting before it."""
        before = self.posterior.waiting
        if before is None:
            return self.batch
        events = Events.concat([before.events, self.batch.events])
        return self.batch._replace(history=before.history, events=events)

    @property
    def new(self) -> Likelihood:
        """The likelihood of the batch alone."""
        self._new = self._new or _likelihood(self.batch)
        return self._new

    @property
    def whole(self) -> Likelihood:
        """The likelihood of the gathered events."""
        if self.posterior.waiting is None:
            return self.new
        self._whole = self._whole or _likelihood(self.gathered)
        return self._whole

    def start(self, provisional: bool) -> Update:
        """Tries for a first estimate, from all events so far."""
        if (early := self._too_early()) is not None:
            return early
        own, failure = self._own_estimate(None)
        point, prior = own, Quadratic.zero(len(self.rule.prior.shift))
        is_enough = own is not None and self.options.pooling in AT_OWN_ESTIMATE
        if self.rule.prior.information.any() and not is_enough:
            prior = self.rule.prior
            try:
                point = maximum(self.whole, None, self.on_pass, prior)
            except EstimationError as error:
                point, failure = None, str(error)
        if point is None:
            many = self.whole.summary.n_modelled > ALWAYS_RETRIED
            known = quadratic_of(self.whole, len(self.gathered.events)) if many else None
            return self._wait(str(failure), known)
        if self.batch.design.smooths:
            self.posterior = self.posterior._replace(roughness=point.penalty - prior)
        if provisional and not self.options.exact:
            count = self.whole.summary.n_modelled
            return self._provisional(
                self.posterior._replace(provisional=point.quadratic, n_provisional_outcomes=count)
            )
        after = self._added(self.posterior, self.whole, point)
        if provisional:
            return self._provisional(after)
        outcome = self._pooled(after, self.whole, point, own, failure)
        if self.options.pooling != "dynamic":
            return outcome
        n_modelled = self.whole.summary.n_modelled
        penalty = self.posterior.penalty(self.rule)
        dynamics, outcome.record.motion = Dynamics.first(point.quadratic, penalty, n_modelled)
        return Update(outcome.posterior._replace(dynamics=dynamics), outcome.record)

    def count_provisionally(self) -> Update:
        """Takes the sequential step, and keeps the events to pool them by the rule later."""
        posterior = self.posterior
        point = self._mode(self.new, posterior.penalty(self.rule) + posterior.total)
        if self.options.exact:
            return self._provisional(self._added(posterior, self.new, point))
        quadratic, count = point.quadratic, self.new.summary.n_modelled
        if posterior.provisional is not None:
            quadratic += posterior.provisional
            count += posterior.n_provisional_outcomes
        return self._provisional(
            posterior._replace(provisional=quadratic, n_provisional_outcomes=count)
        )

    def pool(self) -> Update:
        """Pools the gathered events by the stream's rule."""
        posterior = self.posterior
        # A large batch's own estimate is the better guide to the next, as effects drift.
        recent = posterior.drift.n_batches and len(self.gathered.events) >= self.enough
        guess = posterior.drift.latest if recent else posterior.moments(self.rule)[0]
        own, failure = self._own_estimate(guess)
        if posterior.dynamics is not None:
            return self._filter(posterior.dynamics, own, failure)
        kept = _discounted(posterior, self.options.discount)
        # Exact pooling has the provisional events in its blocks already.
        likelihood = self.new if self.options.exact else self.whole
        if own is not None and self.options.pooling in AT_OWN_ESTIMATE:
            point = own
        else:
            point = self._mode(likelihood, kept.penalty(self.rule) + kept.likelihood)
        return self._pooled(self._added(kept, likelihood, point), likelihood, point, own, failure)

    def scored(self, outcome: Update, before: PooledState) -> Update:
        """Notes how well the estimates from before the batch predicted it, if that is wanted.

        Dynamic pooling always asks, since one burst can throw its estimates far off.
        """
        is_wanted = self.options.quality or self.options.pooling == "dynamic"
        if not is_wanted or not (summary := self.new.summary).n_modelled:
            return outcome
        beta = before.moments(self.rule)[0]
        baseline_only = self.new.baseline_only(before.n_modelled, before.exposure)
        if self.options.quality:
            scores = predictive_score.score(self.new, beta, baseline_only)
            outcome.record.quality, outcome.record.surprises = scores
            per_event = scores.quality["gain"]
            gain = -np.inf if per_event is None else per_event * summary.n_modelled
        else:
            null = summary.null_loglik(baseline_only[0] if self.batch.design.temporal else None)
            gain = self.new.evaluate(beta, order=RATE_ONLY).loglik - null
        track_record = before.track_record.after(self.number, gain)
        return Update(outcome.posterior._replace(track_record=track_record), outcome.record)

    def _filter(self, dynamics: Dynamics, own: Point | None, failure: str | None) -> Update:
        """One step of dynamic pooling."""
        points = []

        def take(earlier: Quadratic) -> Quadratic:
            points.append(self._mode(self.whole, earlier))
            return points[-1].quadratic

        n_set_aside = dynamics.n_set_aside
        dynamics, filtered, motion = dynamics.after(
            self.posterior.likelihood,
            self.posterior.penalty(self.rule),
            self.whole.summary.n_modelled,
            take,
            self.batch.design.temporal,
        )
        after = _counted(self.posterior, self.whole, points[-1])._replace(
            likelihood=filtered, dynamics=dynamics
        )
        outcome = self._pooled(after, self.whole, points[-1], own, failure)
        outcome.record.motion = motion
        if dynamics.n_set_aside > n_set_aside:
            outcome.record.note = SET_ASIDE
        return outcome

    def _too_early(self) -> Update | None:
        """The batch's wait, if a first estimate is not worth trying for yet."""
        burn_in, before = self.batch.model.burn_in, self.posterior.waiting
        if burn_in is not None and self.batch.events.moment(-1) <= burn_in:
            return Update(self.posterior, self._record("waiting", IN_BURN_IN))
        pooling, n_come = self.options.pooling, _n_outcomes(self.gathered)
        if pooling in ("sequential", "dynamic") and n_come < self.enough:
            start = f"{pooling.capitalize()} pooling starts at {self.enough} events"
            return self._wait(f"{start}; {n_come} have come.")
        if before and before.known and len(self.gathered.events) < 1.25 * before.known.n_events:
            return self._wait(before.reason, before.known)
        return None

    def _own_estimate(self, guess: np.ndarray | None) -> tuple[Point | None, str | None]:
        """The maximum of the gathered events alone, or why there is none.

        Its curves are as smooth as the stream's, once that has an estimate.
        """
        roughness = self.posterior.roughness if self.posterior.started else None
        try:
            return maximum(self.whole, guess, self.on_pass, roughness=roughness), None
        except EstimationError as error:
            return None, str(error)

    def _mode(self, likelihood: Likelihood, earlier: Quadratic) -> Point:
        """The sequential step: the mode of a likelihood × the posterior before it."""
        optimum = search(likelihood, earlier, earlier.moments()[0], self.on_pass)
        if optimum.point is None or not optimum.converged:
            raise explain_failure(likelihood, optimum)
        return optimum.point

    def _added(self, posterior: PooledState, likelihood: Likelihood, point: Point) -> PooledState:
        """The posterior with the quadratic of a likelihood at a point."""
        posterior = _counted(posterior, likelihood, point)
        # Dynamic pooling's dispersion holds the sampling error.
        if self.options.pooling != "dynamic" and (
            error := sampling_error_of(likelihood, point.beta)
        ):
            before = posterior.sampling_error
            posterior = posterior._replace(sampling_error=before + error if before else error)
        if not self.options.exact:
            return posterior._replace(likelihood=posterior.likelihood + point.quadratic)
        start = posterior.blocks[-1].stop if posterior.blocks else self.gathered.history.n_events
        stop = self.batch.history.n_events + len(self.batch.events)
        return catching_up.with_batch(posterior, self.rule, (start, stop), likelihood, point)

    def _pooled(
        self,
        after: PooledState,
        likelihood: Likelihood,
        point: Point,
        own: Point | None,
        failure: str | None,
    ) -> Update:
        """Ends the events' wait, and tests them for drift and for a jump."""
        stepped = own is None and self.options.pooling in AT_OWN_ESTIMATE
        record = self._record("sequential" if stepped else "pooled", failure)
        if own is not None:
            estimate, se = own.beta + own.step, np.linalg.norm(own.root, axis=1)
            drift = after.drift.after(estimate, se, own.curvature)
            after = after._replace(drift=drift, n_own=after.n_own + 1)
            record.own = np.array([estimate, se])
            if self.whole.summary.n_modelled >= self.enough:
                likelihood, point = self.whole, own  # a jump shows best at its own estimate
        watch, record.changes = after.watch.after(
            point.quadratic,
            likelihood.summary.n_modelled,
            self.options.false_alarm_rate,
            record.names,
            self.number,
            record.end,
        )
        return Update(after._replace(watch=watch, waiting=None, provisional=None), record)

    def _provisional(self, after: PooledState) -> Update:
        waiting = WaitingEvents(self.gathered.history, self.gathered.events, PROVISIONAL, None)
        return Update(after._replace(waiting=waiting), self._record("provisional", PROVISIONAL))

    def _wait(self, reason: str, known: NetworkLikelihood | None = None) -> Update:
        waiting = WaitingEvents(self.gathered.history, self.gathered.events, reason, known)
        after = self.posterior._replace(waiting=waiting, provisional=None)
        return Update(after, self._record("waiting", reason))

    def _record(self, status: str, note: str | None) -> BatchEstimates:
        events, names = self.batch.events, self.batch.design.names
        span = events.moment(0).plain(), events.moment(-1).plain()
        return BatchEstimates(self.number, len(events), *span, status, names, None, None, note)


def _counted(posterior: PooledState, likelihood: Likelihood, point: Point) -> PooledState:
    summary, n_outcomes = likelihood.summary, posterior.n_outcomes
    return posterior._replace(
        n_outcomes=None if n_outcomes is None else n_outcomes + summary.n_modelled,
        n_modelled=posterior.n_modelled + summary.n_modelled,
        exposure=posterior.exposure + summary.exposure,
        way=point.sums.way or posterior.way,
    )


def _n_outcomes(batch: Batch) -> int:
    """The events that do more than make the history: of a modelled type, and after any burn-in."""
    model, events = batch.model, batch.events
    counts = model.is_modelled(model.type_codes(events))
    if model.burn_in is not None:
        counts = counts & (events.time > model.burn_in.time)
    return int(np.count_nonzero(counts))


def _likelihood(batch: Batch) -> Likelihood:
    return likelihood_of(batch.model, batch.design, batch.events, batch.history, batch.end)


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
        sampling_error=posterior.sampling_error and posterior.sampling_error.times(discount),
    )
