"""The event log: a stream's buffer, its closed batches, and receipts for what was sent."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, delete, func, insert, or_, select

from remstream.documents import Document
from remstream.events import Events
from remstream_store import jobs
from remstream_store.database import Database, Transaction
from remstream_store.errors import ConflictError, NotFoundError
from remstream_store.streams import Record
from remstream_store.tables import batches, buffers, receipts

PAGE_EVENTS = 20_000
PAGE_BATCHES = 200

# Built once, since they are on every event's path.
_BEGUN = (buffers.c.stream_id == bindparam("stream"), buffers.c.first_time <= bindparam("until"))
_COUNT = select(func.sum(buffers.c.n_events)).where(*_BEGUN)
_TAKE = delete(buffers).where(*_BEGUN).returning(buffers.c.id, buffers.c.events)
_BUFFER = insert(buffers)
_CLOSE = insert(batches)


class Batch(NamedTuple):
    batch: int
    total_events: int
    events: Events


class Key(NamedTuple):
    """An idempotency key, and the digest of the request that carried it."""

    key: str
    digest: str


def buffer(tx: Transaction, stream_id: int, blocks: Sequence[Events]) -> None:
    rows = [
        {"stream_id": stream_id, "first_time": float(block.time[0])}
        | {"n_events": len(block), "events": block}
        for block in blocks
    ]
    if rows:
        tx.execute(_BUFFER, rows)


def count_buffered(tx: Transaction, stream_id: int, until: float) -> int:
    """The events in the blocks that begin by `until`."""
    return int(tx.scalar(_COUNT, {"stream": stream_id, "until": until}) or 0)


def read_buffered(tx: Transaction, stream_id: int) -> Events | None:
    query = select(buffers.c.events).where(buffers.c.stream_id == stream_id).order_by(buffers.c.id)
    blocks = tx.scalars(query).all()
    return Events.concat(blocks).sorted() if blocks else None


def take_buffered(tx: Transaction, stream_id: int, until: float) -> list[Events]:
    """Removes the blocks that begin by `until`, and returns them in order of arrival."""
    rows = tx.execute(_TAKE, {"stream": stream_id, "until": until})
    return [row.events for row in sorted(rows, key=lambda row: row.id)]


def close(tx: Transaction, stream: Record, new: Sequence[Events]) -> None:
    """Appends batches to the log, out of the events that `stream` counts as buffered."""
    if not new:
        return
    rows, owner = [], {"stream_id": stream.id, "closed_by": "sent"}
    for events in new:
        stream.n_closed += 1
        stream.n_buffered -= len(events)
        total = stream.n_events - stream.n_buffered
        rows.append(Batch(stream.n_closed, total, events)._asdict() | owner)
    stream.closed = new[-1].moment(-1)
    tx.execute(_CLOSE, rows)
    jobs.want(tx, jobs.of(stream.id, jobs.FIT), len(new))


def page(tx: Transaction, stream_id: int, after: int, events_before: int) -> list[Batch]:
    """The next batch, and those that follow it as far as fits in little memory."""
    query = select(*batches.c[Batch._fields]).where(
        batches.c.stream_id == stream_id,
        batches.c.batch.between(after + 1, after + PAGE_BATCHES),
        or_(batches.c.batch == after + 1, batches.c.total_events <= events_before + PAGE_EVENTS),
    )
    return [Batch(*row) for row in tx.execute(query.order_by(batches.c.batch))]


def replay(
    database: Database, stream_id: int, n_batches: int, tail: Events | None
) -> Iterator[Events]:
    """The first `n_batches` and then `tail`, a page at a time. Holds no transaction in between."""
    after = events_before = 0
    while after < n_batches:
        with database.read() as tx:
            found = page(tx, stream_id, after, events_before)[: n_batches - after]
        if not found:
            raise NotFoundError("The stream was deleted.")
        after, events_before, _ = found[-1]
        yield Events.concat([batch.events for batch in found])
    if tail is not None:
        yield tail


def find_receipt(tx: Transaction, stream_id: int, key: Key) -> Document | None:
    row = tx.execute(
        select(receipts).where(receipts.c.stream_id == stream_id, receipts.c.key == key.key)
    ).first()
    if row is not None and row.digest != key.digest:
        raise ConflictError(
            f"The Idempotency-Key {key.key!r} was used for a different request to this stream. "
            "Give each request a key of its own."
        )
    return None if row is None else row.receipt


def keep_receipt(tx: Transaction, stream_id: int, key: Key, receipt: Document) -> None:
    tx.execute(insert(receipts).values(stream_id=stream_id, receipt=receipt, **key._asdict()))
