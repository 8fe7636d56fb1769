"""A shortcut for large and regular text files, with polars."""

import numpy as np
import polars as pl

from remstream.reading.formats.rows import COMMENT_MARKS, choose_columns, position_of
from remstream.reading.options import Limits
from remstream.reading.raw_table import RawTable
from remstream.reading.roles import Row, TableKind


def load(
    text: str, header: Row, above: int, kind: TableKind, table: RawTable, limits: Limits
) -> bool:
    """Fills the table if the text is regular: a row on each line, quotes only around cells."""
    separator, width = table.separator or ",", len(header)
    positions = choose_columns(header, table, kind)
    *top, body = text.split("\n", above)
    body = body.rstrip("\n")
    n_rows = body.count("\n") + 1
    limits.check(rows=n_rows, columns=len(positions))
    if not separator.isascii() or n_rows * width > limits.max_cells or body[:1] in "\n\ufeff":
        return False
    if top and top[-1] in body:  # the header again
        return False
    if '"' in body:
        mark = f"\\x{ord(separator):02x}"
        cell = rf'("([^"\n]|"")*"|[^"\n{mark}]*)'
        if not pl.Series([body]).str.contains(rf"\A{cell}([\n{mark}]{cell})*\z").item():
            return False
    try:
        frame = pl.read_csv(
            body.encode(errors="replace"),
            has_header=False,
            separator=separator,
            schema={f"column_{n + 1}": pl.String for n in range(width)},
        )
    except pl.exceptions.PolarsError:
        return False
    if len(frame) != n_rows:
        return False
    first_cells = frame.to_series(0).str.strip_chars_start()
    if any(first_cells.str.starts_with(mark).any() for mark in COMMENT_MARKS):
        return False
    blank = pl.all_horizontal(pl.all().str.strip_chars().fill_null("") == "")
    kept = frame.select(~blank).to_series()
    frame = frame.filter(kept)
    table.columns = {role: frame.to_series(index) for role, index in positions.items()}
    table.fetch = lambda heading, part: frame.to_series(position_of(heading, header))[part]
    table.rows = np.flatnonzero(kept.to_numpy()) + above + 1
    table.is_text = True
    return True
