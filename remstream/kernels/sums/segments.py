"""Sums the whole risk set afresh, in segments of dyads that need fewer columns.

Within a segment some columns are constant: `same` among dyads whose actors' classes compare alike,
and `inertia` among those that never had an event. Only the others are computed and multiplied,
and the constants come in once per segment.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import BLOCK
from remstream.kernels.jit import inner
from remstream.kernels.state.statistics import Dyads, run
from remstream.kernels.sums.lines import SumInputs
from remstream.kernels.sums.moments import Columns, add_moments


class Segments(NamedTuple):
    dyads: Dyads  # all segments' dyads, end to end
    status: np.ndarray
    instructions: np.ndarray  # all segments' instructions, end to end
    bounds: np.ndarray  # (segments, 6): of its dyads, of its instructions, `shared` and `width`
    sources: np.ndarray  # (segments, columns): each column is this one of the segment's own,
    factors: np.ndarray  # (segments, columns): times this


@inner
def sum_segments(
    inputs: SumInputs,
    clock: np.ndarray,
    segments: Segments,
    order: int,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sums the dyads between counted actors. `spare` is as large as `out`, and one row more."""
    work = inputs.work
    senders, receivers, slots = segments.dyads
    own_slope, own_sums = spare[0], spare[1:]
    for segment in range(len(segments.bounds)):
        first, last, first_instruction, last_instruction, shared, width = segments.bounds[segment]
        sources, factors = segments.sources[segment], segments.factors[segment]
        instructions = segments.instructions[first_instruction:last_instruction]
        for row in range(width + 3):
            for column in range(width + 2):
                spare[row, column] = 0.0
        for column in range(len(sources)):
            own_slope[sources[column]] += factors[column] * inputs.slope[column]
        for begin in range(first, last, BLOCK):
            end = min(begin + BLOCK, last)
            dyads = Dyads(senders[begin:end], receivers[begin:end], slots[begin:end])
            given, status = segments.status[begin:end], work.status[: end - begin]
            for i in range(len(status)):
                both = min(work.counted[dyads.senders[i]], work.counted[dyads.receivers[i]])
                status[i] = given[i] * (both > 0)
            run(instructions, inputs.dyad_index.reverse, inputs.state, clock, dyads, work.block)
            columns = Columns(shared, width, order)
            add_moments(work.block, own_slope, status, columns, 1.0, work.scratch, own_sums)
        for row in range(len(sources)):
            for column in range(row + 1):
                high, low = max(sources[row], sources[column]), min(sources[row], sources[column])
                out[row, column] += factors[row] * factors[column] * own_sums[high, low]
