"""Whole columns at once, with polars.

These are shortcuts for clean data. Each gives exactly what reading cell by cell would, or gives up;
the cells are then read one by one, which is also where errors get their words.
"""

import re
from typing import Any

import numpy as np
import polars as pl

from remstream.reading.options import ReadOptions
from remstream.reading.values.dates import date_orders
from remstream.reading.values.instants import (
    BILLION,
    FIRST_SECOND,
    LAST_SECOND,
    NANOSECONDS,
    Kind,
    Times,
    split_seconds,
)
from remstream.reading.values.numbers import FLOAT_DIGITS

# polars is lenient, so a column must match the pattern before it is parsed with the format.
YEAR = r"(1[7-9]|2[01])\d\d"  # the years that nanoseconds reach
SECONDS = r"\d\d?:\d\d:[0-5]\d(\.\d{1,9})?"
ZONE = r"(Z|[+-][01]\d:?[0-5]\d)"
CLOCKS = {
    "": "",
    rf" {SECONDS}": " %H:%M:%S%.f",
    rf"T{SECONDS}": "T%H:%M:%S%.f",
    rf" {SECONDS}{ZONE}": " %H:%M:%S%.f%#z",
    rf"T{SECONDS}{ZONE}": "T%H:%M:%S%.f%#z",
    r" \d\d?:\d\d": " %H:%M",
    r" \d\d?:\d\d [AP]M": " %I:%M %p",
    r" \d\d?:\d\d:[0-5]\d [AP]M": " %I:%M:%S %p",
}
DAYS = {"ymd": ("%Y", "%m", "%d"), "dmy": ("%d", "%m", "%Y"), "mdy": ("%m", "%d", "%Y")}


def as_series(values: list[Any]) -> pl.Series | None:
    kinds = set(map(type, values))
    dtype = {str: pl.String, int: pl.Int64}.get(kinds.pop()) if len(kinds) == 1 else None
    try:
        return None if dtype is None else pl.Series(values, dtype=dtype)
    except (TypeError, ValueError, OverflowError):  # a huge integer, or half a character
        return None


def distinct(column: pl.Series) -> tuple[list[Any], np.ndarray] | None:
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        column = column.cast(pl.String)
    if column.dtype != pl.String and not column.dtype.is_integer():
        return None
    values = column.drop_nulls().unique(maintain_order=True)
    if values.is_empty():
        return None
    codes = column.replace_strict(values, np.arange(len(values)), default=len(values))
    return [*values.to_list(), None], codes.fill_null(len(values)).to_numpy()


def _decimal_mark(column: pl.Series, separator: str | None) -> str | None:
    """One cell must prove the mark: 0,5 does and 1,234 does not."""
    if separator != ";" and not column.str.contains(",", literal=True).any():
        return "."
    for mark in ".,":
        if column.str.contains(rf"^-?(0|\d{{4,}})[{mark}]\d+$|[{mark}](\d{{1,2}}|\d{{4,}})$").any():
            return mark
    return None


def floats(column: pl.Series, options: ReadOptions, separator: str | None) -> np.ndarray | None:
    """The nearest floats, if every cell is a finite number."""
    if column.dtype == pl.String:
        mark = options.decimal or _decimal_mark(column, separator)
        if mark != ".":
            if column.str.contains(".", literal=True).any():
                return None
            if mark == ",":
                column = column.str.replace(",", ".", literal=True)
    elif not column.dtype.is_float() and not column.dtype.is_integer():
        return None
    values = column.cast(pl.Float64, strict=False).to_numpy(writable=True)
    return values if (np.abs(values) < 1e300).all() else None


def times(column: pl.Series, options: ReadOptions, separator: str | None) -> Times | None:
    if column.null_count() or column.is_empty() or options.date_format:
        return None
    if column.dtype == pl.String:
        if day := re.match(r"\d+([./-])\d\d?\1\d\d", column[0]):
            return _from_text(column, day[1], options)
        whole = column.cast(pl.Int64, strict=False)
        column = column if whole.null_count() else whole
    if isinstance(column.dtype, pl.Date | pl.Datetime):
        return _from_datetimes(column, options)
    if column.dtype.is_integer():
        return _from_integers(column, options)
    values = None if options.unix_time else floats(column, options, separator)
    if values is None:
        return None
    if column.dtype == pl.String:
        digits = column.str.strip_chars_start("+-0.,").str.count_matches("[0-9]")
        if (digits > FLOAT_DIGITS).any() or np.abs(values).max() >= 2**53:
            return None
    return Times(values, np.zeros(len(values)), Kind.NUMBER)


def _from_integers(column: pl.Series, options: ReadOptions) -> Times | None:
    column = column.cast(pl.Int64, strict=False)
    values = column.to_numpy()
    if column.null_count() or values.max() > 2**63 - 2**10:  # its float must fit an integer too
        return None
    if options.unix_time:
        return _from_ticks(values, options.unix_time)
    nearest = values.astype(np.float64)
    return Times(nearest, (values - nearest.astype(np.int64)).astype(np.float64), Kind.NUMBER)


def _from_ticks(ticks: np.ndarray, unit: str, kind: Kind = Kind.ZONED) -> Times | None:
    seconds, rest = np.divmod(ticks, BILLION // NANOSECONDS[unit])
    if seconds.min() < FIRST_SECOND or seconds.max() > LAST_SECOND:
        return None
    return Times(*split_seconds(seconds, rest * NANOSECONDS[unit]), kind)


def _from_text(column: pl.Series, mark: str, options: ReadOptions) -> Times | None:
    """Dates in digits, with `mark` between day, month and year."""
    order = "ymd"
    if column[0].index(mark) < 4:
        days = column.str.extract(r"^([0-9./-]+)").unique(maintain_order=True).to_list()
        order, *others = date_orders(days, options)
        if others or order == "ymd":
            return None
    day = f"[{mark}]".join(YEAR if part == "%Y" else r"\d\d?" for part in DAYS[order])
    for clock, spelling in CLOCKS.items():
        pattern = f"^{day}{clock}$"
        if re.match(pattern, column[0]) and column.str.contains(pattern).all():
            spelling = mark.join(DAYS[order]) + spelling
            parsed = column.str.to_datetime(spelling, time_unit="ns", strict=False, cache=False)
            return _from_datetimes(parsed, options)
    return None


def _from_datetimes(column: pl.Series, options: ReadOptions) -> Times | None:
    if column.dtype == pl.Date:
        column = column.cast(pl.Datetime("ms"), strict=False)
    kind: Any = column.dtype
    if kind.time_zone is None and options.timezone:
        # polars stops changing the clocks after 2099.
        if not column.dt.year().is_between(1971, 2099).all():
            return None
        try:
            column = column.dt.replace_time_zone(options.timezone)
        except pl.exceptions.PolarsError:
            return None
    if column.null_count():
        return None
    written = Kind.ZONED if kind.time_zone or options.timezone else Kind.NAIVE
    return _from_ticks(column.to_physical().to_numpy(), kind.time_unit, written)


def keeping_nanoseconds(column: pl.Series) -> pl.Series:
    """Python's date-times stop at microseconds and the year 9999, so they travel as text."""
    if isinstance(column.dtype, pl.Datetime):
        zone = "%:z" if column.dtype.time_zone else ""
        return column.dt.to_string(f"%Y-%m-%d %H:%M:%S%.f{zone}")
    return column
