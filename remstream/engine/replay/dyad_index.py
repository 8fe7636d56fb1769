"""Chooses the dyads to track: those that can have a history by the end of a batch."""

import numpy as np

from remstream.engine.replay.riskset import RiskSet
from remstream.errors import TooLargeError
from remstream.history import pack, unpack
from remstream.kernels.codes import AT_RISK, EXCLUDED, LEGS, TARGET
from remstream.kernels.state.network import DyadIndex, State, walk_on
from remstream.terms.state_layout import StateLayout

MAX_PATH_DYADS = 12_000_000
INDEXED_ACTORS = 1_200  # up to here, slots are looked up in a dense plane
INDEXED_DYADS_PER_SLOT = 30  # and beyond, if the plane is no larger than the state


def reverse(dyads: np.ndarray) -> np.ndarray:
    senders, receivers = unpack(dyads)
    return pack(receivers, senders)


def distinct(*parts: np.ndarray) -> np.ndarray:
    """Sorted and without repeats; sorting beats the hashing of np.unique on these."""
    merged = np.sort(np.concatenate(parts))
    return merged[np.diff(merged, prepend=-1) != 0]


def build_index(
    met: np.ndarray, tabled: np.ndarray, risk: RiskSet, layout: StateLayout
) -> tuple[DyadIndex, np.ndarray, State]:
    """The index, each slot's packed dyad, and the state before any event.

    `met` holds the dyads with events, and `tabled` the others that any change concerns.
    """
    n_actors = risk.n_actors
    linked = distinct(met, reverse(met))
    named = risk.exceptions
    if not risk.model.directed:
        named = np.concatenate([named, reverse(named)])
    actors = np.arange(n_actors)
    others = np.concatenate([named, tabled])
    loops = pack(actors, actors)
    parts = [linked, others, reverse(others), loops]
    tracked = layout.path_rules[layout.path_rules[:, TARGET] >= 0]
    if len(tracked) and risk.listed is None and len(distinct(linked, loops)) < n_actors**2:
        parts.append(_path_ends(linked, n_actors, int(tracked[:, LEGS].max())))
    dyads = distinct(*parts)

    senders, receivers = unpack(dyads)
    is_named = np.zeros(len(dyads) + 1, bool)
    is_named[np.searchsorted(dyads, named)] = True
    allowed = ~is_named if risk.listed is None else is_named
    if not risk.kind.receivers_compete:
        allowed[:-1] = senders == receivers
    elif not risk.kind.loops:
        allowed[:-1] &= senders != receivers
    is_dense = n_actors <= INDEXED_ACTORS or n_actors**2 <= INDEXED_DYADS_PER_SLOT * len(dyads)
    plane = np.full(n_actors**2 if is_dense else 0, len(dyads), np.uint32)
    if len(plane):
        plane[senders * n_actors + receivers] = np.arange(len(dyads), dtype=np.uint32)
        reversed_slots = plane[receivers * n_actors + senders]
    else:
        reversed_slots = np.argsort(pack(receivers, senders))
    index = DyadIndex(
        start=_starts(dyads, n_actors),
        partner=receivers.astype(np.uint32),
        reverse=np.append(reversed_slots, len(dyads)).astype(np.uint32),
        plane=plane,
        link_start=_starts(linked, n_actors),
        links=np.searchsorted(dyads, linked).astype(np.uint32),
    )
    status = np.where(allowed, AT_RISK, EXCLUDED).astype(np.uint8)
    blank = State(layout.dyads.filled(len(dyads) + 1), layout.actors.filled(n_actors + 1), status)
    if layout.loop_row is not None:
        blank.dyad_rows[layout.loop_row, :-1] = senders == receivers
    return index, dyads, blank


def _starts(dyads: np.ndarray, n_actors: int) -> np.ndarray:
    return np.searchsorted(dyads, np.arange(n_actors + 1) << 32)


def _path_ends(linked: np.ndarray, n_actors: int, legs: int) -> np.ndarray:
    """The dyads joined by a walk of so many links."""
    link_start, neighbours = _starts(linked, n_actors), unpack(linked)[1]
    reached = linked
    for _ in range(legs - 1):
        ends = unpack(reached)[1]
        most = min(int(np.diff(link_start)[ends].sum()), n_actors**2)
        out = np.empty(min(most, MAX_PATH_DYADS), np.int64)
        visitor = np.full(n_actors, -1)
        count = walk_on(_starts(reached, n_actors), ends, link_start, neighbours, visitor, out)
        if count < 0:
            raise TooLargeError(
                f"This model is too large to fit exactly: its triad terms give up to {most:,} "
                f"dyads a history, about {most * 100 / 1e9:.1f} GB, and the limit is "
                f"{MAX_PATH_DYADS:,}. Sample controls instead (--sample 50, or sample=50), with "
                "scaling='log1p' in place of 'std'."
            )
        reached = out[:count]
    return reached
