"""When events end: from a column of ends, of durations, or of starts and stops."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from remstream.errors import InputError
from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import RawTable, UnusableValue, cells, is_missing, without
from remstream.reading.values.instants import BILLION, Kind, Times, split_seconds
from remstream.reading.values.times import KINDS, read_times, with_dates

STARTS = {"start", "started", "begin", "onset", "on", "up", "open"}
STOPS = {"stop", "stopped", "end", "ended", "offset", "off", "down", "close"}
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}


def read_ends(table: RawTable, times: Times, options: ReadOptions) -> Times | None:
    """Each row's end: inf if it is open, and the row's own time if the row is a stop."""
    stops = _stops(table, options)
    role = next((role for role in ("end", "duration") if role in table.columns), None)
    if role is None and stops is None:
        return None
    end, remainder = np.full(len(table.rows), np.nan), np.zeros(len(table.rows))
    if role is not None:
        written = table.columns[role] = without(table.columns[role], ("inf", "infinity"))
        end, remainder = (_stated if role == "end" else _after_durations)(table, times, options)
        lengths = (end - times.time) + (remainder - times.remainder)
        for index in np.flatnonzero(lengths <= 0).tolist():
            why = "which leaves the event no length" if lengths[index] == 0 else "before the start"
            table.refuse([index], role, written[index], UnusableValue(why, "Correct it"))
    end, remainder = np.where(np.isnan(end), np.inf, end), np.where(np.isnan(end), 0, remainder)
    if stops is not None:
        end[stops], remainder[stops] = times.time[stops], times.remainder[stops]
    return Times(end, remainder, times.kind)


def _stops(table: RawTable, options: ReadOptions) -> np.ndarray | None:
    """Which rows are stops. A column that nobody named counts only if it says start or stop."""
    if "state" not in table.columns:
        return None
    values = cells(table.columns["state"])
    words = np.array(["" if is_missing(v) else str(v).strip().lower() for v in values], object)
    if not options.state_column and not {""} < {"", *words} <= {"", "start", "stop"}:
        table.unused.append(str(table.headings.pop("state")))
        return None
    stops = np.isin(words, [*STOPS, "0", "false"])
    starts = np.isin(words, [*STARTS, "1", "true", *([] if options.state_column else [""])])
    fault = UnusableValue("which is neither start nor stop", f"Choose rows with {option('where')}")
    for index in np.flatnonzero(~stops & ~starts).tolist():
        table.refuse([index], "state", values[index], fault)
    return stops


def _stated(table: RawTable, times: Times, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    columns = table.columns
    if "date" in columns and times.kind != Kind.CLOCK:
        columns["end"] = with_dates(columns["date"], columns["end"]) or columns["end"]
    ends = read_times(table, "end", options, required=False)
    if Kind.MISSING not in (ends.kind, times.kind) and ends.kind != times.kind:
        raise InputError(
            f"Each end is {KINDS[ends.kind]}, but each start is {KINDS[times.kind]}. Write them "
            f"alike, or name a column of lengths with {option('duration_column')}."
        )
    return ends.time, ends.remainder


def _after_durations(
    table: RawTable, times: Times, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Adds exactly, so that an end at another event's start is the same time point."""
    plain = replace(options, unix_time=None, date_format=None)
    written = read_times(table, "duration", plain, required=False)
    if written.kind in (Kind.ZONED, Kind.NAIVE):
        raise InputError(f"The durations are dates. If they are ends, set {option('end_column')}.")
    unit = "s" if written.kind == Kind.CLOCK else options.duration_unit or options.unix_time
    if written.kind != Kind.MISSING and times.dated != bool(unit):
        table.assumed["time_unit"] = "seconds"
    lengths = written.time * SECONDS[unit or "s"]
    if not times.dated:
        pairs = zip(times.time.tolist(), lengths.tolist(), strict=True)
        return np.array(
            [float(Decimal(str(a)) + Decimal(str(b))) for a, b in pairs]
        ), times.remainder
    whole, fraction = np.floor(times.time), lengths - np.floor(lengths)
    ticks = np.rint((times.time - whole + times.remainder + fraction) * BILLION)
    return split_seconds(whole + np.floor(lengths) + ticks // BILLION, ticks % BILLION)
