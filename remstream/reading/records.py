"""JSON, JSON Lines, and Python's lists of dicts."""

import json
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from remstream.errors import InputError, TooLargeError
from remstream.limits import MAX_NESTING
from remstream.reading.layout import Layout, folded
from remstream.reading.numbers import FLOAT_DIGITS, is_float
from remstream.reading.options import Limits
from remstream.reading.table import Table, shown

WRAPPERS = ("events", "actors", "dyads", "ties", "data", "records", "rows", "edges", "nodes")
MAX_SHAPES = 10_000
CONTAINER_COST = 3  # an object or list takes the memory of several plain values


def _number(text: str) -> float | Decimal:
    """Keeps the digits that a float would lose, such as nanoseconds after epoch seconds."""
    if len(text) <= FLOAT_DIGITS + 1 or is_float(text) or "e" in text.lower():
        return float(text)
    return Decimal(text)


_DECODER = json.JSONDecoder(parse_float=_number)


def json_format(text: str, content_type: str) -> str | None:
    """ "json" or "jsonl" if the text is meant as such."""
    if re.search(r"ndjson|jsonl|json-?lines", content_type, re.IGNORECASE):
        return "json" if re.match(r"\s*\[", text) else "jsonl"
    if re.match(r'\s*(\{|(//|#|/\*).*\n\s*(\{|\[\s*\{)|\[\s*([\[\]{"\d-]|$))', text):
        return "json"
    first_line = text[:1000].partition("\n")[0]
    return (
        "json" if "json" in content_type.lower() and not re.search("[,;\t]", first_line) else None
    )


def load_json(text: str, lines: bool, table: Table, layout: Layout, limits: Limits) -> None:
    _check_size(text, limits)
    if not lines:
        try:
            document = _DECODER.decode(text)
        except ValueError as error:
            if not re.match(r"\s*\{.*\}[ \t]*\n\s*\S", text):
                raise InputError(f"The JSON is not valid: {_reason(error)}.") from None
        else:
            return load_document(document, table, layout, limits)
    limits.check(rows=text.count("\n"))
    records, rows = [], []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line := line.strip():
                record, end = _DECODER.raw_decode(line)
                if end < len(line):
                    raise json.JSONDecodeError("Extra data", line, end)
                records.append(record)
                rows.append(number)
        except ValueError as error:
            reason = _reason(error).replace("line 1 ", "")
            table.report(number, None, f"it is not JSON: {reason}", "Write one object a line.")
    if len(records) == 1 and not table.problems and _unwrapped(records[0], layout) is not None:
        return load_document(records[0], table, layout, limits)
    return load(records, table, layout, limits, rows)


def _reason(error: ValueError) -> str:
    return str(error) if isinstance(error, json.JSONDecodeError) else "a number is too long"


def _check_size(text: str, limits: Limits) -> None:
    """Refuses what would exhaust memory or the stack, before any of it is built."""
    containers = text.count("{") + text.count("[")
    if containers <= MAX_NESTING and len(text) <= limits.max_cells:
        return
    data = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    others = bytes(set(range(256)) - set(b'"{}[],\n'))
    marks = data.translate(None, others).replace(b'""', b"")
    limits.check(cells=marks.count(b'"') // 2)
    marks = re.sub(rb'"[^"\n]*"?', b"", marks)  # brackets and commas inside strings
    opened = marks.count(b"{") + marks.count(b"[")
    limits.check(cells=marks.count(b",") + CONTAINER_COST * opened)
    codes = np.frombuffer(marks.translate(bytes.maketrans(b"{[}]", b"\1\1\xff\xff"), b",\n"), "i1")
    limits.check(cells=len(codes))
    depth = np.cumsum(codes, dtype=np.int32)
    if len(depth) and (depth - np.minimum.accumulate(np.minimum(depth, 0))).max() > MAX_NESTING:
        raise TooLargeError(f"The JSON is nested more than {MAX_NESTING} deep, which is the limit.")


def load_document(document: Any, table: Table, layout: Layout, limits: Limits) -> None:
    """A list of records, one wrapped as {"events": [...]}, a single record, or columns."""
    if isinstance(document, list):
        return load(document, table, layout, limits)
    if not isinstance(document, Mapping):
        raise InputError(f"The JSON is {shown(document)}; expected an object or a list of objects.")
    records = _unwrapped(document, layout)
    if records is None:
        records = _transposed(document, limits) or [document]
    return load(records, table, layout, limits)


def _unwrapped(document: Any, layout: Layout) -> list[Any] | None:
    if not isinstance(document, Mapping) or layout.fits(list(document)):
        return None
    lists = {folded(key): value for key, value in document.items() if isinstance(value, list)}
    if "columns" in lists and "data" in lists:  # pandas' orient="split"
        header = [str(heading) for heading in lists["columns"]]
        return [
            dict(zip(header, row, strict=False)) if isinstance(row, list) else row
            for row in lists["data"]
        ]
    named = [lists[key] for key in WRAPPERS if key in lists]
    fitting = [v for v in lists.values() if v and isinstance(v[0], dict) and layout.fits([*v[0]])]
    if len(fitting) == 1:
        return fitting[0]
    return named[0] if named else None


def _transposed(document: Mapping[Any, Any], limits: Limits) -> list[Any] | None:
    """The records in {"time": [...], ...}, or in pandas' {"time": {"0": ...}, ...}."""
    columns = list(document.values())
    if columns and all(isinstance(c, Mapping) and c.keys() == columns[0].keys() for c in columns):
        columns = [[column[key] for key in columns[0]] for column in columns]
    if not columns or not all(isinstance(c, list | tuple | range | np.ndarray) for c in columns):
        return None
    if len({len(column) for column in columns}) > 1:
        raise InputError("The columns differ in length; expected one value in each for every row.")
    limits.check(rows=len(columns[0]), columns=len(columns))
    return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]


def load(
    records: list[Any],
    table: Table,
    layout: Layout,
    limits: Limits,
    rows: Sequence[int] | None = None,
) -> None:
    """Each record is matched by its own keys, since records may come from different programs."""
    limits.check(rows=len(records))
    table.rows = np.arange(1, len(records) + 1) if rows is None else np.array(rows, np.int64)
    columns: dict[str, list[Any]] = {role: [None] * len(records) for role in layout.needed}
    plans: dict[tuple[Any, ...], list[tuple[Any, list[Any]]]] = {}

    def plan(keys: tuple[Any, ...]) -> list[tuple[Any, list[Any]]]:
        limits.check(columns=len(keys))
        if len(plans) >= MAX_SHAPES:
            raise TooLargeError(
                f"The objects have more than {MAX_SHAPES:,} different sets of fields, which is "
                "the limit. Give them the same fields."
            )
        positions = layout.match(keys)
        if not plans and not table.screening and len(positions) < len(keys):
            layout.require(keys)  # a role under another name deserves more than "missing"
            table.unused = [str(k) for i, k in enumerate(keys) if i not in positions.values()]
        for role in positions.keys() - columns.keys():
            limits.check(rows=len(records), columns=len(columns) + 1)
            columns[role] = [1.0 if role == "weight" and not layout.attributes else None]
            columns[role] *= len(records)
        order.update(positions)
        return [(keys[index], columns[role]) for role, index in positions.items()]

    order: dict[str, int] = dict.fromkeys(columns, 0)
    for index, record in enumerate(records):
        try:
            if not isinstance(record, dict):
                record = _as_mapping(record, layout)
            keys = tuple(record)
            if (steps := plans.get(keys)) is None:
                steps = plans[keys] = plan(keys)
        except InputError as error:
            if isinstance(error, TooLargeError) and not table.screening:
                raise
            message, _, remedy = str(error).partition(". ")
            table.report(int(table.rows[index]), None, message[0].lower() + message[1:], remedy)
            continue
        for key, column in steps:
            column[index] = record[key]
    table.columns = {role: columns[role] for role in order}


def _as_mapping(record: Any, layout: Layout) -> Mapping[Any, Any]:
    """Actors may be bare names, and dyads pairs."""
    if isinstance(record, Mapping):
        return record
    if hasattr(record, "_asdict"):
        return record._asdict()
    values = record if isinstance(record, list | tuple | np.ndarray) else [record]
    if layout.attributes and len(values) == len(layout.required):
        keys = [layout.chosen.get(role, role) for role in layout.required]
        return dict(zip(keys, values, strict=True))
    raise InputError(
        f"It is not an object with named fields. Give it {' and '.join(layout.required)}."
    )
