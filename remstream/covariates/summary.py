"""What was read, as every result states it, and warnings where that looks wrong."""

from collections.abc import Collection
from typing import Any

import numpy as np

from remstream.covariates.keys import keys_in, name_of
from remstream.covariates.lookup import Covariates
from remstream.events import Events, Moment
from remstream.reading.data_warnings import ENOUGH_TO_JUDGE, unused_columns
from remstream.reading.options import option
from remstream.reading.raw_table import listed


def summarize(
    covariates: Covariates, actors: Collection[str], start: Moment | None, end: Moment | None
) -> dict[str, Any]:
    """The field "data" of a result. `actors` are the keys of those who have been in events."""
    keys = set(actors)
    if covariates.closed or covariates.listed is not None:
        keys.update(covariates.keys)
    return {
        "n_actors": len(keys),
        "n_dyads": _n_dyads(covariates, keys),
        "start": None if start is None else start.plain(),
        "end": None if end is None else end.plain(),
    }


def summarize_events(covariates: Covariates, events: Events) -> dict[str, Any]:
    """The field "data" of a result for these events."""
    if not len(events) or not events.timed:
        return summarize(covariates, keys_in(events, covariates.two_mode), None, None)
    first, last = events.moment(0), events.moment(-1)
    return summarize(covariates, keys_in(events, covariates.two_mode), first, last)


def data_warnings(covariates: Covariates, events: Events) -> list[str]:
    """Signs that a whole sequence was misread, or is of another kind than its model."""
    warnings = unused_columns(events.unused, weighted="weight" in events.headings)
    if covariates.listed is not None:
        acting = keys_in(events, covariates.two_mode)
        names = list(covariates.keys)
        idle = [names[i] for i in np.unique(covariates.listed).tolist() if names[i] not in acting]
        if idle and not covariates.declared:
            warnings.append(
                f"The dyads name actors who are in no event, and put them at risk: "
                f"{listed(name_of(key, covariates.two_mode) for key in idle)}. If that is meant, "
                f"list all actors with {option('actors')}; if not, remove their rows."
            )
    if len(events) < ENOUGH_TO_JUDGE:
        return warnings
    receivers = events.receiver + len(events.names) if covariates.two_mode else events.receiver
    counts = np.bincount(np.concatenate([events.sender, receivers]))
    n_once, n_actors = np.count_nonzero(counts == 1), np.count_nonzero(counts)
    if 2 * n_once > n_actors:
        warnings.append(
            f"Most actors occur only once ({n_once:,} of {n_actors:,}). If a column of times or "
            f"message numbers was taken for names, set {option('header')}, "
            f"{option('sender_column')} or {option('receiver_column')}."
        )
    return warnings + dyad_warnings(covariates, events.sender, events.receiver)


def dyad_warnings(covariates: Covariates, senders: np.ndarray, receivers: np.ndarray) -> list[str]:
    """Signs that events are two-mode or undirected, given for each event or for each dyad."""
    if covariates.two_mode or not covariates.directed or len(senders) < ENOUGH_TO_JUDGE:
        return []
    if not np.isin(senders, receivers).any():
        return [
            "No sender ever receives, yet all are at risk of it. If senders and receivers are two "
            f"sets, set {option('two_mode')}; if not, check that both columns spell names alike."
        ]
    senders, receivers = senders.astype(np.int64), receivers.astype(np.int64)
    if not np.isin(np.unique(senders << 32 | receivers), receivers << 32 | senders).any():
        return [
            "Each pair of actors occurs in one order only. If the events have no direction, set "
            "directed=False (--undirected)."
        ]
    return []


def _n_dyads(covariates: Covariates, keys: Collection[str]) -> int:
    """The dyads that are not ruled out for all time."""
    if covariates.listed is not None:
        span = np.array([len(covariates.keys), 1])
        return int(np.count_nonzero(~np.isin(covariates.listed @ span, covariates.banned @ span)))
    if covariates.two_mode:
        n_senders = sum(key.startswith("sender:") for key in keys)
        n_pairs = n_senders * (len(keys) - n_senders)
    else:
        n_pairs = len(keys) * (len(keys) - 1) // (1 if covariates.directed else 2)
        n_pairs += len(keys) * covariates.self_loops
    is_counted = np.array([key in keys for key in covariates.keys], bool)
    return n_pairs - int(is_counted[covariates.banned].all(axis=1).sum())
