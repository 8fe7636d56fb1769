"""The work queue.

A job has work while `wanted` exceeds `done`. A worker leases it by moving `ready_at` into the
future, and keeps moving it while it lives. Leases only save effort: whether a result counts is
settled where it is written, against the state that the worker started from.
"""

import math
from typing import Any, NamedTuple

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Double,
    Text,
    and_,
    bindparam,
    case,
    insert,
    or_,
    select,
    true,
    update,
)

from remstream_store import wakeups
from remstream_store.database import Transaction
from remstream_store.dialects import Now, commit_without_waiting
from remstream_store.errors import OvertakenError
from remstream_store.tables import jobs, streams

FIT, REFIT, GROUP = "fit", "refit", "group"

MAX_FAILURES = 5
FIRST_RETRY_SECONDS = 0.2
LOST = "Every worker that took it stopped or stalled; look for one that ran out of memory."

is_parked = jobs.c.failures >= MAX_FAILURES
is_leased = and_(jobs.c.worker.is_not(None), jobs.c.ready_at > Now())

# The statements on every batch's path are built once: that takes longer than running them.
_STREAM, _WORKER = bindparam("stream", type_=BigInteger), bindparam("holder", type_=Text)
_WITH_DERIVED = select(streams.c.id).where(
    or_(streams.c.id == _STREAM, streams.c.source_id == _STREAM)
)
_WANT_FIT = (
    update(jobs)
    .where(jobs.c.kind == FIT, jobs.c.stream_id.in_(_WITH_DERIVED))
    .values(wanted=jobs.c.wanted + 1)
)
_IS_OWN = jobs.c.worker == _WORKER
_END_TURN = (
    update(jobs)
    .where(jobs.c.id == bindparam("job"))
    .values(
        done=case((jobs.c.done < bindparam("reached"), bindparam("reached")), else_=jobs.c.done),
        failures=0,
        error=None,
        worker=case((_IS_OWN, None), else_=jobs.c.worker),
        ready_at=case((_IS_OWN, Now()), else_=jobs.c.ready_at),
    )
)


class Job(NamedTuple):
    id: int
    stream_id: int
    wanted: int
    worker: str
    failures: int


_NOTE_COST = update(jobs).where(jobs.c.id == bindparam("job"))


class Queue:
    """Which jobs a lane takes and in what order, and the CPU seconds that it allows a turn."""

    def __init__(self, which: ColumnElement[bool], *order: Any, most_cost: float) -> None:
        self.most_cost = most_cost
        self.first = (
            select(jobs.c.id)
            .where(jobs.c.kind == bindparam("of_kind"), jobs.c.wanted > jobs.c.done, which)
            .where(~is_parked, ~jobs.c.paused)
            # A worker's own lease is left over from a turn that it could not end during an outage.
            .where(or_(jobs.c.ready_at <= Now(), _IS_OWN))
            .order_by(*order)
            .limit(1)
        )
        locked = self.first.with_for_update(skip_locked=True, key_share=True).correlate(None)
        self.claim = (
            update(jobs)
            .where(jobs.c.id == locked.scalar_subquery())
            .values(
                worker=_WORKER,
                started_at=Now(),
                ready_at=Now() + bindparam("seconds", type_=Double),
                failures=jobs.c.failures + case((jobs.c.worker != _WORKER, 1), else_=0),
                compiling=False,
            )
            .returning(*jobs.c[Job._fields])
        )


OLDEST_FIRST = Queue(true(), jobs.c.ready_at, jobs.c.id, most_cost=math.inf)


def untried(most_cost: float) -> Queue:
    """The jobs whose cost is unknown. Those with the fewest events are likeliest to be quick."""
    n_events = select(streams.c.n_events).where(streams.c.id == jobs.c.stream_id).scalar_subquery()
    return Queue(jobs.c.turn_seconds.is_(None), n_events, jobs.c.id.desc(), most_cost=most_cost)


def cheapest_first(least_cost: float, most_cost: float) -> Queue:
    cost = jobs.c.turn_seconds
    return Queue(cost.between(least_cost, most_cost), cost, jobs.c.ready_at, most_cost=most_cost)


def of(stream_id: int | ColumnElement[int], kind: str) -> ColumnElement[bool]:
    return and_(jobs.c.stream_id == stream_id, jobs.c.kind == kind)


def add(tx: Transaction, kind: str, stream_id: int | None = None) -> int:
    new = insert(jobs).values(kind=kind, stream_id=stream_id, ready_at=Now())
    return tx.execute(new.returning(jobs.c.id)).scalar_one()


def want(tx: Transaction, which: ColumnElement[bool], more: int = 1, **changes: Any) -> int:
    """Asks for more of a job. Returns the count that `done` will reach."""
    change = update(jobs).where(which).values(wanted=jobs.c.wanted + more, **changes)
    wanted, kind = tx.execute(change.returning(jobs.c.wanted, jobs.c.kind)).one()
    wakeups.request(tx, kind)
    return wanted


def retry(tx: Transaction, which: ColumnElement[bool], more: int = 0) -> int:
    """Like `want`, and forgets the job's failures."""
    return want(tx, which, more, failures=0, error=None)


def want_fit(tx: Transaction, stream_id: int) -> None:
    """For a stream with new batches, and for the streams derived from it."""
    tx.execute(_WANT_FIT, {"stream": stream_id})
    wakeups.request(tx, FIT)


def restart(tx: Transaction, which: ColumnElement[bool]) -> None:
    """Takes the job from its worker, whose work is of no more use, and asks for it afresh."""
    want(tx, which, worker=None, ready_at=Now(), failures=0, error=None)


def cancel(tx: Transaction, which: ColumnElement[bool]) -> None:
    tx.execute(update(jobs).where(which).values(done=jobs.c.wanted, worker=None, ready_at=Now()))


def pause(tx: Transaction, stream_id: int, paused: bool) -> None:
    """Pausing takes the stream's jobs from their workers, and keeps them out of the queues."""
    own = jobs.c.stream_id == stream_id, jobs.c.paused != paused
    tx.execute(update(jobs).where(*own).values(paused=paused, worker=None, ready_at=Now()))
    wakeups.request(tx, FIT)


def any_ready(tx: Transaction, kind: str, worker: str, queue: Queue) -> bool:
    return tx.scalar(queue.first, {"of_kind": kind, "holder": worker}) is not None


def claim(
    tx: Transaction, kind: str, worker: str, seconds: float, queue: Queue = OLDEST_FIRST
) -> Job | None:
    """Leases the queue's first job.

    A lease that ran out counts as a failure. A lease need not outlast a crash of the database, so
    neither does anything else that this transaction writes.
    """
    row = tx.execute(queue.claim, {"of_kind": kind, "holder": worker, "seconds": seconds}).first()
    if row is None:
        return None
    commit_without_waiting(tx)
    return Job(*row)


def renew(tx: Transaction, job: Job, seconds: float, compiling: bool) -> None:
    _change_own(tx, job, ready_at=Now() + seconds, compiling=compiling)


def require_held(tx: Transaction, job: Job) -> None:
    if tx.scalar(select(jobs.c.worker).where(jobs.c.id == job.id)) != job.worker:
        raise OvertakenError(
            "The stream was deleted, paused or corrected, or another worker has it."
        )


def note_cost(tx: Transaction, job: Job, seconds: float) -> None:
    tx.execute(_NOTE_COST, {"job": job.id, "turn_seconds": seconds})


def being_fitted(tx: Transaction, limit: int) -> list[str]:
    """The names of streams that workers hold, the longest turn first."""
    query = select(streams.c.name).join(jobs).where(jobs.c.kind == FIT, is_leased)
    return list(tx.scalars(query.order_by(jobs.c.started_at).limit(limit)))


def advance(tx: Transaction, job: Job) -> None:
    """Records headway, which clears the failures."""
    tx.execute(update(jobs).where(jobs.c.id == job.id).values(failures=0, error=None))


def end_turn(tx: Transaction, job: Job, done: int = 0) -> None:
    """Ends a turn that made headway. `done` is the value of `wanted` that is now served."""
    tx.execute(_END_TURN, {"job": job.id, "holder": job.worker, "reached": done})


def release(tx: Transaction, job: Job) -> None:
    """Ends the turn, and sends the job to the back of the queue."""
    _change_own(tx, job, worker=None, ready_at=Now())


def fail(tx: Transaction, job: Job, error: str, *, for_good: bool) -> bool:
    """Ends the turn with a pause that doubles. Returns whether the job is now parked."""
    failures: Any = jobs.c.failures + 1
    if for_good:  # unless more was asked for meanwhile, which deserves a try of its own
        failures = case((jobs.c.wanted == job.wanted, MAX_FAILURES), else_=failures)
    ready_at = Now() + FIRST_RETRY_SECONDS * 2**job.failures
    _change_own(tx, job, worker=None, ready_at=ready_at, failures=failures, error=error)
    return bool(tx.scalar(select(is_parked).where(jobs.c.id == job.id)))


def _change_own(tx: Transaction, job: Job, **changes: Any) -> None:
    tx.execute(update(jobs).where(jobs.c.id == job.id, jobs.c.worker == job.worker).values(changes))
