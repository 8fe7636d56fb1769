"""The answers given to requests with an idempotency key, for when they are sent again."""

from typing import NamedTuple

from sqlalchemy import Text, cast, insert, select, update

from remstream.documents import Document
from remstream_store.database import Transaction
from remstream_store.errors import ConflictError
from remstream_store.tables import receipts


class Key(NamedTuple):
    """An idempotency key, and the digest of the request that carried it."""

    key: str
    digest: str


def find(tx: Transaction, stream_id: int, key: Key) -> Document | None:
    row = tx.execute(
        select(receipts).where(receipts.c.stream_id == stream_id, receipts.c.key == key.key)
    ).first()
    if row is not None and row.digest != key.digest:
        raise ConflictError(
            f"The Idempotency-Key {key.key!r} was used for a different request to this stream. "
            "Give each request a key of its own."
        )
    return None if row is None else row.receipt


def keep(tx: Transaction, stream_id: int, key: Key, receipt: Document) -> None:
    tx.execute(insert(receipts).values(stream_id=stream_id, receipt=receipt, **key._asdict()))


def forget_actor(tx: Transaction, stream_id: int, name: str) -> None:
    """Drops the kept warnings that mention an actor."""
    own = receipts.c.stream_id == stream_id
    warned = ~cast(receipts.c.receipt, Text).contains('"warnings":[]')
    for key, receipt in tx.execute(select(*receipts.c["key", "receipt"]).where(own, warned)).all():
        kept = [warning for warning in receipt["warnings"] if name not in warning]
        change = update(receipts).where(own, receipts.c.key == key)
        tx.execute(change.values(receipt=receipt | {"warnings": kept}))
