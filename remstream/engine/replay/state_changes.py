"""Works out what changes before each step, so that kernels need know nothing of time."""

import numpy as np

from remstream.covariates import Changes
from remstream.engine.replay.dyad_index import distinct
from remstream.engine.replay.riskset import RiskSet
from remstream.history import Log, half_lives, pack, unpack
from remstream.kernels import replay
from remstream.kernels.network import ABSENT
from remstream.kernels.replay import StateChanges
from remstream.terms import calendar
from remstream.terms.memory import Memory
from remstream.terms.state_layout import StateLayout

EPOCH = 256
"""Decay is one factor for a whole row. The row is rescaled after this many half-lives."""

Numbers = np.ndarray | float


class Recorder:
    """Collects the changes of one batch. The history's own come before its first step."""

    def __init__(self, layout: StateLayout, risk: RiskSet, log: Log, tick: float) -> None:
        self.layout, self.risk, self.tick = layout, risk, tick
        self.model, self.history, self.timeline = risk.model, risk.history, risk.timeline
        self.log = log
        folded = self.history.totals
        weightless = np.zeros(len(folded.dyad))
        self.old = Log(
            folded.time, folded.remainder, *unpack(folded.dyad), weightless, folded.point
        )
        self.ties = {
            row: self._on_roster(self.model.covariates.tie_attribute(name))
            for row, name in layout.cells.each("tie")
        }
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def dyads_met(self) -> np.ndarray:
        return np.concatenate([self.history.totals.dyad, pack(self.log.sender, self.log.receiver)])

    def dyads_with_attributes(self) -> np.ndarray:
        return distinct(np.empty(0, np.int64), *(pack(*t.owners.T) for t in self.ties.values()))

    def record(self, tracked: np.ndarray) -> StateChanges:
        """`tracked` holds each slot's packed dyad."""
        layout, timeline, risk = self.layout, self.timeline, self.risk
        self.clock = np.zeros((risk.n_steps, len(layout.clock.blank)))
        self._actors(ABSENT, risk.change_steps, risk.change_actors, risk.change_absent)
        for row, memory in layout.cells.each("weight"):
            self._remember(row, memory)
        for (row,) in layout.cells.each("marked"):
            self._mark(row)
        self._latest()
        self._outside()
        for (column,) in layout.clock.each("now"):
            self.clock[:, column] = self._elapsed(timeline.time, timeline.remainder)
        for (column,) in layout.clock.each("even share"):
            self.clock[:, column] = 1 / np.maximum(risk.n_candidates, 1)
        for (column,) in layout.clock.each("has previous"):
            self.clock[:, column] = timeline.point > 1

        steps, changes, values = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.argsort(steps, kind="stable")
        stops = np.searchsorted(steps[order], np.arange(risk.n_steps), "right")
        order = order[: stops[-1]]
        changes = changes[order]
        dyads = pack(changes[:, replay.SENDER], changes[:, replay.RECEIVER])
        changes[:, replay.SLOT] = np.searchsorted(tracked, dyads)
        focus = timeline.events.sender.astype(np.uint32)
        return StateChanges(changes, values[order], stops, self.clock, focus, layout.rules)

    def _add(
        self,
        kind: int,
        rows: tuple[int, int],
        steps: np.ndarray,
        ends: tuple[Numbers, Numbers],
        values: Numbers,
    ) -> None:
        changes = np.empty((len(steps), 6), np.int32)
        changes[:, : replay.SENDER] = kind, *rows
        changes[:, replay.SENDER], changes[:, replay.RECEIVER] = ends
        self._parts.append((steps, changes, np.full(len(steps), values, float)))

    def _dyads(
        self,
        kind: int,
        rows: tuple[int, int],
        steps: np.ndarray,
        ends: tuple[np.ndarray, np.ndarray],
        values: Numbers,
    ) -> None:
        self._add(kind, rows, steps, ends, values)
        if not self.model.directed:
            self._add(kind, rows, steps, ends[::-1], values)

    def _actors(self, row: int, steps: np.ndarray, actors: np.ndarray, values: Numbers) -> None:
        self._add(replay.SET_ACTOR, (-1, row), steps, (actors, actors), values)

    def _on_roster(self, changes: Changes) -> Changes:
        return changes._replace(owners=self.risk.from_covariates[changes.owners])

    def _elapsed(self, time: np.ndarray, remainder: np.ndarray) -> np.ndarray:
        """Time units since the batch's first step began."""
        since, rest = self.timeline.previous[0], self.timeline.previous_remainder[0]
        return ((time - since) + (remainder - rest)) / self.tick

    def _remember(self, row: int, memory: Memory) -> None:
        rows, timeline, log = (row, self.layout.degrees(memory)), self.timeline, self.log
        if memory.expires:
            enters = timeline.after_point(log.point)
            if memory.youngest:
                ripe = timeline.time - memory.youngest * self.tick
                enters = np.maximum(enters, np.searchsorted(ripe, log.time, "right"))
            leaves = np.searchsorted(timeline.time - memory.oldest * self.tick, log.time, "right")
            seen = enters < leaves
            ends = log.sender[seen], log.receiver[seen]
            self._dyads(replay.REMEMBER, rows, leaves[seen], ends, -log.weight[seen])
            self._dyads(replay.REMEMBER, rows, enters[seen], ends, log.weight[seen])
            return
        if len(self.old.time):
            summed = self.history.totals.weights[half_lives(self.model).index(memory.half_life)]
            log = self.old._replace(weight=summed) + log
        log = log.part(log.point < timeline.point[-1])
        steps, weights = timeline.after_point(log.point), log.weight
        if memory.decays:
            ages = self._elapsed(log.time, log.remainder) / memory.half_life
            weights = weights * np.exp2(ages - self._fade(memory)[steps])
        self._dyads(replay.REMEMBER, rows, steps, (log.sender, log.receiver), weights)

    def _fade(self, memory: Memory) -> np.ndarray:
        """Sets the clock's factor, and returns the age at which each step's weights are stored."""
        timeline = self.timeline
        ages = self._elapsed(timeline.previous, timeline.previous_remainder) / memory.half_life
        epochs = np.floor(ages / EPOCH) * EPOCH
        self.clock[:, self.layout.clock("fade", memory)] = np.exp2(epochs - ages)
        steps = np.flatnonzero(np.diff(epochs)) + 1
        for faded in self.layout.fading_rows(memory):
            factors = np.exp2(epochs[steps - 1] - epochs[steps])
            self._add(replay.RESCALE, faded, steps, (0, 0), factors)
        return epochs

    def _mark(self, row: int) -> None:
        """Marks each distinct dyad of a time point during the next."""
        dyads = pack(self.log.sender, self.log.receiver)
        order = np.lexsort((dyads, self.log.point))
        fresh = np.diff(dyads[order], prepend=-1) | np.diff(self.log.point[order], prepend=-1)
        log = self.log.part(order[fresh != 0])
        for later, value in ((0, 1.0), (1, -1.0)):
            steps = self.timeline.after_point(log.point + later)
            self._dyads(replay.MARK, (row, -1), steps, (log.sender, log.receiver), value)

    def _latest(self) -> None:
        """Ranks and recency, which follow each dyad's and actor's latest event."""
        cells, actors = self.layout.cells, self.layout.actors
        if not [*cells.each("rank"), *cells.each("time"), *actors.each("time")]:
            return
        log = self.old.part(np.argsort(self.old.point)) + self.log
        steps, ends = self.timeline.after_point(log.point), (log.sender, log.receiver)
        times = self._elapsed(log.time, log.remainder)
        for (row,) in cells.each("rank"):
            self._dyads(replay.RANK, (row, -1), steps, ends, log.point)
        for row, _ in cells.each("time"):
            self._dyads(replay.SET_CELL, (row, -1), steps, ends, times)
        for row, direction in actors.each("time"):
            self._actors(row, steps, log.sender if direction == "out" else log.receiver, times)

    def _outside(self) -> None:
        timeline = self.timeline
        for row, changes in self.layout.attributes(self.model.covariates):
            actors = self.risk.from_covariates[changes.owners]
            self._actors(row, timeline.from_time(changes.times), actors, changes.values)
        for row, changes in self.ties.items():
            steps, ends = timeline.from_time(changes.times), tuple(changes.owners.T)
            self._dyads(replay.SET_CELL, (row, -1), steps, ends, changes.values)
        for column, statistic in self.layout.clock.each("calendar"):
            zone = self.model.timezone
            self.clock[:, column] = calendar.values_at(statistic, timeline.outside, zone)
