"""Streams: their models, settings and counts."""

import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

from sqlalchemy import Row, bindparam, case, func, insert, select, update

from remstream.documents import Document
from remstream.errors import InputError
from remstream.events import Events, Moment
from remstream_store import jobs, tables
from remstream_store.database import Transaction
from remstream_store.dialects import Now, ServerStart, insert_if_new
from remstream_store.errors import NotFoundError
from remstream_store.tables import is_live, models, rejected, states, streams

MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class Settings:
    """How a stream gathers and pools its batches."""

    pooling: str = "fixed"
    prior: Document | None = None
    discount: float = 1.0
    quality: bool = True
    tolerance: float | None = None
    se: str = "model"
    blocks: int | None = None
    half_life: float | str | None = None
    half_life_events: float | None = None
    false_alarm_rate: float = 0.01
    batch_size: int = 1000
    max_wait: float | None = 60.0
    max_lateness: float = 0.0
    fields: dict[str, str] | None = None  # what Kafka messages call time, sender and so on
    where: str | None = None  # the condition that rows and messages must meet


@dataclass
class Record:
    """A row of `streams`. Change it only under `lock`, then `save` it."""

    id: int
    name: str
    group_name: str | None
    fingerprint: str
    settings: Settings
    model_version: int
    clock: str | None
    n_events: int
    n_buffered: int
    n_closed: int
    n_rejected: int
    closed: Moment | None
    newest: Moment | None
    arrived_at: float
    due_at: float | None
    n_provisional: int
    n_corrections: int
    source_id: int | None
    n_copied: int
    doubted: Document | None
    total_events: int
    total_rejected: int
    tally: dict[str, int] | None
    running: Events | None
    running_after: int
    now: float  # when the row was read
    server_start: float  # part of the key to whatever is cached of the stream

    @property
    def n_logged(self) -> int:
        """The events in closed batches."""
        return self.n_events - self.n_buffered

    def count(self, kinds: Counter[str]) -> None:
        """Adds to the tally."""
        self.tally = dict(Counter(self.tally) + kinds) or None


@dataclass
class Status(Record):
    """A stream with how far its fitting has come."""

    n_batches: int
    n_fitted: int
    n_marked: int
    fit_seconds: float
    fitted_at: float
    reason: str | None  # why there are no estimates
    version: int  # changes whenever the fitted state does
    caught_up: bool
    n_restated: int
    n_changes: int
    total_batches: int
    total_changes: int
    last_change: Document | None  # {"batch", "end", "terms"}
    n_worked: int
    n_worked_events: int
    rebuild_after: int | None
    rebuild_until: int | None
    parked: bool
    paused: bool
    compiling: bool
    leased: bool
    wanted: int
    error: str | None
    source: str | None
    n_uncopied: int  # events in the source's closed batches
    n_source_buffered: int

    @property
    def rebuilding(self) -> bool:
        """Whether the estimates that are served are from before a correction."""
        return self.rebuild_after is not None

    @property
    def halted(self) -> bool:
        """Whether it is fitted no further until someone steps in."""
        return self.parked or self.paused

    @property
    def queued(self) -> int:
        """The events in closed batches that wait for a worker."""
        return max(self.n_logged - self.n_fitted, 0)

    def has_pooled(self, batch: int) -> bool:
        """Whether the estimates are final up to this batch, or the last if there are fewer now."""
        n_final = self.n_batches if self.caught_up else self.n_batches - 1
        return not self.rebuilding and n_final >= min(batch, self.n_closed)


def _raised(count: str) -> Any:
    """The total of a count, plus as much as the count is about to rise."""
    rise: Any = bindparam(f"new_{count}") - streams.c[f"n_{count}"]
    return streams.c[f"total_{count}"] + case((rise > 0, rise), else_=0)


_RECORDS = select(streams, Now().label("now"), ServerStart().label("server_start")).order_by(
    streams.c.name
)
_SOURCE = streams.alias("sources")
_UNCOPIED = _SOURCE.c.n_events - _SOURCE.c.n_buffered - streams.c.n_copied
_STATUSES = (
    _RECORDS.add_columns(
        *states.c["n_batches", "n_marked", "fit_seconds", "reason", "version", "caught_up"],
        *states.c["n_restated", "n_worked", "n_worked_events", "rebuild_after", "rebuild_until"],
        *states.c["n_changes", "last_change", "total_batches", "total_changes"],
        states.c.n_events.label("n_fitted"),
        states.c.updated_at.label("fitted_at"),
        jobs.is_parked.label("parked"),
        jobs.is_leased.label("leased"),
        *tables.jobs.c["wanted", "error", "paused", "compiling"],
        _SOURCE.c.name.label("source"),
        func.coalesce(_UNCOPIED, 0).label("n_uncopied"),
        func.coalesce(_SOURCE.c.n_buffered, 0).label("n_source_buffered"),
    )
    .join_from(streams, states)
    .join(tables.jobs, jobs.of(streams.c.id, jobs.FIT))
    .outerjoin(_SOURCE, _SOURCE.c.id == streams.c.source_id)
)
# The statements on every event's path are built once: that takes longer than running them.
# FOR NO KEY UPDATE lets workers go on inserting rows that refer to the stream.
_LOCK = _RECORDS.where(streams.c.name == bindparam("key")).with_for_update(key_share=True)
_BY_NAME = _STATUSES.where(streams.c.name == bindparam("key"))
_BY_ID = _STATUSES.where(streams.c.id == bindparam("key"))
_SAVE = (
    update(streams)
    .where(streams.c.id == bindparam("key"))
    .values(total_events=_raised("events"), total_rejected=_raised("rejected"))
)
_PIN = (
    select(streams.c.id)
    .where(streams.c.id == bindparam("key"))
    .with_for_update(read=True, key_share=True)
)
_FIXED = ("id", "name", "fingerprint", "total_events", "total_rejected", "now", "server_start")
_CHANGING = [field.name for field in fields(Record) if field.name not in _FIXED]


def is_name(name: str) -> bool:
    """Whether the text can be one segment of a URL."""
    return (
        0 < len(name) <= MAX_NAME_LENGTH
        and name not in (".", "..")
        and not any(c in "/\\" or unicodedata.category(c) in ("Cc", "Cs") for c in name)
    )


def require_name(name: str) -> str:
    if not is_name(name):
        raise InputError(
            f"{name[:MAX_NAME_LENGTH]!r} cannot be a name. Use 1 to "
            f"{MAX_NAME_LENGTH} characters, without slashes or control characters."
        )
    return name


def missing(name: str) -> NotFoundError:
    return NotFoundError(f"There is no stream {name!r}. Create it with PUT /v1/streams/{{name}}.")


def _values(row: Row[Any]) -> dict[str, Any]:
    values = row._asdict()
    moments = {key: values[key] and Moment(*values[key]) for key in ("closed", "newest")}
    return values | moments | {"settings": Settings(**values["settings"])}


def create(
    tx: Transaction,
    name: str,
    fingerprint: str,
    settings: Settings,
    model: Document,
    estimates: Document,
    reason: str | None,
) -> bool:
    """Returns False, and changes nothing, if the name is taken."""
    n_rejected = select(func.count()).where(rejected.c.stream == name).scalar_subquery()
    new = insert_if_new(tx, streams).values(
        name=name,
        fingerprint=fingerprint,
        settings=vars(settings),
        n_rejected=n_rejected,
        total_rejected=n_rejected,
        arrived_at=Now(),
    )
    stream_id = tx.scalar(new.returning(streams.c.id))
    if stream_id is None:
        return False
    tx.execute(insert(models).values(stream_id=stream_id, document=model))
    state = {"estimates": estimates, "reason": reason, "fit_seconds": 0, "updated_at": Now()}
    tx.execute(insert(states).values(stream_id=stream_id, **state))
    jobs.add(tx, jobs.FIT, stream_id)
    jobs.add(tx, jobs.REFIT, stream_id)
    return True


def _locked(tx: Transaction, query: Any, *, skip: bool = False) -> list[Record]:
    rows = tx.execute(query.with_for_update(key_share=True, skip_locked=skip))
    return [Record(**_values(row)) for row in rows]


def lock_all(tx: Transaction, names: Collection[str]) -> dict[str, Record]:
    """Those of the named streams that exist, locked until the transaction ends."""
    return {
        found.name: found
        for found in _locked(tx, _RECORDS.where(streams.c.name.in_(names), is_live))
    }


def lock(tx: Transaction, name: str) -> Record:
    row = tx.execute(_LOCK, {"key": name}).first()
    if row is None:
        raise missing(name)
    return Record(**_values(row))


def lock_by_id(tx: Transaction, stream_id: int) -> Record:
    found = _locked(tx, _RECORDS.where(streams.c.id == stream_id))
    if not found:
        raise NotFoundError("The stream was deleted.")
    return found[0]


def lock_derived(tx: Transaction, source: Record) -> list[Record]:
    """The streams derived from one that the caller has locked."""
    return _locked(tx, _RECORDS.where(streams.c.source_id == source.id))


def any_due(tx: Transaction) -> bool:
    return tx.scalar(select(streams.c.id).where(streams.c.due_at <= Now()).limit(1)) is not None


def lock_due(tx: Transaction) -> Record | None:
    """The stream whose buffer is furthest past its max_wait."""
    due = _RECORDS.where(streams.c.due_at <= Now()).order_by(None).order_by(streams.c.due_at)
    return next(iter(_locked(tx, due.limit(1), skip=True)), None)


def pin(tx: Transaction, stream_id: int) -> None:
    """Keeps the stream from being deleted under a worker, without holding up new events."""
    tx.execute(_PIN, {"key": stream_id})


def save(tx: Transaction, record: Record) -> None:
    changes = {column: getattr(record, column) for column in _CHANGING}
    changes |= {"new_events": record.n_events, "new_rejected": record.n_rejected}
    tx.execute(_SAVE, changes | {"key": record.id, "settings": vars(record.settings)})


def statuses(
    tx: Transaction, *, names: Collection[str] | None = None, group: str | None = None
) -> list[Status]:
    query = _STATUSES.where(is_live)
    if names is not None:
        query = query.where(streams.c.name.in_(names))
    if group is not None:
        query = query.where(streams.c.group_name == group)
    return [Status(**_values(row)) for row in tx.execute(query)]


def status(tx: Transaction, which: str | int) -> Status:
    """By name or by id."""
    row = tx.execute(_BY_NAME if isinstance(which, str) else _BY_ID, {"key": which}).first()
    if row is None:
        raise missing(which) if isinstance(which, str) else NotFoundError("The stream was deleted.")
    return Status(**_values(row))


def model(tx: Transaction, stream_id: int) -> Document:
    return tx.execute(select(models.c.document).where(models.c.stream_id == stream_id)).scalar_one()


def replace_model(tx: Transaction, record: Record, document: Document) -> None:
    record.model_version += 1
    tx.execute(update(models).where(models.c.stream_id == record.id).values(document=document))
    save(tx, record)
