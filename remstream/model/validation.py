"""Checks events against a model, without needing any history."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING
from unicodedata import normalize

import numpy as np

from remstream.covariates import MODES, Changes, Covariates, key_of, name_of
from remstream.covariates.keys import ABSENT, INCOMPLETE, RESERVED
from remstream.errors import SHOWN_PROBLEMS, InputError, Problem, suggest
from remstream.events import Events, Moment
from remstream.model import as_read, durations
from remstream.reading import data_warnings
from remstream.reading.options import option
from remstream.reading.raw_table import counted_rows, listed
from remstream.reading.values.names import spells_one_of

if TYPE_CHECKING:
    from remstream.model.model import Model

UNKNOWN = -1
ADD_IT = "Add it to the actors, or correct the row."


def admitted(
    model: "Model", events: Events, after: Moment | None, running: Events | None
) -> Events:
    """The `prepared` events. Raises any problems."""
    if running is not None:  # when they started is not kept
        running = replace(running, time=np.full(len(running), -np.inf))
    events = prepared(model, events, after, running)
    if not len(events) and any(text.startswith("Left out") for text in events.warnings):
        raise InputError(f"No events are left. {' '.join(events.warnings)}")
    if problems := find_problems(model, events) or durations.conflicts(model, events, running):
        raise InputError.of(problems)
    return events


def prepared(
    model: "Model", events: Events, after: Moment | None, running: Events | None
) -> Events:
    """The events as this model takes them, with its warnings."""
    covariates = model.covariates
    covariates.refuse_conflicts()
    events = as_read.converted(
        events, model.read_options | {"time_unit": model.to_dict(tables=False)["time_unit"]}
    )
    if not model.directed:
        events = as_read.without_mirrors(events)
    events = replace(durations.joined(model, events, running), deferred={})
    events = _without_dropped_actors(covariates, events).numbered(after)
    warnings = _kind_mismatch(covariates, events)
    if not model.ordinal and not (after and after.time):  # a stream's later batches are too short
        warnings += as_read.clock_warnings(events, model.origin, model.burn_in)
    if not covariates.closed:
        warnings += data_warnings.missing_marks(events.names)
    return events.warned(*warnings)


def find_problems(model: "Model", events: Events, times_known: bool = True) -> list[Problem]:
    """At most one problem for each row, in row order."""
    if not len(events):
        return []
    if mismatch := _time_mismatch(model, events):
        return [Problem(row, "time", *mismatch) for row in sorted(set(events.row.tolist()))]
    by_row: dict[int | None, Problem] = {}
    for problem in _row_problems(model, events, times_known):
        by_row.setdefault(problem.row, problem)
    return sorted(by_row.values(), key=lambda problem: problem.row or 0)


def _without_dropped_actors(covariates: Covariates, events: Events) -> Events:
    dropped = {key for key, reason in covariates.left_out.items() if reason == INCOMPLETE}
    if not dropped:
        return events
    lost = np.zeros(len(events), bool)
    for mode in MODES:
        is_dropped = [key_of(name, mode, covariates.two_mode) in dropped for name in events.names]
        lost |= np.array(is_dropped, bool)[getattr(events, mode)]
    if not lost.any():
        return events
    rows = counted_rows("event", sorted(events.row[lost].tolist()))
    warning = f"Dropped {rows} of actors who lack an attribute that the model uses."
    return events[~lost].compact().warned(warning)


def _kind_mismatch(covariates: Covariates, events: Events) -> list[str]:
    if events.network_kind == "undirected" and covariates.directed:
        return [
            "The file marks its events as undirected, but the model is directed. Set "
            "directed=False (--undirected)."
        ]
    if events.network_kind == "two-mode" and not covariates.two_mode:
        return [
            "The file marks its senders and receivers as two sets, but the model has one. Set "
            f"{option('two_mode')}."
        ]
    return []


def _time_mismatch(model: "Model", events: Events) -> tuple[str, str] | None:
    if not events.timed and not model.ordinal:
        named = f" If one of {listed(events.unused)} holds times, set {option('time_column')}."
        remedy = "Add a column 'time', or make the model ordinal (--ordinal)."
        return "there is no time", remedy + named if events.unused else remedy
    if model.has_durations and events.end is None:
        return (
            "the model has an end_formula, but there is no end",
            f"Give a column 'end', 'duration' or 'state', or set {option('merge_within')}. Pass "
            "ends=True if you call read_events yourself.",
        )
    if model.uses_calendar and not events.dated:
        return (
            "calendar terms need dates, but the time is a plain number",
            "Give date-times, or say that the numbers are Unix time (--unix-time s).",
        )
    this, that = ("a date", "numbers") if events.dated else ("a number", "dates")
    in_tables = set(model.covariates.dated)
    if model.covariates.starts_at_zero and events.time.min() < 0:  # 0 is then not "from the start"
        in_tables.add(False)
    for kinds, remedy in (
        ({model.origin.dated} if model.origin else set(), "correct the origin"),
        ({model.burn_in.dated} if model.burn_in else set(), "correct the burn-in"),
        (in_tables, "correct the times in the tables, or rename a column that holds no times"),
    ):
        if kinds - {events.dated}:
            return (
                f"the time is {this}, but the origin or the tables of actors and ties use {that}",
                f"Use one kind of time throughout: {remedy}.",
            )
    return None


def _row_problems(model: "Model", events: Events, times_known: bool) -> Iterator[Problem]:
    if not model.two_mode and not model.self_loops and model.read_options["receivers"]:
        remedy = f"Remove self-loops, or model them with {option('self_loops')}."
        for i, row in _where(events, events.sender == events.receiver):
            message = f"{_name(events, 'sender', i)!r} is both sender and receiver"
            yield Problem(row, "receiver", message, remedy)
    if model.origin is not None and events.timed:
        for i, row in _where(events, events.before(model.origin)):
            message = f"time {events.moment(i).plain()} is before the origin {model.origin.plain()}"
            yield Problem(row, "time", message, "Move the origin back, or remove the row.")
    if model.uses_types:
        yield from _type_problems(model.types, events)
    ends = [_positions(model.covariates, events, mode) for mode in MODES]
    yield from _actor_problems(model.covariates, events, ends, times_known)
    excluded = _not_at_risk(model.covariates, events, ends, times_known)
    modelled = model.modelled_types
    if modelled is not None and events.type is not None:  # other types only feed the history
        excluded &= np.array([name in modelled for name in events.types], bool)[events.type]
    for i, row in _where(events, excluded):
        sender, receiver = (_name(events, mode, i) for mode in MODES)
        message = f"the dyad from {sender!r} to {receiver!r} is not at risk"
        if times_known and len(model.covariates.dyad_absence.times):
            message += f" at time {events.moment(i).plain()}"
        yield Problem(row, "receiver", message, "Check the allowed and banned dyads.")


def _type_problems(declared: Sequence[str] | None, events: Events) -> Iterator[Problem]:
    if events.type is None:
        remedy = "Give a column 'type', and pass typed=True if you call read_events yourself."
        for row in events.row.tolist():
            yield Problem(row, "type", "the model uses event types, but there is none", remedy)
    elif declared is not None:
        remedy = f"The model's types are {listed(declared, 20)}. Correct the row, or add its type."
        is_unknown = np.array([name not in declared for name in events.types], bool)
        for i, row in _where(events, is_unknown[events.type]):
            yield Problem(row, "type", f"unknown type {events.types[events.type[i]]!r}", remedy)


def _actor_problems(
    covariates: Covariates, events: Events, ends: list[np.ndarray], times_known: bool
) -> Iterator[Problem]:
    @cache
    def hint(unknown: str) -> str:
        if hint.cache_info().currsize >= SHOWN_PROBLEMS:  # searching is slow, and few are shown
            return ADD_IT
        actors, written = covariates.layers[0].actors, set(events.names)
        is_other_column = actors and not written & covariates.keys.keys()
        for column in sorted(actors[0].keys() - RESERVED) if is_other_column else ():
            if (
                2 * sum(spells_one_of(row.get(column), written) for row in actors)
                > len(written)
                > 2
            ):
                choose = option("name_column", column)
                return f"The actors' column {column!r} has these names. Set {choose}."
        names = [name_of(key, covariates.two_mode) for key in covariates.keys]
        return _spelling_hint(unknown, names) + ADD_IT

    for mode, actors in zip(MODES, ends, strict=True):
        for i, row in _where(events, (actors == UNKNOWN) & covariates.closed):
            name = _name(events, mode, i)
            reason = covariates.left_out.get(key_of(name, mode, covariates.two_mode))
            if reason == ABSENT:
                remedy = "Mark it as present among the actors, or give it an 'entry'."
                yield Problem(row, mode, f"{name!r} is marked as not present", remedy)
            elif reason == INCOMPLETE:
                remedy = "Give the actor the attributes that the model uses."
                yield Problem(row, mode, f"{name!r} was dropped as incomplete", remedy)
            else:
                yield Problem(row, mode, f"unknown {mode} {name!r}", hint(name))
        absence = covariates.absence
        absent = _latest(absence, absence.owners, actors, events.time) > 0
        for i, row in _where(events, absent & times_known):
            name, time = _name(events, mode, i), events.moment(i).plain()
            message = f"{name!r} is not present at time {time}"
            yield Problem(row, mode, message, "Check its entry and exit times.")


def _spelling_hint(unknown: str, names: list[str]) -> str:
    if unknown not in names and normalize("NFC", unknown) in (normalize("NFC", n) for n in names):
        return "The actors have it with its accents in another Unicode form (NFC or NFD). "
    if unknown in data_warnings.MISSING_MARKS:
        return data_warnings.if_missing([unknown]) + " "
    return data_warnings.spelled_otherwise(unknown, names) or suggest(unknown, names)


def _not_at_risk(
    covariates: Covariates, events: Events, ends: list[np.ndarray], times_known: bool
) -> np.ndarray:
    excluded = np.zeros(len(events), bool)
    absence = covariates.dyad_absence
    if covariates.listed is None and not len(covariates.banned) and not len(absence.times):
        return excluded

    def codes(dyads: np.ndarray) -> np.ndarray:
        return (dyads[:, 0] + 1) * (len(covariates.keys) + 1) + dyads[:, 1] + 1  # UNKNOWN is 0

    pairs = np.column_stack(ends)
    observed = codes(pairs if covariates.directed else np.sort(pairs, axis=1))
    excluded |= np.isin(observed, codes(covariates.banned))
    if covariates.listed is not None:
        excluded |= ~np.isin(observed, codes(covariates.listed))
    if times_known:
        excluded |= _latest(absence, codes(absence.owners), observed, events.time) > 0
    return excluded


def _latest(changes: Changes, owners: np.ndarray, asked: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The value of each asked owner's latest change by its time; 0 if it has had none."""
    if not len(changes.times):
        return np.zeros(len(asked))
    distinct, ranks = np.unique(owners, return_inverse=True)
    # One sorted number for each change: its owner first, then its place in time.
    span, order = len(owners) + 1, np.argsort(ranks, kind="stable")
    n_past = np.searchsorted(changes.times, at, "right")
    following = np.searchsorted(
        ranks[order] * span + order, np.searchsorted(distinct, asked) * span + n_past
    )
    latest = order[np.maximum(following - 1, 0)]
    return np.where((following > 0) & (owners[latest] == asked), changes.values[latest], 0.0)


def _positions(covariates: Covariates, events: Events, mode: str) -> np.ndarray:
    used, codes = np.unique(getattr(events, mode), return_inverse=True)
    keys = (key_of(events.names[code], mode, covariates.two_mode) for code in used.tolist())
    return np.array([covariates.keys.get(key, UNKNOWN) for key in keys], np.int64)[codes]


def _name(events: Events, mode: str, index: int) -> str:
    return events.names[getattr(events, mode)[index]]


def _where(events: Events, bad: np.ndarray) -> Iterator[tuple[int, int]]:
    """The position and the row of each bad event."""
    return zip(np.flatnonzero(bad).tolist(), events.row[bad].tolist(), strict=True)
