"""Gathers a stream's events into batches.

Every function takes a stream that the caller has locked, and leaves saving it to the caller.

The watermark is the newest event's time less `max_lateness`. Events before it are settled: no
more are expected among them. A full batch closes once all of it is settled, so it ends where
`Events.batches` would end it, however the events were split over requests or messages.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from remstream.errors import Problem
from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream_store import log, streams
from remstream_store.database import Database, Transaction
from remstream_store.streams import Record

MAX_BUFFER = 2_000_000
BLOCK_EVENTS = 1_000

_CLOCKS = {"dated": "dates", "numbers": "numbers as times", "untimed": "no times"}


def clock_of(events: Events) -> str:
    return "untimed" if not events.timed else "dated" if events.dated else "numbers"


def problems(stream: Record, model: Model, events: Events, horizon: Moment | None) -> list[Problem]:
    """Why the stream cannot take these events. Those before `horizon` come too late."""
    clock = clock_of(events)
    if stream.clock not in (None, clock):
        ours = _CLOCKS[str(stream.clock)]
        message = f"These events have {_CLOCKS[clock]}, but the stream's have {ours}"
        return [Problem(None, "time", message, "Write times as in its earlier events.")]
    found = model.problems(events)
    if not events.timed and not found:  # entries and exits hold for the numbers they will get
        found = model.problems(_numbered(stream, events))
    if horizon is not None and events.timed:
        found += [
            Problem(
                int(events.row[index]),
                "time",
                f"the time {events.moment(index).plain()} is older than the last batch, "
                f"which ends at {horizon.plain()}",
                "Send events in time order, or as loose events to a stream with max_lateness.",
            )
            for index in np.flatnonzero(events.before(horizon)).tolist()
        ]
    return sorted(dict.fromkeys(found), key=lambda problem: problem.row or 0)


def add_batch(tx: Transaction, stream: Record, events: Events) -> None:
    """The events become one batch, after whatever is in the buffer."""
    flush(tx, stream)
    log.close(tx, stream, [_accept(stream, events)])


def add_events(tx: Transaction, stream: Record, events: Events) -> None:
    events = _accept(stream, events)
    size, watermark = stream.settings.batch_size, _watermark(stream)
    n_closed = stream.n_closed
    if stream.n_buffered >= size and _may_fill_batch(tx, stream, events):
        events = Events.concat([*log.take_buffered(tx, stream.id, watermark.time), events]).sorted()
        full = [
            batch
            for batch in events.batches(size)
            if len(batch) >= size and batch.moment(-1) < watermark
        ]
        events = _close(tx, stream, full, events)
    _buffer(tx, stream, events)
    if stream.n_buffered > MAX_BUFFER:
        flush(tx, stream)
    elif stream.due_at is None or stream.n_closed > n_closed:
        restart_wait(stream)


def flush(tx: Transaction, stream: Record, until: float = math.inf) -> None:
    """Closes the buffered events, or those up to a time, even if the last batch falls short."""
    if stream.n_buffered and (blocks := log.take_buffered(tx, stream.id, until)):
        events = Events.concat(blocks).sorted()
        ripe = events[events.time <= until]
        batches = list(ripe.batches(stream.settings.batch_size))
        _buffer(tx, stream, _close(tx, stream, batches, events))
    restart_wait(stream)


def close_overdue(database: Database) -> bool:
    """Serves one buffer whose max_wait has passed. Returns whether there was one.

    While events keep coming, those within `max_lateness` of the newest stay open for stragglers.
    """
    with database.read() as tx:
        if not streams.any_due(tx):
            return False
    with database.write() as tx:
        stream = streams.lock_due(tx)
        if stream is None:
            return False
        quiet = stream.now >= stream.arrived_at + (stream.settings.max_wait or 0)
        flush(tx, stream, math.inf if quiet else _watermark(stream).time)
        streams.save(tx, stream)
    return True


def _numbered(stream: Record, events: Events) -> Events:
    return replace(events, time=stream.n_events + np.arange(1.0, len(events) + 1), timed=True)


def _accept(stream: Record, events: Events) -> Events:
    stream.clock = clock_of(events)
    if not events.timed:
        events = _numbered(stream, events)
    stream.newest = max(events.moment(-1), stream.newest or events.moment(-1))
    stream.n_events += len(events)
    stream.n_buffered += len(events)
    stream.arrived_at = stream.now
    return events


def _watermark(stream: Record) -> Moment:
    if stream.newest is None or stream.clock == "untimed":
        return Moment(stream.n_events + 1.0)
    return stream.newest._replace(time=stream.newest.time - stream.settings.max_lateness)


def _may_fill_batch(tx: Transaction, stream: Record, events: Events) -> bool:
    """Spares reading a long buffer for every few events while most of it is not settled."""
    if not stream.settings.max_lateness:
        return True
    until = _watermark(stream).time
    at_most = log.count_buffered(tx, stream.id, until) + np.count_nonzero(events.time <= until)
    return bool(at_most >= stream.settings.batch_size)


def _close(tx: Transaction, stream: Record, batches: Sequence[Events], events: Events) -> Events:
    """Closes `batches`, with which `events` begin, and returns the rest."""
    log.close(tx, stream, batches)
    return events[sum(map(len, batches)) :]


def _buffer(tx: Transaction, stream: Record, events: Events) -> None:
    log.buffer(tx, stream.id, events.blocks(BLOCK_EVENTS))


def restart_wait(stream: Record) -> None:
    wait = stream.settings.max_wait
    stream.due_at = stream.arrived_at + wait if stream.n_buffered and wait is not None else None
