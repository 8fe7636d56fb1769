"""Plans when each dyad's spells begin, and sets up the walk through them."""

from itertools import pairwise

import numpy as np

from remstream.engine.program import Program, aligned_zeros
from remstream.engine.replay.prepared_batch import PreparedBatch, changed_actors
from remstream.engine.threads import stretches
from remstream.kernels import codes
from remstream.kernels.spells.lines import PADDING, PARTNERS, Visits, Walk
from remstream.kernels.state import replay
from remstream.kernels.state.network import State
from remstream.terms.statistic import DependsOn


def reach_of_changes(batch: PreparedBatch, reads_actors: bool) -> np.ndarray:
    """For each change of the state, which statistics it can alter; see kernels/codes.py.

    If the dyads' statistics `reads_actors`, whatever reaches an actor reaches its line.
    """
    to_actors = codes.TO_LINES | codes.TO_ACTORS if reads_actors else codes.TO_ACTORS
    by_operation = np.full(codes.RESCALE + 1, codes.TO_DYAD, np.uint8)
    by_operation[[codes.SET_SENDER, codes.SET_RECEIVER]] = to_actors
    by_operation[[codes.ADD_WEIGHT, codes.MARK]] |= to_actors
    by_operation[codes.PROMOTE] = codes.TO_LINES
    if len(batch.updates.path_rules):
        by_operation[codes.ADD_WEIGHT] |= codes.TO_LINES
    return np.asarray(by_operation[batch.updates.changes[:, replay.OPERATION]])


def plan_visits(batch: PreparedBatch) -> Visits | None:
    """With a cut wherever the clock changes. None if an event can change any dyad at all."""
    if not batch.risk.of_dyads or batch.compiled.acts_at_a_distance:
        return None
    n_steps, updates, ends_shifts = batch.n_steps, batch.updates, _ends_shifts(batch)
    steps, actors = batch.changed_actors
    if ends_shifts:
        lasting = (updates.changes[:, replay.OPERATION] != codes.MARK) | (updates.values > 0)
        steps, actors = changed_actors(updates, lasting)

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


def _lines_by_step(batch: PreparedBatch, visits: Visits) -> np.ndarray:
    """At a cut each dyad is read once, which is like half of the actors' lines."""
    is_cut = np.diff(visits.next_cut, prepend=0) > 0
    return np.asarray(np.diff(visits.bounds) + is_cut * batch.risk.n_actors / 2)


def lines_read(batch: PreparedBatch, visits: Visits) -> tuple[float, float]:
    """How many pieces of lines a pass reads, and how many dyads."""
    n_actors, n_lines = batch.risk.n_actors, float(_lines_by_step(batch, visits).sum())
    n_halves = 2 if batch.model.directed and not batch.model.two_mode else 1
    return n_lines * -(-n_actors // PARTNERS), n_lines * n_halves * padded(n_actors)


def even_stretches(batch: PreparedBatch, visits: Visits, seconds: float) -> list[slice]:
    """Runs of steps for the threads, with about as many lines each."""
    n_parts, lines = (
        len(stretches(batch.n_steps, seconds)),
        np.cumsum(_lines_by_step(batch, visits)),
    )
    bounds = np.searchsorted(lines, lines[-1] * np.arange(1, n_parts) / n_parts).tolist()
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
        loops=risk.kind.loops,
        restricted=batch.is_restricted,
        needs_link=batch.compiled.layout.needs_link,
        until=until,
        counted=aligned_zeros(2, size),
        due=np.zeros(risk.n_actors, np.uint32),
        tile=program.new_tile(),
        at_risk=aligned_zeros(1)[0],
    )


def _ends_shifts(batch: PreparedBatch) -> bool:
    """Whether a shift lasts one step, and its end does nothing but set some columns to 0."""
    if batch.timeline.piece.any() or batch.model.has_durations:
        return False
    return batch.compiled.layout.marks_events and all(
        statistic.depends_on is DependsOn.SHIFT and statistic.scaling != "std"
        for statistic in batch.design.statistics
        if any(each.reads_marks for each in (statistic, *statistic.parts))
    )
