"""Plans when each dyad's spells begin."""

import numpy as np

from remstream.engine.compilation import Scales
from remstream.engine.likelihood.controls import group_positions
from remstream.engine.replay.dyad_index import distinct
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.history import pack, unpack
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.kernels.sums.spells import Visits
from remstream.terms.statistic import DependsOn


def plan_visits(batch: PreparedBatch, cuts: np.ndarray) -> Visits:
    """`cuts` are the rising steps, after the first, at which every dyad starts a new spell."""
    n_steps, updates, width = batch.n_steps, batch.updates, _steady_width(batch)
    steps = np.repeat(np.arange(n_steps), np.diff(updates.stops, prepend=0))
    changes = updates.changes
    if width:  # the end of a shift needs no visit of its own
        kept = (changes[:, replay.OPERATION] != codes.MARK) | (updates.values > 0)
        steps, changes = steps[kept], changes[kept]
    entries = [pack(steps, changes[:, end]) for end in (replay.SENDER, replay.RECEIVER)]
    steps, actors = unpack(distinct(*entries, *_lasting_shifts(batch) if width else ()))

    by_actor = np.argsort(actors, kind="stable")
    has_next = np.diff(actors[by_actor]) == 0
    following = np.full(len(steps), n_steps)
    following[by_actor[:-1][has_next]] = steps[by_actor[1:][has_next]]
    first = np.full(batch.risk.n_actors, n_steps)
    np.minimum.at(first, actors, steps)
    return Visits(
        bounds=np.searchsorted(steps, np.arange(n_steps + 1)),
        actors=actors.astype(np.uint32),
        following=following,
        until=first,
        next_cut=next_cuts(cuts, n_steps),
        steady_width=width,
    )


def next_cuts(cuts: np.ndarray, n_steps: int) -> np.ndarray:
    return np.append(cuts, n_steps)[np.searchsorted(cuts, np.arange(n_steps), "right")]


def drift_of(scales: Scales, n_steps: int) -> np.ndarray:
    """(K + 1,): how far the scales have moved before each step, each move by its largest share."""
    slopes, intercepts = scales
    moves = np.abs(np.diff(slopes)) / np.maximum(np.maximum(slopes[:, 1:], slopes[:, :-1]), 1e-300)
    moves = np.maximum(moves, np.abs(np.diff(intercepts)))
    return np.append([0, 0], np.cumsum(moves.max(axis=0, initial=0)))[: n_steps + 1]


def _steady_width(batch: PreparedBatch) -> int:
    """How many columns remain when shifts end, if that is all that their end does; else 0."""
    if not batch.compiled.layout.marks_events:
        return 0
    for statistic in batch.design.statistics:
        reads_marks = any(each.reads_marks for each in (statistic, *statistic.parts))
        if reads_marks and statistic.depends_on is not DependsOn.SHIFT:
            return 0
    return batch.compiled.likelihood.end_of(DependsOn.ANYTHING)


def _lasting_shifts(batch: PreparedBatch) -> list[np.ndarray]:
    """A wait that is split keeps its shifts, so their actors are visited at each of its steps."""
    points, log = batch.timeline.point, batch.log
    steps = np.flatnonzero(np.diff(points) == 0) + 1
    first, last = (
        np.searchsorted(log.point, points[steps] - 1, side) for side in ("left", "right")
    )
    which, place = group_positions(last - first)
    return [pack(steps[which], ends[first[which] + place]) for ends in (log.sender, log.receiver)]
