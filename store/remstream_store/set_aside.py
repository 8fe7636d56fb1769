"""Changes to what a stream has under `rejected`. Each leaves saving the stream to the caller."""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Row, delete, exists, insert, select, update

from remstream.events import Events
from remstream_store.database import Transaction
from remstream_store.dialects import Now
from remstream_store.streams import Record
from remstream_store.tables import rejected, streams
from remstream_store.tokens import Token

PAGE = 1_000

has_no_stream = ~exists().where(streams.c.name == rejected.c.stream)


def add(tx: Transaction, stream: Record, events: Events, reasons: Sequence[str]) -> None:
    """Sets events aside that are in no Kafka message, one to a row."""
    no_message = {"topic": "", "partition": 0, "offset": 0, "payload": b""}
    rows = [
        {"events": event, "reason": reason}
        for event, reason in zip(events.chunks(1), reasons, strict=True)
    ]
    tx.execute(insert(rejected).values(stream=stream.name, rejected_at=Now(), **no_message), rows)
    stream.n_rejected += len(rows)


def pages(
    tx: Transaction, stream: Record, *, messages: bool = True
) -> Iterator[Sequence[Row[Any]]]:
    """All rows, oldest first; without `messages`, only those from `add`."""
    own = rejected.c.stream == stream.name
    return _pages(tx, own if messages else own & rejected.c.events.is_not(None))


def strays(tx: Transaction, token: Token, name: str) -> Iterator[Sequence[Row[Any]]]:
    """The messages for no stream that are the token's, have no key, or have `name` as their key."""
    key = rejected.c.stream
    return _pages(tx, has_no_stream & (token.visible(key) | key.is_(None) | (key == name)))


def _pages(tx: Transaction, which: ColumnElement[bool]) -> Iterator[Sequence[Row[Any]]]:
    chosen = select(rejected).where(which).order_by(rejected.c.id)
    after = 0
    while rows := tx.execute(chosen.where(rejected.c.id > after).limit(PAGE)).all():
        after = rows[-1].id
        yield rows


def remove(tx: Transaction, stream: Record | None, ids: Sequence[int]) -> None:
    """Without a stream, the rows are strays."""
    for start in range(0, len(ids), PAGE):
        tx.execute(delete(rejected).where(rejected.c.id.in_(ids[start : start + PAGE])))
    if stream is not None:
        stream.n_rejected -= len(ids)


def clear(tx: Transaction, stream: Record, *which: ColumnElement[bool]) -> None:
    own = delete(rejected).where(rejected.c.stream == stream.name, *which)
    stream.n_rejected -= tx.execute(own).rowcount


def clear_strays(tx: Transaction, token: Token) -> None:
    tx.execute(delete(rejected).where(has_no_stream, token.visible(rejected.c.stream)))


def change(tx: Transaction, row_id: int, **changes: Any) -> None:
    tx.execute(update(rejected).where(rejected.c.id == row_id).values(changes))
