"""The sampled likelihoods of streams saved in format 1, which carry on in them.

They agree with the exact likelihood only where the model is right. Their draws must not change.

Ordinal: the conditional logit of an event among itself and its controls (Borgan, Goldstein and
Langholz, 1995), less the log of each one's chance to be drawn (McFadden, 1978).

Temporal: controls arrive in time at a known rate ρ per dyad, so an arrival is a real event with
odds exp(η) / ρ. That is a logistic regression with offset −log ρ, and it keeps the baseline
(Baddeley, Coeurjolly, Rubak and Waagepetersen, 2014). ρ follows the pace of earlier events: were
it tied to the wait itself, it would depend on the event awaited and bias the fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remstream.arrays import group_positions
from remstream.engine.likelihood.controls import Box, BoxAndLinks, mix, seeded, uniform
from remstream.engine.likelihood.derivatives import EXACT, Approximation, Derivatives
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.sampled.estimate import (
    KEPT_BYTES,
    SECONDS_PER_VALUE,
    SampledLikelihood,
    gram,
)
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel, stretches
from remstream.history import PACE_POINTS, Log
from remstream.kernels.codes import FULL

BLOCK_ROWS = 1 << 15
LONGEST_WAIT = 20  # in usual waits; a longer one gets no more controls, but heavier ones


class Sets(NamedTuple):
    """Groups of rows, in step order: first the cases, then the controls."""

    steps: np.ndarray
    first_case: np.ndarray  # positions in the timeline's events
    n_cases: np.ndarray
    n_controls: np.ndarray
    states: np.ndarray  # what seeds the controls
    control_weight: np.ndarray
    rate: np.ndarray  # of draws, per time unit


class LogisticRows(NamedTuple):
    values: np.ndarray  # (P, n)
    starts: np.ndarray  # where each set begins
    sets: np.ndarray  # (n,)
    is_case: np.ndarray
    weights: np.ndarray  # 0 for a draw that is not at risk
    offsets: np.ndarray  # minus the log of the rate at which each dyad is drawn


class LogisticLikelihood(SampledLikelihood):
    """Its rates at each step are those of today's sample, and only its likelihood is the old."""

    @classmethod
    def of(cls, batch: PreparedBatch) -> BatchLikelihood:
        part = super().of(batch)
        assert isinstance(part, LogisticLikelihood)
        part._draw(batch)
        return part

    def _draw(self, batch: PreparedBatch) -> None:
        self.box = BoxAndLinks(batch) if batch.risk.of_dyads else Box(batch)
        wanted = (batch.model.sample or 0) * self.box.draws_per_hit
        if self.temporal:
            self.sets = _timed_sets(batch, batch.log, wanted)
        else:
            self.sets = event_sets(batch, np.round(wanted).astype(int))
        values = int((self.sets.n_cases + self.sets.n_controls).sum()) * len(self.summary.observed)
        seconds = values * SECONDS_PER_VALUE
        self.summary = self.summary._replace(
            seconds=seconds, frozen_seconds=seconds, afresh_seconds=seconds, logistic=True
        )
        fits = 8 * values <= KEPT_BYTES
        self.rows = list(draw_rows(self, self.box, self.sets)) if fits else None

    def evaluate(
        self, beta: np.ndarray, approximation: Approximation = EXACT, order: int = FULL
    ) -> Derivatives:
        likelihood = _logistic if self.temporal else _conditional_logit
        if self.rows is not None:
            return sum((likelihood(rows, beta) for rows in self.rows), Derivatives.zero(len(beta)))
        stride = round(1 / approximation.share)
        sets = Sets(*(column[stride // 2 :: stride] for column in self.sets))

        def cover(stretch: slice) -> Derivatives:
            blocks = draw_rows(self, self.box, Sets(*(column[stretch] for column in sets)))
            return sum((likelihood(rows, beta) for rows in blocks), Derivatives.zero(len(beta)))

        parts = in_parallel(
            cover, stretches(len(sets.steps), self.summary.seconds * approximation.share)
        )
        loglik, *derivatives = sum(parts[1:], parts[0])
        return Derivatives(stride * loglik, *(stride * each for each in derivatives))


def event_sets(batch: PreparedBatch, n_controls: np.ndarray) -> Sets:
    """One set for each event. `n_controls` is by step."""
    steps = batch.timeline.event_steps
    cases, ones = np.arange(len(steps)), np.ones(len(steps), int)
    states = seeded(batch.model.seed, batch.history.n_events + batch.timeline.event_rows)
    return Sets(steps, cases, ones, n_controls[steps], states, ones, ones)


def _timed_sets(batch: PreparedBatch, log: Log, per_event: np.ndarray) -> Sets:
    """One set for each step, with controls in proportion to its length."""
    timeline = batch.timeline
    last = np.searchsorted(log.point, timeline.point) - 1
    first = np.searchsorted(log.point, np.maximum(timeline.point - 1 - PACE_POINTS, 1), "right") - 1
    span = (log.time[last] - log.time[first]) + (log.remainder[last] - log.remainder[first])
    wait = (timeline.time - timeline.previous) + (timeline.remainder - timeline.previous_remainder)
    known = last > first  # the very first waits have no past to take a pace from
    gap = np.where(known, span / np.maximum(last - first, 1), np.where(wait > 0, wait, batch.tick))
    rate = per_event * batch.tick / gap
    due = rate * timeline.mass
    capped = np.minimum(due, LONGEST_WAIT * per_event)
    states = mix(seeded(batch.model.seed, timeline.point), timeline.piece)
    n_cases = np.bincount(timeline.event_steps, minlength=len(due))
    return Sets(
        steps=np.arange(len(due)),
        first_case=np.cumsum(n_cases) - n_cases,
        n_cases=n_cases,
        n_controls=(capped + uniform(states)).astype(int),
        states=states,
        control_weight=np.divide(due, capped, out=np.ones(len(due)), where=capped > 0),
        rate=np.where(rate > 0, rate, 1),
    )


def draw_rows(chunk: BatchLikelihood, box: Box, sets: Sets) -> Iterator[LogisticRows]:
    events, replay = chunk.batch.timeline.events, chunk.replay()
    sizes = sets.n_cases + sets.n_controls
    blocks = np.flatnonzero(np.diff(np.cumsum(sizes) // BLOCK_ROWS, prepend=-1))
    for begin, end in zip(blocks, [*blocks[1:], len(sizes)], strict=False):
        local, place = group_positions(sizes[begin:end])
        which = local + begin
        steps, draw = sets.steps[which], place - sets.n_cases[which]
        senders, receivers = box.draw(steps, mix(sets.states[which], draw))
        is_case = draw < 0
        cases = sets.first_case[which[is_case]] + place[is_case]
        senders[is_case], receivers[is_case] = events.sender[cases], events.receiver[cases]
        types = np.full(len(steps), box.risk.types[0])
        values, offset, at_risk = replay.statistics(steps, senders, receivers, types)
        weights = np.where(is_case, 1.0, at_risk * sets.control_weight[which])
        offsets = offset - np.log(sets.rate[which] * box.chance(steps, senders, receivers))
        yield LogisticRows(values, np.flatnonzero(place == 0), local, is_case, weights, offsets)


@np.errstate(all="ignore")
def _logistic(rows: LogisticRows, beta: np.ndarray) -> Derivatives:
    predictor = np.einsum("p,pn->n", beta, rows.values) + rows.offsets
    small = np.exp(-np.abs(predictor))
    chance = np.where(predictor > 0, 1.0, small) / (1 + small)
    normaliser = np.maximum(predictor, 0) + np.log1p(small)
    information = gram(rows.values, rows.weights * small / (1 + small) ** 2)
    return Derivatives(
        float(predictor[rows.is_case].sum() - (rows.weights * normaliser).sum()),
        np.einsum("pn,n->p", rows.values, rows.is_case - rows.weights * chance),
        information,
        np.diag(information),
    )


@np.errstate(all="ignore")
def _conditional_logit(rows: LogisticRows, beta: np.ndarray) -> Derivatives:
    predictor = np.einsum("p,pn->n", beta, rows.values) + rows.offsets
    predictor[rows.weights == 0] = -np.inf
    predictor -= np.maximum.reduceat(predictor, rows.starts)[rows.sets]
    rates = np.exp(predictor)
    totals = np.add.reduceat(rates, rows.starts)
    chance = rates / totals[rows.sets]
    means = np.add.reduceat(rows.values * chance, rows.starts, axis=1)
    squares = gram(rows.values, chance)
    return Derivatives(
        float((predictor[rows.starts] - np.log(totals)).sum()),
        (rows.values[:, rows.starts] - means).sum(axis=1),
        squares - means @ means.T,
        np.diag(squares),
    )
