"""Spells: runs of steps during which one member of the risk set keeps its statistics.

Statistics do not depend on the coefficients, so spells are read once if they fit in memory. A
member is read only at the steps at which its statistics can have changed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from remstream.arrays import group_positions
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.spells.visits import reach_of_changes
from remstream.engine.replay.prepared_batch import PreparedBatch, Replay
from remstream.kernels import codes
from remstream.kernels.state import replay
from remstream.kernels.sums.actor_sums import CLOSED, Readings, SpellBuffer, note_readings
from remstream.random_effects.members import EffectsLayout

READ_AT_ONCE = 1 << 14
SPELLS_PER_PERIOD = 150_000  # besides the one with which each member starts it
MOST_STEP_CELLS = 4_000_000  # an ordinal model makes a table of a period's steps × effects


@dataclass(frozen=True, eq=False)
class Spells:
    """The n spells that cover a period of K steps."""

    masses: np.ndarray  # (K,): the steps' lengths or, in an ordinal model, their events
    member: np.ndarray  # (n,)
    effects: np.ndarray  # (1 or 2, n)
    first: np.ndarray  # (n,): counted from the period's first step
    stop: np.ndarray  # (n,): the step after the last
    values: np.ndarray  # (n, 1 + P): 1, and the statistics
    offset: np.ndarray  # (n,)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.effects.nbytes + 5 * self.offset.nbytes

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.summed_over_steps(self.masses)

    def summed_over_steps(self, by_step: np.ndarray) -> np.ndarray:
        """For each spell, the sum over its steps."""
        running = np.append(0.0, np.cumsum(by_step))
        # A short wait after a long time would lose its digits without the rounding errors.
        errors = np.append(0.0, np.cumsum(by_step - np.diff(running)))
        return (running[self.stop] - running[self.first]) + (errors[self.stop] - errors[self.first])

    def between(self, first: int, stop: int) -> "Spells":
        """A part of the period."""
        kept = np.flatnonzero((self.first < stop) & (self.stop > first))
        return Spells(
            self.masses[first:stop],
            self.member[kept],
            self.effects.take(kept, axis=1),
            np.maximum(self.first[kept], first) - first,
            np.minimum(self.stop[kept], stop) - first,
            self.values[kept],
            self.offset[kept],
        )


class MemberRuns(NamedTuple):
    """Runs of members to read, in the order of their steps."""

    step: np.ndarray  # counts the steps that have any mass
    start: np.ndarray  # in `pool`
    length: np.ndarray
    pool: np.ndarray  # members' numbers; it begins with all of them in order

    def expanded(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The step and the member of each reading in these steps."""
        own = slice(*np.searchsorted(self.step, [first, stop]))
        run, place = group_positions(self.length[own])
        return self.step[own][run], self.pool[self.start[own][run] + place]


@dataclass(frozen=True, eq=False)
class SpellReader:
    """Replays a batch each time it is iterated, and gives its spells period by period."""

    part: BatchLikelihood
    members: EffectsLayout
    steps: np.ndarray  # those that have any mass
    visits: MemberRuns

    @classmethod
    def of(cls, part: BatchLikelihood, members: EffectsLayout) -> "SpellReader":
        steps = np.flatnonzero(part.batch.timeline.mass)
        return cls(part, members, steps, _visits(part, members, steps))

    def __iter__(self) -> Iterator[Spells]:
        reader, first = self.part.replay(), 0
        by_step = np.bincount(self.visits.step, self.visits.length, len(self.steps))
        readings_before = np.append(0, np.cumsum(by_step))
        while first < len(self.steps):
            spells = self._period(reader, first, readings_before)
            first += len(spells.masses)
            yield spells

    def _period(self, reader: Replay, first: int, readings_before: np.ndarray) -> Spells:
        n_members, last = len(self.members), len(self.steps)
        if not self.part.temporal:
            last = min(last, first + 1 + MOST_STEP_CELLS // len(self.members.names))
        at_once = n_members if self._lasting else int(self.visits.length.max())
        enough = at_once + max(at_once, SPELLS_PER_PERIOD)
        spells = self._buffer(enough + at_once + READ_AT_ONCE)
        step, count = first, 0
        if self._lasting:
            everyone = np.full(n_members, first), np.arange(n_members)
            step, count = first + 1, self._read(reader, spells, count, *everyone)
        while step < last and count < enough:
            full = np.searchsorted(readings_before, readings_before[step] + READ_AT_ONCE)
            stop = min(int(full), last)
            count = self._read(reader, spells, count, *self.visits.expanded(step, stop))
            step = stop
        member = spells.member[:count]
        return Spells(
            self.part.batch.timeline.mass[self.steps[first:step]],
            member,
            self.members.effects.take(member, axis=1),
            spells.first[:count] - first,
            np.minimum(spells.stop[:count], step) - first,
            spells.values[:count],
            spells.offset[:count],
        )

    @property
    def _lasting(self) -> bool:
        """Whether a spell can outlast a step. A choice of receiver is a risk set of its own."""
        return self.part.batch.risk.kind.senders_compete

    def _buffer(self, room: int) -> SpellBuffer:
        width = 1 + len(self.part.batch.design.coefficients)
        member, first, stop = (np.empty(room, np.int64) for _ in range(3))
        under_way = np.full(len(self.members), CLOSED)
        return SpellBuffer(member, first, stop, np.empty((room, width)), np.empty(room), under_way)

    def _read(
        self,
        reader: Replay,
        spells: SpellBuffer,
        count: int,
        all_steps: np.ndarray,
        all_members: np.ndarray,
    ) -> int:
        senders, receivers = self.members.ends
        for begin in range(0, len(all_steps), READ_AT_ONCE):
            some = slice(begin, begin + READ_AT_ONCE)
            steps, members = all_steps[some], all_members[some]
            with np.errstate(all="ignore"):  # what is not at risk may have any value
                rows = reader.statistics(
                    self.steps[steps],
                    senders[members],
                    receivers[members],
                    self.members.types[members],
                )
            values, offset = np.ascontiguousarray(rows.values), rows.offset + np.zeros(len(steps))
            readings = Readings(steps, members, values, offset, rows.at_risk)
            count = note_readings(spells, count, readings, self._lasting)
        return count


def _visits(part: BatchLikelihood, members: EffectsLayout, steps: np.ndarray) -> MemberRuns:
    """Whom to read at each step: everyone, all dyads of the actors that changed, or a few dyads."""
    batch, n_members, n_actors = part.batch, len(members), part.batch.risk.n_actors
    pool, keys = np.arange(n_members), members.ends[0] * n_actors + members.ends[1]

    def with_keys(step: np.ndarray, least: np.ndarray, span: int) -> np.ndarray:
        start = np.searchsorted(keys, least)
        return np.array([step, start, np.searchsorted(keys, least + span) - start])

    if not batch.risk.kind.senders_compete:
        choosers = batch.timeline.choosers[steps].astype(np.int64)
        step, start, count = with_keys(np.arange(len(steps)), choosers * n_actors, n_actors)
        return MemberRuns(step, start, count, pool)

    stops = batch.updates.stops[steps]
    changes = batch.updates.changes[: stops.max(initial=0)]
    step = np.repeat(np.arange(len(steps)), np.diff(stops, prepend=0))
    sender, receiver = changes[:, [replay.SENDER, replay.RECEIVER]].T.astype(np.int64)
    reach = reach_of_changes(batch, _reads_degrees(batch))[: len(changes)]
    local = reach & (codes.TO_DYAD | codes.TO_LINES) == codes.TO_DYAD
    runs = [
        with_keys(step[local], first[local] * n_actors + second[local], 1)
        for first, second in ((sender, receiver), (receiver, sender))
    ]
    if not local.all():
        changed = np.unique((step * n_actors + np.array([sender, receiver]))[:, ~local])
        step, actor = np.divmod(changed, n_actors)
        lengths = np.bincount(members.ends.ravel(), minlength=n_actors)
        starts = n_members + np.cumsum(lengths) - lengths
        pool = np.append(pool, np.argsort(members.ends.ravel(), kind="stable") % n_members)
        runs.append(np.array([step, starts[actor], lengths[actor]]))

    found = np.hstack(runs)
    everyone = _all_change(part, steps) | (np.bincount(found[0], found[2], len(steps)) >= n_members)
    whole = np.flatnonzero(everyone)
    whole = np.array([whole, np.zeros_like(whole), np.full_like(whole, n_members)])
    found = np.hstack([found[:, ~everyone[found[0]]], whole])
    step, start, count = found.take(np.argsort(found[0], kind="stable"), axis=1)
    return MemberRuns(step, start, count, pool)


def _reads_degrees(batch: PreparedBatch) -> bool:
    """Whether a statistic reads anything of an actor that its events change."""
    instructions = batch.compiled.single.instructions
    rows = instructions[np.isin(instructions[:, 0], [codes.SENDER, codes.RECEIVER]), 2]
    return not set(rows.tolist()) <= set(batch.compiled.layout.actor_attributes)


def _all_change(part: BatchLikelihood, steps: np.ndarray) -> np.ndarray:
    """The steps at which something changes that every member reads."""
    if part.batch.compiled.acts_at_a_distance:
        return np.ones(len(steps), bool)
    shared = np.vstack([part.batch.updates.clock.T, *part.scales])[:, steps]
    return np.append(False, (shared[:, 1:] != shared[:, :-1]).any(axis=0))
