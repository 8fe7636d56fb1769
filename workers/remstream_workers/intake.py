"""What a client can do to a stream. Each call is one transaction: all of it is stored, or none."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from remstream.documents import Document
from remstream.errors import InputError, RemstreamError
from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream.model.validation import prepared
from remstream_store import (
    corrections,
    deletions,
    formats,
    groups,
    jobs,
    receipts,
    refits,
    set_aside,
    streams,
)
from remstream_store.database import Database, Transaction
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.heartbeat import long_write
from remstream_store.streams import Record, Settings
from remstream_store.tokens import ANYONE, Token
from remstream_workers import batcher, derived, repeats, states
from remstream_workers.caches import Models
from remstream_workers.corrections import replay, requests, rewriting, undoing, wrong_dates

logger = logging.getLogger(__name__)


class BacklogError(RemstreamError):
    """The stream has more events waiting for a worker than it may."""


class Intake:
    def __init__(
        self, database: Database, max_backlog: int, undo_seconds: float = 7 * 86_400
    ) -> None:
        self.database = database
        self.max_backlog = max_backlog
        self.undo_seconds = undo_seconds  # for corrections, and for deleted streams
        self.models = Models()

    def create(
        self,
        name: str,
        model: Model,
        settings: Settings,
        group: str | None = None,
        source: str | None = None,
        warn: Callable[[str], None] = lambda warning: None,
        by: Token = ANYONE,
    ) -> bool:
        """Returns False if the stream exists already. It then takes the new group and batching."""
        streams.require_name(name)
        if group is not None:
            streams.require_name(group)
        empty = states.served(states.new_stream(model, settings))
        document = model.to_dict()
        fingerprint = formats.fingerprint(document)
        with long_write(self.database) as tx:
            origin = None if source is None else _lock_origin(tx, source)
            if origin is not None:
                by.require_stream(origin.name, "the stream whose events this source has")
            if group is not None and not by.sees_all:
                groups.require_access(by, streams.statuses(tx, group=group))
            is_new = streams.create(
                tx, name, fingerprint, settings, document, empty.estimates, empty.reason
            )
            stream = streams.lock(tx, name)
            if not is_new:
                self._require_same(
                    tx, stream, _as_first_given(stream, document, warn), settings, origin
                )
            elif origin is not None:
                for warning in derived.check_model(tx, stream, model, origin):
                    warn(warning)
                stream.source_id = origin.id
                jobs.want_fit(tx, stream.id)
            if group is None and stream.group_name is not None:
                warn(f"The stream has left the group {stream.group_name!r}, as no group was given.")
            stream.group_name = group
            stream.settings = settings
            batcher.restart_wait(stream)
            streams.save(tx, stream)
        if is_new:
            logger.info("created", extra={"stream": name, "source": source})
        return is_new

    def delete(self, name: str, by: Token = ANYONE, restorable: bool = True) -> None:
        """Streams derived from it keep all its events, and then take events of their own."""
        with long_write(self.database) as tx:
            stream = streams.lock(tx, name)
            if followers := streams.lock_derived(tx, stream):
                batcher.flush(tx, stream)
                streams.save(tx, stream)
            for follower in followers:
                derived.copy_all(tx, follower, self.models.of(tx, follower))
                follower.source_id = None
                streams.save(tx, follower)
            heirs = [follower.id for follower in followers]
            deletions.add(tx, stream, heirs, by.name, self.undo_seconds)
            if not (restorable and self.undo_seconds):
                deletions.purge_one(tx, stream.id)
            groups.forget_empty(tx)
        logger.warning("deleted", extra={"stream": name, "events": stream.n_events})

    def purge(self, name: str, by: Token) -> None:
        """Deletes the stream for good, and those that were deleted under its name before."""
        with long_write(self.database) as tx:
            n_earlier = deletions.purge_named(tx, name)
        with suppress(NotFoundError) if n_earlier else nullcontext():
            self.delete(name, by, restorable=False)
        logger.warning("deleted for good", extra={"stream": name})

    def restore(self, name: str, new_name: str) -> None:
        with self.database.write() as tx:
            stream = deletions.restore(tx, name, new_name)
            batcher.restart_wait(stream)
            streams.save(tx, stream)
        logger.info("restored", extra={"stream": new_name})

    def clear_rejected(self, name: str) -> None:
        with self.database.write() as tx:
            set_aside.clear(tx, stream := streams.lock(tx, name))
            streams.save(tx, stream)
        self.database.scrub()
        logger.warning("deleted its rejections", extra={"stream": name})

    def clear_strays(self, by: Token) -> None:
        self.database.commit(partial(set_aside.clear_strays, token=by))
        self.database.scrub()
        logger.warning("deleted the rejections of no stream")

    def definition(self, name: str) -> tuple[Model, Settings]:
        """Also readies the model, so that no one waits for that while the stream is locked."""
        with self.database.read() as tx:
            stream = streams.status(tx, name)
            return self.models.of(tx, stream), stream.settings

    def model(self, name: str) -> Model:
        return self.definition(name)[0]

    def add(
        self,
        name: str,
        events: Events,
        *,
        as_batch: bool,
        key: receipts.Key | None = None,
        ids: repeats.Ids | None = None,
    ) -> Document:
        """Stores the events and returns a receipt. A key seen before gets its first receipt."""
        if not len(events) and not events.warnings:
            raise InputError("There are no events in the request; expected at least one.")
        with long_write(self.database) as tx:
            stream = streams.lock(tx, name)
            if key and (receipt := receipts.find(tx, stream.id, key)):
                return receipt | {"repeated": True}
            derived.require_own_events(tx, stream)
            if not len(events):  # all rows were left out, as by `where`
                return _receipt(stream, list(events.warnings), n_events=0)
            tally = Counter(stream.tally)
            if ids is not None:
                stream.count(Counter(without_id=len({*events.row.tolist()} - ids.keys())))
                if not len(events := repeats.without_known(tx, stream, events, ids)):
                    streams.save(tx, stream)
                    return _receipt(stream, repeats.warnings(stream, tally), n_events=0)
            model, events, warnings = wrong_dates.screen(
                tx, stream, self.models.of(tx, stream), events
            )
            events = _admitted(
                tx, stream, model, events, stream.newest if as_batch else stream.closed
            )
            # Setting a wrong date aside may be the very thing that gets a full stream going.
            if not warnings and stream.n_logged >= self.max_backlog:
                self._require_room(streams.status(tx, stream.id))
            events = repeats.accept(tx, stream, events, ids or {})
            warnings += wrong_dates.forewarning(stream, events) + repeats.warnings(stream, tally)
            if as_batch:
                batcher.add_batch(tx, stream, events)
            else:
                batcher.add_events(tx, stream, events)
            wrong_dates.reconsider(tx, stream, model)
            streams.save(tx, stream)
            receipt = _receipt(stream, [*events.warnings, *warnings], n_events=len(events))
            if key:
                receipts.keep(tx, stream.id, key, receipt)
        return receipt

    def flush(self, name: str) -> Document:
        with long_write(self.database) as tx:
            stream = self._lock_with_all_events(tx, name)
            batcher.flush(tx, stream)
            streams.save(tx, stream)
        return _receipt(stream, [], n_events=0)

    def correct(
        self,
        name: str,
        request: requests.Request,
        key: receipts.Key | None = None,
        by: Token = ANYONE,
        dry_run: bool = False,
    ) -> Document:
        """Changes the log now, and leaves fitting it again to a worker. Returns a receipt."""
        warnings = [
            warning
            for events in (request.events, request.add)
            if events is not None
            for warning in events.warnings
        ]
        apply = partial(self._apply, partial(requests.resolve, request=request, by=by), by)
        if request.actor is not None and dry_run:
            warnings.append("Removing an actor cannot be undone.")
        return self._correct(name, apply, key, dry_run, warnings)

    def replay(
        self, name: str, key: receipts.Key | None = None, by: Token = ANYONE, dry_run: bool = False
    ) -> Document:
        """A correction that adds the rejected events which the stream can now take."""
        return self._correct(name, partial(self._apply, replay.resolve, by), key, dry_run)

    def undo(
        self, name: str, key: receipts.Key | None = None, by: Token = ANYONE, dry_run: bool = False
    ) -> Document:
        return self._correct(name, partial(undoing.take_back, author=by.name), key, dry_run)

    def amend(self, name: str, **tables: Any) -> list[str]:
        """Adds rows to the model's `actors` or `ties`, in force after the newest accepted event.

        Derived streams get them too. Returns warnings, also of those that cannot.
        """
        warnings = []
        with long_write(self.database) as tx:
            stream = streams.lock(tx, name)
            for each in [stream, *streams.lock_derived(tx, stream)]:
                try:
                    amended = self.models.of(tx, each).amended(**tables, after=stream.newest)
                except InputError as error:
                    if each is stream:
                        raise
                    warnings.append(f"The derived stream {each.name!r} stays as it is. {error}")
                else:
                    streams.replace_model(tx, each, amended.to_dict())
                    if each is stream:
                        warnings += amended.warnings
        return warnings

    def refit(self, name: str) -> None:
        with long_write(self.database) as tx:
            self._lock_with_all_events(tx, name)
            refits.request(tx, name)

    def retry(self, name: str) -> None:
        """Puts a parked stream back in the queue."""
        with self.database.write() as tx:
            jobs.retry(tx, jobs.of(streams.lock(tx, name).id, jobs.FIT))

    def pause(self, name: str, paused: bool = True) -> None:
        with self.database.write() as tx:
            jobs.pause(tx, streams.lock(tx, name).id, paused)
        logger.info("paused" if paused else "resumed", extra={"stream": name})

    def _apply(
        self,
        resolve: Callable[[Transaction, Record, Model], rewriting.Change | None],
        by: Token,
        tx: Transaction,
        stream: Record,
        model: Model,
    ) -> None:
        if (change := resolve(tx, stream, model)) is not None:
            change = change._replace(author=by.name)
            undoing.apply_undoably(tx, stream, model, change, self.undo_seconds)

    def _correct(
        self,
        name: str,
        apply: Callable[[Transaction, Record, Model], None],
        key: receipts.Key | None,
        dry_run: bool,
        warnings: Sequence[str] = (),
    ) -> Document:
        """A dry run does the same, and rolls it back."""
        with long_write(self.database) as tx, tx.begin_nested() as attempt:
            stream = streams.lock(tx, name)
            if key and not dry_run and (receipt := receipts.find(tx, stream.id, key)):
                return receipt | {"repeated": True}
            derived.require_own_events(tx, stream)
            n_before = stream.n_corrections
            apply(tx, stream, self.models.of(tx, stream))
            streams.save(tx, stream)
            if stream.n_corrections == n_before:
                warnings = [*warnings, "There was nothing to change."]
                receipt = _receipt(stream, warnings, correction=None, n_removed=0, n_added=0)
            else:
                (made,) = corrections.latest(tx, stream.id, 1)
                shown = ("n_removed", "n_added", "first_batch", "summary")
                receipt = _receipt(stream, warnings, correction=made.number)
                receipt |= {field: getattr(made, field) for field in shown}
            if dry_run:
                attempt.rollback()
                return receipt | {"correction": None, "dry_run": True}
            if key:
                receipts.keep(tx, stream.id, key, receipt)
        if receipt["correction"]:
            logger.info("correcting", extra={"stream": name, "summary": receipt["summary"]})
        return receipt

    def _lock_with_all_events(self, tx: Transaction, name: str) -> Record:
        """A derived stream first copies what its worker has not yet come to."""
        stream = streams.lock(tx, name)
        if stream.source_id is not None:
            derived.copy_all(tx, stream, self.models.of(tx, stream))
            streams.save(tx, stream)
        return stream

    def _require_same(
        self,
        tx: Transaction,
        stream: Record,
        document: Document,
        settings: Settings,
        origin: Record | None,
    ) -> None:
        differing = _differences(asdict(stream.settings), asdict(settings), states.STREAM_OPTIONS)
        if origin is not None and origin.id != stream.source_id:
            differing.append("source")
        if stream.fingerprint != formats.fingerprint(document):
            # The model as it stood before any of its amendments counts as the same.
            stored = self.models.of(tx, stream).to_dict()
            n_given = len(document.get("amendments", []))
            stored["amendments"] = stored.get("amendments", [])[:n_given] or None
            if origin is not None:  # they come from the source, not from the request
                stored["amendments"] = document.get("amendments")
            differing += _differences(stored, document, stored | document)
        if differing:
            source = json.dumps(stream.name, ensure_ascii=False)
            raise ConflictError(
                f"The stream {stream.name!r} exists with a different {' and '.join(differing)}. "
                "To change that, derive a stream from it: run `remstream derive`, or PUT the "
                f'changed options under a new name, with "source": {source}.'
            )

    def _require_room(self, stream: streams.Status) -> None:
        if stream.queued >= self.max_backlog and not stream.paused:
            remedy = "It is parked: see its status." if stream.parked else "Try again shortly."
            raise BacklogError(
                f"The stream {stream.name!r} has {stream.queued:,} events waiting for a worker, "
                f"and takes no more from {self.max_backlog:,} on. {remedy}"
            )


def _as_first_given(stream: Record, document: Document, warn: Callable[[str], None]) -> Document:
    """A definition that created a stream before there was a choice of timing still is its own."""
    older = {key: value for key, value in document.items() if key != "timing"}
    if stream.fingerprint != formats.fingerprint(older) or older == document:
        return document
    if document["timing"] != "remstats":
        warn(
            "The stream keeps timing='remstats', under which it was pooled and which finds effects "
            'in pure noise. To move on, derive a stream with "timing": "exact".'
        )
    return older


def _differences(stored: Document, given: Document, keys: Iterable[str]) -> list[str]:
    return [key for key in keys if stored.get(key) != given.get(key)]


def _admitted(
    tx: Transaction, stream: Record, model: Model, events: Events, horizon: Moment | None
) -> Events:
    """With the model's warnings, and without the events of actors that it drops."""
    earlier = batcher.unsettled(tx, stream, model) or events[:0]
    events = prepared(model, events, Moment(stream.n_events), earlier)
    if problems := batcher.problems(stream, model, events, horizon, tx):
        raise InputError.of(problems)
    if not len(events):
        raise InputError(f"The model can use none of these events. {' '.join(events.warnings)}")
    return events


def _lock_origin(tx: Transaction, name: str) -> Record:
    """The named stream, or if that is derived, the one whose events it has."""
    source = streams.status(tx, name)
    return streams.lock_by_id(tx, source.source_id or source.id)


def _receipt(stream: Record, warnings: Sequence[str], **counts: int | None) -> Document:
    return counts | {
        "batch": stream.n_closed,
        "buffered": stream.n_buffered,
        "repeated": False,
        "warnings": list(warnings),
    }
