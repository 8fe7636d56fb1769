"""Numbers the members of a risk set, and says which random effects each one has."""

from dataclasses import dataclass

import numpy as np

from remstream.covariates import name_of
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.errors import TooLargeError
from remstream.kernels.codes import RECEIVES, SENDS

MOST_EFFECTS = 8_000  # their curvature is a dense matrix
MOST_BYTES = 6e9

_ENDS = {"sender": (0,), "receiver": (1,), "actor": (0, 1)}


@dataclass(frozen=True, eq=False)
class EffectsLayout:
    """All D that are ever at risk, sorted by sender and receiver, and the Q effects on them."""

    ends: np.ndarray  # (2, D): senders and receivers, as positions in the roster
    types: np.ndarray  # (D,)
    effects: np.ndarray  # (1 or 2, D): the numbers of each member's effects
    roles: dict[str, slice]  # the numbers of the effects that share a variance
    names: list[str]  # (Q,): each effect's actor
    n_events: np.ndarray  # (Q,): the modelled events that each effect has a part in

    @classmethod
    def of(cls, batch: PreparedBatch) -> "EffectsLayout":
        _refuse_if_too_large(batch)
        risk, events = batch.risk, batch.timeline.events
        ends = np.array(risk.members(), np.int64)
        if risk.listed is not None:
            ends = ends[:, np.lexsort(ends[::-1])]
        types = np.tile(risk.types, ends.shape[1])
        ends = np.repeat(ends, len(risk.types), axis=1)

        keys, of_events = list(risk.roster), np.array([events.sender, events.receiver])
        names: list[str] = []
        roles, effects, observed = {}, [], []
        for role, own in _ENDS.items():
            if role in batch.design.random:
                actors = np.flatnonzero(np.bincount(ends[own, :].ravel()))
                number = np.zeros(risk.n_actors, np.int64)
                number[actors] = len(names) + np.arange(len(actors))
                roles[role] = slice(len(names), len(names) + len(actors))
                names += [name_of(keys[actor], batch.model.two_mode) for actor in actors]
                effects.append(number[ends[own, :]])
                observed.append(number[of_events[own, :]].ravel())
        n_events = np.bincount(np.concatenate(observed), minlength=len(names))
        return cls(ends, types, np.vstack(effects), roles, names, n_events)

    def __len__(self) -> int:
        return len(self.types)

    @property
    def n_unrelated(self) -> int:
        """How many of the first effects never meet in one member."""
        return 0 if "actor" in self.roles else next(iter(self.roles.values())).stop

    def for_each_effect(self, by_role: np.ndarray) -> np.ndarray:
        return np.repeat(by_role, [own.stop - own.start for own in self.roles.values()])

    def summed_by_role(self, by_effect: np.ndarray) -> np.ndarray:
        return np.array([by_effect[own].sum(axis=0) for own in self.roles.values()])


def _refuse_if_too_large(batch: PreparedBatch) -> None:
    risk, design = batch.risk, batch.design
    n_senders, n_receivers = len(risk.having(SENDS)), len(risk.having(RECEIVES))
    n_effects = sum(n_receivers if role == "receiver" else n_senders for role in design.random)
    n_members = n_senders * (n_receivers if risk.kind.receivers_compete else 1)
    if risk.listed is not None:
        n_members = min(n_members, len(risk.listed))
    elif not batch.model.directed:
        n_members //= 2
    # A member takes about six numbers, and up to two spells at once unless only one sender acts.
    per_spell = (len(design.coefficients) + 10) if risk.kind.senders_compete else 0
    size = 8 * n_members * len(risk.types) * (6 + 2 * per_spell)
    if n_effects > MOST_EFFECTS:
        found = f"{n_effects:,} random effects, and the limit is {MOST_EFFECTS:,}"
    elif size > MOST_BYTES:
        found = f"about {size / 1e9:.0f} GB, and the limit is {MOST_BYTES / 1e9:.0f} GB"
    else:
        return
    raise TooLargeError(
        f"This model is too large for actor random effects: with {risk.n_actors:,} actors it needs "
        f"{found}. Use fewer actors, or degree terms such as outdegreeSender(scaling='log1p') in "
        "their place."
    )
