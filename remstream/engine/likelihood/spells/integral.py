"""One batch's rates, integrated over time spell by spell.

Without 'std' this is exact. With it, each spell takes its mean scale, and correction.py estimates
what that misses.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import Scales
from remstream.engine.likelihood.derivatives import Summary
from remstream.engine.likelihood.spells.rows import KeptRows
from remstream.engine.likelihood.spells.visits import (
    Work,
    even_stretches,
    new_walk,
    plan_visits,
    with_cuts,
    work_of,
)
from remstream.engine.program import aligned_zeros
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel
from remstream.kernels.spells.integrate import N_SCRATCH_ROWS, Formula, Sums, integrate
from remstream.kernels.spells.keeping import N_LABELS, Keeper
from remstream.kernels.spells.lines import Visits
from remstream.kernels.spells.spans import DRIFT, ELAPSED, LOST, SCALES, Ends, Times
from remstream.terms.statistic import DependsOn

USUAL_CUTS = 60  # in a whole sequence with 'std'
CUTS_SHARE = 0.15  # of the rows that changes bring: so many more may come from cuts
LEAST_DRIFT, MOST_DRIFT = 0.05, 0.2  # of the scales between two cuts
MOST_IMPORTANT = 256  # times the threshold that a sample starts with


class Sampling(NamedTuple):
    """What a pass keeps, and what it may skip."""

    n_kept: int = 0  # it keeps fewer rows than this
    share: float = 1.0  # of the lines to visit
    sizes: np.ndarray | float = 0.0  # how much each squared statistic adds to a row's importance


NO_SAMPLING = Sampling()


@dataclass(frozen=True, eq=False)
class Integral:
    batch: PreparedBatch
    scales: Scales
    visits: Visits
    times: Times
    drift_between_cuts: float
    work: Work

    @classmethod
    def of(
        cls, batch: PreparedBatch, scales: Scales, visits: Visits, drift: float | None = None
    ) -> "Integral":
        """With all spells cut whenever the clock changes, or the scales have moved by `drift`."""
        moved = _drift(scales)
        if drift is None:
            affordable = moved[-1] * batch.sizes.max() / work_of(batch, visits).n_dyads / CUTS_SHARE
            drift = float(np.clip(affordable, LEAST_DRIFT, MOST_DRIFT))
        is_cut = batch.clock_changes | (np.diff(moved[1:] // drift) > 0)
        visits = with_cuts(visits, is_cut)
        times = _times(batch, scales, is_cut, 2 * moved / drift, len(visits.actors))
        return cls(batch, scales, visits, times, drift, work_of(batch, visits))

    def cut_at(self, drift: float) -> "Integral":
        return Integral.of(self.batch, self.scales, self.visits, drift)

    @property
    def drift(self) -> np.ndarray:
        """(K + 1,): how far the scales have moved before each step, in halves of that to a cut."""
        return self.times.running[:, DRIFT]

    @property
    def total_drift(self) -> float:
        return float(self.drift[-1]) * self.drift_between_cuts / 2

    @property
    def is_exact(self) -> bool:
        return not self.drift[-1]

    @property
    def n_rows(self) -> float:
        """Roughly, of one pass."""
        return self.work.n_dyads * (2 if self.visits.ends_shifts else 1)

    @property
    def seconds(self) -> float:
        """Roughly, for one full pass on one core; comparable with a Strategy's."""
        return _seconds(self.batch, self.visits, self.work)

    def sum(
        self, beta: np.ndarray, order: int, summary: Summary, sampling: Sampling = NO_SAMPLING
    ) -> tuple[np.ndarray, KeptRows]:
        """The moments of all rows, and a sample of those rows."""
        batch, compiled, program = self.batch, self.batch.compiled, self.batch.compiled.spells
        n_kept, share, sizes = sampling
        formula, columns = self._formula(beta, sizes), compiled.spell_columns
        # The rows' importances add up to about the events. A power of 2 lets samples be joined.
        threshold = 2.0 ** math.ceil(math.log2(max(summary.n_modelled, 1) / max(n_kept, 1)) - 1)

        def cover(stretch: slice) -> tuple[np.ndarray, Keeper]:
            walk = new_walk(batch, program)
            keeper = Keeper(
                rows=np.empty((n_kept, N_LABELS + len(columns))),
                n_kept=np.zeros(1, np.int64),
                threshold=np.array([threshold]),
                most_important=MOST_IMPORTANT * threshold,
                columns=columns,
                masks=compiled.masks,
                draws=aligned_zeros(1)[0],
            )
            running = aligned_zeros(self.times.running.shape[1], len(walk.until))
            sums = Sums(
                order=order,
                share=share,
                moments=np.zeros((len(compiled.masks), program.width + 2, program.width + 2)),
                scratch=aligned_zeros(N_SCRATCH_ROWS),
                ends=Ends(running, *aligned_zeros(3)),
                keeper=keeper,
            )
            given = walk, batch.updates, self.visits, formula, self.times, sums
            integrate(*given, stretch.start, stretch.stop)
            return sums.moments, keeper

        outcomes = in_parallel(cover, even_stretches(batch, self.visits, share * self.seconds))
        by_type = np.sum([moments for moments, _ in outcomes], axis=0)
        # From the lower triangles over columns to whole matrices over coefficients.
        moments = by_type[:, np.maximum.outer(columns, columns), np.minimum.outer(columns, columns)]
        applies = compiled.masks[:, :, None] * compiled.masks[:, None]
        kept = KeptRows.of([keeper for _, keeper in outcomes])
        return (moments * applies).sum(axis=0), kept

    def _formula(self, beta: np.ndarray, sizes: np.ndarray | float) -> Formula:
        compiled, program = self.batch.compiled, self.batch.compiled.spells
        in_column = (compiled.spell_columns[:, None] == np.arange(program.width)).astype(float)
        last_steady = DependsOn.ANYTHING if self.visits.ends_shifts else DependsOn.SHIFT
        return Formula(
            instructions=program.instructions,
            steady_depth=program.depth(last_steady),
            steady_width=program.end_of(last_steady),
            standardised=program.standardised,
            interactions=program.interactions,
            slopes=(compiled.with_offsets(beta) * compiled.masks) @ in_column,
            sizes=(sizes * np.ones(len(beta))) @ in_column[: len(beta)],
        )


def _drift(scales: Scales) -> np.ndarray:
    """(K + 1,): how far the scales have moved before each step, each move by its largest share."""
    slopes, intercepts = scales
    moves = np.abs(np.diff(slopes)) / np.maximum(np.maximum(slopes[:, 1:], slopes[:, :-1]), 1e-300)
    # A value at the old mean was 0 before the move.
    means = np.divide(-intercepts, slopes, out=np.zeros_like(slopes), where=slopes > 0)
    moves = np.maximum(moves, np.abs(np.diff(slopes) * means[:, :-1] + np.diff(intercepts)))
    return np.append([0, 0], np.cumsum(moves.max(axis=0, initial=0)))[: slopes.shape[1] + 1]


def _times(
    batch: PreparedBatch, scales: Scales, is_cut: np.ndarray, drift: np.ndarray, n_lines: int
) -> Times:
    masses, n_steps = batch.timeline.mass, batch.n_steps
    by_step = np.ascontiguousarray(np.transpose(scales)).reshape(n_steps, 2 * len(scales.slopes))
    latest_cut = np.maximum.accumulate(np.append(0, is_cut * np.arange(1, n_steps)))
    running = np.zeros((n_steps + 1, SCALES + by_step.shape[1]))
    running[1:, ELAPSED] = np.cumsum(masses)
    running[1:, LOST] = np.cumsum(masses - np.diff(running[:, ELAPSED]))
    running[:, DRIFT] = drift
    at_cut = by_step[latest_cut]
    running[1:, SCALES:] = np.cumsum(masses[:, None] * (by_step - at_cut), axis=0)
    usual_length = max(masses.sum() * batch.risk.n_actors / (n_lines + batch.risk.n_actors), 1e-300)
    return Times(masses, by_step, at_cut, running, float(usual_length))


def _seconds(batch: PreparedBatch, visits: Visits, work: Work) -> float:
    compiled, width = batch.compiled, batch.compiled.spells.width
    n_rows = len(compiled.masks) * (2 if visits.ends_shifts and compiled.standardised else 1)
    per_piece = 40 * width + n_rows * (200 + 2 * width**2)
    per_dyad = 2 + 0.4 * width + n_rows * (1.5 + 0.2 * width + 0.02 * width**2)
    return 1e-9 * (per_piece * work.n_pieces + per_dyad * work.n_dyads)


def likely_seconds(batch: PreparedBatch, n_batches: int) -> float:
    """Of a pass over so many such batches, before any scales are known; infinite if none can be."""
    visits = plan_visits(batch) if batch.design.temporal and batch.model.sample is None else None
    if visits is None:
        return math.inf
    each_batch = work_of(batch, visits)
    all_cuts = work_of(batch, visits._replace(actors=visits.actors[:0]), USUAL_CUTS)
    return n_batches * _seconds(batch, visits, each_batch) + _seconds(batch, visits, all_cuts)
