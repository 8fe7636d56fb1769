"""What a client can do to a stream. Each call is one transaction: all of it is stored, or none."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from remstream.documents import Document
from remstream.errors import InputError, RemstreamError
from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream.model.validation import admitted
from remstream_store import formats, groups, jobs, receipts, refits, streams
from remstream_store.database import Database, Transaction
from remstream_store.errors import ConflictError
from remstream_store.heartbeat import long_write
from remstream_store.streams import Record, Settings
from remstream_workers import batcher, derived, repeats, states
from remstream_workers.caches import Models
from remstream_workers.corrections import replay, requests, rewriting, wrong_dates

logger = logging.getLogger(__name__)


class BacklogError(RemstreamError):
    """The stream has more events waiting for a worker than it may."""


class Intake:
    def __init__(self, database: Database, max_backlog: int) -> None:
        self.database = database
        self.max_backlog = max_backlog
        self.models = Models()

    def create(
        self,
        name: str,
        model: Model,
        settings: Settings,
        group: str | None = None,
        source: str | None = None,
        warn: Callable[[str], None] = lambda warning: None,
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
            is_new = streams.create(
                tx, name, fingerprint, settings, document, empty.estimates, empty.reason
            )
            stream = streams.lock(tx, name)
            if not is_new:
                self._require_same(tx, stream, document, settings, origin)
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

    def delete(self, name: str) -> None:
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
            streams.remove(tx, name)
            groups.forget_empty(tx)
        logger.warning("deleted", extra={"stream": name, "events": stream.n_events})

    def model(self, name: str) -> Model:
        """Also readies the model, so that no one waits for that while the stream is locked."""
        with self.database.read() as tx:
            return self.models.of(tx, streams.model_key(tx, name))

    def id_field(self, name: str) -> str | None:
        with self.database.read() as tx:
            return (streams.status(tx, name).settings.fields or {}).get("id")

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
        if not len(events):
            raise InputError("There are no events in the request; expected at least one.")
        with long_write(self.database) as tx:
            stream = streams.lock(tx, name)
            if key and (receipt := receipts.find(tx, stream.id, key)):
                return receipt | {"repeated": True}
            derived.require_own_events(tx, stream)
            tally = Counter(stream.tally)
            if ids is not None:
                stream.count(Counter(without_id=len({*events.row.tolist()} - ids.keys())))
                if not len(events := repeats.without_known(tx, stream, events, ids)):
                    streams.save(tx, stream)
                    return _receipt(stream, repeats.warnings(stream, tally), n_events=0)
            model, events, warnings = wrong_dates.screen(
                tx, stream, self.models.of(tx, stream), events
            )
            events = _admitted(stream, model, events, stream.newest if as_batch else stream.closed)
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
        self, name: str, request: requests.Request, key: receipts.Key | None = None
    ) -> Document:
        """Changes the log now, and leaves fitting it again to a worker. Returns a receipt."""
        warnings = [
            warning
            for events in (request.events, request.add)
            if events is not None
            for warning in events.warnings
        ]
        return self._correct(name, partial(requests.resolve, request=request), key, warnings)

    def replay(self, name: str, key: receipts.Key | None = None) -> Document:
        """A correction that adds the rejected events which the stream can now take."""
        return self._correct(name, replay.resolve, key, [])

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

    def _correct(
        self,
        name: str,
        resolve: Callable[[Transaction, Record, Model], rewriting.Change | None],
        key: receipts.Key | None,
        warnings: list[str],
    ) -> Document:
        with long_write(self.database) as tx:
            stream = streams.lock(tx, name)
            if key and (receipt := receipts.find(tx, stream.id, key)):
                return receipt | {"repeated": True}
            derived.require_own_events(tx, stream)
            model = self.models.of(tx, stream)
            if (change := resolve(tx, stream, model)) is None:
                warnings = [*warnings, "There was nothing to change."]
                receipt = _receipt(stream, warnings, correction=None, n_removed=0, n_added=0)
            else:
                rewriting.apply(tx, stream, model, change)
                streams.save(tx, stream)
                counts = {"n_removed": len(change.removed), "n_added": change.n_added}
                receipt = _receipt(stream, warnings, correction=stream.n_corrections, **counts)
            if key:
                receipts.keep(tx, stream.id, key, receipt)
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


def _differences(stored: Document, given: Document, keys: Iterable[str]) -> list[str]:
    return [key for key in keys if stored.get(key) != given.get(key)]


def _admitted(stream: Record, model: Model, events: Events, horizon: Moment | None) -> Events:
    """With the model's warnings, and without the events of actors that it drops."""
    with suppress(InputError):  # its problems come again below, together with the stream's own
        events = admitted(model, events, after=Moment(stream.n_events))
    if problems := batcher.problems(stream, model, events, horizon):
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
