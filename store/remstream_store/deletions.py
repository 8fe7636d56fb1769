"""Deleted streams, which keep their rows for a while so that they can be restored."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, Row, delete, func, insert, select, update

from remstream_store import jobs, streams, tables, wakeups
from remstream_store.database import ERASED, Transaction
from remstream_store.dialects import Now
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.streams import Record
from remstream_store.tables import deletions, rejected
from remstream_store.tokens import Token

_KEPT = (
    select(deletions, *tables.streams.c["n_events", "source_id"])
    .join(tables.streams)
    .order_by(deletions.c.deleted_at.desc())
)
_UNEXPIRED = _KEPT.where(deletions.c.expires_at > Now())


def add(
    tx: Transaction, stream: Record, heirs: list[int], author: str | None, seconds: float
) -> None:
    """Hides a stream that the caller has locked, stops its work, and frees its name."""
    about = {"name": stream.name, "group_name": stream.group_name, "heirs": heirs, "author": author}
    times = {"deleted_at": stream.now, "expires_at": stream.now + seconds}
    was_paused = streams.status(tx, stream.id).paused
    tx.execute(
        insert(deletions).values(stream_id=stream.id, was_paused=was_paused, **about, **times)
    )
    _rename(tx, stream, f"{stream.name}/{stream.id}", group_name=None, due_at=None)
    jobs.pause(tx, stream.id, True)


def restore(tx: Transaction, name: str, new_name: str) -> Record:
    """Brings back the last stream that was deleted under `name`, and returns it locked."""
    found = tx.execute(_UNEXPIRED.where(deletions.c.name == name).limit(1)).first()
    if found is None:
        raise NotFoundError(f"No deleted stream {name!r} is kept. See GET /v1/deleted.")
    stream = streams.lock_by_id(tx, found.stream_id)
    gone = tx.execute(delete(deletions).where(deletions.c.stream_id == stream.id)).rowcount
    if not gone or streams.lock_all(tx, [new_name]):
        raise ConflictError(f"There is a stream {new_name!r}. Restore to another name, with ?to=.")
    # Messages may have come for the name meanwhile.
    n_new = tx.execute(select(func.count()).where(rejected.c.stream == new_name)).scalar_one()
    n_rejected = stream.n_rejected + n_new
    _rename(tx, stream, new_name, group_name=found.group_name, n_rejected=n_rejected)
    jobs.pause(tx, stream.id, found.was_paused)
    return streams.lock_by_id(tx, stream.id)


def listing(tx: Transaction, token: Token) -> Sequence[Row[Any]]:
    """Newest first."""
    return tx.execute(_UNEXPIRED.where(token.visible(deletions.c.name))).all()


def purge(tx: Transaction, which: ColumnElement[bool]) -> int:
    """Removes deleted streams for good, and counts them."""
    chosen = tables.streams.c.id.in_(select(deletions.c.stream_id).where(which))
    # The name is checked again under the row's lock, in case it has just been restored.
    removal = delete(tables.streams).where(chosen, ~tables.is_live)
    if names := tx.scalars(removal.returning(tables.streams.c.name)).all():
        tx.execute(delete(rejected).where(rejected.c.stream.in_(names)))
        wakeups.request(tx, ERASED)
    return len(names)


def purge_one(tx: Transaction, stream_id: int) -> None:
    purge(tx, deletions.c.stream_id == stream_id)


def purge_named(tx: Transaction, name: str) -> int:
    return purge(tx, deletions.c.name == name)


def purge_copies(tx: Transaction, stream: Record) -> None:
    """Removes the deleted streams that had its name, were its source, or were derived from it."""
    ids = [
        each.stream_id
        for each in tx.execute(_KEPT)
        if each.name == stream.name or stream.id in (each.source_id, *each.heirs)
    ]
    purge(tx, deletions.c.stream_id.in_(ids))


def _rename(tx: Transaction, stream: Record, name: str, **changes: Any) -> None:
    own = update(tables.streams).where(tables.streams.c.id == stream.id)
    tx.execute(own.values(name=name, **changes))
    tx.execute(update(rejected).where(rejected.c.stream == stream.name).values(stream=name))
