"""Drops what has been kept for long enough."""

from sqlalchemy import delete, select

from remstream_store import deletions, set_aside, streams, tables, undo
from remstream_store.database import Database
from remstream_store.dialects import Now
from remstream_store.tables import receipts, rejected


def expire(database: Database, keep_seconds: float) -> None:
    """Deleted streams and copies for undo, once their time is up; old receipts and rejections."""
    is_old = rejected.c.stored_at < Now() - keep_seconds
    with database.write() as tx:
        deletions.purge(tx, tables.deletions.c.expires_at <= Now())
        tx.execute(delete(receipts).where(receipts.c.stored_at < Now() - keep_seconds))
        tx.execute(delete(rejected).where(is_old, set_aside.has_no_stream))
        ids = select(tables.streams.c.id).where(
            tables.streams.c.name.in_(select(rejected.c.stream).where(is_old))
            | tables.streams.c.id.in_(
                select(tables.undo.c.stream_id).where(tables.undo.c.expires_at <= Now())
            )
        )
        due = tx.scalars(ids).all()
    for stream_id in due:  # one lock at a time
        with database.write() as tx:
            stream = streams.lock_by_id(tx, stream_id)
            set_aside.clear(tx, stream, is_old)
            streams.save(tx, stream)
            if undo.find(tx, stream) is None:
                undo.forget(tx, stream.id)
    database.scrub()
