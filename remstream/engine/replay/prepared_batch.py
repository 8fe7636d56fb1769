"""One batch, ready to be replayed from its history any number of times."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import CompiledDesign, Scales
from remstream.engine.program import Program
from remstream.engine.replay.dyad_index import build_index
from remstream.engine.replay.reader import Reader, Rows
from remstream.engine.replay.riskset import RiskSet, risk_set
from remstream.engine.replay.state_changes import Scheduler
from remstream.engine.replay.table_changes import table_changes
from remstream.engine.replay.timeline import Timeline
from remstream.events import Moment
from remstream.history import History, Log, pack
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.kernels.state.network import DyadIndex, State
from remstream.kernels.state.replay import StateChanges
from remstream.model.design import Design
from remstream.model.model import Model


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

    def reader(self) -> Reader:
        """At the first step, with a state of its own if anything is to change."""
        state = self.start.copy() if len(self.updates.values) else self.start
        return Reader(self.compiled, self.risk, self.index, state, self.updates)

    def raw_columns(
        self, program: Program, steps: np.ndarray, senders: np.ndarray, receivers: np.ndarray
    ) -> np.ndarray:
        """(n, width): a program's columns for some dyads, at rising steps."""
        single = self.reader().raw(steps, senders, receivers)[0]
        columns = np.ones((len(steps), program.width))
        for column, factors in enumerate(program.columns):
            for statistic in factors:
                columns[:, column] *= single[self.compiled.single.column_of(statistic)]
        return columns


def prepare_batch(
    model: Model, compiled: CompiledDesign, history: History, log: Log, timeline: Timeline
) -> PreparedBatch:
    risk, layout = risk_set(model, compiled.design.risk_set, history.roster), compiled.layout
    absences, tables = risk.absences(timeline, history.debut), list(table_changes(layout, risk))
    met = np.concatenate([history.totals.dyad, pack(log.sender, log.receiver)])
    tabled = [pack(each.senders, each.receivers) for each in tables]
    index, tracked, state = build_index(met, np.concatenate([met[:0], *tabled]), risk, layout)
    updates = Scheduler(layout, risk, history, log, timeline).schedule(absences, tables, tracked)

    # Apply the history's changes once, and keep only the rest.
    first = np.zeros(1, np.int64)
    Reader(compiled, risk, index, state, updates).raw(first, first, first)
    played = updates.stops[0]
    updates = updates._replace(
        changes=updates.changes[played:].copy(),
        values=updates.values[played:].copy(),
        stops=updates.stops - played,
    )
    sizes, classes = risk.sizes(timeline, absences), _classes(compiled, state, updates)
    return PreparedBatch(
        model, compiled, history, log, timeline, risk, sizes, index, state, updates, classes
    )


def _classes(compiled: CompiledDesign, state: State, updates: StateChanges) -> Classes | None:
    rows = sorted(compiled.layout.compared_rows)
    if not rows:
        return Classes(np.zeros(state.actor_rows.shape[1] - 1, np.int64), np.zeros(1, np.int64))
    if np.isin(updates.changes[:, replay.ACTOR_ROW], rows).any():
        return None
    _, examples, of_actor = np.unique(
        state.actor_rows[rows, :-1], axis=1, return_index=True, return_inverse=True
    )
    return Classes(of_actor.ravel(), examples) if len(examples) ** 2 <= codes.BLOCK else None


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
