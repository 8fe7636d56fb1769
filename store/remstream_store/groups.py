"""Multilevel fits over groups of streams: one for each set of options that was asked for."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, delete, exists, select, update

from remstream.documents import Document
from remstream_store import jobs, tables
from remstream_store.database import Transaction
from remstream_store.dialects import Now, insert_if_new
from remstream_store.errors import OvertakenError
from remstream_store.formats import fingerprint
from remstream_store.streams import Status
from remstream_store.tables import group_fits, streams
from remstream_store.tokens import Token

KEPT_PER_GROUP = 16

Basis = list[list[int]]


class GroupFit(NamedTuple):
    job_id: int
    group_name: str
    options: Document
    asked: Basis | None
    basis: Basis | None
    outcome: Document | None
    """{"document": ...} or {"error": message}"""
    wanted: int
    done: int
    parked: bool
    error: str | None

    def lags(self, basis: Basis) -> bool:
        """Whether it neither reflects `basis` nor is about to."""
        return self.basis != basis and (self.asked != basis or self.done >= self.wanted)


def basis_of(members: Sequence[Status]) -> Basis:
    """Changes whenever a fit over these streams would."""
    return [
        [member.id, member.n_batches, *([member.n_restated] if member.n_restated else [])]
        for member in members
    ]


def require_access(token: Token, members: Sequence[Status]) -> None:
    """A group's fit shows all its streams, and changes with any that joins."""
    for member in members:
        token.require_stream(member.name, "all streams of this group")


def listing(tx: Transaction, token: Token) -> dict[str, list[str]]:
    query = select(streams.c.group_name, streams.c.name).where(streams.c.group_name.is_not(None))
    query = query.where(token.visible(streams.c.name))
    found: dict[str, list[str]] = {}
    for group, name in tx.execute(query.order_by(streams.c.group_name, streams.c.name)):
        found.setdefault(group, []).append(name)
    return found


def _find(tx: Transaction, *which: ColumnElement[bool]) -> GroupFit | None:
    job = (tables.jobs.c.wanted, tables.jobs.c.done, jobs.is_parked, tables.jobs.c.error)
    query = select(*group_fits.c[GroupFit._fields[: -len(job)]], *job).join(tables.jobs)
    row = tx.execute(query.where(*which)).first()
    return None if row is None else GroupFit._make(row)


def find(tx: Transaction, group: str, options: Document) -> GroupFit | None:
    return _find(
        tx, group_fits.c.group_name == group, group_fits.c.fingerprint == fingerprint(options)
    )


def of_job(tx: Transaction, job_id: int) -> GroupFit:
    found = _find(tx, group_fits.c.job_id == job_id)
    if found is None:
        raise OvertakenError("The group's fit is no longer wanted.")
    return found


def request(tx: Transaction, group: str, options: Document, basis: Basis) -> GroupFit:
    """Asks a worker for a fit that reflects at least `basis`."""
    while (found := find(tx, group, options)) is None:
        _add(tx, group, options)
    if found.lags(basis):
        asking = update(group_fits).where(group_fits.c.job_id == found.job_id)
        tx.execute(asking.values(asked=basis, asked_at=Now()))
        jobs.retry(tx, tables.jobs.c.id == found.job_id, 1)
    return of_job(tx, found.job_id)


def _add(tx: Transaction, group: str, options: Document) -> None:
    recent = select(group_fits.c.job_id).where(group_fits.c.group_name == group)
    surplus = recent.order_by(group_fits.c.asked_at.desc()).offset(KEPT_PER_GROUP - 1)
    unwanted = list(tx.scalars(surplus))
    job_id = jobs.add(tx, jobs.GROUP)
    new = insert_if_new(tx, group_fits).values(
        job_id=job_id,
        group_name=group,
        fingerprint=fingerprint(options),
        options=options,
        asked_at=Now(),
    )
    if tx.scalar(new.returning(group_fits.c.job_id)) is None:
        unwanted.append(job_id)  # another request has just added it
    tx.execute(delete(tables.jobs).where(tables.jobs.c.id.in_(unwanted)))


def commit(
    tx: Transaction, job: jobs.Job, start: GroupFit, basis: Basis, outcome: Document
) -> None:
    """Stores the outcome, unless another worker has stored one since `start` was read."""
    row = group_fits.c.job_id == job.id
    tx.execute(update(group_fits).where(row).values(basis=basis, outcome=outcome))
    if of_job(tx, job.id).done != start.done:
        raise OvertakenError("Another worker has fitted the group.")
    jobs.end_turn(tx, job, start.wanted)


def forget_empty(tx: Transaction) -> None:
    """Drops the fits of groups that have lost their last stream."""
    has_streams = exists().where(streams.c.group_name == group_fits.c.group_name)
    orphans = select(group_fits.c.job_id).where(~has_streams)
    tx.execute(delete(tables.jobs).where(tables.jobs.c.id.in_(orphans)))
