"""Checks events against a model, without needing any history."""

from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING
from unicodedata import normalize

import numpy as np

from remstream.covariates import MODES, Covariates, key_of, name_of
from remstream.errors import SHOWN_PROBLEMS, Problem, suggest
from remstream.events import Events

if TYPE_CHECKING:
    from remstream.model.model import Model

UNKNOWN = -1
MAX_HINTS = 100


def find_problems(model: "Model", events: Events) -> list[Problem]:
    """At most one problem for each row, in row order."""
    if not len(events):
        return []
    if mismatch := _time_mismatch(model, events):
        return [Problem(row, "time", *mismatch) for row in sorted(set(events.row.tolist()))]
    by_row: dict[int | None, Problem] = {}
    for problem in _row_problems(model, events):
        by_row.setdefault(problem.row, problem)
    return sorted(by_row.values(), key=lambda problem: problem.row or 0)


def _time_mismatch(model: "Model", events: Events) -> tuple[str, str] | None:
    if not events.timed and not model.ordinal:
        return "there is no time", "Add a column 'time', or make the model ordinal."
    if model.uses_calendar and not events.dated:
        return (
            "calendar terms need dates, but the time is a plain number",
            "Give date-times, or say that the numbers are Unix time (--unix-time s).",
        )
    kinds = model.covariates.dated | ({model.origin.dated} if model.origin else set())
    if kinds - {events.dated}:
        this, that = ("a date", "numbers") if events.dated else ("a number", "dates")
        return (
            f"the time is {this}, but the origin or the tables of actors and ties use {that}",
            "Use one kind of time throughout.",
        )
    return None


def _row_problems(model: "Model", events: Events) -> Iterator[Problem]:
    covariates = model.covariates

    def name(mode: str, index: int) -> str:
        return events.names[getattr(events, mode)[index]]

    def where(bad: np.ndarray) -> Iterator[tuple[int, int]]:
        return zip(np.flatnonzero(bad).tolist(), events.row[bad].tolist(), strict=True)

    @cache
    def hint(unknown: str) -> str:
        if hint.cache_info().currsize >= SHOWN_PROBLEMS:  # searching is slow, and few are shown
            return ""
        names = [name_of(key, covariates.two_mode) for key in covariates.keys]
        if unknown not in names and normalize("NFC", unknown) in (
            normalize("NFC", n) for n in names
        ):
            return "The actors have it with its accents in another Unicode form (NFC or NFD). "
        return suggest(unknown, names)

    if not model.two_mode:
        for i, row in where(events.sender == events.receiver):
            message = f"{name('sender', i)!r} is both sender and receiver"
            yield Problem(row, "receiver", message, "Remove self-loops.")
    if model.origin is not None and events.timed:
        for i, row in where(events.before(model.origin)):
            message = f"time {events.moment(i).plain()} is before the origin {model.origin.plain()}"
            yield Problem(row, "time", message, "Move the origin back, or remove the row.")
    yield from _type_problems(model, events)
    ends = [_positions(covariates, events, mode) for mode in MODES]
    for mode, actors in zip(MODES, ends, strict=True):
        for i, row in where((actors == UNKNOWN) & covariates.closed):
            remedy = f"{hint(name(mode, i))}Add it to the actors, or correct the row."
            yield Problem(row, mode, f"unknown {mode} {name(mode, i)!r}", remedy)
        for i, row in where(_absent(covariates, actors, events.time) & events.timed):
            message = f"{name(mode, i)!r} is not present at time {events.moment(i).plain()}"
            yield Problem(row, mode, message, "Check its entry and exit times.")
    excluded = _among(covariates, ends, covariates.banned)
    if covariates.listed is not None:
        excluded |= ~_among(covariates, ends, covariates.listed)
    for i, row in where(excluded):
        message = f"the dyad from {name('sender', i)!r} to {name('receiver', i)!r} is not at risk"
        yield Problem(row, "receiver", message, "Check the allowed and banned dyads.")


def _type_problems(model: "Model", events: Events) -> Iterator[Problem]:
    if not getattr(model, "uses_types", False):
        return
    if events.type is None:
        remedy = "Give a column 'type', and pass typed=True if you call read_events yourself."
        for row in events.row.tolist():
            yield Problem(row, "type", "the model uses event types, but there is none", remedy)
        return
    declared = getattr(model, "types", None)
    for code, name in enumerate(events.types):
        if declared is not None and name not in declared:
            hint = suggest(name, declared) if code < MAX_HINTS else ""
            remedy = f"{hint}The model's types are {', '.join(map(repr, declared))}."
            for row in events.row[events.type == code].tolist():
                yield Problem(row, "type", f"unknown type {name!r}", remedy)


def _positions(covariates: Covariates, events: Events, mode: str) -> np.ndarray:
    used, codes = np.unique(getattr(events, mode), return_inverse=True)
    keys = (key_of(events.names[code], mode, covariates.two_mode) for code in used.tolist())
    return np.array([covariates.keys.get(key, UNKNOWN) for key in keys], np.int64)[codes]


def _absent(covariates: Covariates, actors: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether each actor's latest change of absence by its time was a departure."""
    changes = covariates.absence
    if not len(changes.times):
        return np.zeros(len(actors), bool)
    span = len(changes.times) + 1
    order = np.argsort(changes.owners, kind="stable")
    asked = actors * span + np.searchsorted(changes.times, times, "right")
    latest = order[np.maximum(np.searchsorted(changes.owners[order] * span + order, asked) - 1, 0)]
    return (changes.owners[latest] == actors) & (changes.values[latest] > 0)


def _among(covariates: Covariates, ends: list[np.ndarray], dyads: np.ndarray) -> np.ndarray:
    if not len(dyads):
        return np.zeros(len(ends[0]), bool)
    first, second = ends if covariates.directed else np.sort(ends, axis=0)
    span = len(covariates.keys) + 1
    return np.isin((first + 1) * span + second + 1, (dyads[:, 0] + 1) * span + dyads[:, 1] + 1)
