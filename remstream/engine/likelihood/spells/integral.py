"""∫ Σ rate × x x′ dt over one batch, spell by spell.

Without 'std' this is exact. With it, each spell takes the mean of the scales while it lasts. That
errs by the square of how far they move, so all spells are cut whenever they have moved a little.
"""

from dataclasses import dataclass

import numpy as np

from remstream.engine.compilation import Scales
from remstream.engine.likelihood.spells.visits import (
    even_stretches,
    lines_read,
    new_walk,
    with_cuts,
)
from remstream.engine.program import aligned_zeros
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel
from remstream.kernels.spells.integrate import SpellProgram, Sums, integrate
from remstream.kernels.spells.lines import Visits
from remstream.kernels.spells.spans import ELAPSED, LOST, SCALES, Ends, RunningSums
from remstream.kernels.sums.moments import SCRATCH_ROWS
from remstream.terms.statistic import DependsOn

SCALE_MOVE_PER_CUT = 0.05  # as a share of a slope, or in standard deviations of a mean


@dataclass(frozen=True, eq=False)
class Integral:
    batch: PreparedBatch
    visits: Visits
    running: RunningSums
    seconds: float  # roughly, for one pass on one core

    name = "spells"

    @classmethod
    def of(cls, batch: PreparedBatch, scales: Scales, visits: Visits) -> "Integral":
        moved = np.cumsum(_moves(scales)) // SCALE_MOVE_PER_CUT
        is_cut = batch.clock_changes | (np.diff(moved, prepend=0) > 0)
        visits = with_cuts(visits, is_cut)
        return cls(batch, visits, _running_sums(batch, scales, is_cut), seconds_of(batch, visits))

    def moments(self, slopes: np.ndarray, order: int) -> np.ndarray:
        """(types, width, width): the lower triangles over the columns of the program `spells`."""
        batch, compiled, program = self.batch, self.batch.compiled, self.batch.compiled.spells
        formula = self._program(slopes)

        def cover(stretch: slice) -> np.ndarray:
            walk = new_walk(batch, program)
            at_ends = aligned_zeros(self.running.sums.shape[1], len(walk.until))
            sums = Sums(
                order=order,
                moments=np.zeros((len(compiled.masks), program.width + 2, program.width + 2)),
                scratch=aligned_zeros(SCRATCH_ROWS),
                exposure=aligned_zeros(1)[0],
                ends=Ends(at_ends, *aligned_zeros(2)),
            )
            given = walk, batch.updates, self.visits, formula, self.running, sums
            integrate(*given, stretch.start, stretch.stop)
            return sums.moments

        parts = in_parallel(cover, even_stretches(batch, self.visits, self.seconds))
        return np.asarray(np.sum(parts, axis=0))

    def _program(self, slopes: np.ndarray) -> SpellProgram:
        program = self.batch.compiled.spells
        last_steady = DependsOn.ANYTHING if self.visits.ends_shifts else DependsOn.SHIFT
        return SpellProgram(
            instructions=program.instructions,
            steady_depth=program.depth(last_steady),
            steady_width=program.end_of(last_steady),
            standardised=program.standardised,
            interactions=program.interactions,
            slopes=slopes,
        )


def seconds_of(batch: PreparedBatch, visits: Visits) -> float:
    """Roughly, for one pass on one core."""
    compiled, width = batch.compiled, batch.compiled.spells.width
    n_rows = len(compiled.masks) * (2 if visits.ends_shifts and compiled.standardised else 1)
    per_piece = 40 * width + n_rows * (200 + 2 * width**2)
    per_dyad = 2 + 0.4 * width + n_rows * (1.5 + 0.2 * width + 0.02 * width**2)
    n_pieces, n_dyads = lines_read(batch, visits)
    return 1e-9 * (per_piece * n_pieces + per_dyad * n_dyads)


def _moves(scales: Scales) -> np.ndarray:
    """(K - 1,): the largest move of any scale between two steps."""
    slopes, intercepts = scales
    moves = np.abs(np.diff(slopes)) / np.maximum(np.maximum(slopes[:, 1:], slopes[:, :-1]), 1e-300)
    # A value at the old mean was 0 before the move.
    means = np.divide(-intercepts, slopes, out=np.zeros_like(slopes), where=slopes > 0)
    moves = np.maximum(moves, np.abs(np.diff(slopes) * means[:, :-1] + np.diff(intercepts)))
    return np.asarray(moves.max(axis=0, initial=0))


def _running_sums(batch: PreparedBatch, scales: Scales, is_cut: np.ndarray) -> RunningSums:
    masses, n_steps = batch.timeline.mass, batch.n_steps
    by_step = np.ascontiguousarray(np.transpose(scales)).reshape(n_steps, 2 * len(scales.slopes))
    at_cut = by_step[np.maximum.accumulate(np.append(0, is_cut * np.arange(1, n_steps)))]
    sums = np.zeros((n_steps + 1, SCALES + by_step.shape[1]))
    sums[1:, ELAPSED] = np.cumsum(masses)
    sums[1:, LOST] = np.cumsum(masses - np.diff(sums[:, ELAPSED]))
    sums[1:, SCALES:] = np.cumsum(masses[:, None] * (by_step - at_cut), axis=0)
    return RunningSums(masses, by_step, at_cut, sums)
