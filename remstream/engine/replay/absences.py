"""When actors and dyads are out of the risk set, and how many members that leaves."""

from typing import NamedTuple

import numpy as np

from remstream.arrays import group_positions
from remstream.engine.replay.riskset import RiskSet
from remstream.engine.replay.timeline import Timeline
from remstream.history import Log, pack, unpack
from remstream.kernels.codes import RECEIVES, SENDS


class Absences(NamedTuple):
    """Actors, or packed dyads, that leave the risk set (+1) or come back (-1) before a step."""

    steps: np.ndarray
    owners: np.ndarray
    leaves: np.ndarray

    @classmethod
    def of(
        cls, steps: np.ndarray | int, owners: np.ndarray, leaves: np.ndarray | int
    ) -> "Absences":
        return cls(*(np.full(len(owners), each, np.int64) for each in (steps, owners, leaves)))


def net(reasons: list[Absences], n_steps: int) -> Absences:
    """An owner is absent while it has any reason to be. Gives those changes, sorted by owner."""
    steps, owners, leaves = map(np.concatenate, zip(*reasons, strict=True))
    if not len(owners):
        return reasons[0]
    order = np.lexsort((steps, owners))
    steps, owners, leaves = steps[order], owners[order], leaves[order]
    running = np.cumsum(leaves)
    n_reasons = running - (running - leaves)[np.searchsorted(owners, owners)]
    last_of_step = (np.diff(owners, append=-1) != 0) | (np.diff(steps, append=-1) != 0)
    steps, owners, absent = steps[last_of_step], owners[last_of_step], n_reasons[last_of_step] > 0
    was_absent = np.roll(absent, 1) & (np.diff(owners, prepend=-1) == 0)
    changed = (absent != was_absent) & (steps < n_steps)
    return Absences(steps[changed], owners[changed], np.where(absent[changed], 1, -1))


class Presence:
    """Who is at risk at each step of a batch.

    Actors are absent by their table, before their debut in a growing risk set, and while they are
    busy under `exclusive`. Dyads are closed by their table, for a start while they are running, and
    for an end while they are not.
    """

    def __init__(self, risk: RiskSet, timeline: Timeline, log: Log, debuts: np.ndarray) -> None:
        self.risk, self.timeline, self.n_steps = risk, timeline, len(timeline.point)
        model, absence, closure = risk.model, risk.absence, risk.dyad_absence
        actors = [Absences.of(timeline.from_time(absence.times), absence.owners, absence.values)]
        dyads = [
            Absences.of(timeline.from_time(closure.times), pack(*closure.owners.T), closure.values)
        ]
        if model.growing and not risk.kind.of_ends:
            first_steps = timeline.after_point(debuts)
            late = np.flatnonzero(first_steps)
            actors += [Absences.of(0, late, 1), Absences.of(first_steps[late], late, -1)]
        if model.has_durations:
            log = log.part(model.is_modelled(log.type))
            steps, starts = timeline.after_point(log.point), np.where(log.is_start, 1, -1)
            running = Absences.of(steps, pack(log.sender, log.receiver), starts)
            if risk.kind.of_ends:
                dyads += [Absences.of(0, risk.exceptions, 1), running._replace(leaves=-starts)]
            elif model.exclusive:
                actors += [Absences.of(steps, busy, starts) for busy in (log.sender, log.receiver)]
            else:
                dyads.append(running)
        self.actors, self.dyads = net(actors, self.n_steps), net(dyads, self.n_steps)

    def n_present(self, role: int) -> np.ndarray:
        has_role = self.risk.roles & role > 0
        steps, actors, leaves = self.actors
        return has_role.sum() - np.cumsum(
            np.bincount(steps, leaves * has_role[actors], self.n_steps)
        )

    def usual_receivers(self) -> np.ndarray:
        """(K,): how many receivers a sender has, apart from `extra_receivers`."""
        if self.risk.listed is not None:
            return np.zeros(self.n_steps)
        return self.n_present(RECEIVES) - (0 if self.risk.may_choose_itself else 1)

    def extra_receivers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps, senders, and how many more receivers than usual each has from there on."""
        steps, dyads, changes = self._exceptions(senders_count=False)
        order = np.lexsort((steps, dyads >> 32))
        senders, changes = dyads[order] >> 32, changes[order]
        running = np.cumsum(changes)
        return (
            steps[order],
            senders,
            running - (running - changes)[np.searchsorted(senders, senders)],
        )

    def sizes(self) -> np.ndarray:
        """(K,): how many members the risk set has."""
        risk = self.risk
        if not risk.kind.receivers_compete:
            return self.n_present(SENDS)
        if not risk.kind.senders_compete:
            steps, senders, extra = (np.append(0, each) for each in self.extra_receivers())
            asked = pack(self.timeline.choosers, np.arange(self.n_steps))
            latest = np.searchsorted(pack(senders, steps), asked, "right") - 1
            return self.usual_receivers() + extra[latest] * (senders[latest] == asked >> 32)
        usual = self.n_present(SENDS) * self.usual_receivers()
        if not risk.model.directed and risk.listed is None:
            usual = (usual + self.n_present(SENDS) * risk.kind.loops) / 2
        steps, _, changes = self._exceptions(senders_count=True)
        return (usual + np.cumsum(np.bincount(steps, changes, self.n_steps))) * len(risk.types)

    def _exceptions(self, senders_count: bool) -> Absences:
        """By how much single dyads change the usual count of members, and when.

        A listed dyad adds 1 while it is open, and without a list a dyad takes 1 while it is closed;
        in either case only while its receiver is present, and its sender if `senders_count`.
        """
        closures, dyads = self.dyads, self.risk.exceptions
        if not len(dyads) + len(closures.owners):
            return closures
        sign, reasons = 1, [closures]  # not to be counted
        if self.risk.listed is None:
            closing = np.setdiff1d(closures.owners, dyads)
            own = np.isin(closures.owners, closing)
            opened = Absences(closures.steps[own], closures.owners[own], -closures.leaves[own])
            sign, dyads = -1, np.append(dyads, closing)
            reasons = [Absences.of(0, closing, 1), opened]
        steps, actors, leaves = self.actors
        for ends in unpack(dyads)[0 if senders_count else 1 :]:
            begin, end = (np.searchsorted(actors, ends, side) for side in ("left", "right"))
            which, place = group_positions(end - begin)
            reasons.append(
                Absences(steps[begin[which] + place], dyads[which], leaves[begin[which] + place])
            )
        uncounted = net(reasons, self.n_steps)
        parts = Absences.of(0, dyads, sign), uncounted._replace(leaves=-sign * uncounted.leaves)
        return Absences(*map(np.concatenate, zip(*parts, strict=True)))
