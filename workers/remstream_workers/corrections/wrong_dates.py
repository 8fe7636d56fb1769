"""Sets aside events that are dated far ahead, once later events carry on from before them.

Such an event looks like the first after a long pause, so it is accepted when it comes. It stands
out when the next events continue from before the jump. The rule is cautious: it removes only a
few events, or ones that lie in the future, and never for the sake of events that the stream has
seen already or that are older than its last good event. If the stream then jumps to that time
again and stays there, the pause was real, and the events come back.
"""

import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream_store import log, set_aside
from remstream_store.database import Transaction
from remstream_store.streams import Record
from remstream_workers import batcher
from remstream_workers.corrections import replay, rewriting
from remstream_workers.corrections.requests import counted

FEW = 10  # more events than this after a jump make it a real pause, unless they lie in the future
MOST = 100_000  # even of those

# A jump is this many times the stream's long gaps: the 99th percentile of its recent gaps.
JUMP = 50
JUMP_INTO_FUTURE = 10
JUMP_FROM_FEW_GAPS = 1_000
ENOUGH_GAPS = 20
PACE_EVENTS = 500

CLOCK_SLACK = 86_400  # seconds by which a sender's clock or time zone may be ahead
UNIX_UNITS = (1, 1e3, 1e6, 1e9)  # in a second
EARLIEST_UNIX_TIME = 1e8  # 1973. Smaller numbers are not taken for Unix time.

logger = logging.getLogger(__name__)


class Screened(NamedTuple):
    model: Model  # new, if an amendment had to move back with the newest event
    events: Events
    warnings: list[str]


def screen(tx: Transaction, stream: Record, model: Model, events: Events) -> Screened:
    """Sets aside what these events show to be wrongly dated: stored ones, and their own."""
    if not events.timed or stream.clock not in (None, batcher.clock_of(events)):
        return Screened(model, events, [])
    warnings, lateness = [], stream.settings.max_lateness
    if stream.newest is not None and events.time[0] < stream.newest.time - lateness:
        earlier = events[events.time < stream.newest.time - lateness]
        ahead, resumed = _stored_ahead(tx, stream, earlier)
        if len(ahead):
            warnings.append(_set_aside(tx, stream, ahead, resumed))
            removed = np.arange(stream.n_events - len(ahead), stream.n_events)
            change = rewriting.Change(rewriting.WRONG_DATE, warnings[-1], removed)
            model = rewriting.apply(tx, stream, model, change)
    last_row = int(np.argmax(events.row))
    if events.time[last_row] < events.time[-1] - lateness:
        n_good = _first_own_ahead(tx, stream, events, last_row)
        if n_good < len(events):
            warnings.append(_set_aside(tx, stream, events[n_good:], events[last_row:][:1]))
            events = events[:n_good]
    return Screened(model, events, warnings)


def reconsider(tx: Transaction, stream: Record, model: Model) -> Model:
    """After new events: brings back those that were set aside, if their pause proves real."""
    if stream.doubted is None or stream.newest is None:
        return model
    time, near = stream.doubted["time"], stream.doubted["jump"] / 10
    if stream.newest.time < time - near:
        return model
    times = _recent(tx, stream, time - near, 1).time
    cut = int(np.searchsorted(times, time - near))
    if len(times) - cut <= FEW:
        return model
    stream.doubted = None
    if not cut or times[cut] - times[cut - 1] < near or times[cut] > time + near:
        return model  # it came there step by step, or jumped elsewhere
    if parts := replay.take_back(tx, stream, model, time - near, stream.newest.time):
        events = Events.concat(parts).sorted()
        summary = f"Brought back {counted(len(events))}, since the pause before was real."
        change = rewriting.Change(rewriting.WRONG_DATE, summary, added=events)
        return rewriting.apply(tx, stream, model, change)
    return model


def forewarning(stream: Record, events: Events) -> list[str]:
    """For the receipt of events that leap into the future, before the stream takes them."""
    if not events.timed:
        return []
    start = events.moment(0) if stream.newest is None else stream.newest
    if events.time[-1] <= future_of(start.time, events.dated, stream.now):
        return []
    return [in_the_future(events.moment(-1))]


def in_the_future(newest: Moment) -> str:
    return (
        f"The newest event's time, {newest.plain()}, lies in the future. If that is a mistake, "
        "the event is set aside once later events carry on from before it."
    )


def future_of(time: float, dated: bool, now: float) -> float:
    """Where the future begins, on the clock that gave `time`; infinity if that is unknown."""
    for unit in UNIX_UNITS[:1] if dated else UNIX_UNITS:
        if (dated or time >= EARLIEST_UNIX_TIME * unit) and time <= (now + CLOCK_SLACK) * unit:
            return (now + CLOCK_SLACK) * unit
    return math.inf


def _stored_ahead(tx: Transaction, stream: Record, new: Events) -> tuple[Events, Events]:
    """The wrongly dated events at the end of the log, and the new ones that show them to be."""
    future = future_of(float(np.median(new.time)), new.dated, stream.now)
    stored = _recent(tx, stream, future, PACE_EVENTS)
    for cut in _cuts(stored.time, future):
        good, suspect = stored[:cut], stored.time[cut]
        if cut:
            resumed = _unseen(new[new.time >= good.time[-1] - stream.settings.max_lateness], good)
        elif len(stored) == stream.n_events and (len(stored) == 1 or suspect > future):
            resumed = new
        else:
            continue
        resumed = resumed[resumed.time < suspect]
        if not len(resumed):
            continue
        # The new events set the pace only where the stream has too few of its own.
        pace = good.time if cut > ENOUGH_GAPS else np.append(good.time, resumed.time[:PACE_EVENTS])
        if not cut and suspect <= future:
            pace = resumed.time[[0, -1]]  # they may well be an old file, so their whole span counts
        if _is_jump(pace, max([resumed.time[0], *good.time[-1:]]), suspect, future):
            return stored[cut:], resumed
    return stored[:0], new


def _first_own_ahead(tx: Transaction, stream: Record, events: Events, last_row: int) -> int:
    """Where the events begin that the last row carries on from before; else their number."""
    time, lateness = events.time[last_row], stream.settings.max_lateness
    cut = int(np.searchsorted(events.time, time + lateness, "right"))
    future = future_of(time, events.dated, stream.now)
    is_late = stream.newest is not None and time < stream.newest.time - lateness
    if is_late or cut not in _cuts(events.time, future):
        return len(events)
    pace = events.time[:cut]
    if cut <= ENOUGH_GAPS and stream.n_events:
        pace = np.append(_recent(tx, stream, future, PACE_EVENTS).time, pace)
    return cut if _is_jump(pace, events.time[cut - 1], events.time[cut], future) else len(events)


def _cuts(times: np.ndarray, future: float) -> Iterator[int]:
    """The positions from which on events may be set aside, in order."""
    first_in_future = int(np.searchsorted(times, future, "right"))
    cuts = {first_in_future, *range(len(times) - FEW, len(times))}
    return iter(sorted(cut for cut in cuts if max(len(times) - MOST, 0) <= cut < len(times)))


def _is_jump(pace: np.ndarray, start: float, end: float, future: float) -> bool:
    gaps = np.diff(np.unique(pace))[-PACE_EVENTS:]
    if not len(gaps):
        return end > future
    factor = JUMP if len(gaps) >= ENOUGH_GAPS else JUMP_FROM_FEW_GAPS
    if end > future:
        factor = JUMP_INTO_FUTURE
    return bool(end - start > factor * np.quantile(gaps, 0.99, method="lower"))


def _recent(tx: Transaction, stream: Record, time: float, n_before: int) -> Events:
    """The end of the log, back to `n_before` events before `time`."""
    parts, n_events = [], 0
    for batch in log.scan_back(tx, stream):
        parts.append(batch.events)
        n_before -= int(np.count_nonzero(batch.events.time < time))
        n_events += len(batch.events)
        if n_before <= 0 or n_events > MOST + PACE_EVENTS:
            break
    return Events.concat(parts[::-1])


def _unseen(new: Events, stored: Events) -> Events:
    """Without the events that repeat stored ones, as the last of a file sent twice would."""

    def keys(events: Events) -> list[tuple[float, str, str]]:
        rows = zip(events.time.tolist(), events.sender, events.receiver, strict=True)
        return [(time, events.names[s], events.names[r]) for time, s, r in rows]

    seen = set(keys(stored[np.isin(stored.time, new.time)]))
    return new[np.array([key not in seen for key in keys(new)], bool)] if seen else new


def _set_aside(tx: Transaction, stream: Record, ahead: Events, resumed: Events) -> str:
    """Returns a sentence on what was done."""
    carried_on = f"later events carried on from {resumed.moment(0).plain()}"
    reasons = [
        f"The time {ahead.moment(index).plain()} is far ahead of the stream: {carried_on}. "
        "Check the sender's clock and its unit."
        for index in range(len(ahead))
    ]
    set_aside.add(tx, stream, ahead, reasons)
    time = float(ahead.time[0])
    is_possible = time <= future_of(resumed.time[0], ahead.dated, stream.now)
    stream.doubted = {"time": time, "jump": time - resumed.time[0]} if is_possible else None
    logger.warning(
        "set aside", extra={"stream": stream.name, "count": len(ahead), "reason": reasons[0]}
    )
    return (
        f"Set aside {counted(len(ahead))} from {ahead.moment(0).plain()} on as wrongly dated, "
        f"since {carried_on}."
    )
