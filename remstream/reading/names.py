"""Actors' names, which are always text."""

import re
from decimal import Decimal
from numbers import Integral, Real
from typing import Any
from uuid import UUID

import numpy as np

from remstream.limits import MAX_NAME_LENGTH
from remstream.reading.table import BadValue, Column, LongValue, Table, cells, is_missing

ABSENT, BAD = -1, -2
BULK_ROWS = 1_000
CONTROL = re.compile("[\0-\x08\n-\x1f\ud800-\udfff]")


def as_text(value: Any) -> str | None:
    """A name as text; None if there is none. A number is spelled as a person would: 7, not 7.0."""
    if isinstance(value, str):
        text = str(value).strip()
        if len(text) > MAX_NAME_LENGTH:
            raise LongValue(f"which is longer than {MAX_NAME_LENGTH:,} characters", "Shorten it.")
        if not text.isprintable() and CONTROL.search(text):
            raise BadValue(
                "which holds a line break or control character",
                "Remove it, or look for a stray quote.",
            )
        return text or None
    if is_missing(value):
        return None
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, Decimal) and value.is_finite():  # a database's exact number
        return as_text(str(value))
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real):
        raise BadValue("which is not a name", "Give text or a number.")
    if isinstance(value, Integral):
        return as_text(str(Decimal(int(value))))  # str(int) refuses very long ones
    number = float(value)
    if abs(number) > 2**53:
        raise BadValue("a number too large to have kept its digits", "Store the names as text.")
    return str(int(number) if number.is_integer() else value)


class Names:
    """Numbers the names of one or more columns in order of appearance."""

    def __init__(self) -> None:
        self.positions: dict[str, int] = {}

    def encode(
        self, column: Column, table: Table, role: str, owner: np.ndarray | None = None
    ) -> np.ndarray:
        """Each cell's number; negative for bad ones. `owner` is the table row of each cell."""
        distinct, codes = _distinct(column)
        numbers = np.empty(len(distinct), np.int32)
        faults = {}
        for index, value in enumerate(distinct):
            try:
                text = as_text(value)
            except BadValue as fault:
                numbers[index], faults[index] = BAD, fault.with_traceback(None)
            else:
                numbers[index] = (
                    ABSENT if text is None else self.positions.setdefault(text, len(self.positions))
                )
        encoded = numbers[codes]
        for cell in np.flatnonzero(encoded < 0).tolist():
            index = cell if owner is None else owner[cell]
            if encoded[cell] == ABSENT:
                table.lacks([index], role)
            else:
                table.refuse([index], role, distinct[codes[cell]], faults[codes[cell]])
        return encoded


def _distinct(column: Column) -> tuple[list[Any], np.ndarray]:
    """The distinct cells, and each cell's position among them."""
    if not isinstance(column, list) and len(column) > BULK_ROWS:
        from remstream.reading import bulk

        if (whole := bulk.distinct(column)) is not None:
            return whole
    values = cells(column)
    if not set(map(type, values)) <= {str, int, type(None)}:  # True == 1, and lists have no hash
        return values, np.arange(len(values))
    positions = {value: index for index, value in enumerate(dict.fromkeys(values))}
    return list(positions), np.fromiter(map(positions.__getitem__, values), np.int64, len(values))
