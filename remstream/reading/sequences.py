"""Tables of events."""

from dataclasses import replace
from typing import Any

import numpy as np

from remstream.errors import InputError, Problem, TooLargeError
from remstream.events import Events
from remstream.limits import MAX_ACTORS
from remstream.reading import doubts, numbers, sources
from remstream.reading.layout import event_layout
from remstream.reading.names import Names
from remstream.reading.options import Limits, ReadOptions, option
from remstream.reading.table import BadValue, Column, Table, cells, is_missing, listed, shown
from remstream.reading.times import Times, read_times, with_dates


def read_events(
    source: Any, *, self_loops: bool = False, typed: bool = False, **options: Any
) -> Events:
    """Events in time order. Any bad row raises an InputError, whose `problems` name the rows.

    `source` is a path, "-" for standard input, a file's bytes, an open file, a pandas or polars
    frame, or a list of dicts. `self_loops` lets equal names pass, as two-mode data need. `options`
    are those of ReadOptions, and `limits` and `content_type` for what came over a network.
    """
    if isinstance(source, Events):
        return source.sorted()
    return _read(source, Table(), None, self_loops, typed, **options)


def screen_events(
    source: Any, *, self_loops: bool = False, typed: bool = False, **options: Any
) -> tuple[Events, list[Problem]]:
    """As read_events, but sets bad rows aside: the good events, and one Problem per bad row."""
    table = Table(screening=True)
    return _read(source, table, None, self_loops, typed, **options), table.sorted_problems()


def read_networks(
    source: Any, by: str, *, self_loops: bool = False, typed: bool = False, **options: Any
) -> dict[str, Events]:
    """The events of each value in the column `by`, in order of appearance, each with its actors."""
    if not isinstance(by, str):
        raise InputError(f"by is {shown(by)}; expected the column that tells the networks apart.")
    table, networks = Table(), Names()
    events = _read(source, table, (by, networks), self_loops, typed, **options)
    codes = np.asarray(table.columns["network"])[np.searchsorted(table.rows, events.row)]
    order = np.argsort(codes, kind="stable")
    cuts = np.searchsorted(codes[order], np.arange(1, len(networks.positions)))
    parts = {}
    for name, members in zip(networks.positions, np.split(order, cuts), strict=False):
        if len(members):
            part = events[members].compact()
            parts[name] = part if part.timed else replace(part, time=np.arange(1.0, len(part) + 1))
    return parts


def _read(
    source: Any,
    table: Table,
    grouping: tuple[str, Names] | None,
    self_loops: bool,
    typed: bool,
    /,
    limits: Limits | None = None,
    content_type: str | None = None,
    **given: Any,
) -> Events:
    options, limits = ReadOptions.of(given), limits or Limits()
    table.droppable = options.drop_incomplete
    with sources.naming(source):
        layout = event_layout(options, grouping[0] if grouping else None, typed)
        sources.load(source, table, layout, options, limits, content_type)
        if grouping:
            codes = grouping[1].encode(table.columns["network"], table, grouping[0])
            table.columns["network"] = codes.tolist()
        events = _events(table, options, limits, self_loops)
        if not table.screening:
            table.raise_problems()
    return events


def _events(table: Table, options: ReadOptions, limits: Limits, self_loops: bool) -> Events:
    times, weight, names = _times(table, options), _weights(table, options), Names()
    receivers, owner = _each_receiver(table.columns["receiver"], options, limits)
    sender = names.encode(table.columns["sender"], table, "sender")[owner]
    receiver = names.encode(receivers, table, "receiver", owner)
    if len(names.positions) > MAX_ACTORS:
        raise TooLargeError(f"The events have more than {MAX_ACTORS:,} actors, which is the limit.")
    timed = times is not None
    times = times or Times(np.arange(1.0, len(weight) + 1), np.zeros(len(weight)), False)
    events = Events(
        times.time[owner],
        times.remainder[owner],
        sender,
        receiver,
        weight[owner],
        table.rows[owner],
        list(names.positions),
        times.dated,
        timed or not len(owner),
    )
    if "type" in table.columns:
        types = Names()
        codes = types.encode(table.columns["type"], table, "type")
        events = replace(events, type=codes[owner], types=list(types.positions))
    loops = (sender == receiver) & (sender >= 0) & (not self_loops)
    if loops.any():
        _handle_self_loops(events[loops], table, options)
    if table.dropped:
        table.warnings.append(_dropped("incomplete row", sorted(table.dropped)))
    kept = table.usable()[owner] & ~loops
    if not kept.all():
        events = events[kept].compact()
    events = _with_sorted_types(events)
    warnings = table.warnings + doubts.lookalikes(events.names) + doubts.rounded(events.names)
    if options.receiver_separator is None:
        warnings += doubts.lists(events.names)
    return replace(events, warnings=tuple(warnings)).sorted()


def _with_sorted_types(events: Events) -> Events:
    """The same events with only the types they use, sorted as text."""
    if events.type is None:
        return events
    used = sorted(np.unique(events.type).tolist(), key=events.types.__getitem__)
    codes = np.zeros(len(events.types), np.int32)
    codes[used] = np.arange(len(used))
    return replace(events, type=codes[events.type], types=[events.types[code] for code in used])


def _times(table: Table, options: ReadOptions) -> Times | None:
    columns = table.columns
    if "date" in columns and "time" not in columns:
        columns["time"] = columns["date"]
    elif "date" in columns:
        columns["time"] = with_dates(columns["date"], columns["time"]) or columns["time"]
    if "time" not in columns:
        if unused := [heading for heading in table.unused if heading != "stream"]:
            table.warnings.append(
                f"No column of times was found, so the rows' order is used. If one of "
                f"{listed(unused)} holds times, name it with {option('time_column')}."
            )
        return None
    times = read_times(table, "time", options)
    if not times.dated:
        table.warnings += doubts.numbers_like_dates(
            times.time, columns["time"] is columns.get("date")
        )
    return times


def _weights(table: Table, options: ReadOptions) -> np.ndarray:
    weights = np.ones(len(table.rows))
    if "weight" not in table.columns:
        return weights
    column = table.columns["weight"]
    if isinstance(column, list):
        whole = numbers.plain_floats(column, options, table.separator)
    else:
        from remstream.reading import bulk

        whole = bulk.floats(column, options, table.separator)
    if whole is not None and (whole > 0).all():
        return whole
    values = cells(column)
    mark = numbers.decimal_mark(values, options, table.separator)
    for index, value in enumerate(values):
        try:
            weights[index] = weight = float(numbers.exact(value, mark))
            if weight <= 0:
                raise BadValue("which is not positive", "Give a weight above 0, or remove the row.")
        except BadValue as fault:
            if is_missing(value):
                table.lacks([index], "weight")
            else:
                table.refuse([index], "weight", value, fault)
    return weights


def _each_receiver(
    column: Column, options: ReadOptions, limits: Limits
) -> tuple[Column, np.ndarray]:
    """One cell for each receiver, and the table row that it came from."""
    several, separator = (list, tuple, np.ndarray), options.receiver_separator
    if isinstance(column, list):
        nested = any(issubclass(kind, several) for kind in set(map(type, column)))
    else:
        nested = column.dtype.is_nested()
    if not nested and not separator:
        return column, np.arange(len(column))
    receivers: list[Any] = []
    counts = []
    for value in cells(column):
        if separator and isinstance(value, str):
            value = [part for part in value.split(separator, limits.max_rows) if part.strip()]
        value = value.tolist() if isinstance(value, np.ndarray) else value
        each = (list(value) if isinstance(value, several) else [value]) or [None]
        receivers += each
        counts.append(len(each))
        if len(receivers) > limits.max_rows:
            limits.check(rows=len(receivers))
    return receivers, np.repeat(np.arange(len(counts)), counts)


def _handle_self_loops(loops: Events, table: Table, options: ReadOptions) -> None:
    if options.drop_self_loops:
        table.warnings.append(_dropped("self-loop", loops.row.tolist()))
        return
    remedy = f"Remove it, or drop such events with {option('drop_self_loops')}."
    for row, actor in zip(loops.row.tolist(), loops.sender.tolist(), strict=True):
        if row not in table.dropped:
            message = f"{shown(loops.names[actor])} is both sender and receiver, a self-loop"
            table.report(row, "receiver", message, remedy)


def _dropped(what: str, rows: list[int]) -> str:
    plural = "s" if len(rows) > 1 else ""
    return f"Dropped {len(rows):,} {what}{plural} (row{plural} {listed(rows)})."
