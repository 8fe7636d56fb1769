"""The ids of a stream's accepted events, as digests. The caller has locked the stream."""

from collections.abc import Collection, Sequence

from sqlalchemy import insert, select

from remstream_store.database import Transaction
from remstream_store.set_aside import PAGE
from remstream_store.tables import event_ids


def known(tx: Transaction, stream_id: int, digests: Sequence[bytes]) -> set[bytes]:
    own = select(event_ids.c.digest).where(event_ids.c.stream_id == stream_id)
    found: set[bytes] = set()
    for start in range(0, len(digests), PAGE):
        found.update(tx.scalars(own.where(event_ids.c.digest.in_(digests[start : start + PAGE]))))
    return found


def add(tx: Transaction, stream_id: int, digests: Collection[bytes]) -> None:
    if digests:
        tx.execute(insert(event_ids), [{"stream_id": stream_id, "digest": d} for d in digests])
