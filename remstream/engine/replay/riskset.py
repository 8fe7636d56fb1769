"""Who can be at risk: dyads, senders, or the receivers of a given sender.

Whatever its kind, a member of a risk set is a sender, a receiver and a type. A lone sender is its
own receiver. Actors are positions in the roster, and types are positions in the model's types.
absences.py says when each member is at risk.
"""

import numpy as np

from remstream.covariates import Changes
from remstream.history import pack
from remstream.kernels.codes import RECEIVES, SENDS
from remstream.model.model import Model
from remstream.model.risk_sets import RiskSetKind


class RiskSet:
    """A risk set of dyads: all of them, or those of the sender who is choosing a receiver."""

    def __init__(self, model: Model, kind: RiskSetKind, roster: dict[str, int]) -> None:
        self.model, self.kind, self.roster, self.n_actors = model, kind, roster, len(roster)
        covariates = model.covariates
        self._positions = np.fromiter(map(roster.get, covariates.keys), np.int64)
        self.listed = None if covariates.listed is None else self._placed(covariates.listed)
        self.banned = self._placed(covariates.banned)
        if self.listed is not None and len(self.banned):
            self.listed = self.listed[~np.isin(pack(*self.listed.T), pack(*self.banned.T))]
        self.roles = np.full(self.n_actors, SENDS | RECEIVES, np.uint8)
        if model.two_mode:
            self.roles[:] = [SENDS if key.startswith("sender") else RECEIVES for key in roster]
        self.absence = self.on_roster(covariates.absence)
        self.dyad_absence = self.on_roster(covariates.dyad_absence)
        self.types = np.array([model.type_code(each) for each in kind.types] or [0])

    def on_roster(self, changes: Changes) -> Changes:
        return changes._replace(owners=self._placed(changes.owners))

    def _placed(self, owners: np.ndarray) -> np.ndarray:
        """Actors or dyads of the tables. An undirected dyad has the lower position first."""
        placed = self._positions[owners]
        return placed if self.model.directed or placed.ndim == 1 else np.sort(placed, axis=1)

    @property
    def of_dyads(self) -> bool:
        return self.kind.senders_compete and self.kind.receivers_compete

    @property
    def may_choose_itself(self) -> bool:
        """Whether a sender has as many receivers as there are, and not one fewer."""
        return self.kind.loops or self.model.two_mode

    @property
    def exceptions(self) -> np.ndarray:
        """Packed: the only dyads that are ever at risk if there is a list, else the banned."""
        return pack(*(self.banned if self.listed is None else self.listed).T)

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
        kept = (senders != receivers) | self.kind.loops
        if not self.model.directed:
            kept &= senders <= receivers
        return senders[kept], receivers[kept]

    def member_of(
        self, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The members that these dyads stand for."""
        return senders, receivers

    def can_hold(self, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Whether the actors' roles allow these members."""
        able = (self.roles[senders] & SENDS > 0) & (self.roles[receivers] & RECEIVES > 0)
        return able & ((senders != receivers) | self.kind.loops)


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
        self.listed, self.banned, self.dyad_absence = None, self.banned[:0], Changes.of_dyads([])

    def members(self, sender: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        senders = self.having(SENDS) if sender is None else np.array([sender])
        return senders, senders

    def member_of(
        self, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return senders, senders

    def can_hold(self, senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        return self.roles[senders] & SENDS > 0


def risk_set(
    model: Model, kind: RiskSetKind, roster: dict[str, int], started: np.ndarray | None = None
) -> RiskSet:
    """`started` (n, 2) lists the dyads that ever run, which are those at risk of an end."""
    risk = (RiskSet if kind.receivers_compete else SenderRiskSet)(model, kind, roster)
    if kind.of_ends:  # what is running can end, whatever the tables say of starting
        risk.listed, risk.banned = started, risk.banned[:0]
        risk.absence, risk.dyad_absence = Changes.of([]), Changes.of_dyads([])
    return risk
