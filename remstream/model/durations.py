"""Events that last: joining the rows of one event, and finding events that cannot both run."""

import math
from collections import defaultdict, deque
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from remstream.arrays import alike
from remstream.errors import InputError, Problem
from remstream.events import Events
from remstream.reading.data_warnings import AS_INSTANTS
from remstream.reading.options import option
from remstream.reading.raw_table import counted_rows
from remstream.terms.memory import length_of

if TYPE_CHECKING:
    from remstream.model.model import Model


def joined(model: "Model", events: Events, running: Events | None) -> Events:
    """Makes events of rows, as the reader was asked to, and leaves out ends that are not modelled.

    A stream, which has `running` events, keeps its stops as rows: a stop moves its clock.
    """
    within = events.deferred.get("merge_within")
    if within or running is None:
        events = paired(events, model.directed)
    if within and events.timed:
        length = length_of(within, model.unit_seconds, "merge_within") * model.tick(events.dated)
        n_rows, events = len(events), merged(events, length, model.directed)
        events = events.warned(f"Merged {n_rows:,} rows into {len(events):,} events.")
    if events.end is None:
        return events
    if not model.has_durations:
        return as_instants(events).warned(f"The ends are not used. {AS_INSTANTS}")
    if events.deferred.get("drop_incomplete"):
        problems = conflicts(model, events, running)
        if strays := [problem.row or 0 for problem in problems if problem.field == "state"]:
            warning = f"Dropped {counted_rows('stop', strays)} without a start."
            return events[~np.isin(events.row, strays)].warned(warning)
    return events


def as_instants(events: Events) -> Events:
    return replace(events[~events.is_stop], end=None, end_remainder=None)


def dyads_of(events: Events, directed: bool, by_type: bool = True) -> list[int]:
    """A number for each event, shared by those of one dyad and type."""
    pair = [events.sender, events.receiver]
    columns = pair if directed else [np.minimum(*pair), np.maximum(*pair)]
    return alike(
        [*columns, events.type] if by_type and events.type is not None else columns
    ).tolist()


def paired(events: Events, directed: bool) -> Events:
    """Gives each stop's time to the open event of its dyad. A stop without one stays a row.

    A start that is stopped at once is left without length, and so looks like such a stop.
    """
    is_stop = events.is_stop
    if not is_stop.any():
        return events
    columns = events.columns()
    end, remainder = columns["end"].copy(), columns["end_remainder"].copy()
    kept = np.ones(len(events), bool)
    waiting: dict[int, deque[int]] = defaultdict(deque)
    for index, dyad in enumerate(dyads_of(events, directed)):
        if end[index] == np.inf:
            waiting[dyad].append(index)
        elif is_stop[index] and waiting[dyad]:
            start = waiting[dyad].popleft()
            end[start], remainder[start], kept[index] = end[index], remainder[index], False
    return replace(events, end=end, end_remainder=remainder)[kept]


def merged(events: Events, within: float, directed: bool) -> Events:
    """Makes one event of a dyad's rows that overlap or lie at most `within` apart.

    Rows without ends are samples on a grid, and each lasts one step of it. The step is the
    shortest gap between two rows that are joined.
    """
    if events.end is None and not within:
        raise InputError(
            f"{option('merge_within')} is 0; expected the step of the grid, such as 20s."
        )
    columns = events.columns()
    times, ends = events.time.tolist(), columns.get("end", events.time).tolist()
    last: dict[int, int] = {}  # for an event's first row, the row that ends last
    current: dict[int, int] = {}  # for a dyad, the first row of its latest event
    step, is_stop = within, events.is_stop
    for index, dyad in enumerate(dyads_of(events, directed)):
        gap = times[index] - ends[last[current[dyad]]] if dyad in current else math.inf
        if is_stop[index]:
            last[index] = index
        elif gap > within + 2 * math.ulp(times[index]):
            current[dyad] = last[index] = index
        elif ends[index] > ends[last[current[dyad]]]:
            last[current[dyad]], step = index, min(step, gap)
    closing = events[np.array(list(last.values()), int)]
    if events.end is None:
        end = closing.time + round(step, 6)
        closing = replace(
            closing, end=end if events.dated else end.round(9), end_remainder=closing.remainder
        )
    return replace(
        events[np.array(list(last), int)], end=closing.end, end_remainder=closing.end_remainder
    )


def conflicts(model: "Model", events: Events, earlier: Events | None) -> list[Problem]:
    """Stops that stop nothing, and starts of a dyad or an actor that is not free.

    `earlier` are the rows that a stream has taken already, as far as they still matter.
    """
    if events.end is None:
        return []
    if earlier is not None and len(earlier):  # they have no row, and are never to blame
        events = Events.concat([replace(earlier, row=np.full(len(earlier), -1)), events]).sorted()
    events = paired(events, model.directed)
    remedy = f"Correct it, or drop such rows with {option('drop_incomplete')}."
    problems = [
        Problem(
            row if row >= 0 else None,
            "state",
            "a stop has no running event to end, or leaves one no length",
            remedy,
        )
        for row in events.row[events.is_stop].tolist()
    ]
    events = events[~events.is_stop]
    dyads = [[dyad] for dyad in dyads_of(events, model.directed, model.riskset_by_type)]
    remedy = f"Correct the times, or make one event of them with {option('merge_within', '0')}."
    found = _overlaps(events, dyads, "in the same dyad", remedy)
    if model.exclusive and not found:
        actors = np.column_stack(
            [events.sender, events.receiver + model.two_mode * len(events.names)]
        )
        remedy = f"Correct the times, or leave out {option('exclusive')}."
        found += _overlaps(events, actors.tolist(), "which keeps one of its actors busy", remedy)
    return sorted(problems + found, key=lambda problem: problem.row or 0)


def _overlaps(events: Events, uses: list[list[int]], how: str, remedy: str) -> list[Problem]:
    """One for each event that starts while another still has something that it `uses`."""
    columns = {name: values.tolist() for name, values in events.columns().items()}
    starts = zip(columns["time"], columns["remainder"], strict=True)
    ends = list(zip(columns["end"], columns["end_remainder"], strict=True))
    holders: dict[int, int] = {}
    clashes = []
    for index, (start, keys) in enumerate(zip(starts, uses, strict=True)):
        busy = [holders[key] for key in keys if key in holders and start <= ends[holders[key]]]
        if busy:
            clashes.append(events.row[[index, busy[0]]].tolist())
        else:
            holders |= dict.fromkeys(keys, index)
    # Clashes with the stream's own come first: without those rows, the others may be fine.
    if blamed := [max(rows) for rows in clashes if min(rows) < 0]:
        message = f"the event overlaps one of the stream's, {how}"
        return [Problem(row if row >= 0 else None, "time", message, remedy) for row in blamed]
    return [
        Problem(row, "time", f"the event overlaps that of row {other}, {how}", remedy)
        for row, other in clashes
    ]
