"""Removes events from a log and adds others, as if they had been sent like that at first."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream_store import corrections, fits, log, refits, streams
from remstream_store.corrections import Correction
from remstream_store.database import Transaction
from remstream_store.streams import Record
from remstream_workers import batcher, derived
from remstream_workers.caches import with_served_breaks
from remstream_workers.corrections import erasure

WRONG_DATE = "wrong_date"
NO_POSITIONS = np.zeros(0, np.int64)


class Change(NamedTuple):
    kind: str
    summary: str  # a sentence for the stream's history, which names no actor
    removed: np.ndarray = NO_POSITIONS  # sorted; the buffer's events follow those of the batches
    added: Events | None = None  # in time order, and checked against the model
    actor: str | None = None  # to erase from the model and everywhere else
    author: str | None = None

    @property
    def n_added(self) -> int:
        return 0 if self.added is None else len(self.added)


def apply(tx: Transaction, stream: Record, model: Model, change: Change) -> Model:
    """Returns the stream's model, which may be new."""
    first, version = first_affected(tx, stream, change), stream.model_version
    about = (change.kind, change.summary, len(change.removed), change.n_added, first)
    entry = Correction(0, stream.now, *about, done=False, author=change.author)
    with correcting(tx, stream, model.to_dict(), entry, change.actor):
        _rewrite(tx, stream, change, first)
    return (
        model if stream.model_version == version else Model.from_dict(streams.model(tx, stream.id))
    )


@contextmanager
def correcting(
    tx: Transaction, stream: Record, stored: Document, entry: Correction, actor: str | None = None
) -> Iterator[None]:
    """For a block that rewrites the log as `entry` says. The derived streams follow.

    `stored` is the stream's model, from which `actor` is removed.
    """
    followers = streams.lock_derived(tx, stream)
    n_events = stream.n_events - entry.n_removed + entry.n_added
    n_unchanged = log.events_before(tx, stream.id, entry.first_batch)
    # States are locked before jobs, so every stream is rewound before any batch closes.
    models = [(stream, stored, _rewind(tx, stream, stored, entry, actor, n_events))]
    for follower in followers:
        own = corrected = streams.model(tx, follower.id)
        again = derived.first_to_copy_again(tx, follower, n_unchanged)
        if again is not None or actor is not None:
            own_entry = entry._replace(first_batch=again or 1)
            corrected = _rewind(tx, follower, own, own_entry, actor, n_events)
            derived.copy_again(tx, follower, again or 1)
        models.append((follower, own, corrected))
    yield
    for each, before, after in models:
        _keep_model(tx, each, before, after, stream.newest)
    for follower in followers:
        streams.save(tx, follower)


def _rewind(
    tx: Transaction,
    stream: Record,
    document: Document,
    entry: Correction,
    actor: str | None,
    n_events: int,
) -> Document:
    """Drops the work that the correction outdates, and records it. Returns the model's document."""
    names, first = None, entry.first_batch
    if actor is not None:
        erasure.erase_mentions(tx, stream, actor)
        names, first = with_served_breaks(tx, stream.id, Model.from_dict(document)).names, 1
        document = erasure.without_actor(document, actor)
    refits.drop_if_outdated(tx, stream.id, log.events_before(tx, stream.id, first))
    if first > stream.n_closed and entry.kind == WRONG_DATE:
        return document  # the event never left the buffer
    is_outdated = fits.rewind(tx, stream.id, first - 1, n_events, names)
    entry = entry._replace(number=stream.n_corrections + 1, first_batch=first, done=not is_outdated)
    corrections.add(tx, stream, entry)
    return document


def _keep_model(
    tx: Transaction, stream: Record, stored: Document, document: Document, newest: Moment | None
) -> None:
    """An amendment takes effect after the event that was then the newest, which may now be gone."""

    def brought_back(amendment: Document) -> Document:
        if amendment["after"] is None or (newest and amendment["after"] <= newest.time):
            return amendment
        return amendment | {"after": newest and newest.time}

    if "amendments" in document:
        document = document | {"amendments": list(map(brought_back, document["amendments"]))}
    if document != stored:
        streams.replace_model(tx, stream, document)


def first_affected(tx: Transaction, stream: Record, change: Change) -> int:
    """The number of the first batch to cut again; past the last if it is only the buffer."""
    first = stream.n_closed + 1
    if len(change.removed):
        first = log.holding(tx, stream.id, int(change.removed[0])) or first
    if change.added is not None:
        first = min(first, max(log.reaching(tx, stream, change.added.time[0]) - 1, 1))
    # Without the newest events, the full batches just before them would not have closed yet.
    unsettled = _newest_left(tx, stream, change.removed) - stream.settings.max_lateness
    while first > 1 and stream.clock != "untimed":
        previous = log.batch(tx, stream.id, first - 1)
        if previous.closed_by != log.SIZE or previous.events.time[-1] < unsettled:
            break
        first -= 1
    return first


def _newest_left(tx: Transaction, stream: Record, removed: np.ndarray) -> float:
    """The time of the newest event that stays, or infinity if that is the newest of all."""
    n_last = np.count_nonzero(removed == np.arange(stream.n_events - len(removed), stream.n_events))
    position = stream.n_events - int(n_last) - 1
    if not n_last or position < 0:
        return math.inf
    number = log.holding(tx, stream.id, position) or stream.n_closed + 1
    batch = next(log.scan(tx, stream, number))
    return float(batch.events.time[position - batch.start])


def _rewrite(tx: Transaction, stream: Record, change: Change, first: int) -> None:
    was_all_closed, timed = not stream.n_buffered, stream.clock != "untimed"
    if change.added is not None and stream.clock is None:
        timed = change.added.timed
    parts = _edited(log.take(tx, stream, first), change)
    # Events without times are numbered anew.
    batcher.add_again(tx, stream, ((replace(part, timed=timed), why) for part, why in parts))
    if was_all_closed and change.kind != WRONG_DATE:
        batcher.flush(tx, stream)
    batcher.restart_wait(stream)


def _edited(batches: Iterable[log.LoggedBatch], change: Change) -> Iterator[batcher.Part]:
    """Each batch less the removed events, and with the added ones that belong in it."""
    added, removed = change.added, change.removed
    for batch, following in pairwise(chain(batches, [None])):
        assert batch is not None
        start, stop = np.searchsorted(removed, [batch.start, batch.total_events])
        stays = np.ones(len(batch.events), bool)
        stays[removed[start:stop] - batch.start] = False
        events = batch.events[stays]
        if added is not None and len(added):
            own_end = just_after(batch.events.moment(-1))
            if following is None:
                takes_later = batch.closed_by != log.SENT or not stays[-1]
                boundary = Moment(math.inf) if takes_later else own_end
            elif stop < len(removed) and removed[stop] == following.start:
                boundary = own_end  # they stand in for the next one's first
            else:
                boundary = following.events.moment(0)
            n_own = np.count_nonzero(added.before(boundary))
            events, added = Events.concat([events, added[:n_own]]).sorted(), added[n_own:]
        yield events, batch.closed_by
    if added is not None and len(added):
        yield added, log.OPEN


def just_after(moment: Moment) -> Moment:
    return moment._replace(remainder=math.nextafter(moment.remainder, math.inf))
