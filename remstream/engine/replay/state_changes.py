"""Works out what changes before each step of a batch, so that kernels need know nothing of time.

The history's own changes come before the first step.
"""

import numpy as np

from remstream.engine.compilation import CompiledDesign
from remstream.engine.replay.absences import Presence
from remstream.engine.replay.ageing import LevelChanges, due_times
from remstream.engine.replay.table_changes import TableChanges
from remstream.history import History, Log, pack, unpack
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.kernels.state.replay import StateChanges
from remstream.terms.state_layout import LONGEST_GAP, NO_ROW, Clock, UpdateRule, Value

EPOCH = 256
"""Decay is one factor for a whole row. The row is rescaled after this many half-lives."""

Numbers = np.ndarray | float


class Scheduler:
    """Applies a layout's update rules to all the events of a batch at once."""

    def __init__(
        self, compiled: CompiledDesign, history: History, log: Log, presence: Presence
    ) -> None:
        self.layout, self.history, self.log, self.presence = compiled.layout, history, log, presence
        self.model, self.timeline = presence.risk.model, presence.timeline
        self.n_steps, self.tick = len(self.timeline.point), self.model.tick(history.dated)
        # Under the exact timing, no statistic may depend on when the wait for an event ends.
        self.looks_ahead = self.model.timing == "remstats" or not compiled.design.temporal
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._clock = np.zeros((self.n_steps, len(self.layout.clock)))

    def schedule(
        self, tables: list[TableChanges], levels: list[LevelChanges], tracked: np.ndarray
    ) -> StateChanges:
        """`tracked` holds each slot's packed dyad."""
        self._follow_presence()
        for rule in self.layout.update_rules:
            self._follow(rule)
        for each in tables:
            steps = self.timeline.from_time(each.times)
            self._add(each[:3], steps, (each.senders, each.receivers), each.values)
        for row in levels:
            self._set_levels(row)
        self._set_clock()

        steps, changes, values = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(steps, kind="stable")
        stops = np.searchsorted(steps[order], np.arange(self.n_steps), "right")
        order = order[: stops[-1]]
        changes = changes[order]
        dyads = pack(changes[:, replay.SENDER], changes[:, replay.RECEIVER])
        changes[:, replay.SLOT] = np.searchsorted(tracked, dyads)
        choosers, clock = self.timeline.choosers.astype(np.uint32), self._clock
        return StateChanges(changes, values[order], stops, clock, choosers, self.layout.path_rules)

    def _add(
        self,
        what: tuple[int, int, int],
        steps: np.ndarray,
        ends: tuple[Numbers, Numbers],
        values: Numbers,
    ) -> None:
        """`what` is the operation and its two rows. An undirected dyad changes both ways."""
        changes = np.empty((len(steps), 6), np.int32)
        changes[:, : replay.SENDER] = what
        changes[:, replay.SENDER], changes[:, replay.RECEIVER] = ends
        values = np.full(len(steps), values, float)
        self._parts.append((steps, changes, values))
        if not self.model.directed:
            two = changes[:, replay.SENDER] != changes[:, replay.RECEIVER]
            turned = changes[two]
            turned[:, [replay.SENDER, replay.RECEIVER]] = turned[
                :, [replay.RECEIVER, replay.SENDER]
            ]
            self._parts.append((steps[two], turned, values[two]))

    def _follow_presence(self) -> None:
        steps, actors, leaves = self.presence.actors
        self._add((codes.SET_SENDER, NO_ROW, codes.ABSENT), steps, (actors, actors), leaves > 0)
        steps, dyads, leaves = self.presence.dyads
        status = np.where(leaves > 0, codes.EXCLUDED, codes.AT_RISK)
        self._add((codes.SET_STATUS, NO_ROW, NO_ROW), steps, unpack(dyads), status)
        if (row := self.layout.extra_receivers_row) is not None:
            steps, senders, extra = self.presence.extra_receivers()
            self._add((codes.SET_SENDER, NO_ROW, row), steps, (senders, senders), extra)

    def _set_levels(self, changes: LevelChanges) -> None:
        rule, senders, receivers, levels, points, dues = changes
        steps = np.maximum(
            self.timeline.after_point(points), np.searchsorted(self.timeline.until, dues, "right")
        )
        # Only an owner's last change before a step matters.
        kept = (np.diff(pack(senders, receivers), append=-1) != 0) | (
            np.diff(steps, append=-1) != 0
        )
        self._add(rule[:3], steps[kept], (senders[kept], receivers[kept]), levels[kept])

    def _follow(self, rule: UpdateRule) -> None:
        log = self._events_of(rule)
        enters, leaves = self._span(rule, log)
        if rule.memory.decays:
            log = log._replace(
                weight=self._decayed(rule, log, np.minimum(enters, self.n_steps - 1))
            )
        seen = enters < leaves
        log, enters, leaves = log.part(seen), enters[seen], leaves[seen]
        ends, values = (log.sender, log.receiver), self._values(rule, log)
        if rule.value is Value.MARK or rule.memory.expires:
            self._add(rule[:3], leaves, ends, -values)
        self._add(rule[:3], enters, ends, values)

    def _events_of(self, rule: UpdateRule) -> Log:
        """The events that a rule follows. The old ones of a dyad stand as one."""
        log = self.log
        if rule.value not in (Value.MARK, Value.RUNNING) and not rule.memory.expires:
            old = self.history.old_events(self.model, rule.memory.half_life)
            if rule.value is not Value.WEIGHT:  # a later event overrules an earlier one
                old = old.part(np.argsort(old.point))
            log = old + log
        wanted = self.model.has_type(log.type, rule.type)
        if rule.value is not Value.RUNNING:
            wanted &= ~log.is_start
        if rule.loops_only:
            wanted &= log.sender == log.receiver
        if not wanted.all():
            log = log.part(wanted)
        if rule.value is Value.MARK:
            dyads = pack(log.sender, log.receiver)
            order = np.lexsort((dyads, log.point))
            new_dyad = np.diff(dyads[order], prepend=-1) != 0
            log = log.part(order[new_dyad | (np.diff(log.point[order], prepend=-1) != 0)])
        return log

    def _span(self, rule: UpdateRule, log: Log) -> tuple[np.ndarray, np.ndarray]:
        """The first step at which each event counts, and the first at which it no longer does."""
        timeline, memory = self.timeline, rule.memory

        def first_step_past(age: float) -> np.ndarray:
            time_points = np.append(self.log.time, timeline.time[-1])
            due = due_times(log.time, age * self.tick, time_points)
            return np.searchsorted(
                timeline.time if self.looks_ahead else timeline.until, due, "right"
            )

        enters = timeline.after_point(log.point)
        if rule.value is Value.MARK:  # until the next time point at which an event happens or ends
            points = np.append(self.log.point[~self.log.is_start], timeline.point[-1] + 1)
            following = np.searchsorted(points[:-1], log.point, "right")
            return enters, timeline.after_point(points[following])
        if memory.youngest:
            enters = np.maximum(enters, first_step_past(memory.youngest))
        if memory.expires:
            return enters, first_step_past(memory.oldest)
        return enters, np.full(len(enters), self.n_steps)

    def _values(self, rule: UpdateRule, log: Log) -> np.ndarray:
        match rule.value:
            case Value.MARK:
                return np.ones(len(log.time))
            case Value.RUNNING:
                return np.where(log.is_start, 1.0, -1.0)
            case Value.TIME:
                return self._elapsed(log.time, log.remainder)
            case Value.TIME_POINT:
                return log.point
        return log.weight

    def _elapsed(self, time: np.ndarray, remainder: np.ndarray) -> np.ndarray:
        """Time units since the time point before the batch's first step."""
        since, rest = self.timeline.previous[0], self.timeline.previous_remainder[0]
        return ((time - since) + (remainder - rest)) / self.tick

    def _decayed(self, rule: UpdateRule, log: Log, steps: np.ndarray) -> np.ndarray:
        """The weights to store for events that enter at these steps. Schedules their decay too.

        With times in half-lives, an event at t is stored as weight × 2^(t − epoch), and a step
        whose previous time point is at p multiplies all by the clock's 2^(epoch − p).
        """
        timeline, half_life = self.timeline, rule.memory.half_life
        times = self._elapsed(log.time, log.remainder) / half_life
        previous = self._elapsed(timeline.previous, timeline.previous_remainder) / half_life
        if rule.relative:
            times, previous = _without_long_gaps(times, previous)
        epochs = np.floor(previous / EPOCH) * EPOCH
        self._clock[:, self.layout.decay_column(rule)] = np.exp2(epochs - previous)
        new = np.flatnonzero(np.diff(epochs)) + 1
        for dyad_row, actor_row, power in self.layout.decaying[rule]:
            factors = np.exp2(power * (epochs[new - 1] - epochs[new]))
            self._add((codes.RESCALE, dyad_row, actor_row), new, (0, 0), factors)
        return log.weight * np.exp2(np.minimum(times - epochs[steps], EPOCH))

    def _set_clock(self) -> None:
        layout, timeline = self.layout, self.timeline
        for column, statistic in layout.calendar.items():
            self._clock[:, column] = statistic.values_at(timeline.outside, self.model.timezone)
        for column, breaks in layout.periods.items():
            self._clock[:, column] = np.searchsorted(breaks, timeline.until)
        if not layout.timers:
            return
        now = timeline.time, timeline.remainder
        if not self.looks_ahead:
            now = timeline.previous, timeline.previous_remainder
        happened = np.append(self.history.totals.point[:1], self.log.point[~self.log.is_start])
        has_previous = timeline.point > happened.min(initial=timeline.point[-1])
        clock = Clock(self._elapsed(*now), self.presence.usual_receivers(), has_previous)
        for column, values in layout.timers.items():
            self._clock[:, column] = values(clock)


def _without_long_gaps(events: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """Times in half-lives, on a clock that stands still once an event is LONGEST_GAP old."""
    known = np.unique(np.append(events, events.min(initial=steps[0])))
    kept = np.append(0, np.cumsum(np.minimum(np.diff(known), LONGEST_GAP)))
    return [kept[np.searchsorted(known, each, "right") - 1] for each in (events, steps)]
