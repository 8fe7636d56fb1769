"""One batch, ready to be replayed from its history any number of times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import CompiledDesign, Scales, compile_design
from remstream.engine.replay.absences import Presence
from remstream.engine.replay.ageing import LevelChanges, level_changes, window_dues
from remstream.engine.replay.dyad_index import build_index, distinct
from remstream.engine.replay.reader import Reader, Rows
from remstream.engine.replay.riskset import RiskSet, risk_set
from remstream.engine.replay.state_changes import Scheduler
from remstream.engine.replay.table_changes import table_changes
from remstream.engine.replay.timeline import Timeline, build_timeline
from remstream.events import Events, Moment
from remstream.history import History, Log, pack, unpack
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.kernels.state.network import DyadIndex, State
from remstream.kernels.state.replay import StateChanges
from remstream.model.design import Design
from remstream.model.model import Model


class Batch(NamedTuple):
    """All that a batch's likelihood is made from, small enough to send to another machine."""

    model: Model
    design: Design
    history: History
    events: Events
    end: Moment | None = None  # of observation


class Classes(NamedTuple):
    """The actors, grouped by the attributes that terms compare."""

    of_actor: np.ndarray
    examples: np.ndarray  # one actor of each class


@dataclass(frozen=True, eq=False)
class PreparedBatch:
    model: Model
    compiled: CompiledDesign
    history: History  # before the batch, but with its actors on the roster
    log: Log  # the history's recent events, and the batch's
    timeline: Timeline
    risk: RiskSet
    sizes: np.ndarray  # (K,): of the risk set
    index: DyadIndex
    start: State  # at the first step
    updates: StateChanges  # from there on
    classes: Classes | None  # None if they are many, or change
    changed_actors: tuple[np.ndarray, np.ndarray]  # steps, and an actor whose line changes at each

    @property
    def design(self) -> Design:
        return self.compiled.design

    @property
    def n_steps(self) -> int:
        return len(self.timeline.point)

    @property
    def tick(self) -> float:
        return self.model.tick(self.history.dated)

    @property
    def clock_changes(self) -> np.ndarray:
        """(K - 1,): whether each step after the first has another clock."""
        return (self.updates.clock[1:] != self.updates.clock[:-1]).any(axis=1)

    @property
    def is_restricted(self) -> bool:
        """Whether any dyad between two present actors is ever out of the risk set."""
        has_lists = self.risk.listed is not None or len(self.risk.banned) > 0
        return has_lists or self.model.has_durations or len(self.risk.dyad_absence.times) > 0

    def reader(self) -> Reader:
        """At the first step, with a state of its own if anything is to change."""
        state = self.start.copy() if len(self.updates.values) else self.start
        return Reader(self.compiled, self.risk, self.index, state, self.updates)


def prepare_batch(batch: Batch, sampled: bool) -> PreparedBatch | None:
    """None if there is nothing to model. A `sampled` batch counts paths only when asked."""
    model, design, history, events, end = batch
    history, new = history.meet(events, model, end)
    log, compiled = history.recent + new, compile_design(design, model.directed, sampled)
    layout, time_points = compiled.layout, np.append(log.time, [end.time] if end else [])
    levels = [level_changes(rule, model, history, log, time_points) for rule in layout.since_rules]
    dues = [np.zeros(0), *layout.periods.values(), *(each.dues for each in levels)]
    if model.timing == "exact":
        dues += window_dues(layout, model, log, model.tick(history.dated), time_points)
    timeline = build_timeline(model, compiled, history, log, end, np.concatenate(dues))
    if not len(timeline.point if design.temporal else timeline.event_steps):
        return None
    return _prepared(model, compiled, history, log, timeline, levels)


def prepare_at(
    model: Model, design: Design, history: History, log: Log, timeline: Timeline
) -> PreparedBatch:
    """For the steps of `timeline_at`, which have no events and no waits."""
    compiled = compile_design(design, model.directed, model.samples(design))
    time_points, rules = np.union1d(log.time, timeline.time), compiled.layout.since_rules
    levels = [level_changes(rule, model, history, log, time_points) for rule in rules]
    return _prepared(model, compiled, history, log, timeline, levels)


def _prepared(
    model: Model,
    compiled: CompiledDesign,
    history: History,
    log: Log,
    timeline: Timeline,
    levels: list[LevelChanges],
) -> PreparedBatch:
    layout, dyads = compiled.layout, pack(log.sender, log.receiver)
    started = np.column_stack(unpack(np.unique(dyads[log.is_start & model.is_modelled(log.type)])))
    risk = risk_set(model, compiled.design.risk_set, history.roster, started)
    presence, tables = (
        Presence(risk, timeline, log, history.debut),
        list(table_changes(layout, risk)),
    )
    tabled = [pack(each.senders, each.receivers) for each in tables]
    tabled += [pack(each.senders, each.receivers) for each in levels]
    index, tracked, state = build_index(
        np.append(history.totals.dyad, dyads),
        np.concatenate([presence.dyads.owners, *tabled]),
        risk,
        layout,
    )
    scheduler = Scheduler(compiled, history, log, presence)
    updates = scheduler.schedule(tables, levels, tracked)

    # Apply the history's changes once, and keep only the rest.
    first = np.zeros(1, np.int64)
    Reader(compiled, risk, index, state, updates).raw(first, first, first)
    played = updates.stops[0]
    updates = updates._replace(
        changes=updates.changes[played:].copy(),
        values=updates.values[played:].copy(),
        stops=updates.stops - played,
    )
    sizes, classes = presence.sizes(), _classes(compiled, state, updates)
    changed = changed_actors(updates)
    return PreparedBatch(
        model,
        compiled,
        history,
        log,
        timeline,
        risk,
        sizes,
        index,
        state,
        updates,
        classes,
        changed,
    )


def changed_actors(
    updates: StateChanges, which: np.ndarray | slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """The steps and the actors of these changes, sorted and without repeats."""
    steps = np.repeat(np.arange(len(updates.stops)), np.diff(updates.stops, prepend=0))[which]
    ends = updates.changes[which, replay.SENDER], updates.changes[which, replay.RECEIVER]
    return unpack(distinct(*(pack(steps, actors) for actors in ends)))


def _classes(compiled: CompiledDesign, state: State, updates: StateChanges) -> Classes | None:
    rows = sorted(compiled.layout.compared_rows)
    if not rows:
        return Classes(np.zeros(state.actor_rows.shape[1] - 1, np.int64), np.zeros(1, np.int64))
    if np.isin(updates.changes[:, replay.ACTOR_ROW], rows).any():
        return None
    _, examples, of_actor = np.unique(
        state.actor_rows[rows, :-1], axis=1, return_index=True, return_inverse=True
    )
    return Classes(of_actor.ravel(), examples) if len(examples) ** 2 <= codes.TILE else None


class Replay:
    """The statistics of any members of the risk set, at steps that never go back."""

    def __init__(self, batch: PreparedBatch, scales: Scales) -> None:
        self.batch, self.scales, self.reader = batch, scales, batch.reader()

    def statistics(
        self,
        steps: np.ndarray,
        senders: np.ndarray,
        receivers: np.ndarray,
        types: np.ndarray | None = None,
    ) -> Rows:
        """`types` matter only if the risk set is by type; `receivers` not if it is of senders."""
        batch, reader = self.batch, self.reader
        senders, receivers = batch.risk.member_of(senders, receivers)
        raw, at_risk = reader.raw(steps, senders, receivers)
        at_risk &= batch.risk.can_hold(senders, receivers)
        if failure := reader.first_not_finite(raw, at_risk):
            written, i = failure
            when = Moment(float(batch.timeline.outside[steps[i]]), 0.0, batch.history.dated)
            raise reader.not_finite_error(written, senders[i], receivers[i], when)
        scales = Scales(self.scales.slopes[:, steps], self.scales.intercepts[:, steps])
        return reader.scaled(raw, at_risk, scales, types)

    def of_events(self) -> Rows:
        """The statistics of the batch's modelled events."""
        timeline = self.batch.timeline
        events = timeline.events
        return self.statistics(timeline.event_steps, events.sender, events.receiver, events.type)
