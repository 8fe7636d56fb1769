"""Which events of a file a stream has already, so that `send` can continue one that grew."""

from collections.abc import Callable

import numpy as np

from remstream.events import Events

# Without times, a few equal events may well be new ones. So many in the same order are not.
LEAST_UNTIMED = 20

Tail = Callable[[int], Events]
"""Fetches the stream's last so many events."""


def already_stored(events: Events, n_stored: int, tail: Tail) -> np.ndarray:
    """A mask of the events that an earlier run sent. All false, unless it is the same file."""
    none = np.zeros(len(events), bool)
    if not n_stored:
        return none
    if not events.timed:
        if LEAST_UNTIMED <= n_stored <= len(events) and _begins_with(events, tail(n_stored)):
            return np.arange(len(events)) < n_stored
        return none
    stored = _since(events, n_stored, tail)
    if not len(stored) or stored.dated != events.dated:
        return none
    older = events.before(stored.moment(-1))
    if older.any():
        found = _among(events, stored)
        # Another source's file may share the period, and by chance an event or two.
        return found if found.sum() > min(older.sum(), len(stored)) / 2 else none
    # Only one time point is shared, as when one file ends on the day that the next begins.
    if len(stored) > 1 and _begins_with(events, stored):
        return np.arange(len(events)) < len(stored)
    return none


def _since(events: Events, n_stored: int, tail: Tail) -> Events:
    """The stored events from the time of the file's first on."""
    count, start = 1, events.moment(0)
    while True:
        stored = tail(min(count, n_stored))
        earlier = stored.before(start)
        if earlier.any() or count >= n_stored:
            return stored[~earlier]
        count = max(4 * count, len(events) + 1)


def _columns(stored: Events, events: Events) -> np.ndarray:
    """Both sequences end to end, with a row for each thing in which events can differ."""
    columns = Events.concat([stored, events]).columns()
    if not events.timed:
        del columns["time"]
    return np.array(list(columns.values()))


def _begins_with(events: Events, stored: Events) -> bool:
    columns = _columns(stored, events[: len(stored)])
    return np.array_equal(columns[:, : len(stored)], columns[:, len(stored) :])


def _among(events: Events, stored: Events) -> np.ndarray:
    """Which events are stored. One that is stored twice accounts for two equal events."""
    columns = _columns(stored, events)
    order = np.lexsort(columns)  # stable: among equal events, the stored ones come first
    opens = np.append(True, (columns[:, order[1:]] != columns[:, order[:-1]]).any(axis=0))
    group = np.cumsum(opens) - 1
    rank = np.arange(len(order)) - np.flatnonzero(opens)[group]
    n_stored = np.bincount(group, order < len(stored))[group]
    found = np.empty(len(order), bool)
    found[order] = rank < 2 * n_stored
    return found[len(stored) :]
