"""Tables of actors and of dyads, as plain records."""

import math
import re
import warnings
from collections.abc import Callable
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from remstream.errors import TooLargeError
from remstream.limits import MAX_ACTORS
from remstream.reading import numbers, sources
from remstream.reading.layout import Layout, actor_layout, dyad_layout
from remstream.reading.names import as_text
from remstream.reading.options import Limits, ReadOptions
from remstream.reading.table import BadValue, Table, cells, is_missing, shown
from remstream.reading.times import BILLION, EPOCH, read_times

Record = dict[str, Any]

TOTALS = ("total", "totals", "grand total", "sum")
TRUTH = {"true": 1.0, "false": 0.0}
CODE = re.compile(r"\s*(0\d+|\d{16,})\s*")  # as a number it would lose digits
AMOUNT = re.compile(r"-?[$€£¥] ?-?[\d., ]+|-?[\d.,]+ ?[%$€£]|-?[\d.,]+ [^\W\d]{1,5}")
NOT_GIVEN = {"", "NA", "#N/A"}  # in text; "None" and "-" may well be categories


def read_actors(source: Any, **options: Any) -> list[Record]:
    """One record per row: "name", the attributes, and any of "time", "entry", "exit" and "mode".

    Takes what read_events takes, and a list of names. An attribute is a float, text or None.
    `warn` is called with each warning, in place of Python's warnings.warn.
    """
    actors = _read(source, actor_layout, **options)
    if len(actors) > MAX_ACTORS and len({actor["name"] for actor in actors}) > MAX_ACTORS:
        raise TooLargeError(f"There are more than {MAX_ACTORS:,} actors, which is the limit.")
    return actors


def read_dyads(source: Any, **options: Any) -> list[Record]:
    """As read_actors, with "sender", "receiver" and optionally "time". Takes a list of pairs."""
    return _read(source, dyad_layout, **options)


def _read(
    source: Any,
    layout_of: Callable[[ReadOptions], Layout],
    /,
    limits: Limits | None = None,
    content_type: str | None = None,
    warn: Callable[[str], None] = warnings.warn,
    **given: Any,
) -> list[Record]:
    options, table = ReadOptions.of(given), Table(of_events=False)
    layout = layout_of(options)
    with sources.naming(source):
        sources.load(source, table, layout, options, limits or Limits(), content_type)
        columns = {}
        for role in table.columns:
            if role in layout.required or role == "mode":
                columns[role] = _each(table, role, as_text, required=role in layout.required)
            elif role in layout.roles:
                columns[role] = _moments(table, role, options)
            else:
                columns[role] = _attribute(table, role, options)
        table.raise_problems()
    if not table.typed and (last := columns.get("name", [])[-1:]) and last[0].lower() in TOTALS:
        table.warnings.append(f"The last row, {last[0]!r}, is read as an actor. Is it a total?")
    for warning in table.warnings:
        warn(warning)
    records = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for role in (layout.roles.keys() - layout.required) & columns.keys():
        for record in records:
            if record[role] is None:
                del record[role]
    return records


def _each(
    table: Table, role: str, convert: Callable[[Any], Any], *, required: bool = False
) -> list[Any]:
    converted = []
    for index, value in enumerate(cells(table.columns[role])):
        try:
            converted.append(convert(value))
            if required and converted[-1] is None:
                table.lacks([index], role)
        except BadValue as fault:
            converted.append(None)
            table.refuse([index], role, value, fault)
    return converted


def _moments(table: Table, role: str, options: ReadOptions) -> list[Any]:
    """Times as JSON holds them, spelled so that they read back as the same moments."""
    column = table.columns[role]
    if isinstance(column, list):  # R's users write Inf for an actor who never leaves
        never = {"exit": ("inf", "infinity"), "entry": ("-inf", "-infinity")}.get(role, ())
        table.columns[role] = [
            None if isinstance(v, str | float) and str(v).strip().lower() in never else v
            for v in column
        ]
    times = read_times(table, role, options, required=False)
    spell = _iso if times.dated else _number
    pairs = zip(times.time.tolist(), times.remainder.tolist(), strict=True)
    return [None if math.isnan(nearest) else spell(nearest, rest) for nearest, rest in pairs]


def _number(nearest: float, remainder: float) -> float:
    return int(nearest) + int(remainder) if abs(nearest) >= 2**53 else nearest


def _iso(nearest: float, remainder: float) -> str:
    whole = math.floor(nearest)
    carry, nanoseconds = divmod(round((nearest - whole + remainder) * BILLION), BILLION)
    text = (EPOCH + timedelta(seconds=whole + carry)).isoformat()
    fraction = f".{nanoseconds:09}".rstrip("0") if nanoseconds else ""
    return text.replace("+", fraction + "+")


def _attribute(table: Table, name: str, options: ReadOptions) -> list[Any]:
    """Numbers if every cell that is filled holds one, and otherwise text."""
    values = table.columns[name] = cells(table.columns[name])
    mark = numbers.decimal_mark(values, options, table.separator)

    def number(value: Any) -> float | None:
        if is_missing(value):
            return None
        if isinstance(value, bool | np.bool_):
            return float(value)
        if isinstance(value, str) and value.strip().lower() in TRUTH:
            return TRUTH[value.strip().lower()]
        return float(numbers.exact(value, mark))

    def is_text(value: Any) -> bool:
        if not isinstance(value, str):
            return isinstance(value, date | time) and not is_missing(value)
        try:
            number(value)
        except BadValue as fault:
            infinite = value.strip().lower().lstrip("+-") in ("inf", "infinity")
            return isinstance(fault, numbers.NotANumber) and not infinite
        return bool(CODE.fullmatch(value))

    def text(value: Any) -> str | None:
        if isinstance(value, str):
            absent = not table.typed and value.strip() in NOT_GIVEN
            return None if absent else as_text(" ".join(value.split()))
        spelled = isinstance(value, bool | date | time) and not is_missing(value)
        return str(value) if spelled else as_text(value)

    if not any(map(is_text, values)):
        return _each(table, name, number)
    texts = _each(table, name, text)
    given = [] if table.typed else [word for word in texts if word]
    words = [word for word in given if is_text(word) and not CODE.fullmatch(word)]
    if words and (2 * len(words) < len(given) or all(map(AMOUNT.fullmatch, words))):
        table.warnings.append(
            f"The attribute {name!r} looks like numbers, but is read as text because of "
            f"{shown(words[0])}. Write plain numbers, and leave unknown values empty."
        )
    return texts
