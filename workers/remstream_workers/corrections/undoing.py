"""Takes a stream's last correction back."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby
from typing import Any

import numpy as np

from remstream.model.model import Model
from remstream_store import corrections, deletions, log, set_aside, streams, undo
from remstream_store.corrections import Correction
from remstream_store.database import Transaction
from remstream_store.errors import ConflictError
from remstream_store.streams import Record
from remstream_workers import batcher
from remstream_workers.corrections import requests, rewriting


def apply_undoably(
    tx: Transaction, stream: Record, model: Model, change: rewriting.Change, seconds: float
) -> None:
    """`rewriting.apply`, keeping for `seconds` what it replaces. Removing an actor is final."""
    undo.forget(tx, stream.id)
    family = [stream, *streams.lock_derived(tx, stream)]
    if change.actor is not None:
        for each in family:
            deletions.purge_copies(tx, each)
    elif seconds:
        amended_after = {
            each.id: [one["after"] for one in streams.model(tx, each.id).get("amendments", [])]
            for each in family
        }
        undo.keep(
            tx,
            stream,
            rewriting.first_affected(tx, stream, change),
            replayed=change.added if change.kind == "replay" else None,
            amended_after=amended_after,
            expires_at=stream.now + seconds,
        )
    rewriting.apply(tx, stream, model, change)
    batcher.unsettled(tx, stream, model, check=True)
    undo.note_outcome(tx, stream)


def take_back(tx: Transaction, stream: Record, model: Model, author: str | None) -> None:
    """The stream is then as if it had not been corrected, with the events that came since."""
    kept = undo.find(tx, stream)
    if kept is None:
        raise ConflictError(
            "There is nothing to undo. Only a stream's last correction can be, for --undo-days, "
            "and not if it removed an actor, set a wrong date aside, or was itself an undo."
        )
    (last,) = corrections.latest(tx, stream.id, 1)
    about = (f"Undid correction {last.number}.", last.n_added, last.n_removed, kept.first_batch)
    entry = Correction(0, stream.now, "undo", *about, done=False, author=author)
    with rewriting.correcting(tx, stream, model.to_dict(), entry):
        is_timed = stream.clock != "untimed"
        current = log.take(tx, stream, kept.first_batch)
        _put_back(tx, stream, kept)
        newest = stream.newest and stream.newest.time
        _add_later(tx, stream, model, _came_since(current, kept, model, is_timed))
    for each in [stream, *streams.lock_derived(tx, stream)]:
        _restore_amendments(tx, each, kept.amended_after.get(str(each.id), []), newest)
    batcher.unsettled(tx, stream, model, check=True)
    if kept.replayed is not None:
        set_aside.add(tx, stream, kept.replayed, ["Its replay was undone."] * len(kept.replayed))
    undo.forget(tx, stream.id)


def _put_back(tx: Transaction, stream: Record, kept: Any) -> None:
    parts = (
        (replace(batch.events, timed=kept.clock != "untimed"), batch.closed_by)
        for batch in undo.kept_batches(tx, stream, kept.first_batch)
    )
    for is_buffer, run in groupby(parts, lambda part: part[1] == log.OPEN):
        (batcher.add_again if is_buffer else batcher.add_closed)(tx, stream, run)


def _came_since(
    batches: Iterable[log.LoggedBatch], kept: Any, model: Model, is_timed: bool
) -> Iterator[batcher.Part]:
    """Later events may have been sorted in among those that the correction left in the buffer."""
    known = Counter(() if kept.buffered is None else requests.keys(kept.buffered, model))
    for batch in batches:
        if batch.total_events <= kept.n_logged:
            continue
        is_new = np.ones(len(batch.events), bool)
        for index, key in enumerate(requests.keys(batch.events, model) if +known else ()):
            is_new[index] = known[key] <= 0
            known[key] -= 1
        yield replace(batch.events[is_new], timed=is_timed), batch.closed_by


def _add_later(
    tx: Transaction, stream: Record, model: Model, parts: Iterator[batcher.Part]
) -> None:
    for events, closed_by in parts:
        if len(events):
            horizon = stream.newest if closed_by == log.SENT else stream.closed
            if batcher.problems(stream, model, events, horizon):
                raise ConflictError(
                    f"Events have come since, from {events.moment(0).plain()} on, that cannot "
                    "follow those that would come back. Make a new correction instead."
                )
            batcher.add_again(tx, stream, chain([(events, closed_by)], parts))


def _restore_amendments(
    tx: Transaction, stream: Record, before: list[float | None], newest: float | None
) -> None:
    """Those made since the correction cannot take effect among the events that came back."""
    document = streams.model(tx, stream.id)
    amendments = document.get("amendments", [])
    afters = [each["after"] for each in amendments]
    later = [max({after, newest} - {None}, default=None) for after in afters[len(before) :]]
    if before + later != afters:
        for amendment, after in zip(amendments, before + later, strict=True):
            amendment["after"] = after
        streams.replace_model(tx, stream, document)
