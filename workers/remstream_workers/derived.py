"""Derived streams: another model or pooling over the events of a source.

A derived stream copies its source's closed batches into a log of its own, a page at a time, so
it is fitted like any other stream and outlives its source. Every function takes streams that the
caller has locked, and leaves saving them to the caller.
"""

from dataclasses import replace

import numpy as np

from remstream.errors import InputError, Problem
from remstream.events import Events
from remstream.model import durations
from remstream.model.model import Model
from remstream_store import jobs, log, set_aside, streams
from remstream_store.database import Transaction
from remstream_store.errors import ConflictError
from remstream_store.streams import Record
from remstream_workers import batcher
from remstream_workers.decoding import reason_of


def require_own_events(tx: Transaction, stream: Record) -> None:
    if stream.source_id is not None:
        raise ConflictError(refusal(tx, stream))


def refusal(tx: Transaction, stream: Record) -> str:
    source = streams.status(tx, stream.id).source
    return (
        f"The stream {stream.name!r} takes its events from {source!r}. "
        "Send events and corrections there."
    )


def check_model(tx: Transaction, stream: Record, model: Model, source: Record) -> list[str]:
    """Refuses a model that can take none of the source's first events, and warns of some."""
    found = log.page_from(tx, source.id, 0)
    if not found:
        return []
    events = _as_sent(source, model, found)
    if model.uses_types and events.type is None:
        raise InputError(
            f"The model uses event types, but {source.name!r} has stored none, as its own model "
            "declares no `types`. Send the events to a new stream."
        )
    taken, refused = batcher.screen(stream, model, _for(model, events), None)
    if not refused:
        return []
    why = reason_of(next(iter(refused.values())))
    if not len(taken):
        raise InputError(f"The model can take none of the first events of {source.name!r}. {why}")
    return [
        f"The model cannot take {len(refused):,} of the first {len(events):,} events of "
        f"{source.name!r}. Such events are left out, and listed under `rejected`. {why}"
    ]


def copy_page(tx: Transaction, stream: Record, model: Model) -> bool:
    """Returns False if the source had nothing new."""
    if stream.source_id is None:
        return False
    found = log.page_from(tx, stream.source_id, stream.n_copied)
    if not found:
        return False
    source, stream.n_copied = streams.status(tx, stream.source_id), found[-1].total_events
    events = _as_sent(source, model, found)
    taken, refused = batcher.screen(stream, model, _for(model, events), None, tx)
    _set_aside(tx, stream, events, refused)
    if stream.settings.batch_size == source.settings.batch_size and not stream.n_buffered:
        stops = np.searchsorted(taken.row, np.cumsum([len(batch.events) for batch in found]))
        spans = zip([0, *stops[:-1]], stops, found, strict=True)
        parts = [(taken[start:stop], batch.closed_by) for start, stop, batch in spans]
        batcher.add_closed(tx, stream, (part for part in parts if len(part[0])))
    else:
        last = found[-1]
        follows_close = last.batch == source.n_closed and last.closed_by != log.SENT
        batcher.add_again(tx, stream, [(taken, last.closed_by if follows_close else log.SIZE)])
    return True


def copy_all(tx: Transaction, stream: Record, model: Model) -> None:
    while copy_page(tx, stream, model):
        pass


def first_to_copy_again(tx: Transaction, stream: Record, n_unchanged: int) -> int | None:
    """Its first batch that a change to the source after `n_unchanged` events may reach."""
    if stream.n_copied <= n_unchanged:
        return None
    if stream.n_events < stream.n_copied:  # some were left out, so positions differ
        return 1
    # The batch that ends just there may have to take more of its last time point.
    return log.holding(tx, stream.id, max(n_unchanged - 1, 0)) or stream.n_closed + 1


def copy_again(tx: Transaction, stream: Record, first: int) -> None:
    """Drops the batches from `first` on. Its worker then copies what stands in their place."""
    log.truncate(tx, stream, first)
    stream.n_copied = stream.n_events
    left_out = [row.id for rows in set_aside.pages(tx, stream, messages=False) for row in rows]
    set_aside.remove(tx, stream, left_out)
    jobs.want_fit(tx, stream.id)


def _as_sent(source: Record, model: Model, batches: list[log.LoggedBatch]) -> Events:
    """The batches end to end, with rows numbered from 0."""
    events = Events.concat([batch.events for batch in batches])
    events = replace(events, row=np.arange(len(events)), timed=source.clock != "untimed")
    return events if model.uses_types else replace(events, type=None, types=())


def _for(model: Model, events: Events) -> Events:
    return events if model.has_durations else durations.as_instants(events)


def _set_aside(tx: Transaction, stream: Record, events: Events, why: dict[int, Problem]) -> None:
    if rows := sorted(why):
        set_aside.add(tx, stream, events[np.array(rows)], [reason_of(why[row]) for row in rows])
