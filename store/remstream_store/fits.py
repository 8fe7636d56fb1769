"""What fitting has produced: each stream's estimates, and a result for every batch.

After a correction the stream is rebuilt: fitted again from a snapshot before the change. Its new
results are drafts, and replace the old ones together with the estimates when the rebuild ends.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Table, bindparam, delete, func, insert, or_, select, update

from remstream.documents import Document
from remstream.results import BatchEstimates
from remstream_store import jobs, saved, streams, wakeups
from remstream_store.database import ERASED, Transaction
from remstream_store.dialects import Now, ServerStart
from remstream_store.errors import OvertakenError
from remstream_store.tables import corrections, draft_results, results, states

_ARRAYS = [field.name for field in fields(BatchEstimates) if "ndarray" in str(field.type)]

# Built once, since they are on every batch's path.
_MOVE = (
    update(states)
    .where(states.c.stream_id == bindparam("stream"), states.c.version == bindparam("before"))
    .where(ServerStart() == bindparam("server"))
    .values(version=states.c.version + 1, updated_at=Now())
)
_INSERT = {table: insert(table) for table in (results, draft_results)}
_COLUMN = {
    name: select(states.c[name]).where(states.c.stream_id == bindparam("stream"))
    for name in ("estimates", "quadratics", "names")
}


class Result(NamedTuple):
    batch: int
    total_events: int
    sides: Mapping[str, BatchEstimates]

    @property
    def marked(self) -> bool:
        return any(side.status in ("sequential", "waiting") for side in self.sides.values())


@dataclass(frozen=True)
class Served:
    """What the routes show of a stream as it stands."""

    estimates: Document
    reason: str | None
    quadratics: Document | None
    n_changes: int
    last_change: Document | None


@dataclass(frozen=True)
class Turn:
    """What a worker has done to a stream in one go."""

    results: Sequence[Result]
    restated: Mapping[str, Document]
    """By side, the fields that catching up has changed for the batch before `results`."""
    caught_up: bool
    served: Served | None  # None while a rebuild goes on
    seconds: float


def topic(name: str) -> str:
    """The wakeup that follows every change to a stream's estimates."""
    return f"fitted {name}"


def commit(tx: Transaction, before: streams.Status, turn: Turn) -> None:
    """Stores the turn, if the stream still stands where the worker found it."""
    streams.pin(tx, before.id)
    n_batches, n_events = before.n_worked, before.n_worked_events
    if turn.results:
        n_batches, n_events = turn.results[-1].batch, turn.results[-1].total_events
    changes: Document = {
        "n_worked": n_batches,
        "n_worked_events": n_events,
        "caught_up": turn.caught_up,
        "fit_seconds": before.fit_seconds + turn.seconds,
        "total_batches": before.total_batches + len(turn.results),
    }
    if turn.served is not None:
        n_new_changes = turn.served.n_changes - before.n_changes
        changes |= vars(turn.served) | {
            "n_batches": n_batches,
            "n_events": n_events,
            "n_marked": before.n_marked + sum(result.marked for result in turn.results),
            "total_changes": before.total_changes + max(n_new_changes, 0),
        }
        if before.rebuilding or turn.restated:
            changes["n_restated"] = before.n_restated + 1
    found = {"stream": before.id, "before": before.version, "server": before.server_start}
    if not tx.execute(_MOVE, changes | found).rowcount:
        raise OvertakenError(
            f"Batch {before.n_worked + 1} is pooled already, or its stream is corrected or gone, "
            "or the database has restarted."
        )
    table = draft_results if before.rebuilding else results
    if turn.restated:
        _restate(tx, table, before, turn.restated)
    if turn.results:
        tx.execute(_INSERT[table], [_row(before.id, result) for result in turn.results])
    if turn.served is not None:
        if before.rebuilding:
            _end_rebuild(tx, before)
        wakeups.request(tx, topic(before.name))


def _restate(
    tx: Transaction, table: Table, stream: streams.Status, changes: Mapping[str, Document]
) -> None:
    row = (table.c.stream_id == stream.id, table.c.batch == stream.n_worked)
    sides = tx.execute(select(table.c.sides).where(*row)).scalar_one()
    for side, values in changes.items():
        sides[side] |= _as_json(values)
    tx.execute(update(table).where(*row).values(sides=sides))


def _end_rebuild(tx: Transaction, stream: streams.Status) -> None:
    own, drafts = results.c.stream_id == stream.id, draft_results.c.stream_id == stream.id
    tx.execute(delete(results).where(own, results.c.batch > stream.rebuild_after))
    tx.execute(insert(results).from_select(results.c.keys(), select(draft_results).where(drafts)))
    tx.execute(delete(draft_results).where(drafts))
    n_marked = select(func.count()).where(own, results.c.marked).scalar_subquery()
    _change(tx, stream.id, n_marked=n_marked, rebuild_after=None, rebuild_until=None, names=None)
    tx.execute(update(corrections).where(corrections.c.stream_id == stream.id).values(done=True))
    wakeups.request(tx, ERASED)  # the old results may have named an actor that was removed


def rewind(
    tx: Transaction, stream_id: int, n_batches: int, n_events: int, names: Document | None = None
) -> bool:
    """Forgets all work on batches after the first `n_batches`, which are about to change.

    The stream will then have `n_events`. `names` are its coefficients so far, if its model changes
    too. Returns whether the estimates that are served are now out of date.
    """
    _change(tx, stream_id, version=states.c.version + 1)  # waits for a commit that is under way
    stream = streams.status(tx, stream_id)
    is_fitted = stream.n_worked > n_batches
    if is_fitted:
        start = saved.go_back(tx, stream_id, n_batches)
        drafts = draft_results.c.stream_id == stream_id, draft_results.c.batch > start.batch
        tx.execute(delete(draft_results).where(*drafts))
        after = stream.n_batches if stream.rebuild_after is None else stream.rebuild_after
        _change(
            tx,
            stream_id,
            n_worked=start.batch,
            n_worked_events=start.n_events,
            caught_up=True,
            rebuild_after=min(after, start.batch),
        )
    if is_outdated := is_fitted or stream.rebuilding:
        names = _state(tx, stream_id, "names") or names
        _change(tx, stream_id, rebuild_until=n_events, names=names)
    jobs.restart(tx, jobs.of(stream_id, jobs.FIT))
    return is_outdated


def _change(tx: Transaction, stream_id: int, **changes: Any) -> None:
    tx.execute(update(states).where(states.c.stream_id == stream_id).values(changes))


def _row(stream_id: int, result: Result) -> Document:
    sides = {side: _plain(estimates) for side, estimates in result.sides.items()}
    return result._asdict() | {"stream_id": stream_id, "marked": result.marked, "sides": sides}


def _plain(side: BatchEstimates) -> Document:
    """Without the names, which are the model's for every batch."""
    return _as_json({key: value for key, value in vars(side).items() if key != "names"})


def _as_json(values: Document) -> Document:
    return {
        key: value.tolist() if isinstance(value, np.ndarray) else value
        for key, value in values.items()
    }


def _rebuilt(plain: Document, names: list[str]) -> BatchEstimates:
    arrays = {key: np.array(plain[key]) for key in _ARRAYS if plain.get(key) is not None}
    return BatchEstimates(names=names, **plain | arrays)


def _state(tx: Transaction, stream_id: int, column: str) -> Any:
    return tx.execute(_COLUMN[column], {"stream": stream_id}).scalar_one()


def estimates(tx: Transaction, stream_id: int) -> Document:
    """{side: Estimates.to_dict()}"""
    return _state(tx, stream_id, "estimates")


def quadratics(tx: Transaction, stream_id: int) -> Document | None:
    """{side: NetworkLikelihood.to_dict()}"""
    return _state(tx, stream_id, "quadratics")


def history(
    tx: Transaction,
    stream: streams.Status,
    names: Mapping[str, list[str]],
    *,
    after: int,
    limit: int,
    thin: bool = False,
) -> list[Result]:
    """The next `limit` results; with `thin`, about that many, spread over all that follow.

    Thinning favours the batches that are marked, or flagged as a change.
    """
    if stream.rebuilding:
        names = _state(tx, stream.id, "names") or names
    own = (results.c.stream_id == stream.id, results.c.batch > after)
    query = select(*results.c[Result._fields]).where(*own).order_by(results.c.batch)
    n = stream.n_batches - after
    if thin and n > limit:
        n_marked = min(stream.n_marked, limit // 5)
        flagged = _flagged(tx, stream)[: limit // 5]
        evenly = np.linspace(after + 1, stream.n_batches, limit - n_marked - len(flagged))
        chosen = [results.c.batch.in_([*evenly.round().astype(int).tolist(), *flagged])]
        if n_marked:
            # The first marked batch of each stretch.
            stretch = (results.c.batch - after - 1) // math.ceil(n / n_marked)
            firsts = select(func.min(results.c.batch)).where(*own, results.c.marked)
            chosen.append(results.c.batch.in_(firsts.group_by(stretch).correlate(None)))
        query = query.where(or_(*chosen))
    return [
        Result(batch, total, {side: _rebuilt(plain, names[side]) for side, plain in sides.items()})
        for batch, total, sides in tx.execute(query.limit(limit))
    ]


def _flagged(tx: Transaction, stream: streams.Status) -> list[int]:
    """The latest batches at which the effects changed, newest first."""
    sides = estimates(tx, stream.id).values() if stream.n_changes else []
    flags = (flag for side in sides if "changes" in side for flag in side["changes"]["latest"])
    return sorted({flag["batch"] for flag in flags}, reverse=True)
