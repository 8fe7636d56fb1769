"""Rows of cells under a header, as text files and worksheets have them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from remstream.reading.layout import Layout, filled
from remstream.reading.options import Limits, ReadOptions
from remstream.reading.table import Table

Row = Sequence[Any]


def find_header(top: Sequence[Row], layout: Layout, options: ReadOptions) -> tuple[Row, int] | None:
    """The header, and how many rows stand above the first row of data."""
    if options.header:
        return options.header.split(","), 0
    index = layout.find_header(top)
    return None if index is None else (top[index], index + 1)


def likely_header(top: Iterable[Row]) -> Row:
    """The row to quote when none is a header."""
    return max(top, key=filled, default=())


def choose_columns(header: Row, table: Table, layout: Layout) -> dict[str, int]:
    positions = layout.require(header)
    table.unused = [
        str(heading) for i, heading in enumerate(header) if heading and i not in positions.values()
    ]
    return positions


def load(
    header: Row, above: int, body: Iterable[Row], table: Table, layout: Layout, limits: Limits
) -> None:
    """Takes the rows that are not empty. `above` rows precede the body."""
    positions = choose_columns(header, table, layout)
    width = len(header)
    while table.separator and width and not filled(header[width - 1 : width]):
        width -= 1  # empty headings at the end are only trailing separators
    columns: list[tuple[int, list[Any]]] = [(index, []) for index in positions.values()]
    rows: list[int] = []
    n_cells = 0
    for number, row in enumerate(body, above + 1):
        n_cells += len(row)
        if number % 1024 == 0 or n_cells > limits.max_cells:
            limits.check(rows=len(rows), columns=len(columns), cells=n_cells)
        if not (row and isinstance(row[0], str) and row[0].strip()) and not filled(row):
            continue
        if row == header:
            table.warnings[:] = dict.fromkeys([*table.warnings, "Skipped repeats of the header."])
            continue
        if len(row) < width:
            row = [*row, *[None] * (width - len(row))]
        elif table.separator and len(row) > len(header) and filled(row[width:]):
            table.report(
                number,
                None,
                f"it has {len(row)} cells, but the header has {width}",
                f"Put quotes around any value that contains {table.separator!r}.",
            )
        rows.append(number)
        for index, column in columns:
            column.append(row[index])
    limits.check(rows=len(rows), columns=len(columns))
    table.columns = {role: column for role, (_, column) in zip(positions, columns, strict=True)}
    table.rows = np.array(rows, np.int64)
    table.typed = False
