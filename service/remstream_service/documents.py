"""What the service knows, as the JSON documents that the API and the dashboard share."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from remstream.documents import Document, by_side, coefficient_rows
from remstream.errors import InputError, suggest
from remstream.events import Events
from remstream_store import fits, groups, log, messages, refits, streams
from remstream_store.database import Database
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.jobs import LOST
from remstream_workers.caches import Models
from remstream_workers.group_fitter import require_two

PAGE = 1_000


class GroupRequest(NamedTuple):
    job_id: int
    turn: int


class Documents:
    def __init__(self, database: Database, models: Models) -> None:
        self._database = database
        self._models = models

    def streams(self) -> Document:
        with self._database.read() as tx:
            return {"streams": [status_document(stream) for stream in streams.statuses(tx)]}

    def status(self, name: str) -> Document:
        with self._database.read() as tx:
            return status_document(streams.status(tx, name))

    def stream(self, name: str, tables: bool = False) -> Document:
        """Its status, and its model with its settings; with `tables`, its actors and dyads too."""
        with self._database.read() as tx:
            stream = streams.status(tx, name)
            model = self._models.of(tx, stream)
        meanings = {
            side: dict(zip(names, model.meanings[side], strict=True))
            for side, names in model.names.items()
        }
        return status_document(stream) | {
            "model": model.to_dict(tables) | vars(stream.settings),
            "meanings": meanings,
        }

    def estimates(self, name: str, level: float = 0.95) -> Document:
        with self._database.read() as tx:
            return _at_level(fits.estimates(tx, streams.status(tx, name).id), level)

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
            names = self._models.of(tx, stream).names
            if side is not None and side not in names:
                raise InputError(f"side is {side!r}; this model has {' and '.join(names)}.")
            found = fits.history(
                tx, stream, names, after=after, limit=thin or limit, thin=bool(thin)
            )
        more = found and found[-1].batch < stream.n_batches
        return {
            "batches": [_entry(result, level, side) for result in found],
            "next": found[-1].batch if more else None,
        }

    def events(self, name: str) -> Iterator[Events]:
        """Every accepted event, those in the buffer last, a page at a time."""
        with self._database.read() as tx:
            stream = streams.status(tx, name)
            buffered = log.read_buffered(tx, stream.id)
        return log.replay(self._database, stream.id, stream.n_closed, buffered)

    def rejected(
        self, name: str | None, after: int = 0, limit: int = 100, newest: bool = False
    ) -> Document:
        """One stream's, or with None everything that was set aside. `newest` reverses the order."""
        with self._database.read() as tx:
            if name is not None:
                streams.status(tx, name)
            found = messages.rejections(tx, name, after, limit + 1, newest)
        entries = [
            {key: getattr(row, key) for key in ("stream", "reason", "topic", "partition", "offset")}
            | {"payload": row.payload.decode(errors="backslashreplace")}
            | {"at": _iso(row.rejected_at)}
            for row in found[:limit]
        ]
        return {"rejected": entries, "next": found[limit - 1].id if len(found) > limit else None}

    def latest_refit(self, name: str, level: float = 0.95) -> Document:
        with self._database.read() as tx:
            refit = refits.latest(tx, streams.status(tx, name).id)
        return {
            "status": refit.status,
            "progress": refit.progress or {"label": "Queued", "done": 0, "total": refit.n_events},
            "n_events": refit.n_events,
            "n_batches": refit.n_batches,
            "error": (refit.error or LOST) if refit.status == "failed" else None,
            "estimates": refit.estimates and _at_level(refit.estimates, level),
        }

    def groups(self) -> Document:
        with self._database.read() as tx:
            found = groups.listing(tx)
        return {"groups": [{"name": name, "streams": names} for name, names in found.items()]}

    def group_estimates(
        self, name: str, method: str = "reml", random: Any = None, level: float = 0.95
    ) -> Document | None:
        """The latest multilevel fit, if any. Asks a worker for a new one if that is stale."""
        return self.group_fit(self.ask_group(name, method, random, level))[0]

    def ask_group(self, name: str, method: str, random: Any, level: float) -> GroupRequest:
        with self._database.read() as tx:
            members = streams.statuses(tx, group=name)
            if not members:
                raise NotFoundError(
                    f"There is no group {name!r}. A stream joins one by its `group` option."
                )
            require_two(members)
            names = [*chain(*self._models.of(tx, members[0]).names.values())]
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
        return outcome["document"] | {"stale": stale} if "document" in outcome else None, answered


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def _state(stream: streams.Status) -> tuple[str, str | None]:
    if stream.parked:
        return "parked", (
            f"Batch {stream.n_batches + 1} cannot be fitted. {stream.error or LOST} "
            "Nothing is lost: remove the cause, then POST /v1/streams/{name}/retry."
        )
    if stream.n_closed > stream.n_batches:
        return "fitting", stream.error
    if not stream.n_events:
        return "empty", stream.reason
    if stream.n_batches and stream.reason:
        return "waiting", stream.reason
    if stream.n_buffered:
        wait = stream.settings.max_wait
        return "waiting", (
            f"The next batch has {stream.n_buffered:,} of {stream.settings.batch_size:,} events"
            + ("." if wait is None else f", and closes within about {wait:g} s.")
        )
    return "current", None


def status_document(stream: streams.Status) -> Document:
    state, reason = _state(stream)
    return {
        "name": stream.name,
        "state": state,
        "reason": reason,
        "group": stream.group_name,
        "n_events": stream.n_events,
        "n_batches": stream.n_batches,
        "backlog": stream.n_events - stream.n_fitted,
        "n_rejected": stream.n_rejected,
        "n_marked": stream.n_marked,
        "newest": stream.newest and stream.newest.plain(),
        "updated_at": _iso(max(stream.arrived_at, stream.fitted_at)),
    }


def _at_level(sides: Document, level: float) -> Document:
    def restated(document: Document) -> Document:
        names, estimate, se = (
            [row[key] for row in document["coefficients"]] for key in ("name", "estimate", "se")
        )
        rows = coefficient_rows(names, np.array(estimate), np.array(se), level)
        return document | {"level": level, "coefficients": rows}

    return by_side({side: restated(document) for side, document in sides.items()})


def _entry(result: fits.Result, level: float, side: str | None) -> Document:
    sides = {key: each.to_dict(level) for key, each in result.sides.items() if side in (None, key)}
    # Where the sides differ, the status is that of the one that fared worse.
    entry = max(sides.values(), key=lambda each: (each["status"] != "pooled", each["status"]))
    if side is None:
        parts = ("own", "pooled", "note", "quality")
        entry = entry | {part: by_side({k: v[part] for k, v in sides.items()}) for part in parts}
    return entry | {"total_events": result.total_events}


def _chosen(random: str | list[str] | None, names: list[str]) -> list[str] | None:
    """The random coefficients in formula order, so that one fit serves every spelling."""
    if random is None:
        return None
    given = [part.strip() for part in random.split(",")] if isinstance(random, str) else random
    for name in filter(None, given):
        if name not in names:
            raise InputError(
                f"random names {name!r}, which is not a coefficient. {suggest(name, names)}"
                f"The model has {', '.join(names)}."
            )
    return [name for name in names if name in given]
