"""What fitting has produced: each stream's state, and a result for every batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import func, insert, or_, select, update

from remstream.documents import Document
from remstream.results import BatchEstimates
from remstream_store import jobs, streams
from remstream_store.database import Transaction
from remstream_store.dialects import Now
from remstream_store.errors import OvertakenError
from remstream_store.tables import results, states


class Result(NamedTuple):
    batch: int
    total_events: int
    sides: Mapping[str, BatchEstimates]

    @property
    def marked(self) -> bool:
        return any(side.status != "pooled" for side in self.sides.values())


@dataclass(frozen=True)
class State:
    saved: bytes
    estimates: Document
    reason: str | None
    quadratics: Document


def commit(
    tx: Transaction, job: jobs.Job, new: Sequence[Result], state: State, seconds: float
) -> None:
    """Stores consecutive results and the state after them, if the stream stands just before."""
    streams.pin(tx, job.stream_id)
    unmoved = (states.c.stream_id == job.stream_id, states.c.n_batches == new[0].batch - 1)
    moved = tx.execute(
        update(states)
        .where(*unmoved)
        .values(
            n_batches=new[-1].batch,
            n_events=new[-1].total_events,
            n_marked=states.c.n_marked + sum(result.marked for result in new),
            fit_seconds=states.c.fit_seconds + seconds,
            updated_at=Now(),
            **vars(state),
        )
    )
    if not moved.rowcount:
        raise OvertakenError(f"Batch {new[0].batch} is pooled already, or its stream is gone.")
    rows = [
        result._asdict()
        | {"marked": result.marked, "sides": {k: _plain(v) for k, v in result.sides.items()}}
        for result in new
    ]
    tx.execute(insert(results).values(stream_id=job.stream_id), rows)
    jobs.advance(tx, job, new[-1].batch)


def _plain(side: BatchEstimates) -> Document:
    """Without the names, which are the model's for every batch."""
    return {
        key: value.tolist() if isinstance(value, np.ndarray) else value
        for key, value in vars(side).items()
        if key != "names"
    }


def _rebuilt(plain: Document, names: list[str]) -> BatchEstimates:
    arrays = {key: np.array(plain[key]) for key in ("own", "pooled") if plain[key] is not None}
    return BatchEstimates(names=names, **plain | arrays)


def _state(tx: Transaction, stream_id: int, column: str) -> Any:
    return tx.execute(select(states.c[column]).where(states.c.stream_id == stream_id)).scalar_one()


def saved(tx: Transaction, stream_id: int) -> bytes | None:
    return _state(tx, stream_id, "saved")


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
    """The next `limit` results; with `thin`, about that many, spread over all that follow."""
    own = (results.c.stream_id == stream.id, results.c.batch > after)
    query = select(*results.c[Result._fields]).where(*own).order_by(results.c.batch)
    n = stream.n_batches - after
    if thin and n > limit:
        n_marked = min(stream.n_marked, limit // 5)
        evenly = np.linspace(after + 1, stream.n_batches, limit - n_marked).round().astype(int)
        chosen = [results.c.batch.in_(evenly.tolist())]
        if n_marked:
            # The first marked batch of each stretch.
            stretch = (results.c.batch - after - 1) // -(-n // n_marked)
            firsts = select(func.min(results.c.batch)).where(*own, results.c.marked)
            chosen.append(results.c.batch.in_(firsts.group_by(stretch).correlate(None)))
        query = query.where(or_(*chosen))
    return [
        Result(batch, total, {side: _rebuilt(plain, names[side]) for side, plain in sides.items()})
        for batch, total, sides in tx.execute(query.limit(limit))
    ]
