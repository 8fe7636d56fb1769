"""Gathers a stream's events into batches.

Every function takes a stream that the caller has locked, and leaves saving it to the caller.

The watermark is the newest event's time less `max_lateness`. Events before it are settled: no
more are expected among them. A full batch closes once all of it is settled, so it ends where
`Events.batches` would end it, however the events were split over requests or messages.

A batch that `max_wait` closes short is provisional. The next one closes early by as many events,
so that together they make the batch that would have formed without the clock.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, takewhile

import numpy as np

from remstream.errors import InputError, Problem
from remstream.events import Events, Moment
from remstream.history import late_problems
from remstream.model import durations
from remstream.model.model import Model
from remstream_store import log, streams
from remstream_store.database import Database, Transaction
from remstream_store.heartbeat import long_write
from remstream_store.streams import Record

MAX_BUFFER = 2_000_000
CHUNK_EVENTS = 1_000

Part = tuple[Events, str]
"""Events, and why their batch closes: one of `log.SENT`, `log.SIZE` and so on."""

_CLOCKS = {"dated": "dates", "numbers": "numbers as times", "untimed": "no times"}


def clock_of(events: Events) -> str:
    if not events.timed:
        return "untimed"
    return "dated" if events.dated else "numbers"


def problems(
    stream: Record,
    model: Model,
    events: Events,
    horizon: Moment | None,
    tx: Transaction | None = None,
) -> list[Problem]:
    """Why the stream cannot take these events. Those before `horizon` come too late.

    With `tx`, events that last are also checked against those that are running.
    """
    clock = clock_of(events)
    if stream.clock not in (None, clock):
        ours = _CLOCKS[str(stream.clock)]
        message = f"These events have {_CLOCKS[clock]}, but the stream's have {ours}"
        return [Problem(None, "time", message, "Write times as in its earlier events.")]
    found = model.problems(numbered(stream, events))
    if horizon is not None and events.timed:
        remedy = (
            "Send events in time order, or as loose events to a stream with max_lateness. "
            "A correction can add them to the past."
        )
        found += late_problems(events, horizon, remedy)
    if tx is not None and not found:
        found = durations.conflicts(model, events, unsettled(tx, stream, model))
    return sorted(dict.fromkeys(found), key=lambda problem: problem.row or 0)


def screen(
    stream: Record,
    model: Model,
    events: Events,
    horizon: Moment | None,
    tx: Transaction | None = None,
) -> tuple[Events, dict[int, Problem]]:
    """The events that the stream can take, and by row why it cannot take the others."""
    refused: dict[int, Problem] = {}
    while len(events) and (found := problems(stream, model, events, horizon, tx)):
        for problem in found:
            for row in events.row.tolist() if problem.row is None else [problem.row]:
                refused.setdefault(row, problem)
        events = events[~np.isin(events.row, list(refused))]
    return events, refused


def unsettled(tx: Transaction, stream: Record, model: Model, check: bool = False) -> Events | None:
    """What new events can clash with: those running after the closed batches, and the buffer.

    With `check`, raises if the stream's own events clash, as they may after a correction.
    """
    for batch in log.scan(tx, stream, stream.running_after + 1) if model.has_durations else ():
        events = replace(batch.events, row=np.arange(len(batch.events)))
        if check and (found := durations.conflicts(model, events, stream.running)):
            raise InputError(
                "This would leave an overlap, or a stop without its start, at time "
                f"{events.moment(found[0].row or 0).plain()}. Correct that event too."
            )
        events = Events.concat([stream.running, events]) if stream.running else events
        if batch.closed_by == log.OPEN:
            return events
        events = durations.paired(events, model.directed)
        stream.running = events[events.columns()["end"] >= batch.events.time[-1]]
        stream.running_after = batch.batch
    return stream.running


def add_batch(tx: Transaction, stream: Record, events: Events) -> None:
    """The events become one batch, after whatever is in the buffer."""
    add_closed(tx, stream, [(events, log.SENT)])


def add_closed(tx: Transaction, stream: Record, parts: Iterable[Part]) -> None:
    """Each part becomes one batch, after whatever is in the buffer."""
    flush(tx, stream, closed_by=log.SIZE)
    log.close(tx, stream, ((_accept(stream, events), closed_by) for events, closed_by in parts))


def add_events(tx: Transaction, stream: Record, events: Events) -> None:
    events = _accept(stream, events)
    settled, n_closed = watermark(stream), stream.n_closed
    if stream.n_buffered >= _room(stream) and _may_fill_batch(tx, stream, events):
        events = Events.concat([*log.take_buffered(tx, stream.id, settled.time), events]).sorted()
        full = takewhile(
            lambda part: part[1] == log.SIZE and part[0].moment(-1) < settled,
            _cut(stream, events, log.CLOCK),
        )
        events = _close(tx, stream, full, events)
    _buffer(tx, stream, events)
    if stream.n_buffered > MAX_BUFFER:
        flush(tx, stream, closed_by=log.CLOCK)
    elif stream.due_at is None or stream.n_closed > n_closed:
        restart_wait(stream)


def add_again(tx: Transaction, stream: Record, parts: Iterable[Part]) -> None:
    """Takes what is left of former batches, and cuts it as if it had come like this at first."""
    left = (part for part in parts if len(part[0]) or part[1] != log.SENT)
    for were_sent, run in groupby(left, lambda part: part[1] == log.SENT):
        if were_sent:
            add_closed(tx, stream, run)
            continue
        for events, closed_by in _merged(run):
            if len(events):
                add_events(tx, stream, events)
            if closed_by == log.FLUSH:
                flush(tx, stream)
            elif closed_by == log.CLOCK:
                flush(tx, stream, watermark(stream).time, log.CLOCK)


def flush(
    tx: Transaction, stream: Record, until: float = math.inf, closed_by: str = log.FLUSH
) -> None:
    """Closes the buffered events, or those up to a time, even if the last batch falls short."""
    if stream.n_buffered and (chunks := log.take_buffered(tx, stream.id, until)):
        events = Events.concat(chunks).sorted()
        ripe = _cut(stream, events[events.time <= until], closed_by)
        _buffer(tx, stream, _close(tx, stream, ripe, events))
    restart_wait(stream)


def close_overdue(database: Database) -> bool:
    """Serves one buffer whose max_wait has passed. Returns whether there was one.

    While events keep coming, those within `max_lateness` of the newest stay open for stragglers.
    """
    with database.read() as tx:
        if not streams.any_due(tx):
            return False
    with long_write(database) as tx:
        stream = streams.lock_due(tx)
        if stream is None:
            return False
        quiet = stream.now >= stream.arrived_at + (stream.settings.max_wait or 0)
        flush(tx, stream, math.inf if quiet else watermark(stream).time, log.CLOCK)
        streams.save(tx, stream)
    return True


def _room(stream: Record) -> int:
    """How many events fill the next batch."""
    return max(stream.settings.batch_size - stream.n_provisional, 1)


def _cut(stream: Record, events: Events, last_closed_by: str) -> Iterator[Part]:
    """The events in batches. A last batch that is full closes by size rather than by the clock."""
    size, n_left = _room(stream), len(events)
    batches = events.batches(size)
    while n_left:
        batch = next(batches)
        n_left -= len(batch)
        is_full = len(batch) >= size
        if size != stream.settings.batch_size:
            size = stream.settings.batch_size
            batches = events[len(batch) :].batches(size)
        by_size = n_left > 0 or (is_full and last_closed_by == log.CLOCK)
        yield batch, log.SIZE if by_size else last_closed_by


def _merged(parts: Iterable[Part]) -> Iterator[Part]:
    """Joins batches that were gathered from loose events, up to the next flush or the buffer."""
    gathered: list[Events] = []
    n_events, ending = 0, log.SIZE
    for events, closed_by in parts:
        is_page = n_events >= log.PAGE_EVENTS or len(gathered) >= log.PAGE_BATCHES
        if gathered and (is_page or ending == log.FLUSH or closed_by == log.OPEN):
            yield Events.concat(gathered), ending
            gathered, n_events = [], 0
        gathered.append(events)
        n_events, ending = n_events + len(events), closed_by
    yield Events.concat(gathered), ending


def numbered(stream: Record, events: Events) -> Events:
    """Events without times follow all that the stream has."""
    return events.numbered(after=Moment(stream.n_events))


def _accept(stream: Record, events: Events) -> Events:
    stream.clock = clock_of(events)
    events = numbered(stream, events)
    stream.newest = max(events.moment(-1), stream.newest or events.moment(-1))
    stream.n_events += len(events)
    stream.n_buffered += len(events)
    stream.arrived_at = stream.now
    return events


def watermark(stream: Record) -> Moment:
    if stream.newest is None or stream.clock == "untimed":
        return Moment(stream.n_events + 1.0)
    return stream.newest._replace(time=stream.newest.time - stream.settings.max_lateness)


def _may_fill_batch(tx: Transaction, stream: Record, events: Events) -> bool:
    """Spares reading a long buffer for every few events while most of it is not settled."""
    if not stream.settings.max_lateness:
        return True
    until = watermark(stream).time
    at_most = log.count_buffered(tx, stream.id, until) + np.count_nonzero(events.time <= until)
    return bool(at_most >= _room(stream))


def _close(tx: Transaction, stream: Record, batches: Iterable[Part], events: Events) -> Events:
    """Closes `batches`, with which `events` begin, and returns the rest."""
    n_buffered = stream.n_buffered
    log.close(tx, stream, batches)
    return events[n_buffered - stream.n_buffered :]


def _buffer(tx: Transaction, stream: Record, events: Events) -> None:
    log.buffer(tx, stream.id, events.chunks(CHUNK_EVENTS))


def restart_wait(stream: Record) -> None:
    wait = stream.settings.max_wait
    stream.due_at = stream.arrived_at + wait if stream.n_buffered and wait is not None else None
