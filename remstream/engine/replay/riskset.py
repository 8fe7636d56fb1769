"""Who is at risk: dyads, senders, or the receivers of a given sender.

Whatever its kind, a member of a risk set is a sender, a receiver and a type. A lone sender is its
own receiver. Actors are positions in the roster, and types are positions in the model's types.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remstream.covariates import Changes
from remstream.engine.replay.timeline import Timeline
from remstream.kernels.codes import RECEIVES, SENDS
from remstream.kernels.sums import lines
from remstream.model.model import Model
from remstream.model.risk_sets import DYADS, RECEIVERS, SENDERS, RiskSetKind


class Absences(NamedTuple):
    """The steps at which actors or dyads leave the risk set or come back. All start out in it."""

    steps: np.ndarray  # rising
    owners: np.ndarray  # (n,) actors or (n, 2) dyads
    absent: np.ndarray


class RiskSet:
    """The dyads' risk set, and what the other kinds share with it."""

    def __init__(self, model: Model, kind: RiskSetKind, roster: dict[str, int]) -> None:
        self.model, self.kind, self.roster, self.n_actors = model, kind, roster, len(roster)
        covariates = model.covariates
        self._positions = np.fromiter(map(roster.get, covariates.keys), np.int64)
        self.listed = None if covariates.listed is None else self._positions[covariates.listed]
        self.banned = self._positions[covariates.banned]
        if self.listed is not None and len(self.banned):
            span = np.array([self.n_actors, 1])
            self.listed = self.listed[~np.isin(self.listed @ span, self.banned @ span)]
        self.roles = np.full(self.n_actors, SENDS | RECEIVES, np.uint8)
        if model.two_mode:
            self.roles[:] = [SENDS if key.startswith("sender") else RECEIVES for key in roster]
        self.absence = self.on_roster(covariates.absence)
        self.dyad_absence = self.on_roster(covariates.dyad_absence)
        self.types = np.array([model.type_code(each) for each in kind.types] or [0])

    def on_roster(self, changes: Changes) -> Changes:
        return changes._replace(owners=self._positions[changes.owners])

    @property
    def line(self) -> int:
        """What the kernels sum for each actor."""
        return lines.SENT_AND_RECEIVED if self.model.directed else lines.SENT

    @property
    def of_dyads(self) -> bool:
        return self.kind.senders_compete and self.kind.receivers_compete

    def having(self, role: int) -> np.ndarray:
        return np.flatnonzero(self.roles & role)

    def members(self, sender: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The senders and receivers of all that is ever at risk, or of one sender's part of it.

        Banned dyads are among them; `Rows.at_risk` tells. Each stands once for each of `types`.
        """
        if self.listed is not None:
            listed = self.listed if sender is None else self.listed[self.listed[:, 0] == sender]
            return listed[:, 0], listed[:, 1]
        senders = self.having(SENDS) if sender is None else np.array([sender])
        receivers = self.having(RECEIVES)
        senders, receivers = np.repeat(senders, len(receivers)), np.tile(receivers, len(senders))
        kept = senders != receivers if self.model.directed else senders < receivers
        return senders[kept], receivers[kept]

    def member_of(
        self, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The members that these dyads stand for."""
        return senders, receivers

    def can_hold(self, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Whether the actors' roles allow these members."""
        able = (self.roles[senders] & SENDS > 0) & (self.roles[receivers] & RECEIVES > 0)
        return able & (senders != receivers)

    def absences(self, timeline: Timeline, debuts: np.ndarray) -> Absences:
        """The actors' absences, by their tables and, in a growing risk set, before their debuts."""
        actors, reasons = self.absence.owners, self.absence.values
        steps = timeline.from_time(self.absence.times)
        if self.model.growing:
            first_steps = np.searchsorted(timeline.point, debuts)
            late = np.flatnonzero(first_steps)
            actors = np.concatenate([actors, late, late])
            steps = np.concatenate([steps, np.zeros_like(late), first_steps[late]])
            reasons = np.concatenate([reasons, np.ones(len(late)), -np.ones(len(late))])
        return _net_absences(steps, actors, reasons, len(timeline.point))

    def n_present(self, role: int, absences: Absences, n_steps: int) -> np.ndarray:
        has_role = self.roles & role > 0
        leaving = np.where(absences.absent, 1, -1) * has_role[absences.owners]
        return has_role.sum() - np.cumsum(np.bincount(absences.steps, leaving, n_steps))

    def n_receivers(self, absences: Absences, n_steps: int) -> np.ndarray:
        """How many receivers a sender has at each step, lists of dyads aside."""
        itself = 0 if self.model.two_mode else 1
        return self.n_present(RECEIVES, absences, n_steps) - itself

    def sizes(self, timeline: Timeline, absences: Absences) -> np.ndarray:
        """How many members there are at each step."""
        if self.listed is not None:
            sizes = self._count_present(self.listed, timeline, absences)
        else:
            sizes = self._unrestricted_sizes(absences, len(timeline.point))
            if len(self.banned):
                sizes -= self._count_present(self.banned, timeline, absences)
        if len(self.dyad_absence.times):
            sizes -= self._count_closed(timeline, absences)
        return sizes * len(self.types)

    def _unrestricted_sizes(self, absences: Absences, n_steps: int) -> np.ndarray:
        ordered = self.n_receivers(absences, n_steps) * self.n_present(SENDS, absences, n_steps)
        return ordered / (1 if self.model.directed else 2)

    def _count(self, dyads: np.ndarray, timeline: Timeline, steps: slice) -> np.ndarray | int:
        """How many of these dyads compete at each of the steps."""
        return len(dyads)

    def _stretches(
        self, absences: Absences, timeline: Timeline, cuts: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of steps without a cut or a change of presence, and who is absent during each."""
        absent = np.zeros(self.n_actors, bool)
        starts = np.unique(np.concatenate([[0], absences.steps, cuts[cuts < len(timeline.point)]]))
        for start, stop in zip(starts, [*starts[1:], len(timeline.point)], strict=True):
            changing = absences.steps == start
            absent[absences.owners[changing]] = absences.absent[changing]
            yield slice(start, stop), absent

    def _count_present(
        self, dyads: np.ndarray, timeline: Timeline, absences: Absences
    ) -> np.ndarray:
        counts = np.zeros(len(timeline.point))
        for steps, absent in self._stretches(absences, timeline, absences.steps):
            counts[steps] = self._count(dyads[~absent[dyads].any(axis=1)], timeline, steps)
        return counts

    def _count_closed(self, timeline: Timeline, absences: Absences) -> np.ndarray:
        """The dyads between present actors that their table keeps out for the time being."""
        dyads, which = np.unique(self.dyad_absence.owners, axis=0, return_inverse=True)
        cuts, counts = timeline.from_time(self.dyad_absence.times), np.zeros(len(timeline.point))
        for steps, absent in self._stretches(absences, timeline, cuts):
            past = np.searchsorted(cuts, steps.start, "right")
            closed = np.bincount(which.ravel()[:past], self.dyad_absence.values[:past], len(dyads))
            counted = dyads[(closed > 0) & ~absent[dyads].any(axis=1)]
            counts[steps] = self._count(counted, timeline, steps)
        return counts


class SenderRiskSet(RiskSet):
    """Given a list of dyads, a sender is at risk while it has one of them."""

    def __init__(self, model: Model, kind: RiskSetKind, roster: dict[str, int]) -> None:
        super().__init__(model, kind, roster)
        if self.listed is not None:
            n_open = np.bincount(self.listed[:, 0], minlength=self.n_actors)
            self.roles[n_open == 0] &= RECEIVES
            rows = list(zip(*self.absence[:3], strict=True))
            for time, (sender, _), leaves in zip(*self.dyad_absence[:3], strict=True):
                before, n_open[sender] = n_open[sender], n_open[sender] - leaves
                if 0 in (before, n_open[sender]):
                    rows.append((time, sender, leaves))
            self.absence = Changes.of(rows)

    @property
    def line(self) -> int:
        return lines.ITSELF

    def members(self, sender: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        senders = self.having(SENDS) if sender is None else np.array([sender])
        return senders, senders

    def member_of(
        self, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return senders, senders

    def can_hold(self, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        return self.roles[senders] & SENDS > 0

    def sizes(self, timeline: Timeline, absences: Absences) -> np.ndarray:
        return self.n_present(SENDS, absences, len(timeline.point))


class ReceiverRiskSet(RiskSet):
    """At each step, the dyads of the one sender who chooses."""

    @property
    def line(self) -> int:
        return lines.SENT

    def _unrestricted_sizes(self, absences: Absences, n_steps: int) -> np.ndarray:
        return self.n_receivers(absences, n_steps).astype(float)

    def _count(self, dyads: np.ndarray, timeline: Timeline, steps: slice) -> np.ndarray | int:
        return np.bincount(dyads[:, 0], minlength=self.n_actors)[timeline.choosers[steps]]


_CLASSES = {DYADS.side: RiskSet, SENDERS.side: SenderRiskSet, RECEIVERS.side: ReceiverRiskSet}


def risk_set(model: Model, kind: RiskSetKind, roster: dict[str, int]) -> RiskSet:
    return _CLASSES[kind.side](model, kind, roster)


def _net_absences(
    steps: np.ndarray, actors: np.ndarray, reasons: np.ndarray, n_steps: int
) -> Absences:
    """An actor is absent while it has any reason to be; each comes as +1 and goes as -1."""
    if not len(actors):
        return Absences(steps, actors, np.zeros(0, bool))
    order = np.lexsort((steps, actors))
    actors, steps, reasons = actors[order], steps[order], reasons[order]
    running = np.cumsum(reasons)
    before_own = (running - reasons)[np.searchsorted(actors, actors)]
    last_of_step = (np.diff(actors, append=-1) != 0) | (np.diff(steps, append=-1) != 0)
    actors, steps = actors[last_of_step], steps[last_of_step]
    absent = (running > before_own)[last_of_step]
    was_absent = np.roll(absent, 1) & (np.diff(actors, prepend=-1) == 0)
    changes = np.flatnonzero((absent != was_absent) & (steps < n_steps))
    changes = changes[np.argsort(steps[changes], kind="stable")]
    return Absences(steps[changes], actors[changes], absent[changes])
