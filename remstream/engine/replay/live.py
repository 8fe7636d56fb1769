"""A network whose events are not known ahead, for simulation. Every dyad is tracked."""

import heapq
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import Scales, compile_design, z_score
from remstream.engine.replay.dyad_index import build_index
from remstream.engine.replay.reader import Reader, Rows
from remstream.engine.replay.riskset import RiskSet, risk_set
from remstream.engine.replay.table_changes import table_changes
from remstream.events import Moment
from remstream.history import pack
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.terms.families.calendar import changes_between
from remstream.terms.state_layout import NO_ROW, StateLayout, Times, UpdateRule, Value

Change = tuple[int, int, int, int, int, float]  # operation, its two rows, sender, receiver, value
CALENDAR_AHEAD = 8 * 86400.0  # every calendar term changes within this time


class Members(NamedTuple):
    """All that is at risk, with its statistics."""

    senders: np.ndarray
    receivers: np.ndarray
    types: np.ndarray | None
    rows: Rows


class LiveScheduler:
    """Applies a layout's update rules to one event at a time. Times are the events' own."""

    def __init__(self, layout: StateLayout, risk: RiskSet, start: Moment) -> None:
        self.layout, self.risk, self.model = layout, risk, risk.model
        self.tick, self.start, self.latest = self.model.tick(start.dated), start.time, start.time
        self.n_events = 0
        self.clock = np.array([layout.clock.blank])
        self._due: list[Change] = []
        self._due_after_next_event: list[Change] = []
        self._ageing: list[tuple[float, Change]] = []  # a heap of changes that are due at a time
        self._from_tables = deque(sorted(self._table_changes(), key=lambda each: each[0]))
        self._absent = np.zeros(risk.n_actors, bool)
        self._next_calendar_change = -math.inf if layout.calendar else math.inf

    @property
    def next_outside_change(self) -> float:
        tables = self._from_tables[0][0] if self._from_tables else math.inf
        return min(tables, self._next_calendar_change)

    def record(self, time: float, sender: int, receiver: int, event_type: int) -> None:
        self.n_events += 1
        self._due += self._due_after_next_event
        self._due_after_next_event = []
        for memory, rows in self.layout.decaying.items():
            factor = 0.5 ** ((time - self.latest) / self.tick / memory.half_life)
            self._due += [(codes.RESCALE, *row, 0, 0, factor) for row in rows]
        for rule in self.layout.update_rules:
            if rule.type is None or self.model.type_code(rule.type) == event_type:
                self._follow(rule, time, (sender, receiver))
        self.latest = time

    def changes_until(self, now: float) -> replay.StateChanges:
        """All that has fallen due, as the changes before one step."""
        while self._ageing and self._ageing[0][0] <= now:
            self._due.append(heapq.heappop(self._ageing)[1])
        while self._from_tables and self._from_tables[0][0] <= now:
            change = self._from_tables.popleft()[1]
            self._due.append(change)
            if change[replay.ACTOR_ROW] == codes.ABSENT:
                self._absent[int(change[replay.SENDER])] = change[-1]
        self._set_clock(now)
        due, self._due = np.array(self._due, float).reshape(-1, 6), []
        changes = due.astype(np.int32)
        senders, receivers = changes[:, replay.SENDER], changes[:, replay.RECEIVER]
        changes[:, replay.SLOT] = senders * self.risk.n_actors + receivers
        stops, nobody = np.array([len(due)]), np.zeros(0, np.uint32)
        return replay.StateChanges(
            changes, due[:, -1].copy(), stops, self.clock, nobody, self.layout.path_rules
        )

    def _follow(self, rule: UpdateRule, time: float, dyad: tuple[int, int]) -> None:
        value = 1.0  # simulated events have no weights
        if rule.value is Value.TIME:
            value = (time - self.start) / self.tick
        elif rule.value is Value.TIME_POINT:
            value = self.n_events
        if not rule.memory.ages:
            self._due += self._changes(rule[:3], dyad, value)
        else:
            for age, weight in ((rule.memory.youngest, value), (rule.memory.oldest, -value)):
                for change in self._changes(rule[:3], dyad, weight):
                    heapq.heappush(self._ageing, (time + age * self.tick, change))
        if rule.value is Value.MARK:
            self._due_after_next_event += self._changes(rule[:3], dyad, -value)

    def _changes(
        self, what: tuple[int, int, int], dyad: tuple[int, int], value: float
    ) -> list[Change]:
        """`what` is the operation and its two rows. An undirected dyad changes both ways."""
        dyads = [dyad] if self.model.directed else [dyad, (dyad[1], dyad[0])]
        return [(*what, *each, value) for each in dyads]

    def _table_changes(self) -> list[tuple[float, Change]]:
        timed, n_reasons = [], np.zeros(self.risk.n_actors)
        for time, actor, leaves in zip(*self.risk.absence[:3], strict=True):
            n_reasons[actor] += leaves
            absent = float(n_reasons[actor] > 0)
            timed.append((time, (codes.SET_SENDER, NO_ROW, codes.ABSENT, actor, actor, absent)))
        for each in table_changes(self.layout, self.risk):
            for time, sender, receiver, value in zip(*each[3:], strict=True):
                timed += [
                    (time, change) for change in self._changes(each[:3], (sender, receiver), value)
                ]
        return timed

    def _set_clock(self, now: float) -> None:
        layout, zone = self.layout, self.model.timezone
        if self._next_calendar_change <= now:
            ahead = changes_between(layout.calendar.values(), now, now + CALENDAR_AHEAD, zone)
            self._next_calendar_change = float(ahead[0])
            for column, statistic in layout.calendar.items():
                self.clock[:, column] = statistic.values_at(np.array([now]), zone)
        if layout.timers:
            itself = 0 if self.model.two_mode else 1
            n_receivers = (~self._absent[self.risk.having(codes.RECEIVES)]).sum() - itself
            times = Times(
                *np.array([[(now - self.start) / self.tick], [n_receivers], [self.n_events > 0]])
            )
            for column, values in layout.timers.items():
                self.clock[:, column] = values(times)


class LiveNetwork:
    def __init__(self, scheduler: LiveScheduler, reader: Reader, dated: bool) -> None:
        self.scheduler, self._reader, self._dated = scheduler, reader, dated
        self._everyone = reader.risk.members()

    @classmethod
    def before_any_event(cls, model: Model, design: Design, start: Moment) -> "LiveNetwork":
        compiled = compile_design(design, model.directed, False)
        risk = risk_set(model, design.risk_set, model.covariates.keys)
        senders, receivers = np.divmod(np.arange(risk.n_actors**2), risk.n_actors)
        dyads = pack(senders, receivers)[senders != receivers]
        index, _, state = build_index(dyads, dyads[:0], risk, compiled.layout)
        scheduler = LiveScheduler(compiled.layout, risk, start)
        nothing_yet = scheduler.changes_until(start.time)
        reader = Reader(compiled, risk, index, state, nothing_yet)
        reader.raw(*np.zeros((3, 1), np.int64))
        return cls(scheduler, reader, start.dated)

    def at_risk(self, now: float, sender: int | None = None) -> Members:
        """The whole risk set, or one sender's part of it."""
        reader, compiled, types = self._reader, self._reader.compiled, self._reader.risk.types
        senders, receivers = self._everyone if sender is None else reader.risk.members(sender)
        reader.updates, reader.played = self.scheduler.changes_until(now), 0
        if not len(senders):
            reader.raw(*np.zeros((3, 1), np.int64))  # the changes must be applied all the same
        steps = np.zeros(len(senders), np.int64)
        raw, at_risk = reader.raw(steps, senders, receivers)
        if not at_risk.all():
            steps, senders, receivers = steps[at_risk], senders[at_risk], receivers[at_risk]
            raw, at_risk = raw[:, at_risk], at_risk[at_risk]

        spread = raw[[compiled.single.column_of(each) for each in compiled.standardised]]
        sums = len(senders), spread.sum(axis=1), np.einsum("sn,sn->s", spread, spread)
        scales = Scales(*(each[:, None] for each in z_score(*sums, len(types))))
        if compiled.layout.scales:  # arithmetic on 'std' terms can be done only now
            compiled.note_scales(scales, self.scheduler.clock)
            raw = reader.raw(steps, senders, receivers)[0]
        if failure := reader.first_not_finite(raw, at_risk):
            written, i = failure
            raise reader.not_finite_error(
                written, senders[i], receivers[i], Moment(now, 0.0, self._dated)
            )
        if not compiled.design.risk_set.types:
            return Members(senders, receivers, None, reader.scaled(raw, at_risk, scales, None))
        each_type = np.repeat(types, len(senders))
        senders, receivers, raw, at_risk = (
            np.tile(each, len(types)) for each in (senders, receivers, raw, at_risk)
        )
        return Members(
            senders, receivers, each_type, reader.scaled(raw, at_risk, scales, each_type)
        )
