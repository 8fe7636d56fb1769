"""The work queue.

A job has work while `wanted` exceeds `done`. A worker leases it by moving `ready_at` into the
future, and keeps moving it while it lives. Leases only save effort: whether a result counts is
settled where it is written, against the state that the worker started from.
"""

from functools import lru_cache
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, and_, case, insert, or_, select, update

from remstream_store import wakeups
from remstream_store.database import Transaction
from remstream_store.dialects import Now
from remstream_store.tables import jobs

FIT, REFIT, GROUP = "fit", "refit", "group"

MAX_FAILURES = 5
FIRST_RETRY_SECONDS = 0.2
LOST = "Every worker that took it stopped or stalled; look for one that ran out of memory."

is_parked = jobs.c.failures >= MAX_FAILURES
is_leased = and_(jobs.c.worker.is_not(None), jobs.c.ready_at > Now())


class Job(NamedTuple):
    id: int
    stream_id: int
    wanted: int
    worker: str
    failures: int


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


@lru_cache(maxsize=256)  # idle workers ask all the time
def _ready(kind: str, worker: str) -> Any:
    # A worker's own lease is left over from a turn that it could not end during an outage.
    free = or_(jobs.c.ready_at <= Now(), jobs.c.worker == worker)
    has_work = and_(jobs.c.kind == kind, jobs.c.wanted > jobs.c.done, ~is_parked)
    return select(jobs.c.id).where(has_work, free).order_by(jobs.c.ready_at, jobs.c.id).limit(1)


def any_ready(tx: Transaction, kind: str, worker: str) -> bool:
    return tx.scalar(_ready(kind, worker)) is not None


def claim(tx: Transaction, kind: str, worker: str, seconds: float) -> Job | None:
    """Leases the job whose last turn is longest ago. A lease that ran out counts as a failure."""
    oldest = _ready(kind, worker).with_for_update(skip_locked=True, key_share=True)
    lost = case((jobs.c.worker != worker, 1), else_=0)
    row = tx.execute(
        update(jobs)
        .where(jobs.c.id == oldest.correlate(None).scalar_subquery())
        .values(worker=worker, ready_at=Now() + seconds, failures=jobs.c.failures + lost)
        .returning(*(jobs.c[field] for field in Job._fields))
    ).first()
    return None if row is None else Job(*row)


def renew(tx: Transaction, job: Job, seconds: float) -> None:
    _change_own(tx, job, ready_at=Now() + seconds)


def advance(tx: Transaction, job: Job, done: int | None = None) -> None:
    """Records headway, which clears the failures. With `done`, also ends the turn."""
    changes = {} if done is None else {"done": done}
    tx.execute(update(jobs).where(jobs.c.id == job.id).values(failures=0, error=None, **changes))
    if done is not None:
        release(tx, job)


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
