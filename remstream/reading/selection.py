"""Which rows are events: `where`, a change feed's updates, and rows that count twice."""

import re

import numpy as np

from remstream.arrays import alike
from remstream.errors import InputError, suggest
from remstream.events import Events
from remstream.reading.conditions import Condition
from remstream.reading.ends import STARTS, STOPS
from remstream.reading.nested import CHANGE_FIELDS, follow, is_later_change
from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import ALL, Column, RawTable, cells, counted_rows, listed, shown
from remstream.reading.roles import HEADER_SEARCH_ROWS, folded
from remstream.reading.values.names import codes_of


def select_rows(table: RawTable, options: ReadOptions) -> None:
    """Leaves out the rows that are no events, and counts them."""
    condition = Condition(options.where, options) if options.where else None
    named = condition.columns if condition else []
    if condition:
        wanted = condition.met(lambda name: _column(table, name))
        _keep(table, wanted, "row", f"where {options.where} does not hold")
        for name, cell in condition.unreadable.items():
            table.warn(f"The condition cannot compare values of {name} such as {shown(cell)}.")
    marks = [heading for heading in table.unused if heading in CHANGE_FIELDS]
    if marks and CHANGE_FIELDS.isdisjoint(named):
        fields = dict.fromkeys(h.partition(".")[0] for h in _headings(table))
        rows = zip(*(cells(table.fetch(heading, ALL)) for heading in marks), strict=True)
        later = [is_later_change(fields | dict(zip(marks, row, strict=True))) for row in rows]
        _keep(table, ~np.array(later, bool), "change record", f"whose {marks[0]} is no insert")
    if not table.screening:
        _notice_marks(table)


def _keep(table: RawTable, wanted: np.ndarray, what: str, why: str) -> None:
    if not wanted.all():
        table.warn(f"Left out {counted_rows(what, table.rows[~wanted].tolist())} {why}.")
        table.keep(wanted)


def _headings(table: RawTable) -> list[str]:
    own = (table.nested.get(role, heading) for role, heading in table.headings.items())
    return list(dict.fromkeys([*map(str, own), *table.unused]))


def _column(table: RawTable, name: str) -> Column:
    """The cells under a heading, a role, or a path into a nested column."""
    headings = _headings(table)
    if found := [h for h in headings if h == name] or [
        h for h in headings if folded(h) == folded(name)
    ]:
        return table.fetch(found[0], ALL)
    if name in table.columns:
        return table.columns[name]
    for heading in headings:
        if name.startswith(f"{heading}."):
            return [
                follow(cell, name[len(heading) + 1 :]) for cell in cells(table.fetch(heading, ALL))
            ]
    raise InputError(
        f"{option('where')} names {name!r}, which is no column. {suggest(name, headings)}"
        f"The columns are {listed(headings, 12)}. Put text in quotes."
    )


def _notice_marks(table: RawTable) -> None:
    """Looks in other columns for starts and stops, and for Gephi's Undirected or directed=FALSE."""
    typed = [table.nested.get("type", table.headings["type"])] if "type" in table.headings else []
    for heading in [*table.unused, *typed]:
        top = cells(table.fetch(heading, slice(HEADER_SEARCH_ROWS)))
        words = {str(cell).strip().lower() for cell in top if isinstance(cell, str | bool)}
        if "undirected" in words or (
            folded(heading) == "directed" and words & {"false", "0", "no"}
        ):
            table.network_kind = "undirected"
        marks = words & (STARTS | STOPS)
        if (
            marks & STARTS
            and marks & STOPS
            and len(words) <= len(STOPS)
            and "state" not in table.columns
        ):
            table.warn(
                f"The column {shown(heading)} holds {listed(sorted(marks))}, so each event is "
                f"counted twice. Set {option('state_column', heading)}."
            )


def without_repeats(events: Events, table: RawTable, options: ReadOptions) -> Events:
    """Drops rows that equal an earlier one in every column, or warns if that includes an id."""
    has_ties = not (events.timed and events.opens_time_point().all())
    if not (has_ties and (options.drop_repeats or table.unused)):
        return events
    group = alike([v for name, v in events.columns().items() if events.timed or name != "time"])
    if (group == np.arange(len(events))).all():
        return events
    rows = np.searchsorted(table.rows, events.row)
    others = {heading: codes_of(table.fetch(heading, ALL))[rows] for heading in table.unused}
    is_repeat = rows[alike([group, *others.values()])] != rows
    repeats = np.unique(events.row[is_repeat]).tolist()
    text = f"{counted_rows('repeat', repeats)} of an earlier row"
    if repeats and options.drop_repeats:
        table.warn(f"Dropped {text}.")
        return events[~is_repeat]
    for heading, codes in others.items() if repeats else ():
        is_unique = len(np.unique(codes)) == len(np.unique(rows)) - len(repeats)
        if is_unique or re.search(r"(?<![a-z])(uu|gu)?id$|I[Dd]$", heading):
            table.warn(
                f"Found {text}, identical in every column, {shown(heading)} included. Each counts "
                f"as an event, unless you set {option('drop_repeats')}."
            )
            break
    return events
