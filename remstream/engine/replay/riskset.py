"""Who is at risk at each step."""

from functools import cached_property

import numpy as np

from remstream.engine.replay.timeline import Timeline
from remstream.history import History
from remstream.kernels.network import RECEIVES, SENDS
from remstream.model.model import Model


class Eligible:
    """Who can ever be at risk. Actors are positions in the roster."""

    def __init__(self, model: Model, side: str, roster: dict[str, int]) -> None:
        self.model, self.side, self.n_actors = model, side, len(roster)
        self.from_covariates = np.fromiter(map(roster.get, model.covariates.keys), np.int64)
        self.listed = (
            None
            if model.covariates.listed is None
            else self.from_covariates[model.covariates.listed]
        )
        self.banned = self.from_covariates[model.covariates.banned]
        if self.listed is not None and len(self.banned):
            span = np.array([self.n_actors, 1])
            self.listed = self.listed[~np.isin(self.listed @ span, self.banned @ span)]
        self.roles = np.full(self.n_actors, SENDS | RECEIVES, np.uint8)
        if model.two_mode:
            self.roles[:] = [SENDS if key[0] == "s" else RECEIVES for key in roster]
        if side == "sender" and self.listed is not None:
            self.roles[~np.isin(np.arange(self.n_actors), self.listed[:, 0])] &= RECEIVES

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Senders and receivers that cover the risk set. A lone sender is its own receiver."""
        senders, receivers = (np.flatnonzero(self.roles & role) for role in (SENDS, RECEIVES))
        if self.side == "sender":
            return senders, senders
        if self.listed is not None:
            return self.listed[:, 0], self.listed[:, 1]
        senders, receivers = np.repeat(senders, len(receivers)), np.tile(receivers, len(senders))
        kept = senders != receivers if self.model.directed else senders < receivers
        return senders[kept], receivers[kept]


class RiskSet(Eligible):
    def __init__(self, model: Model, side: str, history: History, timeline: Timeline) -> None:
        super().__init__(model, side, history.roster)
        self.history, self.timeline, self.n_steps = history, timeline, len(timeline.point)
        self.change_steps, self.change_actors, self.change_absent = self._presence()

    def _presence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps at which actors become absent or present. All start out present."""
        absence, timeline = self.model.covariates.absence, self.timeline
        actors = self.from_covariates[absence.owners]
        steps, reasons = timeline.from_time(absence.times), absence.values
        if self.model.growing:
            debuts = np.searchsorted(timeline.point, self.history.debut)
            late = np.flatnonzero(debuts)
            actors = np.concatenate([actors, late, late])
            steps = np.concatenate([steps, np.zeros_like(late), debuts[late]])
            reasons = np.concatenate([reasons, np.ones(len(late)), -np.ones(len(late))])
        if not len(actors):
            return steps, actors, np.zeros(0, bool)
        order = np.lexsort((steps, actors))
        actors, steps, reasons = actors[order], steps[order], reasons[order]
        total = np.cumsum(reasons)
        absent = total > (total - reasons)[np.searchsorted(actors, actors)]
        settled = (np.diff(actors, append=-1) != 0) | (np.diff(steps, append=-1) != 0)
        actors, steps, absent = actors[settled], steps[settled], absent[settled]
        before = np.roll(absent, 1) & (np.diff(actors, prepend=-1) == 0)
        changes = np.flatnonzero((absent != before) & (steps < self.n_steps))
        changes = changes[np.argsort(steps[changes], kind="stable")]
        return steps[changes], actors[changes], absent[changes]

    def n_present(self, role: int) -> np.ndarray:
        has_role = self.roles & role > 0
        leaving = np.where(self.change_absent, 1, -1) * has_role[self.change_actors]
        return has_role.sum() - np.cumsum(np.bincount(self.change_steps, leaving, self.n_steps))

    @property
    def n_candidates(self) -> np.ndarray:
        """How many receivers a sender has at each step, lists of dyads aside."""
        return self.n_present(RECEIVES) - (not self.model.two_mode)

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many dyads, senders or receivers are at risk at each step."""
        if self.side == "sender":
            return self.n_present(SENDS)
        if self.listed is not None:
            return self._count_present(self.listed)
        sizes = self.n_candidates
        if self.side != "receiver":
            sizes = sizes * self.n_present(SENDS) / (1 if self.model.directed else 2)
        return sizes - self._count_present(self.banned) if len(self.banned) else sizes

    def _count_present(self, dyads: np.ndarray) -> np.ndarray:
        counts, absent = np.zeros(self.n_steps), np.zeros(self.n_actors, bool)
        starts = np.union1d([0], self.change_steps)
        for start, stop in zip(starts, [*starts[1:], self.n_steps], strict=True):
            changing = self.change_steps == start
            absent[self.change_actors[changing]] = self.change_absent[changing]
            present = dyads[~absent[dyads].any(axis=1)]
            if self.side == "receiver":
                by_sender = np.bincount(present[:, 0], minlength=self.n_actors)
                counts[start:stop] = by_sender[self.timeline.events.sender[start:stop]]
            else:
                counts[start:stop] = len(present)
        return counts
