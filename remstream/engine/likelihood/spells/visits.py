"""Plans when each dyad's spells begin, and sets up the walk through them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from remstream.arrays import group_positions
from remstream.engine.program import Program, aligned_zeros
from remstream.engine.replay.dyad_index import distinct
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import stretches
from remstream.history import pack, unpack
from remstream.kernels import codes
from remstream.kernels.spells.lines import PADDING, PARTNERS, Visits, Walk
from remstream.kernels.state import replay
from remstream.kernels.state.network import State
from remstream.terms.statistic import DependsOn

LINES_AT_CUT = 0.6  # for each actor, since a line then stops at its own actor
LEAST_SECONDS = 8e-9  # of a pass, for each actor at each step
REPLAY_SHARE = 0.1  # of a pass's time


class Work(NamedTuple):
    """How much a pass reads."""

    n_pieces: float
    n_dyads: float


def may_pay(batch: PreparedBatch, sweep_seconds: float) -> bool:
    """False in a large, sparse network, where even planning the visits would be a waste."""
    return LEAST_SECONDS * batch.n_steps * batch.risk.n_actors < 2 * sweep_seconds


def plan_visits(batch: PreparedBatch) -> Visits | None:
    """With a cut wherever the clock changes. None if an event can change any dyad at all."""
    if not batch.risk.of_dyads or batch.compiled.acts_at_a_distance:
        return None
    n_steps, updates, ends_shifts = batch.n_steps, batch.updates, _ends_shifts(batch)
    steps = np.repeat(np.arange(n_steps), np.diff(updates.stops, prepend=0))
    changes = updates.changes
    if ends_shifts:
        kept = (changes[:, replay.OPERATION] != codes.MARK) | (updates.values > 0)
        steps, changes = steps[kept], changes[kept]
    entries = [pack(steps, changes[:, end]) for end in (replay.SENDER, replay.RECEIVER)]
    steps, actors = unpack(distinct(*entries, *_lasting_shifts(batch) if ends_shifts else ()))

    by_actor = np.argsort(actors, kind="stable")
    has_next = np.diff(actors[by_actor]) == 0
    following = np.full(len(steps), n_steps)
    following[by_actor[:-1][has_next]] = steps[by_actor[1:][has_next]]
    first = np.full(batch.risk.n_actors, n_steps)
    np.minimum.at(first, actors, steps)
    uncut = Visits(
        bounds=np.searchsorted(steps, np.arange(n_steps + 1)),
        actors=actors.astype(np.uint32),
        following=following,
        first=first,
        next_cut=np.full(n_steps, n_steps),
        ends_shifts=ends_shifts,
    )
    return with_cuts(uncut, batch.clock_changes)


def with_cuts(visits: Visits, is_cut: np.ndarray) -> Visits:
    """`is_cut` (K - 1,) marks the steps after the first at which every dyad starts a new spell."""
    cuts, n_steps = np.flatnonzero(is_cut) + 1, len(visits.next_cut)
    return visits._replace(next_cut=np.append(cuts, n_steps)[np.append(0, np.cumsum(is_cut))])


def work_of(batch: PreparedBatch, visits: Visits, n_cuts: float | None = None) -> Work:
    if n_cuts is None:
        n_cuts = int(np.count_nonzero(np.diff(visits.next_cut))) + 1
    n_actors = batch.risk.n_actors
    n_lines = len(visits.actors) + n_cuts * LINES_AT_CUT * n_actors
    n_halves = 2 if batch.model.directed and not batch.model.two_mode else 1
    return Work(n_lines * -(-n_actors // PARTNERS), n_lines * n_halves * padded(n_actors))


def even_stretches(batch: PreparedBatch, visits: Visits, seconds: float) -> list[slice]:
    """Runs of steps for the threads, with about as many lines each."""
    n_parts = len(stretches(batch.n_steps, seconds))
    is_cut = np.diff(visits.next_cut, prepend=0) > 0
    lines = np.cumsum(np.diff(visits.bounds) + is_cut * (LINES_AT_CUT * batch.risk.n_actors))
    # A later thread must first replay the changes before its own steps.
    shares = np.cumsum((1 - REPLAY_SHARE) ** np.arange(n_parts))
    bounds = np.searchsorted(lines, lines[-1] * shares[:-1] / shares[-1]).tolist()
    return [slice(*each) for each in pairwise([0, *bounds, batch.n_steps])]


def padded(n_actors: int) -> int:
    return -(-n_actors // PADDING) * PADDING


def new_walk(batch: PreparedBatch, program: Program) -> Walk:
    risk, start, size = batch.risk, batch.start, padded(batch.risk.n_actors)
    # The padding repeats the first actor, so that its statistics are ordinary numbers.
    actor_rows = aligned_zeros(len(start.actor_rows), size + 8)
    actor_rows[:] = start.actor_rows[:, :1]
    actor_rows[:, : risk.n_actors] = start.actor_rows[:, :-1]
    actor_rows[:, -1] = start.actor_rows[:, -1]
    until = aligned_zeros(1, size)[0].view(np.int64)
    until[:] = batch.n_steps
    return Walk(
        dyad_index=batch.index,
        state=State(start.dyad_rows.copy(), actor_rows, start.status.copy()),
        roles=risk.roles,
        directed=batch.model.directed,
        restricted=bool(risk.listed is not None or len(risk.banned) + len(risk.dyad_absence.times)),
        needs_link=batch.compiled.layout.needs_link,
        until=until,
        counted=aligned_zeros(2, size),
        due=np.zeros(risk.n_actors, np.uint32),
        block=program.new_block(),
        at_risk=aligned_zeros(1)[0],
    )


def _ends_shifts(batch: PreparedBatch) -> bool:
    """Whether the end of a shift does nothing but set some columns to 0."""
    return batch.compiled.layout.marks_events and all(
        statistic.depends_on is DependsOn.SHIFT and statistic.scaling != "std"
        for statistic in batch.design.statistics
        if any(each.reads_marks for each in (statistic, *statistic.parts))
    )


def _lasting_shifts(batch: PreparedBatch) -> list[np.ndarray]:
    """A wait that is split keeps its shifts, so their actors are visited at each of its steps."""
    points, log = batch.timeline.point, batch.log
    steps = np.flatnonzero(np.diff(points) == 0) + 1
    first, last = (
        np.searchsorted(log.point, points[steps] - 1, side) for side in ("left", "right")
    )
    which, place = group_positions(last - first)
    return [pack(steps[which], ends[first[which] + place]) for ends in (log.sender, log.receiver)]
