"""Exact refits. A stream keeps its latest; asking again replaces it."""

from typing import Any, NamedTuple

from sqlalchemy import case, delete, insert, select, update

from remstream.documents import Document
from remstream.events import Events
from remstream_store import jobs, log, streams, tables
from remstream_store.database import Transaction
from remstream_store.errors import ConflictError, NotFoundError, OvertakenError
from remstream_store.tables import refits


class Refit(NamedTuple):
    number: int
    n_batches: int
    n_events: int
    progress: Document | None
    checkpoint: Document | None
    estimates: Document | None  # {side: Estimates.to_dict()}
    status: str
    error: str | None


def request(tx: Transaction, name: str) -> None:
    """Asks for a fit of every event so far, unless the latest refit is already that."""
    stream = streams.lock(tx, name)
    if not stream.n_events:
        raise ConflictError(f"The stream {name!r} has no events to refit. Send some first.")
    last = _find(tx, stream.id)
    if last is None or last.n_events != stream.n_events or last.status == "failed":
        tx.execute(delete(refits).where(refits.c.stream_id == stream.id))
        tx.execute(
            insert(refits).values(
                stream_id=stream.id,
                number=jobs.retry(tx, jobs.of(stream.id, jobs.REFIT), 1),
                n_batches=stream.n_closed,
                n_events=stream.n_events,
                tail=log.read_buffered(tx, stream.id),
            )
        )


def drop_if_outdated(tx: Transaction, stream_id: int, n_events: int) -> None:
    """Drops, or stops, a refit of more than the `n_events` that a correction leaves untouched."""
    outdated = delete(refits).where(refits.c.stream_id == stream_id, refits.c.n_events > n_events)
    if tx.execute(outdated).rowcount:
        jobs.cancel(tx, jobs.of(stream_id, jobs.REFIT))


def _find(tx: Transaction, stream_id: int) -> Refit | None:
    status = case(
        (refits.c.estimates.is_not(None), "done"),
        (jobs.is_parked, "failed"),
        (jobs.is_leased, "running"),
        else_="queued",
    )
    row = tx.execute(
        select(*refits.c[Refit._fields[:-2]], status, tables.jobs.c.error)
        .join(tables.jobs, jobs.of(refits.c.stream_id, jobs.REFIT))
        .where(refits.c.stream_id == stream_id)
    ).first()
    return None if row is None else Refit._make(row)


def latest(tx: Transaction, stream_id: int) -> Refit:
    found = _find(tx, stream_id)
    if found is None:
        raise NotFoundError(
            "The stream has no refit. Start one with POST /v1/streams/{name}/refits."
        )
    return found


def tail(tx: Transaction, stream_id: int) -> Events | None:
    return tx.scalar(select(refits.c.tail).where(refits.c.stream_id == stream_id))


def change(tx: Transaction, stream_id: int, number: int, **changes: Any) -> None:
    """Writes to a refit that is still wanted and unfinished."""
    streams.pin(tx, stream_id)
    current = (refits.c.stream_id == stream_id, refits.c.number == number)
    statement = update(refits).where(*current, refits.c.estimates.is_(None)).values(changes)
    if not tx.execute(statement).rowcount:
        raise OvertakenError("The refit is finished, replaced, or of corrected events.")
