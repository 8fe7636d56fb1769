"""Events and histories as rows, and rows as downloads."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Context, Decimal
from typing import Any

import numpy as np
from pydantic_core import to_json

from remstream.charts.tables import as_csv
from remstream.documents import TIE, Document
from remstream.events import Events, Moment
from remstream.model.model import Model

ABOUT_BATCH = ("batch", "n_events", "total_events", "start", "end", "status")
_POOLED = ("estimate", "se", "lower", "upper")
_BESIDE = ("estimate", "se")


def event_rows(events: Events) -> list[Document]:
    """Rows that read back as exactly these events."""
    names = np.array(events.names, object)
    zone = "" if "timezone" in events.assumed else "Z"  # the stream that takes them knows it
    columns = {
        "sender": names[events.sender].tolist(),
        "receiver": names[events.receiver].tolist(),
        "weight": [int(w) if w.is_integer() else w for w in events.weight.tolist()],
    }
    if events.type is not None:
        columns["type"] = np.array(events.types, object)[events.type].tolist()
    if events.end is not None and events.end_remainder is not None:
        known = np.isfinite(events.end) & ~events.is_stop
        ends = np.full(len(events), None)
        ends[known] = _times(events.end[known], events.end_remainder[known], events.dated, zone)
        columns["end"] = ends.tolist()
        columns["state"] = np.where(events.is_stop, "stop", "start").tolist()
    if events.timed:
        columns = {"time": _times(events.time, events.remainder, events.dated, zone)} | columns
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def event_headings(model: Model) -> list[str]:
    """The keys of `event_rows` for a stream's stored events."""
    optional = ["type"] * model.uses_types + ["end", "state"] * model.has_durations
    return ["time", "sender", "receiver", "weight", *optional]


def exact_time(moment: Moment) -> Any:
    """As `event_rows` writes it."""
    return _times(np.array([moment.time]), np.array([moment.remainder]), moment.dated)[0]


def _times(time: np.ndarray, remainder: np.ndarray, dated: bool, zone: str = "Z") -> list[Any]:
    if dated:
        return [text + zone for text in _dates(time, remainder)]
    return list(map(_number, time.tolist(), remainder.tolist()))


def _dates(time: np.ndarray, remainder: np.ndarray) -> list[str]:
    whole = np.floor(time)
    fraction = np.rint((time - whole + remainder) * 1e9).astype(np.int64)
    carry, nanoseconds = np.divmod(fraction, 10**9)
    seconds = np.datetime_as_string((whole.astype(np.int64) + carry).astype("datetime64[s]"))
    return [
        f"{second}{f'.{part:09}'.rstrip('0') if part else ''}"
        for second, part in zip(seconds.tolist(), nanoseconds.tolist(), strict=True)
    ]


def _number(nearest: float, remainder: float) -> int | float | Decimal:
    if nearest.is_integer() and remainder.is_integer():
        return int(nearest) + int(remainder)
    if not remainder:
        return nearest
    for digits in range(18, 40):  # the fewest that give both floats back
        number = Context(digits).add(Decimal(nearest), Decimal(remainder))
        if float(number - Decimal(nearest)) == remainder:
            break
    return number


def history_columns(beside: Sequence[str]) -> list[str]:
    """`beside` names the tables of a batch that stand beside the pooled one, such as "own"."""
    others = [f"{part}_{key}" for part in beside for key in _BESIDE]
    return [*ABOUT_BATCH, "side", "name", *_POOLED, *others]


def history_rows(
    entries: Iterable[Document], side: str | None, beside: Sequence[str]
) -> list[Document]:
    """One row for each batch and coefficient; a batch without estimates keeps one row."""
    rows = []
    for entry in entries:
        about = {key: entry[key] for key in ABOUT_BATCH}
        tables = {part: entry.get(part) or {} for part in ("pooled", *beside)}
        if "coefficients" in entry["pooled"]:
            tables = {part: {side or TIE: table} for part, table in tables.items()}
        for which, pooled in tables["pooled"].items():
            for index, coefficient in enumerate(pooled["coefficients"] or [{}]):
                row = about | {"side": which}
                row |= {key: coefficient.get(key) for key in ("name", *_POOLED)}
                for part in beside:
                    table = tables[part].get(which)
                    other = table["coefficients"][index] if table else {}
                    row |= {f"{part}_{key}": other.get(key) for key in _BESIDE}
                rows.append(row)
    return rows


def csv_text(columns: Sequence[str], pages: Iterable[list[Document]]) -> Iterator[str]:
    yield ",".join(columns) + "\r\n"
    for rows in pages:
        yield as_csv(rows).partition("\r\n")[2]


def json_lines(pages: Iterable[list[Document]]) -> Iterator[bytes]:
    for rows in pages:
        yield b"".join(to_json(row) + b"\n" for row in rows)
