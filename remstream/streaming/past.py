"""A stream's earlier events, and the history before any of them."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator

from remstream.errors import FormatError
from remstream.events import Events
from remstream.history import History
from remstream.model.model import Model

Past = Callable[[int, int], Iterable[Events]]
"""Yields a stream's events from one position up to another, counted from 0, in any pieces."""

REPLAYED_AT_ONCE = 100_000
MOST_CHECKPOINTS = 32


def appended(kept: list[Events], events: Events) -> list[Events]:
    """A stream's own log with one more batch. Short runs merge, so that the list stays short."""
    kept, events = list(kept), Events.concat([events])  # a copy, so that its source can be freed
    while kept and len(kept[-1]) <= 2 * len(events):
        events = Events.concat([kept.pop(), events])
    return [*kept, events]


def past_of(kept: list[Events]) -> Past:
    def past(start: int, stop: int) -> Iterator[Events]:
        position = 0
        for events in kept:
            if position < stop and position + len(events) > start:
                yield events[max(start - position, 0) : stop - position]
            position += len(events)

    return past


def events_after(history: History, past: Past, stop: int) -> Events:
    """The events that follow a history, up to position `stop`."""
    start = history.n_events
    pieces = [piece for piece in past(start, stop) if len(piece)]
    if (found := sum(map(len, pieces))) != stop - start:
        raise FormatError(
            f"The stream's past gave {found:,} events for positions {start:,} to {stop:,}; "
            f"expected {stop - start:,}. Give it the same events as it has pooled."
        )
    return history.follow(Events.concat(pieces))


def replayed(history: History, past: Past, stop: int, model: Model) -> History:
    """The history before position `stop`, from an earlier one."""
    while history.n_events < stop:
        until = min(stop, history.n_events + REPLAYED_AT_ONCE)
        history = history.after(events_after(history, past, until), model)
    return history


def entries_of(history: History) -> int:
    """A measure of a history's size."""
    return len(history.totals.dyad) + len(history.recent.time) + len(history.roster)


class Checkpoints:
    """A few histories to replay from, which together hold no more entries than there are events."""

    def __init__(self) -> None:
        self.histories = [History()]

    def history_before(self, position: int, past: Past, model: Model) -> History:
        nearest = bisect_right(self.histories, position, key=lambda each: each.n_events) - 1
        history = replayed(self.histories[nearest], past, position, model)
        self.offer(history)
        return history

    def offer(self, history: History) -> None:
        """Keeps the history if it lies far enough from those kept."""
        kept = self.histories
        spacing = max(entries_of(history), kept[-1].n_events / MOST_CHECKPOINTS, 1)
        if all(abs(history.n_events - each.n_events) >= spacing for each in kept):
            kept = sorted([*kept, history], key=lambda each: each.n_events)
            self.histories = kept[::2] if len(kept) > MOST_CHECKPOINTS else kept
