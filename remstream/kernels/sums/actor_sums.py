"""What actor random effects need: spells of constant statistics, and sums by index."""

from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import kernel

CLOSED = -1  # a member of the risk set without a spell under way
UNENDED = 1 << 62  # the stop of a spell under way


class SpellBuffer(NamedTuple):
    """Room for spells, which fill it from the top."""

    member: np.ndarray
    first: np.ndarray
    stop: np.ndarray
    values: np.ndarray  # (room, 1 + P): 1, and the statistics
    offset: np.ndarray
    under_way: np.ndarray  # (members,): each one's spell, or CLOSED


class Readings(NamedTuple):
    """The statistics of some members, in the order of their steps."""

    steps: np.ndarray
    members: np.ndarray
    values: np.ndarray  # (P, n)
    offset: np.ndarray
    at_risk: np.ndarray


@kernel
def note_readings(spells: SpellBuffer, count: int, readings: Readings, lasting: bool) -> int:
    """Starts a spell for each reading that differs from its member's last. Returns the new count.

    Unless they are `lasting`, spells hold for one step.
    """
    values = readings.values
    for i in range(len(readings.steps)):
        step, member = readings.steps[i], readings.members[i]
        last = spells.under_way[member]
        if last != CLOSED:
            unchanged = readings.at_risk[i] and spells.offset[last] == readings.offset[i]
            for column in range(len(values)):
                unchanged &= spells.values[last, 1 + column] == values[column, i]
            if unchanged:
                continue
            spells.stop[last], spells.under_way[member] = step, CLOSED
        if readings.at_risk[i]:
            spells.member[count], spells.first[count] = member, step
            spells.stop[count] = UNENDED if lasting else step + 1
            spells.offset[count], spells.values[count, 0] = readings.offset[i], 1.0
            for column in range(len(values)):
                spells.values[count, 1 + column] = values[column, i]
            spells.under_way[member] = count if lasting else CLOSED
            count += 1
    return count


@kernel
def add_by_index(
    out: np.ndarray, index: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> None:
    """Adds each weighted row of `values` to row `index` of `out`, for the columns that it has."""
    for i in range(len(index)):
        for column in range(out.shape[1]):
            out[index[i], column] += weights[i] * values[i, column]
