"""Tables of events."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from remstream.errors import InputError, Problem, TooLargeError
from remstream.events import Events
from remstream.limits import MAX_ACTORS
from remstream.reading import data_warnings, periods, selection
from remstream.reading.ends import read_ends
from remstream.reading.formats import sources
from remstream.reading.options import Limits, ReadOptions, option
from remstream.reading.raw_table import (
    BadValue,
    RawTable,
    cells,
    counted_rows,
    is_missing,
    listed,
    shown,
)
from remstream.reading.roles import NO_COLUMN, Needs, event_table
from remstream.reading.values import numbers
from remstream.reading.values.instants import Kind, Times
from remstream.reading.values.names import Names, distinct
from remstream.reading.values.receivers import addresses, each_receiver
from remstream.reading.values.times import read_times, with_dates

DEFERRED = ("merge_within", "drop_incomplete", "drop_repeats")


def read_events(
    source: Any,
    *,
    self_loops: bool = False,
    typed: bool = False,
    ends: bool = False,
    receivers: bool = True,
    **options: Any,
) -> Events:
    """Reads events and puts them in time order.

    Parameters
    ----------
    source : path, bytes, file, frame or list of dicts
        The path "-" is standard input.
    self_loops : bool
        Lets a sender and a receiver have the same name, as they may in two-mode data.
    typed : bool
        Reads the column `type` too, for a model that uses event types.
    ends : bool
        Reads the column `end`, `duration` or `state` too, for a model with an `end_formula`.
    receivers : bool
        If false, a row needs no receiver, and its sender stands in for one.
    **options
        Those of `ReadOptions`, and `limits` and `content_type` for what came over a network.

    Returns
    -------
    Events
        With `warnings` on whatever was dropped or looks misread.

    Raises
    ------
    InputError
        If any row is bad. Its `problems` name the rows.

    Examples
    --------
    >>> from remstream.reading import read_events
    >>> events = read_events(b"when,from,to\\n2,ann,bob\\n1,bob,cy", time_column="when")
    >>> events.time.tolist(), events.names[events.sender[0]]
    ([1.0, 2.0], 'bob')
    """
    if isinstance(source, Events):
        return source.sorted()
    needs = Needs(self_loops, typed, ends, receivers)
    return _read(source, RawTable(), None, **needs._asdict(), **options)


def screen_events(source: Any, **options: Any) -> tuple[Events, list[Problem]]:
    """Reads events, and sets bad rows aside.

    Parameters
    ----------
    source, **options
        As for `read_events`.

    Returns
    -------
    events : Events
        Those of the good rows, in time order.
    problems : list of Problem
        One for each bad row.

    Examples
    --------
    >>> from remstream.reading import screen_events
    >>> events, problems = screen_events(b"time,from,to\\n1,ann,bob\\n2,ann,")
    >>> len(events), problems[0].row, problems[0].message
    (1, 3, 'receiver is missing')
    """
    table = RawTable(screening=True)
    return _read(source, table, None, **options), table.sorted_problems()


def read_networks(source: Any, by: str, **options: Any) -> dict[str, Events]:
    """Reads the events of several networks from one table.

    Parameters
    ----------
    by : str
        The column that tells the networks apart.
    source, **options
        As for `read_events`.

    Returns
    -------
    dict of Events
        By the networks' names, in order of appearance. Each has its own actors.

    Examples
    --------
    >>> from remstream.reading import read_networks
    >>> networks = read_networks(b"class,from,to\\n1a,ann,bob\\n1b,cy,di", "class")
    >>> {name: events.names for name, events in networks.items()}
    {'1a': ['ann', 'bob'], '1b': ['cy', 'di']}
    """
    if not isinstance(by, str):
        raise InputError(f"by is {shown(by)}; expected the column that tells the networks apart.")
    table, networks = RawTable(), Names()
    events = _read(source, table, (by, networks), **options)
    codes = np.asarray(table.columns["network"])[np.searchsorted(table.rows, events.row)]
    order = np.argsort(codes, kind="stable")
    cuts = np.searchsorted(codes[order], np.arange(1, len(networks.positions)))
    parts = {}
    for name, members in zip(networks.positions, np.split(order, cuts), strict=False):
        if len(members):
            parts[name] = events[members].compact().numbered()
    return parts


def _read(
    source: Any,
    table: RawTable,
    grouping: tuple[str, Names] | None,
    /,
    limits: Limits | None = None,
    content_type: str | None = None,
    **given: Any,
) -> Events:
    needs = Needs(**{name: given.pop(name) for name in Needs._fields if name in given})
    options = ReadOptions.of(given)
    table.droppable = options.drop_incomplete
    with sources.naming(source):
        opened = sources.opened(source, options, limits, content_type)
        sources.load(opened, table, event_table(options, grouping and grouping[0], needs))
        selection.select_rows(table, options)
        if grouping:
            by, networks = grouping
            codes = networks.encode(distinct(table.columns["network"]), table, by)
            table.columns["network"] = codes.tolist()
        if needs.typed and not options.type_column and "type" in table.headings:
            table.assumed["type_column"] = table.headings["type"]
        if options.type_column and not needs.typed:
            table.warn(f"The model uses no event types, so {option('type_column')} is not used.")
        events = _events(table, options, opened.limits, needs)
        if not table.screening:
            table.raise_problems()
        warnings = _warnings(events, table, options)
    return replace(
        events,
        warnings=tuple(warnings),
        headings={role: str(h) for role, h in table.headings.items()},
        unused=tuple(table.unused),
        network_kind=table.network_kind,
        assumed=table.assumed,
        deferred={name: value for name in DEFERRED if (value := getattr(options, name))},
    )


def _events(table: RawTable, options: ReadOptions, limits: Limits, needs: Needs) -> Events:
    """The events of the usable rows, in time order."""
    stated_times = _times(table, options)
    n_rows = len(table.rows)
    times = stated_times or Times(np.arange(1.0, n_rows + 1), np.zeros(n_rows), Kind.NUMBER)
    ends = read_ends(table, times, options) if stated_times else None
    if "period" in table.columns:
        times, ends = periods.one_after_another(table, times, ends)
    elif not table.screening:
        periods.warn_of_restarts(table, times)
    has_receiver = np.ones(n_rows, bool)
    if options.receiver_from:
        has_receiver = _take_neighbours(table, times, options.receiver_from)
    elif "receiver" not in table.columns:
        table.columns["receiver"], table.assumed["receivers"] = table.columns["sender"], False
    elif stated_times and not table.screening:
        _handle_closing_row(table, stated_times, options)
    weights = _weights(table, options)
    names, sender, receiver, owner = _actors(table, options, limits, needs.self_loops)
    events = Events(
        times.time[owner],
        times.remainder[owner],
        sender,
        receiver,
        weights[owner],
        table.rows[owner],
        names,
        times.dated,
        timed=stated_times is not None or not n_rows,
    )
    if ends:
        events = replace(events, end=ends.time[owner], end_remainder=ends.remainder[owner])
    if "type" in table.columns:
        types = Names()
        codes = types.encode(distinct(table.columns["type"]), table, "type")
        events = replace(events, type=codes[owner], types=list(types.positions))
    may_loop = needs.self_loops or not (needs.receivers or options.drop_self_loops)
    loops = (sender == receiver) & (sender >= 0) & has_receiver[owner] & (not may_loop)
    if loops.any():
        _handle_self_loops(events[loops], table, options)
    if table.dropped:
        table.warn(f"Dropped {counted_rows('incomplete row', sorted(table.dropped))}.")
    kept = (table.usable() & has_receiver)[owner] & ~loops
    if not kept.all():
        events = events[kept].compact()
    events = _with_sorted_types(events).sorted()
    return (
        events if table.screening else selection.without_repeats(events, table, options)
    ).numbered()


def _take_neighbours(table: RawTable, times: Times, side: str) -> np.ndarray:
    """Makes the previous or next speaker each row's receiver, and says which rows have one."""
    senders = cells(table.columns["sender"])
    networks = np.asarray(table.columns.get("network", np.zeros(len(senders))))
    order = np.lexsort((times.remainder, times.time, networks))[:: 1 if side == "previous" else -1]
    follows = networks[order[1:]] == networks[order[:-1]]
    neighbours = np.arange(len(senders))
    neighbours[order[1:][follows]] = order[:-1][follows]
    table.columns["receiver"] = [senders[index] for index in neighbours.tolist()]
    has_one = neighbours != np.arange(len(senders))
    if alone := table.rows[~has_one].tolist():
        table.warn(f"Left out {counted_rows('turn', alone)} with no {side} speaker.")
    return has_one


def _actors(
    table: RawTable, options: ReadOptions, limits: Limits, two_mode: bool
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The names, and each event's sender, receiver and table row."""
    senders, receivers = distinct(table.columns["sender"]), distinct(table.columns["receiver"])
    if options.mail_addresses:
        senders = senders._replace(
            values=[addresses(v)[0] if isinstance(v, str) else v for v in senders.values]
        )
    has_floats = not two_mode and _one_holds_floats(senders.values, receivers.values)
    names = Names(numeric=options.numeric_names or has_floats)
    sender = names.encode(senders, table, "sender")
    receivers, owner = each_receiver(receivers, names.positions, options, limits)
    receiver = names.encode(receivers, table, "receiver", owner)
    if len(names.positions) > MAX_ACTORS:
        raise TooLargeError(f"The events have more than {MAX_ACTORS:,} actors, which is the limit.")
    return list(names.positions), sender[owner], receiver, owner


def _one_holds_floats(senders: list[Any], receivers: list[Any]) -> bool:
    """pandas writes a column of whole numbers as 2.0 once it has held a missing value."""

    def all_match(pattern: str, values: list[Any]) -> bool:
        filled = (value for value in values if not is_missing(value))
        matches = (isinstance(value, str) and re.fullmatch(pattern, value) for value in filled)
        return bool(next(matches, False)) and all(matches)

    integer = r"\s*(0|[1-9]\d*)"
    return any(
        all_match(rf"{integer}\.0\s*", floats) and all_match(rf"{integer}\s*", integers)
        for floats, integers in ((senders, receivers), (receivers, senders))
    )


def _with_sorted_types(events: Events) -> Events:
    """The same events with only the types they use, sorted as text."""
    if events.type is None:
        return events
    used = sorted(np.unique(events.type).tolist(), key=events.types.__getitem__)
    codes = np.zeros(len(events.types), np.int32)
    codes[used] = np.arange(len(used))
    return replace(events, type=codes[events.type], types=[events.types[code] for code in used])


def _times(table: RawTable, options: ReadOptions) -> Times | None:
    columns = table.columns
    if "date" in columns and "time" not in columns:
        columns["time"] = columns["date"]
        table.headings["time"] = table.headings.pop("date")
    elif "date" in columns:
        columns["time"] = with_dates(columns["date"], columns["time"]) or columns["time"]
    if "time" not in columns:
        unused = [heading for heading in table.unused if heading != "stream"]
        if unused and options.time_column is None:
            table.warn(
                f"No column of times was found, so the rows' order is used. If one of "
                f"{listed(unused)} holds times, name it with {option('time_column')}."
            )
        return None
    times = read_times(table, "time", options)
    if not times.dated:
        called_date = columns["time"] is columns.get("date")
        table.warnings += data_warnings.numbers_like_dates(times.time, called_date)
        if "date" in columns and not called_date and not columns.keys() & {"network", "period"}:
            table.warnings += data_warnings.times_within_days(
                times.time, distinct(columns["date"]).codes
            )
    return times


def _weights(table: RawTable, options: ReadOptions) -> np.ndarray:
    weights = np.ones(len(table.rows))
    if "weight" not in table.columns:
        return weights
    column = table.columns["weight"]
    if isinstance(column, list):
        whole = numbers.plain_floats(column, options, table.separator)
    else:
        from remstream.reading.values import bulk

        whole = bulk.floats(column, options, table.separator)
    if whole is not None and (whole > 0).all():
        return whole
    values = cells(column)
    mark = numbers.decimal_mark(values, options, table.separator)
    or_ignore = f"To ignore the column, set {option('weight_column', NO_COLUMN)}."
    for index, value in enumerate(values):
        try:
            weights[index] = weight = float(numbers.exact(value, mark))
            if weight <= 0:
                raise BadValue("which is not positive", "Give a weight above 0, or remove the row.")
        except BadValue as fault:
            reason, remedy = fault.args
            if is_missing(value):
                table.lacks([index], "weight", or_ignore)
            else:
                table.refuse([index], "weight", value, BadValue(reason, f"{remedy} {or_ignore}"))
    return weights


def _handle_closing_row(table: RawTable, times: Times, options: ReadOptions) -> None:
    """R's relevent ends a sequence with a row that holds only the end of observation."""
    if len(table.rows) < 2 or not (times.time[-1] >= times.time).all():
        return
    sender, receiver = (cells(table.columns[role][-1:])[0] for role in ("sender", "receiver"))
    if not (is_missing(sender) and is_missing(receiver) and str(sender) == str(receiver)):
        return
    if any(map(is_missing, cells(table.columns["sender"][:-1]))):
        return  # it is one of several such rows
    row, end = int(table.rows[-1]), times.moment(-1).plain()
    advice = f"If it marks the end of observation, as in relevent, give {option('end', str(end))}"
    if options.drop_incomplete or options.drop_self_loops:
        table.dropped.add(row)
        table.warn(f"The last row has a time but no actors. {advice}.")
    else:
        remedy = f"{advice}, and remove the row or drop it with {option('drop_incomplete')}."
        table.report(row, "sender", "sender is missing, and so is the receiver", remedy)


def _handle_self_loops(loops: Events, table: RawTable, options: ReadOptions) -> None:
    loops = loops[~np.isin(loops.row, list(table.dropped))]
    two_sets = f"If senders and receivers are two sets that share names, set {option('two_mode')}."
    if options.drop_self_loops and len(loops):
        table.assumed["self_loops"] = False
        doubt = f" {two_sets}" if all(map(str.isdecimal, loops.names)) else ""
        table.warn(f"Dropped {counted_rows('self-loop', loops.row.tolist())}.{doubt}")
        return
    remedy = (
        f"Drop such events with {option('drop_self_loops')}, or model them with "
        f"{option('self_loops')}. {two_sets}"
    )
    for row, actor in zip(loops.row.tolist(), loops.sender.tolist(), strict=True):
        message = f"{shown(loops.names[actor])} is both sender and receiver, a self-loop"
        table.report(row, "receiver", message, remedy)


def _warnings(events: Events, table: RawTable, options: ReadOptions) -> list[str]:
    warnings = [table.hint] if table.hint else []
    warnings += table.warnings + data_warnings.about_names(events.names)
    warnings += data_warnings.lookalikes(events.types, "event types")
    if options.drop_incomplete:
        warnings += data_warnings.missing_marks(events.names)
    if options.receiver_separator is None:
        warnings += data_warnings.lists(events)
    return warnings
