"""Values that change over time, and the changes that spells of time amount to."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

ALWAYS = -math.inf
Change = tuple[float, Any, Any]  # from when, of which actor or dyad, and the value
Spell = tuple[float, float]  # from the first time on, and before the second


class Changes(NamedTuple):
    """Values that hold from a time on, in time order."""

    times: np.ndarray  # (n,); ALWAYS for a starting value
    owners: np.ndarray  # (n,) actors or (n, 2) dyads, as positions in Covariates.keys
    values: np.ndarray  # (n,); positions in `levels` for text
    levels: Sequence[str] = ()

    @classmethod
    def of(cls, rows: list[Change], levels: Sequence[str] = ()) -> "Changes":
        rows = sorted(rows, key=lambda row: row[0])
        times, owners, values = zip(*rows, strict=True) if rows else ((), (), ())
        return cls(np.array(times, float), np.array(owners, int), np.array(values, float), levels)

    @classmethod
    def of_dyads(cls, rows: list[Change], levels: Sequence[str] = ()) -> "Changes":
        changes = cls.of(rows, levels)
        return changes._replace(owners=changes.owners.reshape(-1, 2))


def just_after(time: float) -> float:
    """An exit takes effect just after its time: an event at that very time is still allowed."""
    return math.nextafter(time, math.inf)


def backdated(rows: list[Change]) -> list[Change]:
    """Lets each owner's earliest value hold from the start."""
    earliest: dict[int, float] = {}
    for time, owner, _ in rows:
        earliest[owner] = min(time, earliest.get(owner, math.inf))
    return [(ALWAYS if time == earliest[owner] else time, owner, v) for time, owner, v in rows]


def comings_and_goings(
    joined: float, spells: list[tuple[float, float, float]]
) -> Iterator[tuple[float, float]]:
    """One actor's changes of absence, from rows of (since, entry or NaN, exit or NaN).

    `joined` is the `since` of its first rows. It is present from then unless they begin with an
    entry.
    """
    marks = []  # when, whether it leaves, and the row's `since`
    for since, entry, exit_ in spells:
        if not math.isnan(entry):
            marks.append((entry, False, since))
        is_inside_a_spell = any(start <= exit_ < stop for _, start, stop in spells)
        if not math.isnan(exit_) and not is_inside_a_spell:
            marks.append((just_after(exit_), True, since))
    marks.sort()
    first_rows = [leaves for _, leaves, since in marks if since == joined]
    if not first_rows or first_rows[0]:
        marks.insert(0, (joined, False, joined))
    absent = True
    yield ALWAYS, 1.0
    for time, leaves, _ in marks:
        if leaves != absent:
            absent = leaves
            yield time, 1.0 if leaves else -1.0


def closings_and_openings(allowed: list[Spell], banned: list[Spell]) -> list[tuple[float, bool]]:
    """When one dyad leaves the risk set (True) and comes back (False). It starts out at risk."""
    edges = {ALWAYS, *(time for spell in allowed + banned for time in spell)} - {math.inf}
    changes, was_closed = [], False
    for time in sorted(edges):
        is_closed = _covers(banned, time) or not _covers(allowed, time)
        if is_closed != was_closed:
            changes.append((time, is_closed))
            was_closed = is_closed
    return changes


def values_after_exits(rows: list[tuple[float, float, Any]]) -> Iterator[tuple[float, Any]]:
    """One tie's changes at the stops of its rows of (start, stop, value).

    It takes the value of the latest row that still holds, or 0 if none does.
    """
    latest_first = sorted(rows, key=lambda row: row[0], reverse=True)
    for time in {stop for _, stop, _ in rows} - {math.inf}:
        before = next(value for start, stop, value in latest_first if start < time <= stop)
        after = next((value for start, stop, value in latest_first if start <= time < stop), 0.0)
        if after != before:
            yield time, after


def _covers(spells: list[Spell], time: float) -> bool:
    return any(start <= time < stop for start, stop in spells)
