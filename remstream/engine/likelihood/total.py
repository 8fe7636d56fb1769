"""The likelihood of many batches: the sum of theirs, wherever those are kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from remstream.engine.compilation import compile_design
from remstream.engine.likelihood.derivatives import EXACT, Approximation, Derivatives, Summary
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.sampled.estimate import SampledLikelihood
from remstream.engine.likelihood.spells.integral import likely_seconds
from remstream.engine.likelihood.spells.rows import (
    MOST_KEPT,
    KeptRows,
    RowBlocks,
    RowPass,
    StandIn,
    fewer_than,
)
from remstream.engine.likelihood.strategy import strategies
from remstream.engine.likelihood.time_points import TimePoints
from remstream.engine.replay.prepared_batch import PreparedBatch, prepare_batch
from remstream.engine.replay.timeline import build_timeline
from remstream.engine.threads import in_parallel, shares_evenly
from remstream.errors import TooLargeError
from remstream.events import Events, Moment
from remstream.history import History
from remstream.kernels.codes import FULL
from remstream.model.design import Design
from remstream.model.model import Model

USUAL_PASSES = 4
MOST_HOURS = 2
QUICK_SECONDS = 600  # a fit by spells that takes less is never refused
STAND_IN_PAYS_FROM = 0.005  # seconds a pass
PLENTY_OF_STEPS = 3_000  # with more, a sixteenth of them comes close enough

Task = Callable[[BatchLikelihood], Any]
BatchMap = Callable[[Task], Iterable[Any]]
"""Applies a task to the likelihood of every batch that has anything to model."""


class Batch(NamedTuple):
    """All that a batch's likelihood is made from, small enough to send to another machine."""

    model: Model
    design: Design
    history: History
    events: Events
    end: Moment | None = None  # of observation


def make_batch_likelihood(batch: Batch, among: int = 1) -> BatchLikelihood | None:
    """None if there is nothing to model. `among` counts the batches that one machine sums."""
    prepared = _prepare(batch, among)
    return _likelihood_of(prepared) if prepared else None


def _prepare(batch: Batch, among: int) -> PreparedBatch | None:
    """The quick part of making a batch's likelihood, which may refuse it."""
    model, design, history, events, end = batch
    met, new = history.meet(events, model)
    log, compiled = (
        history.recent + new,
        compile_design(design, model.directed, model.sample is not None),
    )
    timeline = build_timeline(model, compiled, log, len(events), model.tick(events.dated), end)
    if not len(timeline.point if design.temporal else timeline.event_steps):
        return None
    prepared = prepare_batch(model, compiled, met, log, timeline)
    _refuse_if_too_slow(prepared, among)
    return prepared


def _likelihood_of(batch: PreparedBatch) -> BatchLikelihood:
    return (SampledLikelihood if batch.model.sample else BatchLikelihood).of(batch)


def _refuse_if_too_slow(batch: PreparedBatch, among: int) -> None:
    compiled, advice = batch.compiled, []
    if batch.model.sample is None:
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
    if hours > MOST_HOURS and likely_seconds(batch, among) * n_passes > QUICK_SECONDS:
        raise TooLargeError(
            f"This model is too large to fit exactly: with {batch.risk.n_actors:,} actors the "
            f"fastest way ({fastest.name}) would take about {hours:,.0f} core-hours, and the limit "
            f"is {MOST_HOURS}. Instead, {' and '.join(advice)}."
        )


def held(batches: Sequence[Batch]) -> BatchMap:
    """Batches prepared once and kept in memory."""
    # The last is the largest. It goes first, so that a refusal comes at once.
    prepared = in_parallel(partial(_prepare, among=len(batches)), batches[::-1])
    parts = in_parallel(_likelihood_of, [each for each in prepared if each])
    # No thread should end alone with a costly part.
    parts.sort(key=_seconds_of, reverse=True)
    seconds = [_seconds_of(part) for part in parts]

    def each(task: Task) -> list[Any]:
        if shares_evenly(seconds):
            return in_parallel(task, parts)
        return [task(part) for part in parts]  # each uses the threads itself

    return each


def _seconds_of(part: BatchLikelihood) -> float:
    return min(part.summary.seconds, part.summary.integral_seconds)


def _apply(task: Task, batch: Batch) -> list[Any]:
    part = make_batch_likelihood(batch)
    return [task(part)] if part else []


def remade(batches: Callable[[], Iterable[Batch]], executor: Executor | None = None) -> BatchMap:
    """Batches prepared anew in every pass, here or by an executor, and never held together."""

    def each(task: Task) -> Iterator[Any]:
        for outcomes in (executor.map if executor else map)(partial(_apply, task), batches()):
            yield from outcomes

    return each


def _keeping_rows(
    asked: RowPass, n_steps: int, part: BatchLikelihood
) -> tuple[Derivatives, KeptRows]:
    return part.evaluate_keeping_rows(asked, n_steps / part.summary.n_steps)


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

    def evaluate(
        self, beta: np.ndarray, approximation: Approximation = EXACT, order: int = FULL
    ) -> Derivatives:
        with np.errstate(all="ignore"):
            parts = self.each(methodcaller("evaluate", beta, approximation, order))
            return sum(parts, Derivatives.zero(self.count))

    @property
    def keeps_rows(self) -> bool:
        """Whether `stand_in` can be had, and pays."""
        return STAND_IN_PAYS_FROM < self.summary.integral_seconds < 1.25 * self.summary.seconds

    @np.errstate(all="ignore")
    def stand_in(self, asked: RowPass) -> StandIn:
        """A pass, with some of its rows to stand in for further passes nearby."""
        total, kept, n_rows = Derivatives.zero(self.count), [], 0
        for sums, rows in self.each(partial(_keeping_rows, asked, self.summary.n_steps)):
            total, n_rows = total + sums, n_rows + rows.n_rows
            kept.append(rows)
            if n_rows > 2 * MOST_KEPT:
                kept, n_rows = [each.compacted() for each in fewer_than(MOST_KEPT, kept)], MOST_KEPT
        blocks = RowBlocks.of(fewer_than(MOST_KEPT, kept))
        sampled = blocks.evaluate(asked.beta, self.summary)
        if asked.order != FULL:
            total = total._replace(information=sampled.information, size=sampled.size)
        return StandIn(asked.beta, total, blocks, total - sampled, self.summary)

    def time_points(self, beta: np.ndarray) -> TimePoints:
        """The score and the total rate of every modelled time point, in order."""
        return TimePoints.joined(self.each(methodcaller("time_points", beta)))

    def sampling_noise(self, beta: np.ndarray) -> np.ndarray | None:
        """The variance that sampling adds to the score; None if there is none to add."""
        if not self.sampled:
            return None
        return sum(self.each(methodcaller("noise", beta)), np.zeros((self.count, self.count)))

    def shortcuts(self) -> list[Approximation]:
        """The approximations that are much cheaper than an exact pass, the roughest first."""
        summary = self.summary
        if summary.seconds < 0.005:
            return []
        fewest = max(32, 1.5 * self.count)
        freezes = self.cost(Approximation(frozen=True)) < 0.35
        shares = [
            share
            for share in (1 / 4096, 1 / 256, 1 / 16)
            if share * summary.n_steps >= fewest and self.cost(Approximation(share)) < 0.5
        ]
        if 4 * fewest <= summary.n_steps < PLENTY_OF_STEPS:
            shares.append(1 / 4)
        if freezes:
            shares.append(1.0)
        return [Approximation(share, freezes) for share in shares]

    def cost(self, approximation: Approximation) -> float:
        """Roughly what share of an exact pass's time a rough one takes."""
        summary = self.summary
        every_step = summary.frozen_seconds if approximation.frozen else summary.seconds
        return min(every_step, approximation.share * summary.afresh_seconds) / summary.seconds

    def baseline_only(self, n_events: float, exposure: float) -> np.ndarray:
        beta = np.zeros(self.count)
        if self.design.temporal and n_events and exposure:
            beta[0] = np.log(n_events / exposure)
        return beta

    @np.errstate(all="ignore")
    def with_best_baseline(
        self, beta: np.ndarray, sums: Derivatives
    ) -> tuple[np.ndarray, Derivatives]:
        """The baseline only scales the rates, so its best value costs no further pass."""
        total, summary = sums.information[0, 0], self.summary
        if not self.design.temporal or not 0 < total < np.inf:
            return beta, sums
        factor = summary.n_modelled / total
        beta = np.concatenate([[beta[0] + np.log(factor)], beta[1:]])
        information = factor * sums.information
        loglik = float(beta @ summary.observed) + summary.offset - summary.n_modelled
        return beta, Derivatives(
            loglik, summary.observed - information[0], information, factor * sums.size
        )
