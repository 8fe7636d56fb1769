"""Sums columns and their squares over the risk set at every step, reading each spell once."""

import math

import numpy as np

from remstream.engine.likelihood.spells.visits import even_stretches, lines_read, new_walk
from remstream.engine.program import Program, aligned_zeros
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel
from remstream.kernels.spells.lines import PARTNERS, Visits
from remstream.kernels.spells.spread import sum_columns


def seconds_to_sum(batch: PreparedBatch, visits: Visits, program: Program) -> float:
    """Roughly, on one core."""
    n_pieces, n_dyads = lines_read(batch, visits)
    return 1e-9 * (1 + program.width) * (60 * n_pieces + 0.7 * n_dyads)


def column_sums(batch: PreparedBatch, visits: Visits, program: Program) -> np.ndarray:
    """(2, columns, steps): the sums, and those of the squares."""
    out = np.zeros((2, program.width, batch.n_steps))

    def cover(stretch: slice) -> None:
        walk = new_walk(batch, program)
        walk.until[: len(visits.first)] = visits.first
        shape = -(-len(walk.until) // PARTNERS), program.width, 2, PARTNERS
        credits = aligned_zeros(1, math.prod(shape)).reshape(shape)
        given = walk, batch.updates, visits, program.instructions
        sum_columns(*given, stretch.start, stretch.stop, credits, out)

    in_parallel(cover, even_stretches(batch, visits, seconds_to_sum(batch, visits, program)))
    return out
