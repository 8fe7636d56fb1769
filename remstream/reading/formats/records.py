"""JSON, JSON Lines, and Python's lists of dicts."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from remstream.errors import InputError, TooLargeError
from remstream.limits import MAX_NAME_LENGTH, MAX_NESTING
from remstream.reading.nested import follow
from remstream.reading.options import MAX_COLUMNS, Limits, ReadOptions
from remstream.reading.raw_table import RawTable, cells, listed, shown
from remstream.reading.roles import HEADER_SEARCH_ROWS, MissingColumn, TableKind, folded
from remstream.reading.values.numbers import FLOAT_DIGITS, is_float

WRAPPERS = ("events", "actors", "dyads", "ties", "data", "records", "rows", "edges", "nodes")
MAX_WRAPPER_FIELDS = 50  # of an object that is searched for its list of records
MAX_SHAPES = 10_000
CONTAINER_COST = 3  # an object or list takes the memory of several plain values


def _number(text: str) -> float | Decimal:
    """Keeps the digits that a float would lose, such as nanoseconds after epoch seconds."""
    if len(text) <= FLOAT_DIGITS + 1 or is_float(text) or "e" in text.lower():
        return float(text)
    return Decimal(text)


_DECODER = json.JSONDecoder(parse_float=_number)


def json_format(text: str, content_type: str) -> str | None:
    """The format "json" or "jsonl", if the text is meant as such."""
    if re.search(r"ndjson|jsonl|json-?lines", content_type, re.IGNORECASE):
        return "json" if re.match(r"\s*\[", text) else "jsonl"
    if re.match(r'\s*(\{|(//|#|/\*).*\n\s*(\{|\[\s*\{)|\[\s*([\[\]{"\d-]|$))', text):
        return "json"
    first_line = text[:1000].partition("\n")[0]
    return (
        "json" if "json" in content_type.lower() and not re.search("[,;\t]", first_line) else None
    )


def load_json(
    text: str, lines: bool, table: RawTable, kind: TableKind, options: ReadOptions, limits: Limits
) -> None:
    _check_size(text, limits)
    if not lines:
        try:
            document = _DECODER.decode(text)
        except ValueError as error:
            if not re.match(r"\s*\{.*\}[ \t]*\n\s*\S", text):
                raise InputError(f"The JSON is not valid: {_reason(error)}.") from None
        else:
            return load_document(document, table, kind, options, limits)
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
    if len(records) == 1 and not table.problems and _unwrapped(records[0], kind) is not None:
        return load_document(records[0], table, kind, options, limits)
    return _load(records, table, kind, options, limits, rows)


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
    # As signed bytes, an opening bracket becomes +1 and a closing one -1.
    codes = np.frombuffer(marks.translate(bytes.maketrans(b"{[}]", b"\1\1\xff\xff"), b",\n"), "i1")
    limits.check(cells=len(codes))
    depth = np.cumsum(codes, dtype=np.int32)
    if len(depth) and (depth - np.minimum.accumulate(np.minimum(depth, 0))).max() > MAX_NESTING:
        raise TooLargeError(f"The JSON is nested more than {MAX_NESTING} deep, which is the limit.")


def load_document(
    document: Any, table: RawTable, kind: TableKind, options: ReadOptions, limits: Limits
) -> None:
    """A list of records, one wrapped as {"events": [...]}, a single record, or columns."""
    if isinstance(document, list):
        return _load(document, table, kind, options, limits)
    if not isinstance(document, Mapping):
        raise InputError(f"The JSON is {shown(document)}; expected an object or a list of objects.")
    if document.get("directed") is False:  # NetworkX's node-link form
        table.network_kind = "undirected"
    records = _unwrapped(document, kind)
    if records is None:
        records = _transposed(document, limits) or [document]
    return _load(records, table, kind, options, limits)


def _unwrapped(document: Any, kind: TableKind) -> list[Any] | None:
    """The list of records inside an object, if the object is not itself a record or columns."""
    if not isinstance(document, Mapping) or _is_record(document, kind):
        return None
    lists = {folded(key): value for key, value in document.items() if isinstance(value, list)}
    if "columns" in lists and "data" in lists:  # pandas' orient="split"
        header = [str(heading) for heading in lists["columns"]]
        return [
            dict(zip(header, row, strict=False)) if isinstance(row, list) else row
            for row in lists["data"]
        ]
    candidates = list(_lists_of_objects(document))
    fitting = [
        records
        for records in candidates
        if any(_is_record(record, kind) for record in records[:HEADER_SEARCH_ROWS])
    ]
    if len(fitting) == 1:
        return fitting[0]
    named = [lists[key] for key in WRAPPERS if key in lists]
    if named:
        return named[0]
    return candidates[0] if len(candidates) == len(document) == 1 else None


def _is_record(value: Any, kind: TableKind) -> bool:
    return isinstance(value, Mapping) and kind.fits(list(value))


def _lists_of_objects(document: Mapping[Any, Any], depth: int = 3) -> Iterator[list[Any]]:
    for value in islice(document.values(), MAX_WRAPPER_FIELDS):
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield value
        elif isinstance(value, Mapping) and depth > 1:
            yield from _lists_of_objects(value, depth - 1)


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


def _load(
    records: list[Any],
    table: RawTable,
    kind: TableKind,
    options: ReadOptions,
    limits: Limits,
    rows: Sequence[int] | None = None,
) -> None:
    """Each record is matched by its own keys, since records may come from different programs."""
    limits.check(rows=len(records))
    records = list(records)
    table.rows = np.arange(1, len(records) + 1) if rows is None else np.array(rows, np.int64)
    columns: dict[str, list[Any]] = {role: [None] * len(records) for role in kind.needed}
    plans: dict[tuple[Any, ...], list[tuple[Any, list[Any]]]] = {}
    unused: dict[str, None] = {}
    header = options.header.split(",") if options.header else None

    def plan(keys: tuple[Any, ...]) -> list[tuple[Any, list[Any]]]:
        limits.check(columns=len(keys))
        if len(plans) >= MAX_SHAPES:
            raise TooLargeError(
                f"The objects have more than {MAX_SHAPES:,} different sets of fields, which is "
                "the limit. Give them the same fields."
            )
        positions = kind.match(keys)
        for role, index in positions.items():
            table.headings.setdefault(role, keys[index])
        if len(unused) < MAX_COLUMNS:
            unused.update((str(k), None) for i, k in enumerate(keys) if i not in positions.values())
        for role in positions.keys() - columns.keys():
            limits.check(rows=len(records), columns=len(columns) + 1)
            default = 1.0 if role == "weight" and not kind.attributes else None
            columns[role] = [default] * len(records)
        order.update(positions)
        return [(keys[index], columns[role]) for role, index in positions.items()]

    order: dict[str, int] = dict.fromkeys(columns, 0)
    for index, record in enumerate(records):
        try:
            if not isinstance(record, dict):
                record = records[index] = _as_mapping(record, kind, header)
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
    table.unused = list(unused)
    table.fetch = lambda heading, part: [
        record.get(heading) if isinstance(record, Mapping) else None for record in records[part]
    ]
    if unused and not table.screening and not table.headings.keys() >= set(kind.needed):
        # A role under another name deserves more than "missing" in every row.
        raise kind.missing_column([*table.headings.values(), *_with_paths(unused, records)])


def _with_paths(keys: Iterable[str], records: list[Any]) -> Iterator[str]:
    """The keys, with those of nested objects as the paths to their fields."""
    first = records[0] if isinstance(records[0], Mapping) else {}
    for key in keys:
        inner = first.get(key)
        fields = list(islice(inner, 3)) if isinstance(inner, Mapping) else []
        yield from [f"{key}.{field}" for field in fields] or [key]


def _as_mapping(record: Any, kind: TableKind, header: list[str] | None) -> Mapping[Any, Any]:
    """Actors may be bare names, and dyads pairs."""
    if isinstance(record, Mapping):
        return record
    if hasattr(record, "_asdict"):
        return record._asdict()
    values = record if isinstance(record, list | tuple | np.ndarray) else [record]
    if header and isinstance(record, list | tuple):
        return dict(zip(header, record, strict=False))
    if kind.attributes and len(values) == len(kind.required):
        keys = [kind.chosen.get(role, role) for role in kind.required]
        return dict(zip(keys, values, strict=True))
    raise InputError(
        f"It is not an object with named fields. Give it {' and '.join(kind.required)}."
    )


def take_nested_fields(table: RawTable, kind: TableKind) -> None:
    """Follows the paths that the user chose, such as actor.login, into their columns."""
    for role, heading in table.headings.items():
        if path := kind.inner_path(role, heading):
            table.nested[role] = heading
            outer = cells(table.columns[role])
            table.columns[role] = inner = [follow(value, path) for value in outer]
            table.headings[role] = kind.chosen[role]
            if outer and not table.screening and all(value is None for value in inner):
                fields = next((value for value in outer if isinstance(value, Mapping)), {})
                has = f"the fields {listed(fields, 12)}" if fields else "no fields"
                raise MissingColumn(
                    f"There is no column {kind.chosen[role]!r}: {shown(heading)} has {has}."
                )


def spread_nested_attributes(table: RawTable, kind: TableKind, limits: Limits) -> None:
    """Gives each field of a column of objects an attribute of its own, such as profile.age."""
    waiting = table.columns.keys() - kind.roles.keys()
    while waiting:
        waiting.remove(name := min(waiting))
        values = cells(table.columns[name])
        if {type(value) for value in values} - {type(None)} == {dict}:
            del table.columns[name]
            for field in dict.fromkeys(key for value in values for key in value or ()):
                limits.check(rows=len(values), columns=len(table.columns) + 1)
                if len(path := f"{name}.{field}") <= MAX_NAME_LENGTH and path.isprintable():
                    table.columns.setdefault(path, [(value or {}).get(field) for value in values])
                    waiting.add(path)
