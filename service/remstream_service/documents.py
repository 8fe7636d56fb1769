"""What the service knows, as the JSON documents that the API and the dashboard share."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import chain
from typing import Any, NamedTuple

from pydantic_core import to_json

from remstream.documents import Document, by_side, restated
from remstream.errors import InputError
from remstream.events import Events
from remstream_service.exports import ABOUT_BATCH, event_rows
from remstream_service.smoothing import add_smoothed
from remstream_service.statuses import iso, rebuild_progress, state_of, status_document
from remstream_store import (
    corrections,
    deletions,
    fits,
    groups,
    jobs,
    log,
    messages,
    refits,
    streams,
)
from remstream_store.database import Database, Transaction
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.jobs import LOST
from remstream_store.tokens import ANYONE, Token
from remstream_workers.caches import Models
from remstream_workers.group_fitter import require_two

PAGE = 1_000
NAMED_STREAMS = 3  # that a status names as keeping the workers busy
ALWAYS_SHOWN = ("pooling", "prior", "discount", "quality", "batch_size", "max_wait", "max_lateness")
"""Other settings show only where they are set, since older clients take them for model options."""


class Outcome(NamedTuple):
    """How a batch stands, for a request that waits for it."""

    estimates: Document | None
    is_halted: bool
    reason: str | None


class GroupRequest(NamedTuple):
    job_id: int
    turn: int


class Documents:
    def __init__(self, database: Database, models: Models, token: Token = ANYONE) -> None:
        """Lists leave out the streams that `token` does not see."""
        self._token = token
        self._database = database
        self._models = models

    def streams(self) -> Document:
        with self._database.read() as tx:
            found = streams.statuses(tx)
        return {"streams": [status_document(each) for each in found if self._token.sees(each.name)]}

    def deleted(self) -> Document:
        with self._database.read() as tx:
            found = deletions.listing(tx, self._token)
        entries = [
            {"name": row.name, "n_events": row.n_events, "by": row.author}
            | {"at": iso(row.deleted_at), "until": iso(row.expires_at)}
            for row in found
        ]
        return {"deleted": entries}

    def status(self, name: str) -> Document:
        with self._database.read() as tx:
            return _status(tx, streams.status(tx, name), self._token)

    def stream(self, name: str, tables: bool = False) -> Document:
        """Its status, and its model with its settings; with `tables`, its actors and dyads too."""
        with self._database.read() as tx:
            stream = streams.status(tx, name)
            status, model = _status(tx, stream, self._token), self._models.of(tx, stream)
            served = self._models.served(tx, stream)
        meanings = {
            side: dict(zip(names, served.meanings[side], strict=True))
            for side, names in served.names.items()
        }
        settings = {
            field.name: value
            for field in fields(stream.settings)
            if (value := getattr(stream.settings, field.name)) != field.default
            or field.name in ALWAYS_SHOWN
        }
        return status | {"model": model.to_dict(tables) | settings, "meanings": meanings}

    def estimates(self, name: str, level: float = 0.95, se: str | None = None) -> Document:
        with self._database.read() as tx:
            return _restated(fits.estimates(tx, streams.status(tx, name).id), level, se)

    def outcome(self, name: str, batch: int) -> Outcome:
        """With the estimates, if they are final up to that batch."""
        with self._database.read() as tx:
            stream = streams.status(tx, name)
            if stream.has_pooled(batch):
                return Outcome(by_side(fits.estimates(tx, stream.id)), False, None)
        return Outcome(None, stream.halted, state_of(stream).reason)

    def corrections(self, name: str) -> Document:
        with self._database.read() as tx:
            return {"corrections": _corrections(tx, streams.status(tx, name))}

    def history(
        self,
        name: str,
        after: int = 0,
        limit: int = PAGE,
        level: float = 0.95,
        side: str | None = None,
        thin: int | None = None,
    ) -> Document:
        with self._database.read() as tx:
            stream = streams.status(tx, name)
            names = self._models.served(tx, stream).names
            if side is not None and side not in names:
                raise InputError(f"side is {side!r}; this model has {' and '.join(names)}.")
            found = fits.history(
                tx, stream, names, after=after, limit=thin or limit, thin=bool(thin)
            )
            add_smoothed(tx, stream, names, found)
            corrected = _corrections(tx, stream)
        more = found and found[-1].batch < stream.n_batches
        return {
            "batches": [history_entry(result, level, side) for result in found],
            "next": found[-1].batch if more else None,
            "corrections": corrected,
        }

    def events(self, name: str, skip: int = 0) -> Iterator[Events]:
        """Every accepted event, those in the buffer last, a page at a time."""
        with self._database.read() as tx:
            stream = streams.status(tx, name)
            buffered = log.read_buffered(tx, stream.id)
        return log.replay(self._database, stream, stream.n_events, buffered, skip)

    def rejected(
        self, name: str | None, after: int = 0, limit: int = 100, newest: bool = False
    ) -> Document:
        """One stream's, or with None everything that was set aside. `newest` reverses the order."""
        with self._database.read() as tx:
            if name is not None:
                streams.status(tx, name)
            found = messages.rejections(tx, self._token, name, after, limit + 1, newest)
        entries = [_rejection(row) for row in found[:limit]]
        return {"rejected": entries, "next": found[limit - 1].id if len(found) > limit else None}

    def latest_refit(self, name: str, level: float = 0.95, se: str | None = None) -> Document:
        with self._database.read() as tx:
            refit = refits.latest(tx, streams.status(tx, name).id)
        return {
            "status": refit.status,
            "progress": refit.progress or {"label": "Queued", "done": 0, "total": refit.n_events},
            "n_events": refit.n_events,
            "n_batches": refit.n_batches,
            "error": (refit.error or LOST) if refit.status == "failed" else None,
            "estimates": refit.estimates and _restated(refit.estimates, level, se),
        }

    def groups(self) -> Document:
        with self._database.read() as tx:
            found = groups.listing(tx, self._token)
        return {"groups": [{"name": name, "streams": names} for name, names in found.items()]}

    def group_estimates(
        self, name: str, method: str = "reml", random: Any = None, level: float = 0.95
    ) -> Document | None:
        """The latest multilevel fit, if any. Asks a worker for a new one if that is stale."""
        return self.group_fit(self.ask_group(name, method, random, level))[0]

    def ask_group(self, name: str, method: str, random: Any, level: float) -> GroupRequest:
        with self._database.read() as tx:
            members = streams.statuses(tx, group=name)
            if not any(self._token.sees(member.name) for member in members):
                raise NotFoundError(
                    f"There is no group {name!r}. A stream joins one by its `group` option."
                )
            groups.require_access(self._token, members)
            require_two(members)
            names = [*chain(*self._models.served(tx, members[0]).names.values())]
            options = {"method": method, "random": _chosen(random, names), "level": level}
            fit = groups.find(tx, name, options)
        basis = groups.basis_of(members)
        if fit is None or fit.lags(basis):
            with self._database.write() as tx:
                fit = groups.request(tx, name, options, basis)
        return GroupRequest(fit.job_id, fit.wanted)

    def group_fit(self, asked: GroupRequest) -> tuple[Document | None, bool]:
        """The latest fit, and whether it reflects all that was pooled when it was asked for."""
        with self._database.read() as tx:
            fit = groups.of_job(tx, asked.job_id)
            stale = fit.basis != groups.basis_of(streams.statuses(tx, group=fit.group_name))
        answered, outcome = fit.done >= asked.turn or not stale, fit.outcome or {}
        if fit.parked:
            raise ConflictError(f"The group's fit failed. {fit.error or LOST}")
        if "error" in outcome and answered:
            raise ConflictError(outcome["error"])
        if "document" not in outcome:
            return None, answered
        return outcome["document"] | {"stale": stale}, answered


def _status(tx: Transaction, stream: streams.Status, token: Token) -> Document:
    waits_for_worker = state_of(stream).waiting_for == "worker"
    busy_with = jobs.being_fitted(tx, NAMED_STREAMS) if waits_for_worker else None
    if busy_with:
        busy_with = [repr(name) if token.sees(name) else "another stream" for name in busy_with]
    return status_document(stream, busy_with)


def _corrections(tx: Transaction, stream: streams.Status) -> list[Document]:
    if not stream.n_corrections:
        return []
    shown = ("number", "kind", "summary", "n_removed", "n_added", "first_batch")
    done = {"status": "done", "progress": None}
    under_way = {
        "status": "failed" if stream.parked else "running",
        "progress": rebuild_progress(stream),
    }
    return [
        {key: getattr(each, key) for key in shown}
        | {"at": iso(each.made_at), "by": each.author}
        | (done if each.done else under_way)
        for each in corrections.latest(tx, stream.id, PAGE)
    ]


def _rejection(row: Any) -> Document:
    place = {key: getattr(row, key) for key in ("topic", "partition", "offset")}
    payload = row.payload
    if row.events is not None:  # the service itself set it aside, so it is in no message
        place, payload = dict.fromkeys(place), to_json(event_rows(row.events)[0])
    return {
        "stream": row.stream,
        "reason": row.reason,
        **place,
        "payload": payload.decode(errors="backslashreplace"),
        "at": iso(row.rejected_at),
    }


def _restated(sides: Document, level: float, se: str | None) -> Document:
    return by_side({side: restated(document, level, se) for side, document in sides.items()})


def history_entry(result: fits.Result, level: float = 0.95, side: str | None = None) -> Document:
    sides = {key: each.to_dict(level) for key, each in result.sides.items() if side in (None, key)}
    # Where the sides differ, the status is that of the one that fared worse.
    entry = max(sides.values(), key=lambda each: (each["status"] != "pooled", each["status"]))
    if side is None:
        parts = {part for each in sides.values() for part in each} - set(ABOUT_BATCH)
        entry = entry | {
            part: by_side({key: each.get(part) for key, each in sides.items()})
            for part in sorted(parts)
        }
    return entry | {"total_events": result.total_events}


def _chosen(random: str | list[str] | None, names: list[str]) -> list[str] | None:
    """The random coefficients in formula order, so that one fit serves every spelling."""
    if random is None:
        return None
    from remstream.multilevel.settings import random_names  # slow to import

    given = random_names(random, names)
    return [name for name in names if name in given]
