"""Tables whose rows carry the actors' names under no heading: matrices, and R's row names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from remstream.reading.raw_table import RawTable, cells, is_missing
from remstream.reading.roles import folded
from remstream.reading.values.names import as_text

NUMBER = re.compile(r"\s*([+-]?[\d.,]+(e[+-]?\d+)?|true|false)\s*", re.IGNORECASE)
ZEROS = (0, "0", "0.0", "FALSE", "False")
NO_HEADING = ("", "unnamed0")  # the second is what pandas calls a column without one


def as_actors(table: RawTable) -> bool:
    """Makes a first column without a heading the names, unless it only numbers the rows."""
    header, columns = _contents(table)
    if not header or folded(header[0]) not in NO_HEADING or _are_numbers(columns[0]):
        return False
    named = {h: column for h, column in zip(header[1:], columns[1:], strict=True) if h}
    table.categorical = {header[int(role)] for role in table.categorical}
    table.columns = {**named, "name": columns[0]}
    return True


def as_dyads(table: RawTable, attribute: str) -> bool:
    """Turns a matrix into a row for each cell that is not 0. False if it is no matrix."""
    header, columns = _contents(table)
    if not len(table.rows) or not (sides := _senders_and_receivers(header, columns)):
        return False
    senders, receivers = sides
    columns = columns[-len(receivers) :]
    is_square = set(senders) == set(receivers)
    # Where rows and columns have the same names, a cell of text is a fault to be named later.
    is_beyond_doubt = is_square and len(senders) > 1 and len(header) > len(receivers)
    if not all(receivers) or not (is_beyond_doubt or all(map(_are_numbers, columns))):
        return False
    found = [
        (i, j)
        for i, row in enumerate(zip(*columns, strict=True))
        for j, value in enumerate(row)
        if value not in ZEROS and not (is_square and senders[i] == receivers[j])
    ] or [(0, len(receivers) - 1)]  # a matrix of zeros still has its attribute
    table.columns = {
        "sender": [senders[i] for i, _ in found],
        "receiver": [receivers[j] for _, j in found],
        attribute: [columns[j][i] for i, j in found],
    }
    table.rows = np.array([table.rows[i] for i, _ in found])
    table.categorical = set()
    return True


def _contents(table: RawTable) -> tuple[list[str], list[list[Any]]]:
    header = [as_text(heading) or "" for heading in table.headings.values()]
    columns = [cells(table.columns[str(index)]) for index in range(len(header))]
    while header and not header[-1] and all(map(is_missing, columns[-1])):
        del header[-1], columns[-1]
    return header, columns


def _senders_and_receivers(
    header: list[str], columns: list[list[Any]]
) -> tuple[list[str], list[str]] | None:
    if len(header) < 2 or (header[0] in ("0", "1") and len(set(header)) < 3):  # no names at all
        return None
    labels, headings = [as_text(cell) or "" for cell in columns[0]], header[1:]
    if sorted(labels) == sorted(headings):
        return labels, headings
    is_square = len(labels) == len(headings)
    if is_square and all(map(_is_r_heading, headings, labels)):
        return labels, labels
    if folded(header[0]) not in NO_HEADING:  # the names may be on the columns alone
        return (header, header) if _has_empty_diagonal(columns) else None
    if all(map(str.isdecimal, labels)) and not all(map(str.isdecimal, headings)):  # row numbers
        return (headings, headings) if _has_empty_diagonal(columns[1:]) else None
    return labels, headings  # two modes


def _is_r_heading(heading: str, name: str) -> bool:
    """R turns the names '1' and 'a b' into the headings X1 and a.b."""
    return folded(heading) in (folded(name), "x" + folded(name))


def _has_empty_diagonal(columns: list[list[Any]]) -> bool:
    return len(columns) == len(columns[0]) and all(
        is_missing(column[index]) or column[index] in ZEROS for index, column in enumerate(columns)
    )


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(is_missing(value) or NUMBER.fullmatch(str(value)) for value in values)
