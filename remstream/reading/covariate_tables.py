"""Tables of actors and of dyads, as plain records."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from remstream.errors import InputError, TooLargeError
from remstream.limits import MAX_ACTORS
from remstream.reading.formats import row_names, sources
from remstream.reading.options import Limits, ReadOptions
from remstream.reading.raw_table import BadValue, RawTable, cells, is_missing, without
from remstream.reading.roles import (
    TIME,
    AnyTable,
    MissingColumn,
    TableKind,
    actor_table,
    dyad_table,
    folded,
)
from remstream.reading.values.attributes import read_attribute
from remstream.reading.values.dates import NotADate
from remstream.reading.values.instants import BILLION, EPOCH
from remstream.reading.values.names import as_number, as_text
from remstream.reading.values.numbers import NotANumber
from remstream.reading.values.times import TimeParser, parse_time, read_times, with_dates

Record = dict[str, Any]

HOLDS_UNTIL = "holds_until"  # the key for the last time at which a row of dyads holds
TOTALS = ("total", "totals", "grand total", "sum")
UNBOUNDED = {"entry": ("-inf", "-infinity"), "exit": ("inf", "infinity")}  # as R's users write it
UNBOUNDED |= {"time": UNBOUNDED["entry"], HOLDS_UNTIL: UNBOUNDED["exit"]}
# Other tools' headings that leave no doubt. networkDynamic has onset and terminus.
ENTRY = ("entry", "entrytime", "entrydate")
EXIT = ("exit", "exittime", "exitdate", "terminus")


class Records(list[Record]):
    """The rows of a table, with what its source said beyond them."""

    def __init__(self, rows: Iterable[Record] = ()) -> None:
        super().__init__(rows)
        self.categorical: set[str] = set()  # attributes that a frame declares so
        self.derived: dict[str, str] = {}  # roles that an attribute fills: "time" from "timestamp"
        self.matrix: str | None = None  # the attribute, if the source was a matrix
        self.drop_incomplete = False  # whether actors who lack an attribute may be dropped
        self.fill_missing: str | None = None  # or how it is filled in
        self.is_naive = False  # whether its times named no zone, and were taken as UTC


class SavedRecords(list[Record]):
    """The rows of a saved model. Their roles were settled when it was made."""


def read_actors(source: Any, **options: Any) -> Records:
    """Reads a table of actors.

    Parameters
    ----------
    source : path, bytes, file, frame, or list of dicts or names
    **options
        Those of `ReadOptions`, and `limits` and `content_type`. With `drop_incomplete`, a model
        drops the actors who lack an attribute that it uses, and their events; with
        `fill_missing`, it fills that attribute in. `warn` is called with each warning, in place of
        Python's `warnings.warn`.

    Returns
    -------
    list of dict
        For each row "name", the attributes, and any of "time", "entry", "exit" and "mode". An
        attribute is a float, text or None.

    Examples
    --------
    >>> from remstream.reading import read_actors
    >>> read_actors(b"id;age\\nann;30,5\\nbob;NA")
    [{'name': 'ann', 'age': 30.5}, {'name': 'bob', 'age': None}]
    """
    actors = _read(source, actor_table, **options)
    if len(actors) > MAX_ACTORS and len({actor["name"] for actor in actors}) > MAX_ACTORS:
        raise TooLargeError(f"There are more than {MAX_ACTORS:,} actors, which is the limit.")
    return actors


def read_dyads(source: Any, **options: Any) -> Records:
    """Reads a table of dyads, for a model's `dyads`, `banned` or `ties`.

    Parameters
    ----------
    source : path, bytes, file, frame, or list of dicts or pairs
        A matrix with the actors' names gives one attribute, named after its file or "value".
    **options
        As for `read_actors`.

    Returns
    -------
    list of dict
        For each row "sender", "receiver", the attributes, and "time" if it has one.

    Examples
    --------
    >>> from remstream.reading import read_dyads
    >>> read_dyads(b",ann,bob\\nann,0,2\\nbob,0,0")
    [{'sender': 'ann', 'receiver': 'bob', 'value': 2.0}]
    """
    return _read(source, dyad_table, **options)


def _read(
    source: Any,
    kind_of: Callable[[ReadOptions, ReadOptions], TableKind],
    /,
    limits: Limits | None = None,
    content_type: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
    events: ReadOptions | None = None,
    **given: Any,
) -> Records:
    """`events` says how the events are read, whose headings and dates a table may share."""
    options, events = ReadOptions.of(given), events or ReadOptions()
    kind, records = kind_of(options, events), Records()
    if isinstance(source, Records):
        vars(records).update(vars(source))
    with sources.naming(source):
        opened = sources.opened(source, options, limits, content_type)
        table, matrix = _load(opened, kind, _matrix_name(source))
        if records.is_naive and options.timezone:  # read again, now that the zone is known
            for role in table.columns.keys() & UNBOUNDED.keys():
                table.columns[role] = [
                    t and str(t).removesuffix("+00:00") for t in table.columns[role]
                ]
        is_saved = isinstance(source, SavedRecords)
        derived = {} if is_saved else _derive_roles(table, kind, options, events)
        columns = _columns(table, kind, derived, options, events)
        table.raise_problems()
    names = columns.get("name")
    if table.is_text and names and names[-1].lower() in TOTALS:
        table.warn(f"The last row, {names[-1]!r}, is read as an actor. Is it a total?")
    for warning in table.warnings:
        warn(warning)
    optional = {*kind.roles, *derived} - set(kind.required)
    for row in zip(*columns.values(), strict=True):
        pairs = zip(columns, row, strict=True)
        records.append({key: v for key, v in pairs if v is not None or key not in optional})
    records.categorical = records.categorical | table.categorical
    records.derived = records.derived | derived
    records.matrix = records.matrix or matrix
    records.drop_incomplete |= options.drop_incomplete
    records.fill_missing = options.fill_missing or records.fill_missing
    records.is_naive = not options.timezone and (records.is_naive or "timezone" in table.assumed)
    return records


def _matrix_name(source: Any) -> str:
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    stem = Path(source).name.partition(".")[0] if is_path else ""
    is_taken = folded(stem) in ("sender", "receiver", "name", "mode", *TIME, *ENTRY, *EXIT)
    return stem if stem and not is_taken else "value"


def _load(source: sources.Source, kind: TableKind, name: str) -> tuple[RawTable, str | None]:
    """The table's cells, and `name` if they were a matrix."""
    table = RawTable(of_events=False)
    try:
        sources.load(source, table, kind)
    except MissingColumn:
        if kind.chosen or isinstance(source.content, list | Mapping):
            raise
        separator, table = table.separator, RawTable(of_events=False)
        with suppress(InputError, BadValue):
            options = replace(source.options, separator=separator)
            sources.load(source._replace(options=options), table, AnyTable())
            if "name" in kind.roles and row_names.as_actors(table):
                return table, None
            if "sender" in kind.roles and row_names.as_dyads(table, name):
                return table, name
        raise
    return table, None


def _derive_roles(
    table: RawTable, kind: TableKind, options: ReadOptions, events: ReadOptions
) -> dict[str, str]:
    """Fills roles from attributes that have other tools' headings, and says from which.

    The attributes stay, since a formula may name them.
    """
    columns = table.columns
    attributes = {folded(h): h for h in columns if h not in kind.roles and h != HOLDS_UNTIL}
    time = (folded(events.time_column or "time"), *TIME, "date")
    if "name" not in columns:
        headings = {HOLDS_UNTIL: EXIT, "time": (*ENTRY, *time)}
    else:
        onset = ("onset",) if "terminus" in attributes else ()
        headings = {"entry": (*ENTRY, *onset), "exit": EXIT}
        names = list(map(str, cells(columns["name"])))
        if len(set(names)) < len(names):  # an actor's only row holds throughout anyway
            headings["time"] = time
    derived: dict[str, str] = {}
    for role, spellings in headings.items():
        found = [attributes[each] for each in spellings if each in attributes]
        found = [
            h
            for h in found
            if h not in derived.values() and _may_be_times(columns[h], options, events)
        ]
        if found and role not in columns:
            derived[role], columns[role] = found[0], columns[found[0]]
    days = attributes.get("date")
    if days and "time" in columns and (joined := with_dates(columns[days], columns["time"])):
        columns["time"] = joined
        derived.setdefault("time", days)
    return derived


def _may_be_times(column: Any, options: ReadOptions, events: ReadOptions) -> bool:
    """Whether its first value is a time, though perhaps an unclear one."""
    first = _first(without(column, UNBOUNDED["entry"] + UNBOUNDED["exit"]))
    if first is None:
        return _first(column) is not None
    try:
        TimeParser([first], options, None).parse(first)
    except (NotADate, NotANumber):
        return _is_date(first, replace(options, date_format=events.date_format))
    except BadValue:
        pass
    return True


def _first(column: Any) -> Any:
    return next((value for value in cells(column) if not is_missing(value)), None)


def _columns(
    table: RawTable,
    kind: TableKind,
    derived: dict[str, str],
    options: ReadOptions,
    events: ReadOptions,
) -> dict[str, list[Any]]:
    def name(value: Any) -> str | None:
        text = as_text(value)
        return (as_number(text) or text) if text and options.numeric_names else text

    columns = {}
    for role in table.columns:
        if role in kind.required or role == "mode":
            columns[role] = table.converted(role, name, required=role in kind.required)
        elif role in kind.roles or role in derived:
            columns[role] = _moments(table, role, options, events.date_format)
    for role, heading in derived.items():  # as an attribute, Inf would be an error
        table.columns[heading] = without(table.columns[heading], UNBOUNDED[role])
    return {
        role: columns[role] if role in columns else read_attribute(table, role, options)
        for role in table.columns
    }


def _moments(
    table: RawTable, role: str, options: ReadOptions, events_format: str | None
) -> list[Any]:
    """Times as JSON holds them, spelled so that they read back as the same moments."""
    column = table.columns[role] = without(table.columns[role], UNBOUNDED[role])
    nonzero = without(column, ("0", "0.0"))
    first = _first(nonzero)
    if events_format and _is_date(first, replace(options, date_format=events_format)):
        options = replace(options, date_format=events_format)
    if role in ("time", "entry") and not options.unix_time and _is_date(first, options):
        table.columns[role] = nonzero  # remstats has users write 0 for "from the start"
    times = read_times(table, role, options, required=False)
    spell = _iso if times.dated else _number
    pairs = zip(times.time.tolist(), times.remainder.tolist(), strict=True)
    return [None if math.isnan(nearest) else spell(nearest, rest) for nearest, rest in pairs]


def _is_date(value: Any, options: ReadOptions) -> bool:
    try:
        return parse_time(value, **vars(options)).dated
    except InputError:
        return False


def _number(nearest: float, remainder: float) -> float:
    return int(nearest) + int(remainder) if abs(nearest) >= 2**53 else nearest


def _iso(nearest: float, remainder: float) -> str:
    whole = math.floor(nearest)
    carry, nanoseconds = divmod(round((nearest - whole + remainder) * BILLION), BILLION)
    text = (EPOCH + timedelta(seconds=whole + carry)).isoformat()
    fraction = f".{nanoseconds:09}".rstrip("0") if nanoseconds else ""
    return text.replace("+", fraction + "+")
