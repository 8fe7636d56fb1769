"""Dates and date-times in their usual spellings."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import MAX_PROBLEMS, BadValue, is_missing

MAX_LENGTH = 100
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# Abbreviations with one common meaning. CST, IST and BST have several.
ZONE_HOURS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9}

FLAGS = re.ASCII | re.IGNORECASE
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-]\d\d:[0-5]\d)?)?", re.A)
COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)(?!\d)", FLAGS)
LOG_COLON = re.compile(r"(?<=\d{4}):(?=\d\d:)", FLAGS)  # 25/Jan/2024:15:04:05
DOTTED_CLOCK = re.compile(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)$", FLAGS)
CLOCK = re.compile(
    r"(?:(?<=\d)[T_]|\bat )?(?<![\d:])(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?![\d:])"
    r"(?: ?(?P<half>[ap])(?:\. ?)?m\b\.?)?"
    r"(?: ?(?:GMT|UTC)?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?(?!\d))?"
    r"(?: ?[\[(]?(?P<zone>[a-z][a-z_/ -]*[a-z]|z)[\])]?)?",
    FLAGS,
)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", FLAGS)


class Stamp(NamedTuple):
    """A date-time as written: it may lack a zone, and has finer steps than Python's."""

    moment: datetime
    nanoseconds: int = 0  # beyond the microseconds


class NotADate(BadValue):
    def __init__(self) -> None:
        super().__init__(
            "which is neither a number nor a date",
            f"Write it like 12.5 or 2024-01-31 09:30:00, or set {option('date_format')}.",
        )


def _split(text: str) -> tuple[list[str], re.Match[str] | None]:
    """The three parts of the day, and the clock."""
    text = " ".join(text.split()) if len(text) <= MAX_LENGTH else ""
    text = DOTTED_CLOCK.sub(r"\1:\2:\3", COMPACT.sub(r"\1-\2-\3 \4:\5:\6", WEEKDAY.sub("", text)))
    text = LOG_COLON.sub(" ", text)
    clock = CLOCK.search(text)
    if clock:
        text = f"{text[: clock.start()].strip()} {text[clock.end() :].strip()}"
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()), re.A)
    if len(parts) != 3 or not re.fullmatch(r"\w[\w ,./-]*", text, re.ASCII):
        raise NotADate
    return parts, clock


def _days(parts: list[str]) -> dict[str, date]:
    """The day under each order of its parts that gives one."""
    named = any(part.isalpha() for part in parts)
    days = {}
    for order in ("dmy", "mdy", "ymd"):
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if len(year) not in (2, 4) or len(day) > 2 or (named and not month.isalpha()):
            continue
        if named:
            numbers = [n for n, name in enumerate(MONTHS, 1) if name.startswith(month)]
            month = str(numbers[0]) if len(month) >= 3 and numbers else ""
        with suppress(ValueError, OverflowError):
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            days[order] = date(century + int(year), int(month), int(day))
    if named and "dmy" in days:  # 05-Jan-24 is how Excel and Oracle write the fifth
        days.pop("ymd", None)
    return days


def _shows_its_order(parts: list[str]) -> bool:
    """Whether a date starts with its year, or names its month."""
    return len(parts[0]) == 4 or not all(map(str.isdigit, parts))


def date_orders(values: Iterable[Any], options: ReadOptions) -> set[str]:
    """The orders of day, month and year that the column's dates allow."""
    if options.date_order:
        return {options.date_order}
    orders = {"dmy", "mdy", "ymd"}
    unreadable = 0
    for value in values:
        if isinstance(value, str) and not ISO.match(value) and not is_missing(value):
            try:
                parts, _ = _split(value)
            except BadValue:
                unreadable += 1
            else:
                if not _shows_its_order(parts):
                    # A date that fits none of the orders left is refused when it is parsed.
                    orders = (orders & _days(parts).keys()) or orders
            if len(orders) == 1 or unreadable == MAX_PROBLEMS:
                break
    return orders


def parse(text: str, orders: set[str], options: ReadOptions) -> Stamp:
    if options.date_format:
        try:
            return Stamp(datetime.strptime(text.strip()[:MAX_LENGTH], options.date_format))
        except (ValueError, re.error):
            raise BadValue(
                f"which does not match {options.date_format[:MAX_LENGTH]!r}",
                f"Correct it or {option('date_format')}.",
            ) from None
    try:
        if ISO.fullmatch(text):
            with suppress(ValueError):
                return Stamp(datetime.fromisoformat(text))
        parts, clock = _split(text)
        day = _day(parts, orders)
        midnight = datetime(day.year, day.month, day.day)
        return Stamp(midnight) if clock is None else _at(midnight, clock, options)
    except (ValueError, OverflowError):
        raise BadValue("which is not a time that exists", "Correct it.") from None
    except NotADate:
        from email.utils import parsedate_to_datetime  # slow to import

        with suppress(ValueError, OverflowError):  # as mail and git write them, with any comment
            moment = parsedate_to_datetime(text[:MAX_LENGTH])
            if re.search(r":\d\d( \d{4})? [+-]\d{4}\b", text):
                return Stamp(moment.replace(tzinfo=moment.tzinfo or UTC))  # -0000 gives none
        raise


def _day(parts: list[str], orders: set[str]) -> date:
    days = _days(parts)
    if not days:
        raise ValueError if all(map(str.isdigit, parts)) else NotADate
    allowed = {
        order: day for order, day in days.items() if order in orders or _shows_its_order(parts)
    }
    if not allowed:
        raise BadValue(
            f"but the column's dates are in the order {' or '.join(sorted(orders))}",
            "Write all dates in one order.",
        )
    if len(set(allowed.values())) > 1:
        raise BadValue(
            "which could be " + " or ".join(f"{day.day} {day:%B %Y}" for day in allowed.values()),
            "Say which with " + " or ".join(option("date_order", o) for o in allowed) + ".",
        )
    return allowed.popitem()[1]


def _at(midnight: datetime, clock: re.Match[str], options: ReadOptions) -> Stamp:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if clock["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    micro, nano = divmod(int((clock["fraction"] or "").ljust(9, "0")[:9]), 1000)
    if (hour, minute, second) == (24, 0, 0):
        midnight, hour = midnight + timedelta(days=1), 0
    local = midnight.replace(hour=hour, minute=minute, second=second, microsecond=micro)
    return Stamp(local.replace(tzinfo=_zone(local, clock, options)), nano)


def _zone(local: datetime, clock: re.Match[str], options: ReadOptions) -> tzinfo | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        return timezone(-offset if clock["sign"] == "-" else offset)
    name = clock["zone"]
    if name is None:
        return None
    for fold in (0, 1):
        there = local.replace(tzinfo=options.zone or UTC, fold=fold)
        if there.tzname() == name.upper():
            return timezone(there.utcoffset() or timedelta())
    if name.upper() in ZONE_HOURS:
        return timezone(timedelta(hours=ZONE_HOURS[name.upper()]))
    if "/" in name:
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    raise BadValue(
        f"whose zone {name!r} is unknown or has several meanings",
        f"Write an offset such as +01:00, or name the place with {option('timezone')}.",
    )
