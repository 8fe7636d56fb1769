"""The likelihood of many batches: a sum over chunks, wherever those are kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from operator import attrgetter, call, methodcaller
from typing import Any, NamedTuple

import numpy as np

from remstream.engine.likelihood.derivatives import EXACT, Approximation, Derivatives, Summary
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.sampling import SampledLikelihood
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.replay.timeline import build_timeline
from remstream.engine.threads import in_parallel, shares_evenly
from remstream.errors import TooLargeError
from remstream.events import Events, Moment
from remstream.history import History
from remstream.model.design import Design
from remstream.model.model import Model

USUAL_PASSES = 4
MOST_HOURS = 2
PLENTY_OF_STEPS = 3_000  # with more, a sixteenth of them comes close enough

Task = Callable[[BatchLikelihood], Any]
BatchMap = Callable[[Task], Iterable[Any]]
"""Applies a task to every chunk that has anything to model."""


class Batch(NamedTuple):
    """All that a chunk is made from, small enough to send to another machine."""

    model: Model
    design: Design
    history: History
    events: Events
    end: Moment | None = None  # of observation


def make_batch_likelihood(batch: Batch, among: int = 1) -> BatchLikelihood | None:
    """None if the batch only starts the clock. `among` counts the chunks that one machine sums."""
    build = _prepare(batch, among)
    return build() if build else None


def _prepare(batch: Batch, among: int) -> Callable[[], BatchLikelihood] | None:
    """Does the quick part of making a chunk, which may refuse it, and returns the rest."""
    model, design, history, events, end = batch
    met, new = history.meet(events, model)
    log = history.recent + new
    timeline = build_timeline(model, design, log, len(events), model.tick(events.dated), end)
    if not len(timeline.point):
        return None
    prepared = PreparedBatch(model, design, met, log, timeline)
    _refuse_if_too_slow(prepared, among)
    return (
        partial(SampledLikelihood, prepared, log)
        if model.sample
        else partial(BatchLikelihood, prepared)
    )


def _refuse_if_too_slow(batch: PreparedBatch, among: int) -> None:
    compiled, sampled = batch.compiled, batch.model.sample is not None
    if sampled and not compiled.standardised:
        return
    n_scales = batch.risk.n_steps if compiled.standardised and not sampled else 1
    way = batch.ways(compiled.survey if sampled else compiled.main, n_scales)[0]
    hours = way.seconds * among * (1 if sampled else USUAL_PASSES) / 3600
    if hours > MOST_HOURS:
        advice = [
            "sample controls (--sample 50, or sample=50)" * (not sampled),
            "use scaling='log1p' in place of 'std'" * bool(compiled.standardised),
        ]
        raise TooLargeError(
            f"This model is too large to fit exactly: with {batch.risk.n_actors:,} actors the "
            f"fastest way ({way.name}) would take about {hours:,.0f} core-hours, and the limit is "
            f"{MOST_HOURS}. Instead, {' and '.join(filter(None, advice))}."
        )


def held(batches: Sequence[Batch]) -> BatchMap:
    """Chunks made once and kept in memory."""
    # The costliest goes first, so that a refusal comes at once and no thread ends alone with it.
    builds = in_parallel(partial(_prepare, among=len(batches)), batches[::-1])
    chunks = in_parallel(call, [build for build in builds if build])
    seconds = [chunk.summary.seconds for chunk in chunks]

    def each(task: Task) -> list[Any]:
        if shares_evenly(seconds):
            return in_parallel(task, chunks)
        return [task(chunk) for chunk in chunks]  # each uses the threads itself

    return each


def _apply(task: Task, batch: Batch) -> list[Any]:
    chunk = make_batch_likelihood(batch)
    return [task(chunk)] if chunk else []


def remade(batches: Callable[[], Iterable[Batch]], executor: Executor | None = None) -> BatchMap:
    """Chunks made anew in every pass, here or by an executor, and never held together."""

    def each(task: Task) -> Iterator[Any]:
        for outcomes in (executor.map if executor else map)(partial(_apply, task), batches()):
            yield from outcomes

    return each


class Likelihood:
    def __init__(self, design: Design, sampled: bool, each: BatchMap) -> None:
        self.design, self.sampled, self.each = design, sampled, each
        self.count = len(design.coefficients)
        self.summary: Summary = sum(each(attrgetter("summary")), Summary.zero(self.count))

    def evaluate(self, beta: np.ndarray, approximation: Approximation = EXACT) -> Derivatives:
        with np.errstate(all="ignore"):
            return sum(
                self.each(methodcaller("evaluate", beta, approximation)),
                Derivatives.zero(self.count),
            )

    def shortcuts(self) -> list[Approximation]:
        """The rough passes that pay, the roughest first."""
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
        return [Approximation(share, freezes) for share in shares + [1.0] * freezes]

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
        if self.sampled or not self.design.temporal or not 0 < total < np.inf:
            return beta, sums
        factor = summary.n_modelled / total
        beta = np.concatenate([[beta[0] + np.log(factor)], beta[1:]])
        information = factor * sums.information
        loglik = float(beta @ summary.observed) - summary.n_modelled
        return beta, Derivatives(
            loglik, summary.observed - information[0], information, factor * sums.size
        )
