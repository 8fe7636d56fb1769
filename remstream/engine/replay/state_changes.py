"""Works out what changes before each step of a batch, so that kernels need know nothing of time.

The history's own changes come before the first step.
"""

import numpy as np

from remstream.engine.replay.riskset import Absences, RiskSet
from remstream.engine.replay.table_changes import TableChanges
from remstream.engine.replay.timeline import Timeline
from remstream.history import History, Log, pack
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.kernels.state.replay import StateChanges
from remstream.terms.memory import Memory
from remstream.terms.state_layout import NO_ROW, StateLayout, Times, UpdateRule, Value

EPOCH = 256
"""Decay is one factor for a whole row. The row is rescaled after this many half-lives."""

Numbers = np.ndarray | float


class Scheduler:
    """Applies a layout's update rules to all the events of a batch at once."""

    def __init__(
        self, layout: StateLayout, risk: RiskSet, history: History, log: Log, timeline: Timeline
    ) -> None:
        self.layout, self.risk, self.history, self.log = layout, risk, history, log
        self.model, self.timeline, self.n_steps = risk.model, timeline, len(timeline.point)
        self.tick = self.model.tick(history.dated)
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def schedule(
        self, absences: Absences, tables: list[TableChanges], tracked: np.ndarray
    ) -> StateChanges:
        """`tracked` holds each slot's packed dyad."""
        actors = absences.owners, absences.owners
        self._add((codes.SET_SENDER, NO_ROW, codes.ABSENT), absences.steps, actors, absences.absent)
        for memory, rows in self.layout.decaying.items():
            self._rescale(memory, rows)
        for rule in self.layout.update_rules:
            self._follow(rule)
        for each in tables:
            steps = self.timeline.from_time(each.times)
            self._add(each[:3], steps, (each.senders, each.receivers), each.values)

        steps, changes, values = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(steps, kind="stable")
        stops = np.searchsorted(steps[order], np.arange(self.n_steps), "right")
        order = order[: stops[-1]]
        changes = changes[order]
        dyads = pack(changes[:, replay.SENDER], changes[:, replay.RECEIVER])
        changes[:, replay.SLOT] = np.searchsorted(tracked, dyads)
        choosers, clock = self.timeline.choosers.astype(np.uint32), self._clock(absences)
        return StateChanges(changes, values[order], stops, clock, choosers, self.layout.path_rules)

    def _add(
        self,
        what: tuple[int, int, int],
        steps: np.ndarray,
        ends: tuple[Numbers, Numbers],
        values: Numbers,
    ) -> None:
        """`what` is the operation and its two rows. An undirected dyad changes both ways."""
        both_ways = not self.model.directed and what[0] not in (codes.SET_SENDER, codes.RESCALE)
        for senders, receivers in [ends, ends[::-1]] if both_ways else [ends]:
            changes = np.empty((len(steps), 6), np.int32)
            changes[:, : replay.SENDER] = what
            changes[:, replay.SENDER], changes[:, replay.RECEIVER] = senders, receivers
            self._parts.append((steps, changes, np.full(len(steps), values, float)))

    def _follow(self, rule: UpdateRule) -> None:
        log = self._events_of(rule)
        enters, leaves = self._span(rule, log)
        seen = enters < leaves
        log, enters, leaves = log.part(seen), enters[seen], leaves[seen]
        ends, values = (log.sender, log.receiver), self._values(rule, log, enters)
        if rule.value is Value.MARK or rule.memory.expires:
            self._add(rule[:3], leaves, ends, -values)
        self._add(rule[:3], enters, ends, values)

    def _events_of(self, rule: UpdateRule) -> Log:
        """The events that a rule follows. The old ones of a dyad stand as one."""
        log = self.log
        if rule.value is not Value.MARK and not rule.memory.expires:
            old = self.history.old_events(self.model, rule.memory)
            if rule.value is not Value.WEIGHT:  # a later event overrules an earlier one
                old = old.part(np.argsort(old.point))
            log = old + log
        if rule.type is not None:
            log = log.part(log.type == self.model.type_code(rule.type))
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
            return np.searchsorted(timeline.time - age * self.tick, log.time, "right")

        enters = timeline.after_point(log.point)
        if rule.value is Value.MARK:
            return enters, timeline.after_point(log.point + 1)
        if memory.youngest:
            enters = np.maximum(enters, first_step_past(memory.youngest))
        if memory.expires:
            return enters, first_step_past(memory.oldest)
        return enters, np.full(len(enters), self.n_steps)

    def _values(self, rule: UpdateRule, log: Log, steps: np.ndarray) -> np.ndarray:
        match rule.value:
            case Value.MARK:
                return np.ones(len(steps))
            case Value.TIME:
                return self._elapsed(log.time, log.remainder)
            case Value.TIME_POINT:
                return log.point
        if not rule.memory.decays:
            return log.weight
        ages = self._elapsed(log.time, log.remainder) / rule.memory.half_life
        return log.weight * np.exp2(ages - self._epochs(rule.memory)[steps])

    def _elapsed(self, time: np.ndarray, remainder: np.ndarray) -> np.ndarray:
        """Time units since the time point before the batch's first step."""
        since, rest = self.timeline.previous[0], self.timeline.previous_remainder[0]
        return ((time - since) + (remainder - rest)) / self.tick

    def _half_lives_passed(self, memory: Memory) -> np.ndarray:
        timeline = self.timeline
        return self._elapsed(timeline.previous, timeline.previous_remainder) / memory.half_life

    def _epochs(self, memory: Memory) -> np.ndarray:
        """For each step, the time in half-lives as of which its weights are stored."""
        return np.floor(self._half_lives_passed(memory) / EPOCH) * EPOCH

    def _rescale(self, memory: Memory, rows: list[tuple[int, int]]) -> None:
        epochs = self._epochs(memory)
        steps = np.flatnonzero(np.diff(epochs)) + 1
        for row in rows:
            self._add(
                (codes.RESCALE, *row), steps, (0, 0), np.exp2(epochs[steps - 1] - epochs[steps])
            )

    def _clock(self, absences: Absences) -> np.ndarray:
        layout, timeline = self.layout, self.timeline
        clock = np.zeros((self.n_steps, len(layout.clock)))
        for memory in layout.decaying:
            factors = np.exp2(self._epochs(memory) - self._half_lives_passed(memory))
            clock[:, layout.decay_column(memory)] = factors
        for column, statistic in layout.calendar.items():
            clock[:, column] = statistic.values_at(timeline.outside, self.model.timezone)
        if layout.timers:
            elapsed = self._elapsed(timeline.time, timeline.remainder)
            times = Times(
                elapsed, self.risk.n_receivers(absences, self.n_steps), timeline.point > 1
            )
            for column, values in layout.timers.items():
                clock[:, column] = values(times)
        return clock
