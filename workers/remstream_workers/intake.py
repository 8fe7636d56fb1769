"""What a client can do to a stream. Each call is one transaction: all of it is stored, or none."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from remstream.documents import Document
from remstream.errors import InputError, RemstreamError
from remstream.events import Events
from remstream.model.model import Model
from remstream_store import formats, groups, jobs, log, refits, streams
from remstream_store.database import Database
from remstream_store.errors import ConflictError
from remstream_store.streams import Record, Settings
from remstream_workers import batcher, fitter
from remstream_workers.caches import Models

# The other settings only say how events are gathered, and may change in a running stream.
FIXED_SETTINGS = ("pooling", "prior", "discount", "quality")


class BacklogError(RemstreamError):
    """The stream has more events waiting for a worker than it may."""


class Intake:
    def __init__(self, database: Database, max_backlog: int) -> None:
        self.database = database
        self.max_backlog = max_backlog
        self.models = Models()

    def create(self, name: str, model: Model, settings: Settings, group: str | None = None) -> bool:
        """Returns False if the stream exists already. It then takes the new group and batching."""
        streams.require_name(name)
        if group is not None:
            streams.require_name(group)
        empty = fitter.new_stream(model, settings)
        document = model.to_dict()
        fingerprint = formats.fingerprint(document)
        with self.database.write() as tx:
            is_new = streams.create(
                tx, name, fingerprint, settings, document, *fitter.describe(empty)
            )
            stream = streams.lock(tx, name)
            differing = _differences(asdict(stream.settings), asdict(settings), FIXED_SETTINGS)
            if stream.fingerprint != fingerprint:
                # After amendments, the model as it now stands counts as the same too.
                stored = streams.model(tx, stream.id)
                differing += _differences(stored, document, stored | document)
            if differing:
                raise ConflictError(
                    f"The stream {name!r} exists with a different {', '.join(differing)}. "
                    "Choose another name, or delete it first."
                )
            stream.group_name = group
            stream.settings = settings
            batcher.restart_wait(stream)
            streams.save(tx, stream)
        return is_new

    def delete(self, name: str) -> None:
        with self.database.write() as tx:
            streams.remove(tx, name)
            groups.forget_empty(tx)

    def model(self, name: str) -> Model:
        """Also readies the model, so that no one waits for that while the stream is locked."""
        with self.database.read() as tx:
            return self.models.of(tx, streams.status(tx, name))

    def add(
        self, name: str, events: Events, *, as_batch: bool, key: log.Key | None = None
    ) -> Document:
        """Stores the events and returns a receipt. A key seen before gets its first receipt."""
        if not len(events):
            raise InputError("There are no events in the request; expected at least one.")
        with self.database.write() as tx:
            stream = streams.lock(tx, name)
            if key and (receipt := log.find_receipt(tx, stream.id, key)):
                return receipt | {"repeated": True}
            horizon = stream.newest if as_batch else stream.closed
            if problems := batcher.problems(stream, self.models.of(tx, stream), events, horizon):
                raise InputError.of(problems)
            self._require_room(streams.status(tx, stream.id))
            (batcher.add_batch if as_batch else batcher.add_events)(tx, stream, events)
            streams.save(tx, stream)
            receipt = _receipt(stream, len(events), events.warnings)
            if key:
                log.keep_receipt(tx, stream.id, key, receipt)
        return receipt

    def flush(self, name: str) -> Document:
        with self.database.write() as tx:
            stream = streams.lock(tx, name)
            batcher.flush(tx, stream)
            streams.save(tx, stream)
        return _receipt(stream, 0)

    def amend(self, name: str, **tables: Any) -> None:
        """Adds rows to the model's `actors` or `ties`, in force after the newest accepted event."""
        with self.database.write() as tx:
            stream = streams.lock(tx, name)
            amended = self.models.of(tx, stream).amended(**tables, after=stream.newest)
            streams.replace_model(tx, stream, amended.to_dict())

    def refit(self, name: str) -> None:
        with self.database.write() as tx:
            refits.request(tx, name)

    def retry(self, name: str) -> None:
        """Puts a parked stream back in the queue."""
        with self.database.write() as tx:
            jobs.retry(tx, jobs.of(streams.lock(tx, name).id, jobs.FIT))

    def _require_room(self, stream: streams.Status) -> None:
        if stream.queued >= self.max_backlog:
            remedy = "It is parked: see its status." if stream.parked else "Try again shortly."
            raise BacklogError(
                f"The stream {stream.name!r} has {stream.queued:,} events waiting for a worker, "
                f"and takes no more from {self.max_backlog:,} on. {remedy}"
            )


def _differences(stored: Document, given: Document, keys: Iterable[str]) -> list[str]:
    return [key for key in keys if stored.get(key) != given.get(key)]


def _receipt(stream: Record, n_events: int, warnings: tuple[str, ...] = ()) -> Document:
    return {
        "n_events": n_events,
        "batch": stream.n_closed,
        "buffered": stream.n_buffered,
        "repeated": False,
        "warnings": list(warnings),
    }
