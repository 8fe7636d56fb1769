"""The likelihood of one batch of events, given the history before it.

temporal:  Σ_events η − Σ_steps Δ Z        ordinal:  Σ_events η − Σ_steps n log Z
"""

import numpy as np

from remstream.engine.likelihood.derivatives import (
    EXACT,
    Approximation,
    Derivatives,
    Summary,
    some_rows,
)
from remstream.engine.likelihood.riskset_sums import PrecisionLost, RiskSetSums
from remstream.engine.likelihood.scaling import freeze, survey
from remstream.engine.likelihood.strategy import Strategy
from remstream.engine.replay.prepared_batch import PreparedBatch, Replay
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.accumulate import Totals, accumulate
from remstream.kernels.moments import FULL
from remstream.kernels.sweep import Predictor

AFFORDABLE_SECONDS = 60  # for a pass made again without the background


class BatchLikelihood:
    def __init__(self, batch: PreparedBatch) -> None:
        self.batch, self.temporal = batch, batch.design.temporal
        self.slopes, self.intercepts = survey(batch)
        self.expansion = batch.compiled.expansion(self.slopes, self.intercepts)
        self.ways = self.frozen_ways = batch.ways(batch.compiled.main, len(self.expansion.weights))
        self.spells, self.frozen_weights = (
            np.arange(len(self.expansion.weights)),
            self.expansion.weights,
        )
        if len(self.slopes) and len(self.spells) > 32:
            self.spells, self.frozen_weights = freeze(
                self.expansion.weights, self.slopes, batch.timeline.mass
            )
            self.frozen_ways = batch.ways(batch.compiled.main, len(self.frozen_weights))
        self.sweepers: dict[Strategy, RiskSetSums] = {}
        timeline, sizes = batch.timeline, batch.risk.sizes
        events = timeline.events
        rows = self.look(Replay(batch), timeline.event_steps, events.sender, events.receiver)[0]
        self.summary = Summary(
            n_modelled=len(events.time),
            n_steps=len(timeline.mass),
            exposure=float((timeline.mass * (sizes if self.temporal else np.log(sizes))).sum()),
            observed=rows.sum(axis=1),
            rows=some_rows(rows),
            seconds=self.ways[0].seconds,
            frozen_seconds=self.frozen_ways[0].seconds,
            afresh_seconds=min(way.seconds for way in self.ways if not way.incremental),
            way=self.ways[0].name,
        )

    def look(
        self, replay: Replay, steps: np.ndarray, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scaled statistics (P, n) of dyads at rising steps, and which of them are at risk."""
        raw, at_risk, _ = replay.advance(steps, senders, receivers)
        scaled = self.batch.compiled.scaled(raw, self.slopes[:, steps], self.intercepts[:, steps])
        return scaled, at_risk

    def evaluate(
        self, beta: np.ndarray, approximation: Approximation = EXACT, order: int = FULL
    ) -> Derivatives:
        ways = self.frozen_ways if approximation.frozen else self.ways
        plain = next(way for way in ways if not way.product)
        try:
            return self.evaluate_by(ways[0], beta, approximation, order)
        except PrecisionLost:
            if plain.seconds * approximation.share > AFFORDABLE_SECONDS:
                return Derivatives.zero(len(beta))._replace(loglik=-np.inf)
            return self.evaluate_by(plain, beta, approximation, order)

    @np.errstate(all="ignore")
    def evaluate_by(
        self,
        way: Strategy,
        beta: np.ndarray,
        approximation: Approximation = EXACT,
        order: int = FULL,
    ) -> Derivatives:
        batch, program, count = self.batch, self.batch.compiled.main, len(beta)
        steps, masses = thinned(batch.timeline.mass, approximation.share)
        expansion = self.expansion
        if approximation.frozen:
            expansion = expansion._replace(weights=self.frozen_weights[self.spells])
        if way not in self.sweepers:
            self.sweepers[way] = RiskSetSums(batch, program, way)
        linear = float(beta @ self.summary.observed)
        # An ordinal likelihood ignores a common factor; take the one that keeps exp in range.
        offset = 0.0 if self.temporal else -linear / self.summary.n_modelled

        def cover(stretch: slice) -> Totals:
            totals = Totals(np.zeros(1), np.zeros(count), np.zeros((count, count)), np.zeros(count))
            scratch = np.empty((count, program.width))
            own_steps, own_masses = steps[stretch], masses[stretch]
            predictor = Predictor(expansion, beta, offset)
            for part, moments in self.sweepers[way].moments(order, predictor, own_steps):
                accumulate(
                    moments,
                    own_steps[part],
                    own_masses[part],
                    expansion,
                    self.temporal,
                    scratch,
                    totals,
                )
            return totals

        parts = in_parallel(cover, stretches(len(steps), way.seconds * approximation.share))
        rate, expected, lower, size = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        loglik = (linear if self.temporal else 0.0) - float(rate[0])
        return Derivatives(
            loglik, self.summary.observed - expected, lower + np.tril(lower, -1).T, size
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
