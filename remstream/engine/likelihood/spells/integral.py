"""One batch's rates, integrated over time spell by spell.

Without 'std' this is exact. With it, each spell takes its mean scale, and correction.py estimates
what that misses.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from remstream.engine.compilation import Scales
from remstream.engine.likelihood.derivatives import Summary
from remstream.engine.likelihood.riskset_sums import RiskSetSums
from remstream.engine.likelihood.segments import NO_SEGMENTS
from remstream.engine.likelihood.spells.rows import KeptRows, new_sums
from remstream.engine.likelihood.spells.visits import drift_of, next_cuts, plan_visits
from remstream.engine.likelihood.strategy import Strategy
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.codes import BLOCK, RECEIVES, SENDS
from remstream.kernels.sums import poisson
from remstream.kernels.sums.poisson import Keeper
from remstream.kernels.sums.spells import Scaling, Visits, Workspace, integrate
from remstream.kernels.sums.sweep import Expansion

USUAL_CUTS = 60  # in a whole sequence with 'std'
CUTS_SHARE = 0.15  # of the rows that changes bring: so many more may come from cuts
LEAST_DRIFT, MOST_DRIFT = 0.05, 0.2  # of the scales between two cuts


@dataclass(frozen=True, eq=False)
class Integral:
    batch: PreparedBatch
    visits: Visits
    scaling: Scaling
    drift: np.ndarray  # see drift_of
    drift_between_cuts: float

    @classmethod
    def of(cls, batch: PreparedBatch, expansion: Expansion, scales: Scales) -> "Integral | None":
        """None if the likelihood is not a sum over dyads' spells."""
        usable = batch.design.temporal and batch.risk.of_dyads and batch.model.sample is None
        if not usable or batch.compiled.acts_at_a_distance:
            return None
        masses, drift = batch.timeline.mass, drift_of(scales, batch.n_steps)
        elapsed = np.append(0, np.cumsum(masses))
        lost = np.append(0, np.cumsum(masses - np.diff(elapsed)))
        moves = (expansion.weights != expansion.weights[0]).any(axis=0)
        scaling = Scaling(
            *expansion, moves, batch.compiled.masks, masses, np.array([elapsed, lost]), drift
        )
        uncut = cls(batch, plan_visits(batch, np.zeros(0, np.int64)), scaling, drift, math.inf)
        affordable = drift[-1] * uncut.n_dyads / (CUTS_SHARE * uncut.n_rows)
        return uncut.cut_at(float(np.clip(affordable, LEAST_DRIFT, MOST_DRIFT)))

    def cut_at(self, drift: float) -> "Integral":
        """With all spells cut whenever the clock changes, or the scales have moved so far."""
        clock = self.batch.updates.clock
        is_cut = (clock[1:] != clock[:-1]).any(axis=1) | (np.diff(self.drift[1:] // drift) > 0)
        visits = self.visits._replace(next_cut=next_cuts(np.flatnonzero(is_cut) + 1, len(clock)))
        scaling = self.scaling._replace(drift=self.drift / (drift / 2))
        return replace(self, visits=visits, scaling=scaling, drift_between_cuts=drift)

    @property
    def is_exact(self) -> bool:
        return not self.scaling.moves.any()

    @property
    def n_dyads(self) -> float:
        return float(self.batch.sizes.max())

    @property
    def n_rows(self) -> float:
        """Roughly, of one pass."""
        risk, visits = self.batch.risk, self.visits
        line = 2 * self.n_dyads / max(len(risk.having(SENDS | RECEIVES)), 1)
        n_cuts = np.count_nonzero(np.diff(visits.next_cut)) + 1
        return max(
            len(visits.actors) * line * (2 if visits.steady_width else 1) + n_cuts * self.n_dyads, 1
        )

    @property
    def seconds(self) -> float:
        """Roughly, for one full pass on one core; comparable with a Strategy's."""
        width = self.batch.compiled.likelihood.width
        return 1e-6 * self.batch.n_steps + 1e-9 * self.n_rows * (8 + 1.0 * width + 0.05 * width**2)

    def sum(
        self, beta: np.ndarray, order: int, summary: Summary, n_kept: int = 0
    ) -> tuple[np.ndarray, KeptRows]:
        """The moments of all rows, and fewer than `n_kept` of those rows."""
        batch, full_beta = self.batch, self.batch.compiled.with_offsets(beta)
        setup = RiskSetSums(batch, batch.compiled.likelihood, Strategy(False, False), NO_SEGMENTS)
        # Importance is expected events × (1 + leverage), and the events show the usual sizes.
        squares = np.append((summary.rows**2).sum(axis=1), np.zeros(len(full_beta) - len(beta)))
        weights = np.divide(summary.rows.shape[1], squares, out=0 * squares, where=squares > 1e-200)
        weights /= len(beta)
        threshold = 2.0 ** math.ceil(math.log2(max(summary.n_modelled, 1) / max(n_kept, 1)))

        def cover(stretch: slice) -> tuple[np.ndarray, KeptRows]:
            rows = np.empty((n_kept, poisson.N_LABELS + len(full_beta)))
            keeper = Keeper(rows, np.zeros(1, np.int64), np.array([threshold]), weights)
            work = self.workspace(full_beta, order, keeper)
            visits = self.visits._replace(until=self.visits.until.copy())
            given = (
                setup.inputs(),
                batch.updates,
                setup.plan(order).apart,
                visits,
                self.scaling,
                work,
            )
            integrate(*given, stretch.start, stretch.stop)
            return work.sums.moments, KeptRows(rows[: keeper.n_kept[0]], keeper.threshold[0])

        moments, kept = zip(
            *in_parallel(cover, stretches(batch.n_steps, self.seconds)), strict=True
        )
        return np.sum(moments, axis=0), KeptRows.joined(kept, max(n_kept, 1))

    def workspace(self, beta: np.ndarray, order: int, keeper: Keeper) -> Workspace:
        n_steps = len(self.scaling.weights)
        longest = (self.visits.next_cut[:n_steps] - np.arange(n_steps)).max() if n_steps > 1 else 0
        means = np.empty((longest + 1, len(self.scaling.columns)))
        return Workspace(np.zeros(BLOCK, np.uint32), means, new_sums(beta, order), keeper)


def likely_seconds(batch: PreparedBatch, n_batches: int) -> float:
    """Of a pass over so many such batches, before any scales are known; infinite if none can be."""
    unscaled = Scales(*np.zeros((2, len(batch.compiled.standardised), batch.n_steps)))
    integral = Integral.of(batch, batch.compiled.expansion(unscaled), unscaled)
    if integral is None:
        return math.inf
    return integral.seconds * (n_batches + USUAL_CUTS * integral.n_dyads / integral.n_rows)
