"""Changes to what a stream has under `rejected`. Each leaves saving the stream to the caller."""

from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Row, delete, insert, select, update

from remstream.events import Events
from remstream_store.database import Transaction
from remstream_store.dialects import Now
from remstream_store.streams import Record
from remstream_store.tables import rejected

PAGE = 1_000


def add(tx: Transaction, stream: Record, events: Events, reasons: Sequence[str]) -> None:
    """Sets events aside that are in no Kafka message, one to a row."""
    no_message = {"topic": "", "partition": 0, "offset": 0, "payload": b""}
    rows = [
        {"events": event, "reason": reason}
        for event, reason in zip(events.blocks(1), reasons, strict=True)
    ]
    tx.execute(insert(rejected).values(stream=stream.name, rejected_at=Now(), **no_message), rows)
    stream.n_rejected += len(rows)


def pages(
    tx: Transaction, stream: Record, *, messages: bool = True
) -> Iterator[Sequence[Row[Any]]]:
    """All rows, oldest first; without `messages`, only those from `add`."""
    own = select(rejected).where(rejected.c.stream == stream.name).order_by(rejected.c.id)
    if not messages:
        own = own.where(rejected.c.events.is_not(None))
    after = 0
    while rows := tx.execute(own.where(rejected.c.id > after).limit(PAGE)).all():
        after = rows[-1].id
        yield rows


def remove(tx: Transaction, stream: Record, ids: Sequence[int]) -> None:
    for start in range(0, len(ids), PAGE):
        tx.execute(delete(rejected).where(rejected.c.id.in_(ids[start : start + PAGE])))
    stream.n_rejected -= len(ids)


def change(tx: Transaction, row_id: int, **changes: Any) -> None:
    tx.execute(update(rejected).where(rejected.c.id == row_id).values(changes))
