"""Saved streams: the small pooled state after every turn, and a snapshot now and then.

A stream's history of dyads is large, and is only in the snapshots. The events since the latest
one are in the log, which brings it up to date.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

from sqlalchemy import bindparam, delete, insert, select

from remstream_store.database import Transaction
from remstream_store.tables import pieces, snapshots

CURRENT = 0
"""In place of a snapshot's batch: the state after the last turn."""
PART_BYTES = 2**20
KEPT_SNAPSHOTS = 2  # so that one from before a recent mistake is left

Pieces = Mapping[str, bytes]

_DROP_CURRENT = delete(pieces).where(
    pieces.c.stream_id == bindparam("stream"),
    pieces.c.snapshot == CURRENT,
    pieces.c.name.in_(bindparam("names", expanding=True)),
)
_INSERT = insert(pieces)


class SavedState(NamedTuple):
    batch: int = 0
    n_events: int = 0
    n_bytes: int = 0


def latest_snapshot(tx: Transaction, stream_id: int) -> SavedState:
    """With batch 0 if there is none."""
    own = select(*snapshots.c[SavedState._fields]).where(snapshots.c.stream_id == stream_id)
    row = tx.execute(own.order_by(snapshots.c.batch.desc()).limit(1)).first()
    return SavedState() if row is None else SavedState(*row)


def read(tx: Transaction, stream_id: int, snapshot: int = CURRENT) -> dict[str, bytes]:
    rows = tx.execute(
        select(pieces.c.name, pieces.c.data)
        .where(pieces.c.stream_id == stream_id, pieces.c.snapshot == snapshot)
        .order_by(pieces.c.name, pieces.c.part)
    )
    by_name = groupby(rows, lambda row: row.name)
    return {name: b"".join(row.data for row in parts) for name, parts in by_name}


def write_changes(tx: Transaction, stream_id: int, before: Pieces, after: Pieces) -> None:
    """Replaces the current state, writing only the pieces that differ from the stored `before`."""
    if outdated := [name for name in before if before[name] != after.get(name)]:
        tx.execute(_DROP_CURRENT, {"stream": stream_id, "names": outdated})
    changed = {name: data for name, data in after.items() if data != before.get(name)}
    _insert(tx, stream_id, CURRENT, changed)


def write_snapshot(tx: Transaction, stream_id: int, snapshot: SavedState, content: Pieces) -> None:
    tx.execute(insert(snapshots).values(stream_id=stream_id, **snapshot._asdict()))
    _insert(tx, stream_id, snapshot.batch, content)
    _drop(tx, stream_id, _batches(tx, stream_id)[:-KEPT_SNAPSHOTS])


def go_back(tx: Transaction, stream_id: int, batch: int) -> SavedState:
    """Drops the current state and the snapshots after `batch`. Returns the latest that is left."""
    later = [each for each in _batches(tx, stream_id) if each > batch]
    _drop(tx, stream_id, [CURRENT, *later])
    return latest_snapshot(tx, stream_id)


def _batches(tx: Transaction, stream_id: int) -> list[int]:
    return sorted(tx.scalars(select(snapshots.c.batch).where(snapshots.c.stream_id == stream_id)))


def _drop(tx: Transaction, stream_id: int, batches: Iterable[int]) -> None:
    for batch in batches:
        for table, column in ((pieces, pieces.c.snapshot), (snapshots, snapshots.c.batch)):
            tx.execute(delete(table).where(table.c.stream_id == stream_id, column == batch))


def _insert(tx: Transaction, stream_id: int, snapshot: int, content: Pieces) -> None:
    for name, data in content.items():
        row = {"stream_id": stream_id, "snapshot": snapshot, "name": name}
        for part, start in enumerate(range(0, len(data), PART_BYTES)):
            tx.execute(_INSERT, row | {"part": part, "data": data[start : start + PART_BYTES]})
