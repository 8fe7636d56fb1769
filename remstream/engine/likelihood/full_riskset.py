"""The likelihood of one batch of events, given the history before it.

temporal:  Σ_events η − Σ_steps Δ Z        ordinal:  Σ_events η − Σ_steps n log Z
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from remstream.engine.compilation import Scales
from remstream.engine.likelihood.derivatives import Derivatives, Summary, some_rows
from remstream.engine.likelihood.riskset_sums import PrecisionLost, RiskSetSums
from remstream.engine.likelihood.scaling import find_scales, require_finite
from remstream.engine.likelihood.spells.integral import Integral
from remstream.engine.likelihood.spells.separable import SeparableIntegral
from remstream.engine.likelihood.spells.visits import plan_visits
from remstream.engine.likelihood.strategy import Strategy, strategies
from remstream.engine.likelihood.time_points import StepRates, TimePoints
from remstream.engine.replay.prepared_batch import PreparedBatch, Replay
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.codes import FULL, GRADIENT
from remstream.kernels.sums.accumulate import Totals, Weighting, accumulate
from remstream.kernels.sums.sweep import Expansion, LinearPredictor

AFFORDABLE_SECONDS = 60  # for a pass that is made again because a background lost precision
EXACT_UP_TO_SECONDS = 0.01  # a sweep this quick is preferred to spells with mean 'std' scales


@dataclass(eq=False)
class BatchLikelihood:
    batch: PreparedBatch
    scales: Scales
    summary: Summary
    expansion: Expansion  # the scaled statistics in terms of the sweep's raw columns
    strategies: list[Strategy]  # for the sweep, the cheapest first
    integral: Integral | SeparableIntegral | None  # if spells are cheaper than any sweep

    @classmethod
    def of(cls, batch: PreparedBatch) -> "BatchLikelihood":
        compiled, timeline = batch.compiled, batch.timeline
        scales, is_sampled = find_scales(batch), batch.model.samples(batch.design)
        if not is_sampled:  # else only the dyads that are drawn are checked
            require_finite(batch, scales)
        expansion = compiled.expansion(scales)
        sweeps = strategies(batch, compiled.likelihood, len(expansion.weights))
        has_spells = batch.design.temporal and not is_sampled
        integral = _cheapest_spells(batch, scales, sweeps[0].seconds) if has_spells else None

        rows = Replay(batch, scales).of_events()
        sizes = batch.sizes if batch.design.temporal else np.log(np.maximum(batch.sizes, 1))
        summary = Summary(
            n_modelled=len(timeline.event_steps),
            n_steps=batch.n_steps,
            exposure=float((timeline.mass * sizes).sum()),
            observed=rows.values.sum(axis=1),
            squares=rows.values @ rows.values.T,
            offset=float(np.sum(rows.offset)),
            seconds=(integral or sweeps[0]).seconds,
            afresh_seconds=min(each.seconds for each in sweeps if not each.incremental),
            rows=some_rows(rows.values),
        )
        return cls(batch, scales, summary, expansion, sweeps, integral)

    @property
    def temporal(self) -> bool:
        return self.batch.design.temporal

    def replay(self) -> Replay:
        """A reader of any dyads' statistics, starting at the first step."""
        return Replay(self.batch, self.scales)

    def evaluate(self, beta: np.ndarray, share: float = 1.0, order: int = FULL) -> Derivatives:
        """One pass, over a `share` of the steps.

        Below the FULL `order` ignore the information, and below GRADIENT the score too.
        """
        try:
            if self.integral and share == 1:
                return self.evaluate_by_spells(self.integral, beta, order)
            return self.evaluate_by(self.strategies[0], beta, share, order)
        except PrecisionLost:
            if self._unfactorised.seconds * share > AFFORDABLE_SECONDS:
                return Derivatives.zero(len(beta))._replace(loglik=-np.inf)
            return self.evaluate_by(self._unfactorised, beta, share, order)

    @np.errstate(all="ignore")
    def evaluate_by_spells(
        self, way: Integral | SeparableIntegral, beta: np.ndarray, order: int = FULL
    ) -> Derivatives:
        compiled = self.batch.compiled
        in_column = compiled.spell_columns[:, None] == np.arange(compiled.spells.width)
        by_type = way.moments((compiled.with_offsets(beta) * compiled.masks) @ in_column, order)
        # From the lower triangles over columns to a whole matrix over coefficients. The baseline
        # is the first of those, so its row has the expected events and their gradient.
        columns, masks = compiled.spell_columns[: len(beta)], compiled.masks[:, : len(beta)]
        by_type = by_type[:, np.maximum.outer(columns, columns), np.minimum.outer(columns, columns)]
        moments = (by_type * masks[:, :, None] * masks[:, None]).sum(axis=0)
        loglik, score = self._events_eta(beta) - moments[0, 0], self.summary.observed - moments[0]
        return Derivatives(float(loglik), score, moments, moments.diagonal(), (way.name,))

    @np.errstate(all="ignore")
    def evaluate_by(
        self, strategy: Strategy, beta: np.ndarray, share: float = 1.0, order: int = FULL
    ) -> Derivatives:
        compiled, predictor = self.batch.compiled, self._predictor(beta)
        steps, masses = thinned(self.batch.timeline.mass, share)
        size = len(predictor.beta)

        def cover(stretch: slice) -> Totals:
            totals = Totals(np.zeros(1), np.zeros(size), np.zeros((size, size)), np.zeros(size))
            scratch, first = np.empty((size, compiled.likelihood.width)), np.empty(size)
            for part, moments in self._moments(strategy, order, predictor, steps[stretch]):
                own = steps[stretch][part], masses[stretch][part]
                weighting = Weighting(*own, self.temporal, order == FULL, compiled.masks)
                accumulate(moments, weighting, predictor.expansion, scratch, first, totals)
            return totals

        parts = in_parallel(cover, stretches(len(steps), strategy.seconds * share))
        totals, kept = (
            Totals(*(np.sum(each, axis=0) for each in zip(*parts, strict=True))),
            slice(len(beta)),
        )
        # An ordinal model's rates are divided by exp(mean η of the events), which cancels Σ η.
        events_eta = self._events_eta(beta) if self.temporal else 0.0
        lower = totals.information[kept, kept]
        return Derivatives(
            events_eta - float(totals.rate[0]),
            self.summary.observed - totals.expected[kept],
            lower + np.tril(lower, -1).T,
            totals.size[kept],
            (strategy.name,),
        )

    def step_rates(self, beta: np.ndarray) -> StepRates:
        """The total rate and the mean statistics at every step."""
        try:
            return self._step_rates_by(self.strategies[0], beta)
        except PrecisionLost:
            return self._step_rates_by(self._unfactorised, beta)

    def time_points(self, beta: np.ndarray) -> TimePoints:
        """The score and the total rate of every modelled time point."""
        observed = self.replay().of_events().values
        return TimePoints.of(self.batch.timeline, self.step_rates(beta), observed, self.temporal)

    @np.errstate(all="ignore")
    def _step_rates_by(self, strategy: Strategy, beta: np.ndarray) -> StepRates:
        compiled, predictor = self.batch.compiled, self._predictor(beta)
        masks, steps = compiled.masks, np.arange(self.batch.n_steps)
        raw = np.empty((len(masks), len(steps), compiled.likelihood.width))

        def cover(stretch: slice) -> None:
            for part, moments in self._moments(strategy, GRADIENT, predictor, steps[stretch]):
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

    def _predictor(self, beta: np.ndarray) -> LinearPredictor:
        # An ordinal likelihood ignores a common factor; take the one that keeps exp in range.
        constant = (
            0.0 if self.temporal else -self._events_eta(beta) / max(self.summary.n_modelled, 1)
        )
        return LinearPredictor(self.expansion, self.batch.compiled.with_offsets(beta), constant)

    @property
    def _unfactorised(self) -> Strategy:
        return next(each for each in self.strategies if not each.factorised)

    def _moments(
        self, strategy: Strategy, order: int, predictor: LinearPredictor, steps: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The moments (types, steps, width, width), some steps at a time."""
        masks = self.batch.compiled.masks
        sums = RiskSetSums(self.batch, self.batch.compiled.likelihood, strategy)
        by_type = [
            sums.moments(order, predictor._replace(beta=predictor.beta * mask), steps)
            for mask in masks
        ]
        for (part, moments), *others in zip(*by_type, strict=True):
            yield (
                part,
                np.stack([moments, *(each for _, each in others)]) if others else moments[None],
            )


def _cheapest_spells(
    batch: PreparedBatch, scales: Scales, sweep_seconds: float
) -> Integral | SeparableIntegral | None:
    """None if a sweep is better."""
    if batch.compiled.standardised and sweep_seconds < EXACT_UP_TO_SECONDS:
        return None
    visits = plan_visits(batch)
    ways = SeparableIntegral.of(batch), Integral.of(batch, scales, visits) if visits else None
    cheaper = [way for way in ways if way and way.seconds < sweep_seconds]
    return min(cheaper, key=lambda way: way.seconds, default=None)


def thinned(masses: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """A share of the steps, with masses that add up to the same total.

    They are spread evenly over the total mass, so a step heavier than their spacing is certain.
    """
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
