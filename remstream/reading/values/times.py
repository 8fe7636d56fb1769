"""A column of times: numbers or dates, never both."""

import re
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from remstream.errors import InputError
from remstream.events import Moment
from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import (
    BadValue,
    Column,
    RawTable,
    UnusableValue,
    cells,
    is_missing,
    shown,
)
from remstream.reading.values import dates, numbers
from remstream.reading.values.instants import (
    BILLION,
    EPOCH,
    FIRST_SECOND,
    LAST_SECOND,
    NANOSECONDS,
    Kind,
    Times,
    split_seconds,
)

ELAPSED = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d{1,9}))?", re.ASCII)
NO_TIME_OF_DAY = re.compile(r"\s*((2[5-9]|[3-9]\d|\d{3,}):\d\d|\d+:\d\d[.,]\d+)\s*")
BULK_ROWS = 100
ROWS_WORTH_AN_IMPORT = 20_000  # of polars

KINDS: dict[int, str] = {
    Kind.NUMBER: "a plain number",
    Kind.ZONED: "a date-time with a zone",
    Kind.NAIVE: "a date without a zone",
    Kind.CLOCK: "a time without a date",
}


class TimeParser:
    """Reads single cells in the light of their whole column."""

    def __init__(self, values: list[Any], options: ReadOptions, separator: str | None) -> None:
        self.values, self.options, self.zone = values, options, options.zone
        self.mark = numbers.decimal_mark(values, options, separator)

    @cached_property
    def orders(self) -> set[str]:
        return dates.date_orders(self.values, self.options)

    @cached_property
    def clock(self) -> str | None:
        """A value such as 45:10 or 3:07.5 shows that its column has minutes and seconds."""
        shown = any(isinstance(v, str) and NO_TIME_OF_DAY.fullmatch(v) for v in self.values)
        return self.options.clock or ("mm:ss" if shown else None)

    def parse(self, value: Any) -> tuple[float, float, int]:
        """The time, its remainder and its kind."""
        if isinstance(value, str):
            if self.options.date_format or ":" in value or dates.ISO.match(value):
                return self._text(value.strip())
        elif isinstance(value, date | time | timedelta | np.datetime64 | np.timedelta64):
            return self._typed(value)
        try:
            number = numbers.exact(value, self.mark)
        except numbers.NotANumber:
            if not isinstance(value, str):
                raise
            return self._text(value.strip())
        if self.options.date_format:
            return self._text(f"{number:.0f}" if number == int(number) else str(number))
        if unit := self.options.unix_time:
            precise = number if isinstance(number, int) else Decimal(str(number))
            return *self._instant(round(precise * NANOSECONDS[unit])), Kind.ZONED
        nearest = float(number)
        missed = 0 if nearest == number else Decimal(number) - Decimal(nearest)
        return nearest, float(missed), Kind.NUMBER

    def _text(self, text: str) -> tuple[float, float, int]:
        if not self.options.date_format and (elapsed := ELAPSED.fullmatch(text)):
            seconds = 60 * int(elapsed[1]) + int(elapsed[2])
            if not elapsed[3] and not self.clock:
                choices = f"{option('clock', 'mm:ss')} or {option('clock', 'hh:mm')}"
                raise BadValue("which could be minutes or hours", f"Say which with {choices}.")
            if elapsed[3] or self.clock == "hh:mm":
                seconds = 60 * seconds + int(elapsed[3] or 0)
            return *split_seconds(seconds, int((elapsed[4] or "").ljust(9, "0"))), Kind.CLOCK
        return self._dated(*dates.parse(text, self.orders, self.options))

    def _typed(self, value: Any) -> tuple[float, float, int]:
        if is_missing(value):
            raise dates.NotADate
        if isinstance(value, np.datetime64):
            return self._dated(*dates.parse(str(value), set(), ReadOptions()))
        if isinstance(value, np.timedelta64):
            return *self._instant(int(value.astype("timedelta64[ns]").astype(np.int64))), Kind.CLOCK
        if isinstance(value, timedelta):
            return *self._instant(
                _nanoseconds(value) + getattr(value, "nanoseconds", 0)
            ), Kind.CLOCK
        if isinstance(value, time):
            return *self._instant(
                _nanoseconds(datetime.combine(EPOCH, value, UTC) - EPOCH)
            ), Kind.CLOCK
        if hasattr(value, "to_pydatetime"):  # pandas' Timestamp
            return self._dated(value.to_pydatetime(warn=False), value.nanosecond)
        return self._dated(
            value if isinstance(value, datetime) else datetime.combine(value, time())
        )

    def _dated(self, moment: datetime, nanoseconds: int = 0) -> tuple[float, float, int]:
        kind = Kind.ZONED if moment.tzinfo or self.zone else Kind.NAIVE
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self.zone or UTC)
            if self.zone and moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise UnusableValue(
                    f"which the clocks in {self.zone} skipped or showed twice",
                    "Add its offset, such as +01:00",
                )
        return *self._instant(_nanoseconds(moment - EPOCH) + nanoseconds), kind

    def _instant(self, nanoseconds: int) -> tuple[float, float]:
        seconds, fraction = divmod(nanoseconds, BILLION)
        if not FIRST_SECOND <= seconds <= LAST_SECOND:
            remedy = f"Check {option('unix_time')}." if self.options.unix_time else "Correct it."
            raise BadValue("which is outside the years 1 to 9999", remedy)
        return split_seconds(seconds, fraction)


def _nanoseconds(span: timedelta) -> int:
    return (span.days * 86_400 + span.seconds) * BILLION + span.microseconds * 1000


def parse_time(value: Any, **options: Any) -> Moment:
    """Reads one time, as it would be read in a column of times.

    Parameters
    ----------
    value : number, date, datetime or str
        The time, or text that spells it.
    **options
        Those of `ReadOptions` that concern times, such as `timezone` and `date_order`.

    Returns
    -------
    Moment
        Its `time` is the number itself, or for a date the seconds since 1970 in UTC.

    Examples
    --------
    >>> from remstream.reading import parse_time
    >>> parse_time("02.03.2024 09:30", date_order="dmy", timezone="Europe/Amsterdam").plain()
    '2024-03-02T08:30:00+00:00'
    """
    if isinstance(value, Moment):
        return value
    try:
        nearest, remainder, kind = TimeParser([value], ReadOptions.of(options), None).parse(value)
    except BadValue as fault:
        raise InputError(f"The time is {shown(value)}, {fault.args[0]}. {fault.args[1]}") from None
    return Moment(nearest, remainder, kind != Kind.NUMBER)


def read_times(table: RawTable, role: str, options: ReadOptions, *, required: bool = True) -> Times:
    column = table.columns[role]
    times = _at_once(column, options, table.separator) or _one_by_one(
        table, role, options, required
    )
    if times.kind == Kind.NAIVE:
        table.assumed["timezone"] = "UTC"
    return times


def _one_by_one(table: RawTable, role: str, options: ReadOptions, required: bool) -> Times:
    column = table.columns[role]
    if not isinstance(column, list):
        from remstream.reading.values import bulk

        column = bulk.keeping_nanoseconds(column)
    values = cells(column)
    parser = TimeParser(values, options, table.separator)
    parsed = []
    last_text: str | None = None
    for index, value in enumerate(values):
        try:
            is_text = type(value) is str
            if not (is_text and value == last_text):  # a run of tied times is parsed once
                result = parser.parse(value)
                last_text = value if is_text else None
            parsed.append(result)
        except BadValue as fault:
            parsed.append((np.nan, 0.0, Kind.MISSING))
            if not is_missing(value):
                table.refuse([index], role, value, fault)
            elif required:
                table.lacks([index], role)
    nearest, remainder, kinds = np.array(parsed, np.float64).reshape(-1, 3).T.copy()
    return Times(nearest, remainder, Kind(_usual_kind(kinds.astype(np.int64), values, table, role)))


def _at_once(column: Column, options: ReadOptions, separator: str | None) -> Times | None:
    if isinstance(column, list):
        plain = not (options.unix_time or options.date_format)
        if plain and (floats := numbers.plain_floats(column, options, separator)) is not None:
            return Times(floats, np.zeros(len(floats)), Kind.NUMBER)
        if len(column) <= (BULK_ROWS if "polars" in sys.modules else ROWS_WORTH_AN_IMPORT):
            return None
    elif len(column) <= BULK_ROWS and not column.dtype.is_temporal():
        return None
    from remstream.reading.values import bulk

    series = bulk.as_series(column) if isinstance(column, list) else column
    return None if series is None else bulk.times(series, options, separator)


def _usual_kind(kinds: np.ndarray, values: list[Any], table: RawTable, role: str) -> int:
    """The kind of time that most rows have. The other rows are refused."""
    counts = np.bincount(kinds, minlength=len(KINDS) + 1)
    counts[Kind.MISSING] = 0
    usual = int(counts.argmax())
    if counts[usual] < counts.sum():
        usual = int(kinds[np.argmax(counts[kinds] == counts[usual])])  # a draw goes to the first
        for index in np.flatnonzero((kinds != usual) & (kinds != Kind.MISSING)).tolist():
            remedy = "Write all times alike"
            if {usual, kinds[index]} == {Kind.ZONED, Kind.NAIVE}:
                remedy += f", or give the missing zone with {option('timezone')}"
            reason = f"{KINDS[kinds[index]]}, but other rows have {KINDS[usual]}"
            table.refuse([index], role, values[index], BadValue(reason, remedy + "."))
    if usual == Kind.CLOCK and role not in ("end", "duration"):
        table.warnings.append(
            f"The {role} column has no dates, so it is read as time elapsed since one start. "
            "If the events span several days, add a date column."
        )
    return usual


def with_dates(days: Column, clocks: Column) -> list[Any] | None:
    """Joins a column of dates and one of clock times; None if `clocks` holds something else."""
    clock = re.compile(r"\s*\d\d?:\d\d")
    values = cells(clocks)
    first = next((value for value in values if not is_missing(value)), None)
    if not isinstance(first, time) and not (isinstance(first, str) and clock.match(first)):
        return None
    return [
        None
        if is_missing(day) or is_missing(value)
        else f"{day.date() if isinstance(day, datetime) else day} {value}"
        for day, value in zip(cells(days), values, strict=True)
    ]
