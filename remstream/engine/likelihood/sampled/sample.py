"""One batch's sample: how many controls each step gets, and the rows that they make.

Everything here is a function of the seed and of the events before a step. So the draws do not
depend on batches, threads or restarts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.controls import MOST_EXTRA_DRAWS, Box, mix, seeded
from remstream.engine.likelihood.sampled.strata import favours_the_busiest, strata_of
from remstream.engine.replay.dyad_index import distinct
from remstream.engine.replay.prepared_batch import PreparedBatch, Replay
from remstream.engine.replay.table_changes import table_changes
from remstream.history import PACE_POINTS, Log, pack, unpack
from remstream.kernels.codes import SET_DYAD
from remstream.kernels.sampling.draw_counts import (
    DYADS,
    EVER,
    RECEIVERS,
    RECENT,
    SENDERS,
    UNDIRECTED_DYADS,
    Frame,
    PastCounts,
    fill_trees,
)
from remstream.kernels.sampling.draw_strata import EVEN, Strata
from remstream.kernels.sampling.draws import N_PARTS, Controls, Sets, draw, weigh
from remstream.kernels.state.network import DyadIndex

SPAN_POINTS = (0, 1, 8, PACE_POINTS)  # the time points in each of the kernel's spans but EVER
ROWS_AT_ONCE = 1 << 15
MOST_CONTROLS = 1 << 17  # for one step
MOST_BUSIEST = 40  # links that are summed in full
DRAWS_PER_BUSIEST = 6  # for so many draws, one more of those links is
LONGEST_WAIT = 20  # in recent waits; a longer one is left to the overall pace
EVENTS_AHEAD = 500  # counted into the overall pace, since the first waits may be the longest


class SampleRows(NamedTuple):
    """The controls of some consecutive sets."""

    sets: slice  # positions among the sets that were asked for
    values: np.ndarray  # (P, n)
    log_weights: np.ndarray  # (n,): with the offset; −∞ for a control that is not at risk
    bounds: np.ndarray  # (N_PARTS × sets + 1,): where each part of each set begins


@dataclass(frozen=True, eq=False)
class Sample:
    """A temporal model has one set of controls for each step, an ordinal one for each event."""

    batch: PreparedBatch
    frame: Frame
    strata: Strata
    sets: Sets
    most_rows: np.ndarray  # for each set, and for one type

    @classmethod
    def of(cls, batch: PreparedBatch) -> "Sample":
        box, timeline = Box(batch), batch.timeline
        log = batch.log.part(~batch.log.is_start)  # an event counts once it has ended
        marked_points, marked = _marked_members(batch, log)
        frame = _frame(batch, log, box, marked)
        sample = batch.model.sample or 0
        if batch.design.temporal:
            steps, wanted = np.arange(batch.n_steps), sample * _expected_events(batch, log, frame)
            seeds = mix(seeded(batch.model.seed, timeline.point), timeline.piece)
            cases = np.full((len(steps), 2), -1)
        else:
            steps, wanted = timeline.event_steps, np.full(len(timeline.event_steps), float(sample))
            seeds = seeded(batch.model.seed, batch.history.n_events + timeline.event_rows)
            cases = _cases(batch)

        previous = np.append(0, log.point)[frame.starts[steps, EVER]]  # the last with events
        certain = np.searchsorted(marked_points, previous[:, None] + np.arange(2))
        if not batch.design.temporal:  # else each event of a large time point would list them all
            certain[certain[:, 1] - certain[:, 0] > 2 * sample] = 0
        n_at_risk = np.maximum(batch.sizes / len(batch.risk.types), 1)
        wanted *= np.clip(box.sizes / n_at_risk, 1, MOST_EXTRA_DRAWS)[steps]  # some are dropped
        n_half = np.clip(np.round(wanted / 2), 1, MOST_CONTROLS // 2).astype(np.int64)
        n_busiest = np.minimum(2 * n_half // DRAWS_PER_BUSIEST, _most_busiest(batch))
        most_rows = 2 * n_half + certain[:, 1] - certain[:, 0] + 2 * n_busiest + 1
        n_members = np.ceil(box.sizes[steps]).astype(np.int64)
        in_full = n_members <= 2 * n_half
        n_half[in_full], most_rows[in_full] = 0, n_members[in_full]
        sets = Sets(
            steps.astype(np.int64), n_half, certain, cases.astype(np.int64), n_busiest, seeds
        )
        return cls(batch, frame, strata_of(batch, frame), sets, most_rows)

    @property
    def n_rows(self) -> int:
        """At most."""
        return int(self.most_rows.sum()) * len(self.batch.risk.types)

    def controls(self, chosen: np.ndarray) -> Iterator[tuple[slice, Controls]]:
        """The controls of the rising `chosen` sets, some sets at a time."""
        known = self._known()
        most_rows = self.most_rows[chosen]
        turns = np.cumsum(most_rows) * len(self.batch.risk.types) // ROWS_AT_ONCE
        edges = np.flatnonzero(np.diff(turns, prepend=-1, append=-1))
        for part in map(slice, edges[:-1], edges[1:]):
            sets, room = Sets(*(each[chosen[part]] for each in self.sets)), most_rows[part].sum()
            bounds = np.empty(N_PARTS * len(sets.steps) + 1, np.int64)
            (senders, receivers), weights = np.empty((2, room), np.int64), np.empty(room)
            count = draw(*known, sets, _units(), Controls(senders, receivers, weights, bounds))
            yield part, Controls(senders[:count], receivers[:count], weights[:count], bounds)

    def weights_of_events(self) -> np.ndarray:
        """The weight that each event's own member would have, were it drawn as a control."""
        batch, sets = self.batch, self.sets
        if batch.design.temporal:
            sets = Sets(*(each[batch.timeline.event_steps] for each in sets))
        weights = np.zeros(len(sets.steps))
        if sets.n_half.any():
            weigh(*self._known(), sets._replace(cases=_cases(batch)), _units(), weights)
        return weights

    def rows(self, replay: Replay, chosen: np.ndarray) -> Iterator[SampleRows]:
        """A dyad that is drawn stands once for each type at risk."""
        types = self.batch.risk.types
        for part, (senders, receivers, weights, bounds) in self.controls(chosen):
            steps = np.repeat(self.sets.steps[chosen[part]], np.diff(bounds[::N_PARTS]))
            if len(types) > 1:
                steps, senders, receivers, weights = (
                    np.repeat(each, len(types)) for each in (steps, senders, receivers, weights)
                )
            layers = np.tile(types, bounds[-1]) if self.batch.design.risk_set.types else None
            values, offset, at_risk = replay.statistics(steps, senders, receivers, layers)
            log_weights, dropped = np.log(weights) + offset, np.flatnonzero(~at_risk)
            values[:, dropped], log_weights[dropped] = 0.0, -np.inf
            yield SampleRows(part, values, log_weights, bounds * len(types))

    def _known(self) -> tuple[DyadIndex, Frame, PastCounts, Strata]:
        """What the kernels draw from. They move the counts on, so each run needs its own."""
        return self.batch.index, self.frame, _old_counts(self.batch), self.strata


def _units() -> np.ndarray:
    """The kernels' room for one chance for each pool of events, and one for each role."""
    return np.empty(EVEN + 2)


def _most_busiest(batch: PreparedBatch) -> int:
    return MOST_BUSIEST if favours_the_busiest(batch) else 0


def _cases(batch: PreparedBatch) -> np.ndarray:
    events = batch.timeline.events
    return np.column_stack(batch.risk.member_of(events.sender, events.receiver)).astype(np.int64)


def _expected_events(batch: PreparedBatch, log: Log, frame: Frame) -> np.ndarray:
    """About how many events a model would expect during each step.

    It is the mean of three guesses: one time point's events, whatever the wait; the wait at the
    recent pace; and the wait at the overall pace.
    """
    timeline, start = batch.timeline, batch.history.start
    assert start is not None
    n_seen, first = frame.starts[:, EVER], frame.starts[:, RECENT]
    n_points = np.searchsorted(np.unique(log.point), timeline.point)
    per_point = np.maximum(n_seen - first, 1) / np.clip(n_points, 1, PACE_POINTS)

    wait = timeline.mass * batch.tick
    recent_span = np.maximum(timeline.time - np.append(log.time, np.inf)[first], wait)
    whole_span = np.maximum(timeline.time - start.time, wait)
    with np.errstate(invalid="ignore"):  # a wait of 0 may have no span
        recent = np.nan_to_num((n_seen - first + 1) * wait / recent_span)
        overall = np.nan_to_num((frame.n_old + n_seen + EVENTS_AHEAD) * wait / whole_span)
    recent = np.minimum(recent, LONGEST_WAIT * per_point)
    return np.asarray((per_point + recent + overall) / 3)


def _marked_members(batch: PreparedBatch, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The members that each time point marks, whose rates shifts and recency can raise by far.

    They are its dyads both ways round or, if actors compete, its actors. Returns their time
    points, in rising order, and (n, 2) senders and receivers.
    """
    risk = batch.risk
    points, senders = np.tile(log.point, 2), np.concatenate([log.sender, log.receiver])
    receivers = np.concatenate([log.receiver, log.sender]) if risk.of_dyads else senders
    if risk.of_dyads:
        kept = risk.can_hold(senders, receivers) & (batch.model.directed | (senders <= receivers))
        points, senders, receivers = points[kept], senders[kept], receivers[kept]
    dyads = pack(senders, receivers)
    order = np.lexsort((dyads, points))
    points, dyads = points[order], dyads[order]
    first = (np.diff(points, prepend=-1) != 0) | (np.diff(dyads, prepend=-1) != 0)
    return points[first], np.column_stack(unpack(dyads[first]))


def _frame(batch: PreparedBatch, log: Log, box: Box, marked: np.ndarray) -> Frame:
    risk, timeline = batch.risk, batch.timeline
    if risk.of_dyads:
        holds = DYADS if batch.model.directed else UNDIRECTED_DYADS
    else:
        holds = SENDERS if risk.kind.senders_compete else RECEIVERS
    actors = np.zeros((2, risk.n_actors), np.int64)
    for row, having in zip(actors, box.actors, strict=True):
        row[: len(having)] = having

    tables = [t for t in table_changes(batch.compiled.layout, risk) if t.operation == SET_DYAD]
    valued = [pack(table.senders, table.receivers)[table.values != 0] for table in tables]
    tabled = distinct(np.zeros(0, np.int64), *valued)
    tabled_slots, slots = _slots(batch, tabled, pack(log.sender, log.receiver))
    is_tabled = np.zeros(len(batch.index.reverse), bool)
    is_tabled[tabled_slots] = True
    listed = np.zeros((0, 2)) if box.listed is None else box.listed
    firsts = np.append(np.flatnonzero(np.diff(log.point, prepend=0)), len(log.point))
    n_points = np.searchsorted(log.point[firsts[:-1]], timeline.point)
    return Frame(
        holds=holds,
        loops=bool(risk.kind.loops or holds == SENDERS),
        ends=np.column_stack([log.sender, log.receiver]).astype(np.int64),
        slots=slots,
        points=np.array(log.point, np.int64),
        starts=firsts[np.maximum(n_points[:, None] - SPAN_POINTS, 0)],
        n_old=int(batch.history.totals.n_events.sum()),
        actors=actors,
        n_known=np.column_stack(box.counts).astype(np.int64),
        choosers=np.array(timeline.choosers, np.int64),
        listed=np.array(listed, np.int64, order="C"),
        tabled=np.column_stack(unpack(tabled)),
        is_tabled=is_tabled,
        certain=marked,
    )


def _slots(batch: PreparedBatch, *packed: np.ndarray) -> list[np.ndarray]:
    index = batch.index
    senders = np.repeat(np.arange(batch.risk.n_actors), np.diff(index.start))
    tracked = pack(senders, index.partner)
    return [np.searchsorted(tracked, dyads) for dyads in packed]


def _old_counts(batch: PreparedBatch) -> PastCounts:
    """The counts before the first event of the log."""
    index, totals, n_actors = batch.index, batch.history.totals, batch.risk.n_actors
    one_way = np.bincount(_slots(batch, totals.dyad)[0], totals.n_events, len(index.reverse))
    of_links = np.zeros((len(index.reverse), len(SPAN_POINTS)), np.uint32)
    of_links[:, EVER] = one_way + one_way[index.reverse]
    of_actors = np.zeros((n_actors, EVEN), np.int64)
    ends, latest = unpack(totals.dyad), np.zeros((n_actors, 2), np.int64)
    for role, actors in enumerate(ends):
        np.maximum.at(latest[:, role], actors, pack(totals.point, ends[1 - role]))
        of_actors[:, role] = np.bincount(actors, totals.n_events, n_actors)
    link_tree, actor_trees = of_links[:, EVER].astype(np.int64), of_actors[:, :2].T.copy()
    fill_trees(link_tree, index.start)
    fill_trees(actor_trees.ravel(), np.arange(3) * n_actors)
    starts = np.zeros(len(SPAN_POINTS), np.int64)
    busiest = _busiest(index, of_links[:, EVER], _most_busiest(batch))
    return PastCounts(starts, of_links, of_actors, link_tree, actor_trees, busiest, latest)


def _busiest(index: DyadIndex, n_events: np.ndarray, count: int) -> np.ndarray:
    """As in PastCounts. Of two links with as many events, the lesser slot goes first."""
    busiest = np.full((count, 2), len(index.partner))
    if count:
        links = np.flatnonzero((n_events > 0) & (np.arange(len(n_events)) <= index.reverse))
        slots = links[np.argsort(-n_events[links].astype(np.int64), kind="stable")[:count]]
        busiest[: len(slots)] = np.column_stack([slots, index.partner[index.reverse[slots]]])
    return busiest
