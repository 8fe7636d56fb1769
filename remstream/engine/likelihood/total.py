"""The likelihood of many batches: the sum of theirs, wherever those are kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives, Summary
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.sampled.estimate import SampledLikelihood
from remstream.engine.likelihood.spells.integral import seconds_of
from remstream.engine.likelihood.spells.visits import plan_visits, with_cuts
from remstream.engine.likelihood.strategy import strategies
from remstream.engine.likelihood.time_points import TimePoints
from remstream.engine.replay.prepared_batch import Batch, PreparedBatch, prepare_batch
from remstream.engine.threads import SHORTEST_TASK, in_parallel, n_threads
from remstream.errors import TooLargeError
from remstream.kernels.codes import FULL
from remstream.model.design import Design

USUAL_PASSES = 6
USUAL_CUTS = 1_000  # of the spells of a whole sequence with 'std'
MOST_HOURS = 2

Task = Callable[[BatchLikelihood], Any]
BatchMap = Callable[[Task], Iterable[Any]]
"""Applies a task to the likelihood of every batch that has anything to model."""


def make_batch_likelihood(batch: Batch, among: int = 1) -> BatchLikelihood | None:
    """None if there is nothing to model. The time limit is for `among` such batches."""
    prepared = _prepare(batch, among)
    return _likelihood_of(prepared) if prepared else None


def _prepare(batch: Batch, among: int) -> PreparedBatch | None:
    """The quick part of making a batch's likelihood, which may refuse it."""
    prepared = prepare_batch(batch, batch.model.samples(batch.design))
    if prepared:
        _refuse_if_too_slow(prepared, among)
    return prepared


def _likelihood_of(batch: PreparedBatch) -> BatchLikelihood:
    return (SampledLikelihood if batch.model.samples(batch.design) else BatchLikelihood).of(batch)


def _refuse_if_too_slow(batch: PreparedBatch, among: int) -> None:
    compiled, advice = batch.compiled, []
    if not batch.model.samples(batch.design):
        n_scales = batch.n_steps if compiled.standardised else 1
        fastest, n_passes = strategies(batch, compiled.likelihood, n_scales)[0], USUAL_PASSES
        advice.append("sample controls (--sample 50, or sample=50)")
    elif compiled.standardised:
        fastest, n_passes = strategies(batch, compiled.scaling)[0], 1
    else:
        return
    if compiled.standardised:
        advice.append("use scaling='log1p' in place of 'std'")
    hours = fastest.seconds * among * n_passes / 3600
    if hours > MOST_HOURS and batch.design.temporal and (visits := plan_visits(batch)):
        if compiled.standardised:  # the scales are not known yet
            turns = np.arange(batch.n_steps) * USUAL_CUTS // (batch.n_steps * among)
            visits = with_cuts(visits, batch.clock_changes | (np.diff(turns) > 0))
        hours = min(hours, seconds_of(batch, visits) * among * n_passes / 3600)
    if hours > MOST_HOURS:
        raise TooLargeError(
            f"This model is too large to fit exactly: with {batch.risk.n_actors:,} actors the "
            f"fastest way would take about {hours:,.0f} core-hours, and the limit "
            f"is {MOST_HOURS}. Instead, {' and '.join(advice)}."
        )


def held(batches: Sequence[Batch]) -> BatchMap:
    """Batches prepared once and kept in memory."""
    # The last is the largest. It goes first, so that a refusal comes at once.
    prepared = in_parallel(partial(_prepare, among=len(batches)), batches[::-1])
    parts = in_parallel(_likelihood_of, [each for each in prepared if each])
    # The costliest go first, so that the threads finish together.
    parts.sort(key=attrgetter("summary.seconds"), reverse=True)

    def each(task: Task) -> list[Any]:
        if len(parts) >= 2 * n_threads():
            return in_parallel(task, parts)
        return [task(part) for part in parts]  # each uses the threads itself

    return each


def _apply(task: Task, batch: Batch) -> list[Any]:
    part = make_batch_likelihood(batch)
    return [task(part)] if part else []


def remade(batches: Callable[[], Iterable[Batch]], executor: Executor | None = None) -> BatchMap:
    """Batches prepared anew in every pass, here or by an executor, and never held together."""

    def each(task: Task) -> Iterator[Any]:
        for outcomes in (executor.map if executor else map)(partial(_apply, task), batches()):
            yield from outcomes

    return each


class Likelihood:
    def __init__(self, design: Design, sampled: bool, each: BatchMap) -> None:
        self.design, self.sampled, self.each = design, sampled, each
        self.count = len(design.coefficients)
        self._summary: Summary | None = None

    @property
    def summary(self) -> Summary:
        if self._summary is None:  # not a cached_property, whose lock all instances share
            self._summary = sum(self.each(attrgetter("summary")), Summary.zero(self.count))
        return self._summary

    def evaluate(self, beta: np.ndarray, share: float = 1.0, order: int = FULL) -> Derivatives:
        """One pass, over a `share` of the steps."""
        with np.errstate(all="ignore"):
            parts = self.each(methodcaller("evaluate", beta, share, order))
            return sum(parts, Derivatives.zero(self.count))

    def time_points(self, beta: np.ndarray) -> TimePoints:
        """The score and the total rate of every modelled time point, in order."""
        return TimePoints.joined(self.each(methodcaller("time_points", beta)))

    def thinnings(self) -> list[float]:
        """The shares of the steps that are enough for a rough start and cheap, the least first."""
        summary = self.summary
        if summary.seconds < SHORTEST_TASK:
            return []
        most = min(summary.seconds / summary.afresh_seconds, 1) / 8
        shares = [most / 8**level for level in (3, 2, 1, 0)]
        return [share for share in shares if share * summary.n_steps >= 2 * self.count]

    def largest_change(self, step: np.ndarray) -> float:
        """max |step · x| over the events; in an ordinal model, the range of step · x."""
        changes = step @ self.summary.rows
        if not len(changes):
            return 0.0
        return float(np.abs(changes).max() if self.design.temporal else np.ptp(changes))

    @property
    def event_information(self) -> np.ndarray:
        """Σ x x′ over the events, centred if ordinal: about the information at the maximum."""
        summary = self.summary
        if self.design.temporal:
            return summary.squares
        return summary.squares - np.outer(summary.observed, summary.observed) / max(
            summary.n_modelled, 1
        )

    def without_terms(self) -> np.ndarray:
        """Every coefficient 0, and a baseline that gives about as many events as there are."""
        summary = self.summary
        beta = self.baseline_only(summary.n_modelled, summary.exposure)
        if self.design.temporal and summary.offset:
            beta[0] -= summary.offset / summary.n_modelled
        return beta

    def baseline_only(self, n_events: float, exposure: float) -> np.ndarray:
        beta = np.zeros(self.count)
        if self.design.temporal and n_events and exposure:
            beta[0] = np.log(n_events / exposure)
        return beta

    @np.errstate(all="ignore")
    def with_best_baseline(
        self, beta: np.ndarray, sums: Derivatives
    ) -> tuple[np.ndarray, Derivatives]:
        """Multiplies all rates by observed / expected events, which needs no further pass."""
        total, summary = sums.information[0, 0], self.summary
        if not self.design.temporal or not 0 < total < np.inf or not summary.n_modelled:
            return beta, sums
        factor = summary.n_modelled / total
        beta = np.concatenate([[beta[0] + np.log(factor)], beta[1:]])
        information = factor * sums.information
        loglik = float(beta @ summary.observed) + summary.offset - summary.n_modelled
        return beta, Derivatives(
            loglik, summary.observed - information[0], information, factor * sums.size, sums.ways
        )
