"""Streams and groups a page at a time, for a service that has thousands of them."""

from typing import NamedTuple

from sqlalchemy import ColumnElement, func, or_, select, true

from remstream_store import jobs, streams, tables
from remstream_store.database import Transaction
from remstream_store.tokens import Token

_NAME, _GROUP = tables.streams.c.name, tables.streams.c.group_name


class Counts(NamedTuple):
    streams: int
    parked: int


def count(tx: Transaction, token: Token, search: str = "", group: str | None = None) -> Counts:
    """How many streams `page` can list."""
    query = (
        select(func.count(), func.count().filter(jobs.is_parked))
        .join_from(tables.streams, tables.jobs, jobs.of(tables.streams.c.id, jobs.FIT))
        .where(*_chosen(token, search, group))
    )
    return Counts(*tx.execute(query).one())


def page(
    tx: Transaction,
    token: Token,
    search: str = "",
    group: str | None = None,
    *,
    offset: int,
    limit: int,
) -> list[streams.Status]:
    """The streams whose name or group contains `search`: parked ones first, then by name."""
    query = (
        select(_NAME)
        .join_from(tables.streams, tables.jobs, jobs.of(tables.streams.c.id, jobs.FIT))
        .where(*_chosen(token, search, group))
        .order_by(jobs.is_parked.desc(), _NAME)
    )
    names = list(tx.scalars(query.offset(offset).limit(limit)))
    found = {status.name: status for status in streams.statuses(tx, names=names)}
    return [found[name] for name in names]


def group_sizes(tx: Transaction, token: Token, search: str = "", *, limit: int) -> dict[str, int]:
    """The first groups whose name contains `search`, with their numbers of streams."""
    query = select(_GROUP, func.count()).where(_GROUP.is_not(None), _contains(_GROUP, search))
    rows = tx.execute(
        query.where(token.visible(_NAME)).group_by(_GROUP).order_by(_GROUP).limit(limit)
    )
    return {row[0]: row[1] for row in rows}


def _chosen(token: Token, search: str, group: str | None) -> list[ColumnElement[bool]]:
    matches = or_(_contains(_NAME, search), _contains(_GROUP, search))
    matches &= tables.is_live & token.visible(_NAME)
    return [matches] if group is None else [matches, tables.streams.c.group_name == group]


def _contains(column: ColumnElement[str], text: str) -> ColumnElement[bool]:
    return column.icontains(text, autoescape=True) if text else true()
