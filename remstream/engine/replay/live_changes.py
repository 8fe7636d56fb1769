"""Applies a layout's rules to one event at a time, as state_changes.py does to a whole batch."""

import heapq
import math
from collections import Counter, deque
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import CompiledDesign
from remstream.engine.replay.ageing import rises_of
from remstream.engine.replay.riskset import RiskSet
from remstream.engine.replay.table_changes import table_changes
from remstream.events import Moment
from remstream.history import NO_EVENTS, Log
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.terms.families.calendar import changes_between
from remstream.terms.state_layout import LONGEST_GAP, NO_ROW, Clock, SinceRule, UpdateRule, Value

Dyad = tuple[int, int]
Change = tuple[int, int, int, int, int, float]  # operation, its two rows, sender, receiver, value
CALENDAR_AHEAD = 8 * 86400.0  # every calendar term changes within this time


class _Due(NamedTuple):
    """A change that holds just after a time."""

    time: float
    change: Change
    rise: int = 0  # for a level: the time point of the rise, which a later one overtakes


class LiveScheduler:
    """Times are the events' own."""

    def __init__(self, compiled: CompiledDesign, risk: RiskSet, start: Moment) -> None:
        self.layout, self.risk, self.model = compiled.layout, risk, risk.model
        self.tick, self.start, self.latest = self.model.tick(start.dated), start.time, start.time
        self.looks_ahead = self.model.timing == "remstats" or not compiled.design.temporal
        self.clock = np.array([self.layout.clock.blank])
        self._point, self._has_previous = 0, False
        self._now: list[Change] = []
        self._after_next_event: list[Change] = []
        self._ageing: list[_Due] = []  # a heap
        self._windows: list[_Due] = []  # a heap
        self._latest_rise: dict[tuple[float, ...], int] = {}  # by the first fields of a change
        self._first_events, self._seen = NO_EVENTS, set[tuple[Dyad, int]]()
        self._decayed_to = dict.fromkeys(self.layout.decaying, start.time)
        self._reasons = Counter[Hashable]()  # for each actor or dyad, to be out of the risk set
        self._from_tables = deque(sorted(self._table_changes(), key=lambda each: each[0]))
        self._next_calendar_change = -math.inf if self.layout.calendar else math.inf

    def next_change(self, now: float) -> float:
        """When the rates next change without an event."""
        heaps = [self._ageing] if self.looks_ahead else [self._ageing, self._windows]
        times = [heap[0].time for heap in heaps if heap]
        times += [self._from_tables[0][0]] if self._from_tables else []
        times += [time for breaks in self.layout.periods.values() for time in breaks if time > now]
        return min([self._next_calendar_change, *times])

    def record(self, time: float, dyad: Dyad, event_type: int, is_start: bool = False) -> None:
        """Takes in an event or, if events have durations, its start or its end."""
        self._point, self.latest = self._point + 1, time
        dyad = dyad if self.model.directed else (min(dyad), max(dyad))
        if self.model.has_durations:
            self._follow_running(dyad, 1 if is_start else -1)
        if not is_start:
            self._now += self._after_next_event
            self._after_next_event, self._has_previous = [], True
        for rule in self.layout.update_rules:
            counts = rule.type is None or self.model.type_code(rule.type) == event_type
            counts &= rule.value is Value.RUNNING or not is_start
            if rule.memory.decays and (counts or not rule.relative):
                self._decay(rule, time)
            if counts and (dyad[0] == dyad[1] or not rule.loops_only):
                self._follow(rule, time, dyad, is_start)
        if self.layout.since_rules:
            fields = time, 0.0, *dyad, 1.0, self._point, event_type, is_start
            self._follow_rises(Log(*(np.array([each]) for each in fields)))

    def changes_until(self, now: float, waiting: bool = False) -> replay.StateChanges:
        """What has fallen due for an event at `now`, or if `waiting` just after it, as one step."""
        until = math.nextafter(now, math.inf) if waiting else now
        for heap in (self._ageing, self._windows):
            while heap and heap[0].time < until:
                _, change, rise = heapq.heappop(heap)
                if rise == self._latest_rise.get(change[:-1], 0):
                    self._now.append(change)
        while self._from_tables and self._from_tables[0][0] <= now:
            change = self._from_tables.popleft()[1]
            is_absence = change[0] == codes.SET_STATUS or change[replay.ACTOR_ROW] == codes.ABSENT
            self._now.append(self._with_reason(change) if is_absence else change)
        self._set_clock(now, until)
        due, self._now = np.array(self._now, float).reshape(-1, 6), []
        changes = due.astype(np.int32)
        senders, receivers = changes[:, replay.SENDER], changes[:, replay.RECEIVER]
        changes[:, replay.SLOT] = senders * self.risk.n_actors + receivers
        stops, nobody = np.array([len(due)]), np.zeros(0, np.uint32)
        return replay.StateChanges(
            changes, due[:, -1].copy(), stops, self.clock, nobody, self.layout.path_rules
        )

    def _changes(self, what: tuple[int, int, int], dyad: Dyad, value: float) -> list[Change]:
        """`what` is the operation and its two rows. An undirected dyad changes both ways."""
        dyads = {dyad} if self.model.directed else {dyad, dyad[::-1]}
        return [(*what, *each, value) for each in dyads]

    def _with_reason(self, change: Change) -> Change:
        """Turns one reason more or fewer to be out of the risk set into the state that follows."""
        self._reasons[change[:-1]] += int(change[-1])
        is_out = self._reasons[change[:-1]] > (-1 if self.risk.kind.of_ends else 0)
        if change[0] == codes.SET_STATUS:
            return (*change[:-1], codes.EXCLUDED if is_out else codes.AT_RISK)
        return (*change[:-1], is_out)

    def _follow_running(self, dyad: Dyad, count: int) -> None:
        if self.model.exclusive and not self.risk.kind.of_ends:
            changes = [(codes.SET_SENDER, NO_ROW, codes.ABSENT, each, each, count) for each in dyad]
            self._now += map(self._with_reason, changes)
        else:
            reasons = -count if self.risk.kind.of_ends else count
            what = codes.SET_STATUS, NO_ROW, NO_ROW
            self._now += map(self._with_reason, self._changes(what, dyad, reasons))

    def _decay(self, rule: UpdateRule, time: float) -> None:
        gap = (time - self._decayed_to[rule]) / self.tick / rule.memory.half_life
        factor, self._decayed_to[rule] = (
            0.5 ** (min(gap, LONGEST_GAP) if rule.relative else gap),
            time,
        )
        for dyad_row, actor_row, power in self.layout.decaying[rule]:
            self._now.append((codes.RESCALE, dyad_row, actor_row, 0, 0, factor**power))

    def _follow(self, rule: UpdateRule, time: float, dyad: Dyad, is_start: bool) -> None:
        value = {
            Value.RUNNING: 1.0 if is_start else -1.0,
            Value.TIME: (time - self.start) / self.tick,
            Value.TIME_POINT: self._point,
        }.get(rule.value, 1.0)  # simulated events have no weights
        if not rule.memory.youngest:
            self._now += self._changes(rule[:3], dyad, value)
        for age in rule.memory.limits:
            for change in self._changes(rule[:3], dyad, -1.0 if age == rule.memory.oldest else 1.0):
                heapq.heappush(self._windows, _Due(time + age * self.tick, change))
        if rule.value is Value.MARK:
            self._after_next_event += self._changes(rule[:3], dyad, -value)

    def _follow_rises(self, event: Log) -> None:
        kind = (int(event.sender[0]), int(event.receiver[0])), int(event.type[0])
        if is_first := kind not in self._seen and not event.is_start[0]:
            self._seen.add(kind)
            self._first_events += event
        for rule in self.layout.since_rules:
            if is_first or not rule.unique:
                rises = rises_of(rule, self.model, self._first_events if rule.unique else event)
                for rise in zip(*rises.part(rises.point == self._point)[2:4], strict=True):
                    self._set_levels(rule, rise)

    def _set_levels(self, rule: SinceRule, owner: Dyad) -> None:
        for change in self._changes(rule[:3], owner, 0):
            self._now.append(change)
            self._latest_rise[change[:-1]] = self._point
            for level, age in enumerate(rule.breaks, start=1):
                due = _Due(self.latest + age * self.tick, (*change[:-1], level), self._point)
                heapq.heappush(self._ageing, due)

    def _table_changes(self) -> list[tuple[float, Change]]:
        """An absence has one reason more or fewer as its value."""
        timed: list[tuple[float, Change]] = [
            (time, (codes.SET_SENDER, NO_ROW, codes.ABSENT, actor, actor, leaves))
            for time, actor, leaves in zip(*self.risk.absence[:3], strict=True)
        ]
        times, dyads, leaves, _ = self.risk.dyad_absence
        closures = codes.SET_STATUS, NO_ROW, NO_ROW, times, *dyads.T, leaves
        for each in (closures, *table_changes(self.layout, self.risk)):
            for time, sender, receiver, value in zip(*each[3:], strict=True):
                changes = self._changes(each[:3], (sender, receiver), value)
                timed += [(time, change) for change in changes]
        return timed

    def _set_clock(self, now: float, until: float) -> None:
        layout, zone = self.layout, self.model.timezone
        if self._next_calendar_change <= now:
            ahead = changes_between(layout.calendar.values(), now, now + CALENDAR_AHEAD, zone)
            self._next_calendar_change = float(ahead[0])
            for column, statistic in layout.calendar.items():
                self.clock[:, column] = statistic.values_at(np.array([now]), zone)
        for column, breaks in layout.periods.items():
            self.clock[:, column] = np.searchsorted(breaks, until)
        if layout.timers:
            elapsed = ((now if self.looks_ahead else self.latest) - self.start) / self.tick
            clock = Clock(*np.array([[elapsed], [0], [self._has_previous]]))
            for column, values in layout.timers.items():
                self.clock[:, column] = values(clock)
