"""Rows of cells under a header, as text files and worksheets have them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from remstream.reading.options import Limits, ReadOptions
from remstream.reading.raw_table import RawTable, counted_rows
from remstream.reading.roles import Row, TableKind, filled, likely_header, width_of

COMMENT_MARKS = ("#", "%", "//", "/*", "--", ";", "*", "!")
SPACED_MARK = re.compile(r"([#%;*!]+|//+|/\*+|--+) ")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)|#{4,}[,;\t]")  # a value, and no comment


def find_header(
    top: Sequence[Row], kind: TableKind, options: ReadOptions
) -> tuple[Row, int] | None:
    """The header, and how many rows stand above the first row of data."""
    if options.header:
        return options.header.split(","), 0
    index = kind.find_header(top)
    return None if index is None else (top[index], index + 1)


def header_to_quote(top: Sequence[Row]) -> Row:
    """The row to show in an error when none is a header."""
    return top[likely_header(top)] if top else ()


def choose_columns(header: Row, table: RawTable, kind: TableKind) -> dict[str, int]:
    positions = kind.require(header)
    table.headings = {role: header[index] for role, index in positions.items()}
    table.unused = [
        str(heading) for i, heading in enumerate(header) if heading and i not in positions.values()
    ]
    return positions


def position_of(heading: str, header: Row) -> int:
    return [str(each) for each in header].index(heading)


def load(
    header: Row,
    above: int,
    body: Iterable[Row],
    table: RawTable,
    kind: TableKind,
    limits: Limits,
    *,
    open_ended: bool = False,
) -> None:
    """Takes the rows that hold data.

    `above` rows precede the body. If `open_ended`, rows may have more cells than the header.
    """
    positions = choose_columns(header, table, kind)
    width = width_of(header) if table.separator else len(header)
    is_checked = table.separator is not None and not open_ended
    columns: dict[int, list[Any]] = {
        index: [] for index, heading in enumerate(header) if heading or index in positions.values()
    }
    numbers: list[int] = []
    comments: list[int] = []
    n_cells = 0
    for number, row in enumerate(body, above + 1):
        n_cells += len(row)
        if number % 1024 == 0 or n_cells > limits.max_cells:
            limits.check(rows=len(numbers), columns=len(positions), cells=n_cells)
        first = row[0].strip() if row and isinstance(row[0], str) else ""
        if not first and not filled(row):
            continue
        if row == header:
            table.warn("Skipped repeats of the header.")
            continue
        if first.startswith(COMMENT_MARKS) and _is_comment(row, positions, table, kind):
            comments.append(number)
            continue
        if len(row) < len(header):
            row = [*row, *[None] * (len(header) - len(row))]
        elif is_checked and len(row) > len(header) and _has_more_data(row[width:]):
            table.report(
                number,
                None,
                f"it has {len(row)} cells, but the header has {width}",
                f"Put quotes around any value that contains {table.separator!r}, or give every "
                "column a heading.",
            )
        numbers.append(number)
        for index, column in columns.items():
            column.append(row[index])
    limits.check(rows=len(numbers), columns=len(positions))
    if comments:
        table.warn(f"Skipped {counted_rows('comment', comments)}.")
    table.columns = {role: columns[index] for role, index in positions.items()}
    table.fetch = lambda heading, part: columns[position_of(heading, header)][part]
    table.rows = np.array(numbers, np.int64)
    table.is_text = True


def _has_more_data(further: Row) -> bool:
    """Whether the cells beyond the header hold more than a comment."""
    words = " ".join(further).split()
    return bool(words) and words[0] != "#"


def _is_comment(row: Row, positions: dict[str, int], table: RawTable, kind: TableKind) -> bool:
    """Whether a row that starts with a comment mark is one. '#general' may be an actor."""
    start = table.separator.join(row[:2]).lstrip() if table.separator else ""
    if not start or SPREADSHEET_ERROR.match(start):
        return False
    if any(not filled(row[positions[role] : positions[role] + 1]) for role in kind.required):
        return True
    if positions.get("time") == 0:
        return True
    starts_with_name = any(positions[role] == 0 for role in kind.required)
    return starts_with_name and bool(SPACED_MARK.match(start))
