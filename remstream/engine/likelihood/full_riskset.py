"""The likelihood of one batch of events, given the history before it.

temporal:  Σ_events η − Σ_steps Δ Z        ordinal:  Σ_events η − Σ_steps n log Z
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import Scales
from remstream.engine.likelihood.derivatives import (
    EXACT,
    Approximation,
    Derivatives,
    Summary,
    some_rows,
)
from remstream.engine.likelihood.riskset_sums import PrecisionLost, RiskSetSums
from remstream.engine.likelihood.scaling import find_scales, freeze, require_finite
from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.passes import RowPasses
from remstream.engine.likelihood.spells.rows import KeptRows, RowPass, derivatives
from remstream.engine.likelihood.spells.visits import may_pay, plan_visits
from remstream.engine.likelihood.strategy import Strategy, strategies
from remstream.engine.likelihood.time_points import StepRates, TimePoints
from remstream.engine.replay.prepared_batch import PreparedBatch, Replay
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.codes import FULL, GRADIENT
from remstream.kernels.sums.accumulate import Totals, Weighting, accumulate
from remstream.kernels.sums.sweep import Expansion, Predictor

AFFORDABLE_SECONDS = 60  # for a pass made again without the background
FEWEST_STEPS_TO_FREEZE = 33


class Summation(NamedTuple):
    """Scaled statistics in terms of raw columns, and the strategies that can sum those."""

    expansion: Expansion
    strategies: list[Strategy]


@dataclass(eq=False)
class BatchLikelihood:
    batch: PreparedBatch
    scales: Scales
    summary: Summary
    exact: Summation
    frozen: Summation  # with 'std' scales held still for a while
    integral: Integral | None  # None if the likelihood is not a sum over spells
    _sums: dict[Strategy, RiskSetSums] = field(default_factory=dict, init=False)
    _passes: RowPasses | None = field(default=None, init=False)

    @classmethod
    def of(cls, batch: PreparedBatch) -> "BatchLikelihood":
        compiled, timeline = batch.compiled, batch.timeline
        visits = plan_visits(batch) if compiled.standardised else None
        scales = find_scales(batch, visits)
        if batch.model.sample is None:  # else only the dyads that are drawn are checked
            require_finite(batch, scales)
        expansion = compiled.expansion(scales)
        exact = frozen = Summation(
            expansion, strategies(batch, compiled.likelihood, len(expansion.weights))
        )
        if len(expansion.weights) >= FEWEST_STEPS_TO_FREEZE:
            spells, weights = freeze(expansion.weights, scales.slopes, timeline.mass)
            usable = strategies(batch, compiled.likelihood, len(weights))
            frozen = Summation(expansion._replace(weights=weights[spells]), usable)

        cheapest = exact.strategies[0]
        has_spells = batch.design.temporal and batch.model.sample is None
        if has_spells and not compiled.standardised and may_pay(batch, cheapest.seconds):
            visits = plan_visits(batch)
        integral = Integral.of(batch, scales, visits) if visits and has_spells else None
        by_spells = Strategy(True, False, integral.seconds if integral else math.inf)
        is_exact = integral is not None and integral.is_exact
        rows = Replay(batch, scales).of_events()
        sizes = batch.sizes if batch.design.temporal else np.log(np.maximum(batch.sizes, 1))
        summary = Summary(
            n_modelled=len(timeline.event_steps),
            n_steps=batch.n_steps,
            exposure=float((timeline.mass * sizes).sum()),
            observed=rows.values.sum(axis=1),
            offset=float(np.sum(rows.offset)),
            rows=some_rows(rows.values),
            seconds=min(cheapest.seconds, by_spells.seconds) if is_exact else cheapest.seconds,
            frozen_seconds=min(frozen.strategies[0].seconds, by_spells.seconds),
            afresh_seconds=min(each.seconds for each in exact.strategies if not each.incremental),
            way=(by_spells if by_spells.seconds < cheapest.seconds else cheapest).name,
            integral_seconds=by_spells.seconds,
        )
        return cls(batch, scales, summary, exact, frozen, integral)

    @property
    def temporal(self) -> bool:
        return self.batch.design.temporal

    def replay(self) -> Replay:
        """A reader of any dyads' statistics, starting at the first step."""
        return Replay(self.batch, self.scales)

    def evaluate(
        self, beta: np.ndarray, approximation: Approximation = EXACT, order: int = FULL
    ) -> Derivatives:
        """Below the FULL `order` the information is left at 0; below GRADIENT, ignore the score."""
        usable = (self.frozen if approximation.frozen else self.exact).strategies
        if self.integral and approximation.share == 1 and self.integral.seconds < usable[0].seconds:
            is_near_enough = approximation.frozen or approximation.by_spells
            if self.integral.is_exact or is_near_enough:
                moments = self.integral.sum(beta, order, self.summary)[0]
                return derivatives(moments, beta, self.summary, order)
        try:
            return self.evaluate_by(usable[0], beta, approximation, order)
        except PrecisionLost:
            plain = next(each for each in usable if not each.factorised)
            if plain.seconds * approximation.share > AFFORDABLE_SECONDS:
                return Derivatives.zero(len(beta))._replace(loglik=-np.inf)
            return self.evaluate_by(plain, beta, approximation, order)

    @np.errstate(all="ignore")
    def evaluate_by(
        self,
        strategy: Strategy,
        beta: np.ndarray,
        approximation: Approximation = EXACT,
        order: int = FULL,
    ) -> Derivatives:
        compiled, sums = self.batch.compiled, self._sums_by(strategy)
        steps, masses = thinned(self.batch.timeline.mass, approximation.share)
        predictor = self._predictor(beta, self.frozen if approximation.frozen else self.exact)
        size = len(predictor.beta)

        def cover(stretch: slice) -> Totals:
            totals = Totals(np.zeros(1), np.zeros(size), np.zeros((size, size)), np.zeros(size))
            scratch, first = np.empty((size, compiled.likelihood.width)), np.empty(size)
            for part, moments in self._moments(sums, order, predictor, steps[stretch]):
                own = steps[stretch][part], masses[stretch][part]
                weighting = Weighting(*own, self.temporal, order == FULL, compiled.masks)
                accumulate(moments, weighting, predictor.expansion, scratch, first, totals)
            return totals

        parts = in_parallel(cover, stretches(len(steps), strategy.seconds * approximation.share))
        totals, kept = (
            Totals(*(np.sum(each, axis=0) for each in zip(*parts, strict=True))),
            slice(len(beta)),
        )
        # In an ordinal model, the predictor's constant has taken the events' Σ η off already.
        events_eta = self._events_eta(beta) if self.temporal else 0.0
        lower = totals.information[kept, kept]
        return Derivatives(
            events_eta - float(totals.rate[0]),
            self.summary.observed - totals.expected[kept],
            lower + np.tril(lower, -1).T,
            totals.size[kept],
        )

    @np.errstate(all="ignore")
    def evaluate_keeping_rows(
        self, asked: RowPass, n_parts: float = 1
    ) -> tuple[Derivatives, KeptRows]:
        """A pass over spells, and a sample of its rows. The whole is `n_parts` times as long."""
        assert self.integral is not None, "this likelihood is not a sum over spells"
        if self._passes is None:
            self._passes = RowPasses(self.integral, self.summary, self.exact.strategies[0].seconds)
        return self._passes.make(asked, n_parts, self.evaluate)

    def step_rates(self, beta: np.ndarray) -> StepRates:
        """The total rate and the mean statistics at every step."""
        usable = self.exact.strategies
        try:
            return self._step_rates_by(usable[0], beta)
        except PrecisionLost:
            return self._step_rates_by(next(each for each in usable if not each.factorised), beta)

    def time_points(self, beta: np.ndarray) -> TimePoints:
        """The score and the total rate of every modelled time point."""
        observed = self.replay().of_events().values
        return TimePoints.of(self.batch.timeline, self.step_rates(beta), observed, self.temporal)

    @np.errstate(all="ignore")
    def _step_rates_by(self, strategy: Strategy, beta: np.ndarray) -> StepRates:
        sums, predictor = self._sums_by(strategy), self._predictor(beta, self.exact)
        masks, steps = self.batch.compiled.masks, np.arange(self.batch.n_steps)
        raw = np.empty((len(masks), len(steps), sums.program.width))

        def cover(stretch: slice) -> None:
            for part, moments in self._moments(sums, GRADIENT, predictor, steps[stretch]):
                raw[:, stretch][:, part] = moments[..., 0]

        in_parallel(cover, stretches(len(steps), strategy.seconds))
        coefficients, columns, weights = predictor.expansion
        summands = (raw[:, :, columns] * masks[:, None, coefficients]).sum(axis=0) * weights
        first = summands @ (coefficients[:, None] == np.arange(len(beta)))
        total = raw[:, :, 0].sum(axis=0)
        mean = np.where(total[:, None] > 0, first / total[:, None], 0.0)
        return StepRates(np.log(total) - predictor.constant, mean)

    def _events_eta(self, beta: np.ndarray) -> float:
        return float(beta @ self.summary.observed) + self.summary.offset

    def _predictor(self, beta: np.ndarray, summation: Summation) -> Predictor:
        # An ordinal likelihood ignores a common factor; take the one that keeps exp in range.
        constant = (
            0.0 if self.temporal else -self._events_eta(beta) / max(self.summary.n_modelled, 1)
        )
        return Predictor(summation.expansion, self.batch.compiled.with_offsets(beta), constant)

    def _sums_by(self, strategy: Strategy) -> RiskSetSums:
        if strategy not in self._sums:
            self._sums[strategy] = RiskSetSums.of(
                self.batch, self.batch.compiled.likelihood, strategy
            )
        return self._sums[strategy]

    def _moments(
        self, sums: RiskSetSums, order: int, predictor: Predictor, steps: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The moments (types, steps, width, width), some steps at a time."""
        masks = self.batch.compiled.masks
        by_type = [
            sums.moments(order, predictor._replace(beta=predictor.beta * mask), steps)
            for mask in masks
        ]
        for (part, moments), *others in zip(*by_type, strict=True):
            yield (
                part,
                np.stack([moments, *(each for _, each in others)]) if others else moments[None],
            )


def thinned(masses: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """A systematic sample of steps, the heavy ones for certain, reweighted to the same total."""
    steps = np.flatnonzero(masses)
    masses, wanted = masses[steps], int(np.ceil(share * len(steps)))
    if wanted >= len(steps):
        return steps, masses
    falling = np.sort(masses)[::-1]
    spacings = np.cumsum(falling[::-1])[::-1][:wanted] / (wanted - np.arange(wanted))
    spacing = spacings[np.argmax(falling[:wanted] <= spacings)]
    reached = np.floor(np.cumsum(np.minimum(masses / spacing, 1.0)) + 0.5)
    chosen = np.diff(reached, prepend=0) > 0
    return steps[chosen], np.maximum(masses[chosen], spacing)
