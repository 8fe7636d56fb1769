"""A network whose events are not known ahead, for simulation. Every dyad is tracked."""

import heapq
import math
from collections import deque

import numpy as np

from remstream.engine.likelihood.scaling import z_score
from remstream.engine.program import compile_design
from remstream.engine.replay.dyad_index import build_index
from remstream.engine.replay.riskset import Eligible
from remstream.history import pack
from remstream.kernels import replay
from remstream.kernels.network import ABSENT, RECEIVES, State
from remstream.kernels.statistics import Dyads, Queries, observe
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.terms import calendar
from remstream.terms.catalogue import Family

Change = tuple[int, int, int, int, int, float]  # kind, cell row, actor row, sender, receiver, value
CALENDAR_AHEAD = 8 * 86400.0  # every calendar term changes within this time


class LiveNetwork:
    """Times are in the events' own terms, `tick` of them to a time unit."""

    def __init__(self, model: Model, design: Design, start: float, tick: float) -> None:
        self.model, self.tick, self.start, self.latest = model, tick, start, start
        self.compiled = compile_design(design, model.directed, False)
        self.layout = layout = self.compiled.layout
        self.eligible = Eligible(model, design.side, model.covariates.keys)
        self.n_actors = n_actors = self.eligible.n_actors
        senders, receivers = np.divmod(np.arange(n_actors**2), n_actors)
        everything = pack(senders, receivers)[senders != receivers]
        self.index = build_index(everything, everything[:0], self.eligible, layout)[0]
        self.state = State(layout.cells.filled(n_actors**2 + 1), layout.actors.filled(n_actors + 1))
        self.block, self.rules = self.compiled.single.new_block(), layout.rules
        self.clock = np.ones((1, len(layout.clock.blank)))
        self.senders, self.receivers = (each.astype(np.uint32) for each in self.eligible.units())
        self.n_events = 0
        self.marked: tuple[int, int] | None = None
        self.due: list[Change] = []
        self.windowed: list[tuple[float, Change]] = []  # a heap of changes due after a time
        self.outside = deque(sorted(self._outside_changes(), key=lambda each: each[0]))
        self.dated = [s for s in design.statistics if s.term.family is Family.CALENDAR]
        self.next_calendar_change = -math.inf if self.dated else math.inf
        self.follows_time = any(
            s.memory.expires or s.term.family is Family.RECENCY for s in design.statistics
        )

    @property
    def next_outside_change(self) -> float:
        tables = self.outside[0][0] if self.outside else math.inf
        return min(tables, self.next_calendar_change)

    def statistics(
        self, now: float, sender: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The senders and receivers at risk, and their statistics (P, n)."""
        self._advance(now)
        senders, receivers = self.senders, self.receivers
        if sender is not None:
            begin, end = np.searchsorted(senders, (sender, sender + 1))
            senders, receivers = senders[begin:end], receivers[begin:end]
        due = np.array(self.due, float).reshape(-1, 6)
        changes, self.due = due.astype(np.int32), []
        changes[:, replay.SLOT] = (
            changes[:, replay.SENDER] * self.n_actors + changes[:, replay.RECEIVER]
        )
        stops = np.array([len(due)])
        updates = replay.StateChanges(
            changes, due[:, -1].copy(), stops, self.clock, senders, self.rules
        )
        program, count = self.compiled.single, len(senders)
        dyads = Dyads(senders, receivers, np.empty(count, np.uint32))
        raw = np.empty((program.width - 1, count))
        queries = Queries(np.zeros(count, np.int64), dyads, np.empty(count, bool), raw)
        observe(self.index, self.state, updates, 0, program.instructions, queries, self.block)
        if not queries.at_risk.all():
            senders, receivers = senders[queries.at_risk], receivers[queries.at_risk]
            raw = raw[:, queries.at_risk]
        spread = raw[self.compiled.standardised_rows]
        scales = z_score(len(senders), spread.sum(axis=1), np.einsum("sn,sn->s", spread, spread))
        return senders, receivers, self.compiled.scaled(raw, *(each[:, None] for each in scales))

    def record(self, time: float, sender: int, receiver: int) -> None:
        layout, dyad = self.layout, (sender, receiver)
        self.n_events += 1
        for row, memory in layout.cells.each("weight"):
            rows = row, layout.degrees(memory)
            if memory.decays:
                factor = 0.5 ** ((time - self.latest) / self.tick / memory.half_life)
                self.due += [
                    (replay.RESCALE, *at, 0, 0, factor) for at in layout.fading_rows(memory)
                ]
            if not memory.expires:
                self.due += self._both_ways(replay.REMEMBER, rows, dyad, 1.0)
                continue
            for age, weight in ((memory.youngest, 1.0), (memory.oldest, -1.0)):
                for change in self._both_ways(replay.REMEMBER, rows, dyad, weight):
                    heapq.heappush(self.windowed, (time + age * self.tick, change))
        for (row,) in layout.cells.each("marked"):
            if self.marked:
                self.due += self._both_ways(replay.MARK, (row, -1), self.marked, -1.0)
            self.due += self._both_ways(replay.MARK, (row, -1), dyad, 1.0)
        for (row,) in layout.cells.each("rank"):
            self.due += self._both_ways(replay.RANK, (row, -1), dyad, self.n_events)
        elapsed = (time - self.start) / self.tick
        for row, _ in layout.cells.each("time"):
            self.due += self._both_ways(replay.SET_CELL, (row, -1), dyad, elapsed)
        for row, direction in layout.actors.each("time"):
            actor = sender if direction == "out" else receiver
            self.due.append((replay.SET_ACTOR, -1, row, actor, actor, elapsed))
        self.latest, self.marked = time, dyad

    def _both_ways(
        self, kind: int, rows: tuple[int, int], dyad: tuple[int, int], value: float
    ) -> list[Change]:
        ways = [dyad] if self.model.directed else [dyad, (dyad[1], dyad[0])]
        return [(kind, *rows, *way, value) for way in ways]

    def _outside_changes(self) -> list[tuple[float, Change]]:
        covariates = self.model.covariates
        absence = covariates.absence._replace(values=covariates.absence.values > 0)
        timed = [
            (time, (replay.SET_ACTOR, -1, row, actor, actor, value))
            for row, changes in [(ABSENT, absence), *self.layout.attributes(covariates)]
            for time, actor, value in zip(*changes[:3], strict=True)
        ]
        for row, name in self.layout.cells.each("tie"):
            for time, dyad, value in zip(*covariates.tie_attribute(name)[:3], strict=True):
                timed += [
                    (time, c)
                    for c in self._both_ways(replay.SET_CELL, (row, -1), tuple(dyad), value)
                ]
        return timed

    def _advance(self, now: float) -> None:
        clock, columns = self.clock[0], self.layout.clock
        while self.windowed and self.windowed[0][0] <= now:
            self.due.append(heapq.heappop(self.windowed)[1])
        while self.outside and self.outside[0][0] <= now:
            change = self.outside.popleft()[1]
            self.due.append(change)
            if change[replay.ACTOR_ROW] == ABSENT:  # the even share below needs it at once
                self.state.actors[ABSENT, int(change[replay.SENDER])] = change[-1]
        if self.next_calendar_change <= now:
            zone = self.model.timezone
            ahead = calendar.changes_between(self.dated, now, now + CALENDAR_AHEAD, zone)
            self.next_calendar_change = float(ahead[0])
            for column, statistic in columns.each("calendar"):
                clock[column] = calendar.values_at(statistic, np.array([now]), zone)[0]
        for (column,) in columns.each("now"):
            clock[column] = (now - self.start) / self.tick
        for (column,) in columns.each("even share"):
            present = (self.state.actors[ABSENT, :-1] == 0) & (self.eligible.roles & RECEIVES > 0)
            clock[column] = 1 / max(present.sum() - (not self.model.two_mode), 1)
