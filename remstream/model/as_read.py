"""Events may be read before their model is known. This is the part of reading that needs it."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from remstream.arrays import alike
from remstream.errors import InputError
from remstream.events import Events, Moment
from remstream.reading.data_warnings import ENOUGH_TO_JUDGE, far_rows
from remstream.reading.options import option
from remstream.reading.raw_table import counted_rows
from remstream.reading.roles import folded
from remstream.reading.values.instants import BILLION, split_seconds
from remstream.terms.statistic import Of, Statistic

REFUSALS = {
    "self_loops": "Events between equal names were dropped as self-loops, but this model takes "
    "them. Read the events with self_loops=True.",
    "receivers": "The events were read without receivers, but this model needs them.",
    "type_column": "The types were read from another column than the model's. Read the events "
    "with the model's type_column.",
    "time_unit": "The durations were read as seconds, but the model has another unit of time. "
    f"Give the times as dates, and name the durations' unit with {option('duration_unit')}.",
}


def converted(events: Events, wanted: Mapping[str, Any]) -> Events:
    """The events as they would have been read with the `wanted` options, or an error."""
    for name, assumed in events.assumed.items():
        if not wanted.get(name) or folded(str(wanted[name])) == folded(str(assumed)):
            continue
        if name != "timezone":
            raise InputError(REFUSALS[name])
        columns: dict[str, Any] = {}
        for time, remainder in (("time", "remainder"), ("end", "end_remainder")):
            if getattr(events, time) is not None:
                pair = getattr(events, time), getattr(events, remainder)
                columns[time], columns[remainder] = _in_zone(*pair, ZoneInfo(wanted[name]))
        others = {key: value for key, value in events.assumed.items() if key != name}
        events = replace(events, assumed=others, **columns)
    return events


def _in_zone(time: np.ndarray, remainder: np.ndarray, zone: ZoneInfo) -> tuple[np.ndarray, ...]:
    """Moves times that were taken as UTC to when the clocks of `zone` showed them."""
    known = np.isfinite(time)
    whole = np.floor(time, where=known, out=np.zeros(len(time)))
    minutes, which = np.unique(whole // 60, return_inverse=True)
    offsets = []
    for minute in minutes.tolist():
        shown = datetime.fromtimestamp(60 * minute, UTC).replace(tzinfo=zone)
        if shown.utcoffset() != shown.replace(fold=1).utcoffset():
            raise InputError(
                f"The clocks in {zone} skipped {shown:%Y-%m-%d %H:%M} or showed it twice. Read the "
                f"events with timezone={zone.key!r}, which names the rows."
            )
        offsets.append(60 * minute - shown.timestamp())
    nanoseconds = np.rint((np.where(known, time, 0) - whole + remainder) * BILLION)
    moved, rest = split_seconds(whole - np.array(offsets)[which], nanoseconds)
    return np.where(known, moved, time), rest


def without_mirrors(events: Events) -> Events:
    """Undirected contacts are often listed in both directions. Drops one of each, or warns."""
    if not events.headings or events.opens_time_point().all():
        return events
    pair = {
        "sender": np.minimum(events.sender, events.receiver),
        "receiver": np.maximum(events.sender, events.receiver),
    }
    is_mirror = events.sender[alike(list((events.columns() | pair).values()))] != events.sender
    mirrors = counted_rows("mirror image", events.row[is_mirror].tolist())
    if events.deferred.get("drop_repeats") and is_mirror.any():
        return events[~is_mirror].warned(f"Dropped {mirrors}.")
    if 4 * is_mirror.sum() <= len(events) or len(events) < ENOUGH_TO_JUDGE:
        return events
    return events.warned(
        f"Most contacts are listed in both directions at the same time, and so count twice: there "
        f"are {mirrors}. Drop those with {option('drop_repeats')}."
    )


def clock_warnings(events: Events, origin: Moment | None, burn_in: Moment | None) -> list[str]:
    """Signs that the time at risk, or the events that are modelled, are not what was meant."""
    if burn_in:
        return far_rows(events[~events.before(burn_in)])
    warnings = far_rows(events)
    n_first = np.count_nonzero(events.time == events.time[:1])
    if not origin and max(len(events) / 10, ENOUGH_TO_JUDGE) < n_first < len(events):
        warnings.append(
            f"The first time point only starts the clock, which leaves {len(events) - n_first:,} "
            f"of {len(events):,} events. To model all, give {option('origin')}."
        )
    return warnings


def reads_receivers(statistic: Statistic) -> bool:
    """Whether a term of a sender formula needs to know to whom events went."""
    if statistic.parts:
        return any(map(reads_receivers, statistic.parts))
    on_senders = statistic.name in ("outdegreeSender", "recencySendSender", "psABA", "send")
    return getattr(statistic, "unique", False) or not (on_senders or statistic.of is Of.NOBODY)
