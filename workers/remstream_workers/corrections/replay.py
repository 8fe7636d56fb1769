"""Gives what is under `rejected` another try."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from remstream.events import Events
from remstream.model.model import Model
from remstream_store import messages, set_aside
from remstream_store.database import Transaction
from remstream_store.messages import Partition
from remstream_store.streams import Record
from remstream_workers import batcher, decoding, repeats
from remstream_workers.corrections.requests import counted
from remstream_workers.corrections.rewriting import Change
from remstream_workers.decoding import Message, reason_of


def resolve(tx: Transaction, stream: Record, model: Model) -> Change | None:
    """Takes the events that the stream can now read off the list. None if there are none."""
    # On a copy, so that the first events found can set the kind of time of an empty stream.
    screening, parts = replace(stream), []
    for rows in list(set_aside.pages(tx, stream)):
        parts += _from_messages(tx, stream, screening, model, rows)
    if not parts and stream.newest is None:
        return None
    # A wrongly dated event comes back only once the stream has come to its time.
    times = [part.time[-1] for part in parts] + ([stream.newest.time] if stream.newest else [])
    parts += take_back(tx, stream, model, -np.inf, max(times))
    if not parts:
        return None
    events = batcher.numbered(stream, Events.concat(parts)).sorted()
    return Change("replay", f"Added {counted(len(events))} from those rejected.", added=events)


def take_back(
    tx: Transaction, stream: Record, model: Model, start: float, end: float
) -> list[Events]:
    """Takes the events between two times that were set aside as wrongly dated off the list."""
    rows = [
        row
        for page in set_aside.pages(tx, stream, messages=False)
        for row in page
        if start <= row.events.time[0] <= end
        and not batcher.problems(stream, model, row.events, None)
    ]
    set_aside.remove(tx, stream, [row.id for row in rows])
    return [row.events for row in rows]


def _from_messages(
    tx: Transaction, stream: Record, screening: Record, model: Model, rows: Sequence[Any]
) -> list[Events]:
    # A row's id stands in for the offset, which the rows of one message share.
    by_id = {row.id: row for row in rows if row.events is None}
    polled = [
        Message(Partition("", row.topic, row.partition), row.id, None, row.payload)
        for row in by_id.values()
    ]
    delivery = decoding.sort_by_stream(polled, stream=stream.name)[0].get(stream.name)
    if delivery is None:
        return []
    parts = []
    for sequence in decoding.read(delivery, model, screening):
        events = repeats.without_known(tx, screening, sequence, delivery.ids)
        events, refused = batcher.screen(screening, model, events, None)
        events = repeats.accept(tx, screening, events, delivery.ids)
        for row in sorted({*sequence.row.tolist()} - {*events.row.tolist()}):
            delivery.reject(row, reason_of(refused[row]) if row in refused else "Its id is taken.")
        if len(events):
            screening.clock = batcher.clock_of(events)
            parts.append(events)
    used = {delivery.sources[row].offset for part in parts for row in part.row.tolist()}
    set_aside.remove(tx, stream, sorted(used))
    # What is left of a message that went in only in part.
    left = [
        rejection._replace(offset=by_id[rejection.offset].offset)
        for rejection in delivery.rejections
        if rejection.offset in used
    ]
    messages.reject(tx, left)
    stream.n_rejected += len(left)
    return parts
