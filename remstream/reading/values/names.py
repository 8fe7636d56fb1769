"""Actors' names, which are always text."""

import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from remstream.limits import MAX_NAME_LENGTH
from remstream.reading.options import option
from remstream.reading.raw_table import BadValue, Column, LongValue, RawTable, cells, is_missing
from remstream.reading.values import numbers

ABSENT, BAD = -1, -2
BULK_ROWS = 1_000
MAX_EXPONENT = 40  # beyond it, a name such as 12e4567 is rather a hexadecimal code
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


def as_number(name: str) -> str | None:
    """The plainest spelling of the number that a name is: 2 for 2.0, 02 and 2e0. Else None."""
    if name.isdigit() and name.isascii():
        return name.lstrip("0") or "0"
    if name[0].isalpha() or not name[-1].isdigit():
        return None
    for mark in ".,":
        with suppress(BadValue):
            number = Decimal(numbers.plain_text(name, mark))
            if abs(number.adjusted()) < MAX_EXPONENT:
                text = f"{number:f}"
                return text.rstrip("0").rstrip(".") if "." in text else text
    return None


def spells_one_of(value: Any, texts: Collection[str]) -> bool:
    """Whether a cell is one of these texts, or a number that one of them spells."""
    if isinstance(value, str):
        return value.strip() in texts or (value.endswith(".0") and value[:-2] in texts)
    with suppress(BadValue):
        return as_text(value) in texts
    return False


class Distinct(NamedTuple):
    """A column as its distinct cells, and each cell's position among them."""

    values: list[Any]
    codes: np.ndarray


class Names:
    """Numbers the names of one or more columns in order of appearance."""

    def __init__(self, numeric: bool = False) -> None:
        self.numeric = numeric  # whether all spellings of a number are one name
        self.positions: dict[str, int] = {}

    def encode(
        self, column: Distinct, table: RawTable, role: str, owner: np.ndarray | None = None
    ) -> np.ndarray:
        """Each cell's number; negative for bad ones. `owner` is the table row of each cell."""
        positions = np.empty(len(column.values), np.int32)
        faults = {}
        for index, value in enumerate(column.values):
            try:
                positions[index] = self._position(as_text(value))
            except BadValue as fault:
                if isinstance(value, dict) and value:
                    inner = "name" if "name" in value else str(next(iter(value)))[:60]
                    choose = option(f"{role}_column", f"{table.headings.get(role)}.{inner}")
                    fault.args = (fault.args[0], f"Choose one of its fields, as in {choose}.")
                positions[index], faults[index] = BAD, fault.with_traceback(None)
        encoded = positions[column.codes]
        for cell in np.flatnonzero(encoded < 0).tolist():
            index, code = cell if owner is None else owner[cell], column.codes[cell]
            if encoded[cell] == ABSENT:
                table.lacks([index], role)
            else:
                table.refuse([index], role, column.values[code], faults[code])
        return encoded

    def _position(self, name: str | None) -> int:
        if name is None:
            return ABSENT
        if self.numeric:
            name = as_number(name) or name
        return self.positions.setdefault(name, len(self.positions))


def codes_of(column: Column) -> np.ndarray:
    """A number for each cell, the same for cells that are written alike."""
    values, codes = distinct(column)
    return distinct([repr(value) for value in values]).codes[codes]


def distinct(column: Column) -> Distinct:
    if not isinstance(column, list) and len(column) > BULK_ROWS:
        from remstream.reading.values import bulk

        if (whole := bulk.distinct(column)) is not None:
            return Distinct(*whole)
    values = cells(column)
    if not set(map(type, values)) <= {str, int, type(None)}:  # True == 1, and lists have no hash
        return Distinct(values, np.arange(len(values)))
    positions = {value: index for index, value in enumerate(dict.fromkeys(values))}
    codes = np.fromiter(map(positions.__getitem__, values), np.int64, len(values))
    return Distinct(list(positions), codes)
