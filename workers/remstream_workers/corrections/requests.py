"""From a correction as a user asks for it to the events that it removes and adds."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from remstream.charts.formats import inert
from remstream.errors import InputError, Problem
from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream_store import log, set_aside, streams
from remstream_store.database import Transaction
from remstream_store.streams import Record
from remstream_store.tokens import Token
from remstream_workers import batcher
from remstream_workers.corrections import erasure
from remstream_workers.corrections.rewriting import NO_POSITIONS, Change, just_after


@dataclass(frozen=True)
class Request:
    """At most one of the first four says what to remove."""

    after: Moment | None = None
    batch: int | None = None
    actor: str | None = None
    events: Events | None = None
    add: Events | None = None


def resolve(
    tx: Transaction, stream: Record, model: Model, request: Request, by: Token
) -> Change | None:
    """None if there is nothing to change."""
    removed, kind, which = NO_POSITIONS, "add", ""
    if request.after is not None:
        removed, kind = _after(tx, stream, request.after), "after"
        which = f" after {request.after.plain()}"
    elif request.batch is not None:
        removed, kind = _in_batch(tx, stream, request.batch), "batch"
        which = f" of batch {request.batch}"
    elif request.actor is not None:
        removed, kind = _of_actor(tx, stream, request.actor, by), "actor"
        which = " of one actor, and the actor"
    elif request.events is not None:
        removed, kind = _matching(tx, stream, model, request.events), "events"
    added = None if request.add is None else _checked(stream, model, request.add, request.actor)
    if not len(removed) and added is None and request.actor is None:
        return None
    sentences = [] if kind == "add" else [f"Removed {counted(len(removed))}{which}."]
    if added is not None:
        sentences.append(f"Added {counted(len(added))}.")
    return Change(kind, " ".join(sentences), removed, added, request.actor)


def counted(n_events: int) -> str:
    return "1 event" if n_events == 1 else f"{n_events:,} events"


def _checked(stream: Record, model: Model, events: Events, erased: str | None) -> Events:
    if erased in events.compact().names:
        raise InputError("add: These events name the actor that is removed. Leave them out.")
    if stream.clock == "untimed" and batcher.clock_of(events) == "numbers":
        problems = model.problems(events)  # the numbers say after which events they go
    else:
        problems = batcher.problems(stream, model, events, None)
    if problems:
        raise _in_part("add", problems)
    return batcher.numbered(stream, events)


def _in_part(part: str, problems: list[Problem]) -> InputError:
    return InputError(f"{part}: {InputError.of(problems)}", problems)


def _require_clock(stream: Record, dated: bool, part: str) -> None:
    if stream.clock is not None and dated != (stream.clock == "dated"):
        expected = "dates" if stream.clock == "dated" else "numbers"
        raise InputError(f"{part}: The stream's times are {expected}. Write this as they are.")


def _after(tx: Transaction, stream: Record, moment: Moment) -> np.ndarray:
    _require_clock(stream, moment.dated, "remove.after")
    later = just_after(moment)
    for batch in log.scan(tx, stream, log.reaching(tx, stream, moment.time)):
        n_kept = np.count_nonzero(batch.events.before(later))
        if n_kept < len(batch.events):
            return np.arange(batch.start + n_kept, stream.n_events)
    return NO_POSITIONS


def _in_batch(tx: Transaction, stream: Record, number: int) -> np.ndarray:
    if not 1 <= number <= stream.n_closed:
        raise InputError(
            f"remove.batch: There is no batch {number}; the stream has {stream.n_closed:,}. "
            "See its history for their numbers."
        )
    batch = log.batch(tx, stream.id, number)
    return np.arange(batch.start, batch.total_events)


def _of_actor(tx: Transaction, stream: Record, name: str, by: Token) -> np.ndarray:
    """Also takes the actor out of the messages that are for no stream."""
    found = [NO_POSITIONS]
    for batch in log.scan(tx, stream):
        if name in batch.events.names:
            code = batch.events.names.index(name)
            involved = (batch.events.sender == code) | (batch.events.receiver == code)
            found.append(batch.start + np.flatnonzero(involved))
    positions, strays = np.concatenate(found), partial(set_aside.strays, tx, by, name)
    family = [stream, *streams.lock_derived(tx, stream)]
    is_known = len(positions) or any(erasure.is_mentioned(tx, each, name) for each in family)
    if not is_known and not erasure.is_among(strays(), name):
        raise InputError("remove.actor: The stream has no such actor. Check the spelling.")
    erasure.erase_rejected(tx, None, strays(), name)
    return positions


def keys(events: Events, model: Model) -> Iterator[Hashable]:
    """What makes two events the same, their weights aside."""
    types = [None] * len(events) if events.type is None else [events.types[t] for t in events.type]
    columns = (events.time, events.remainder, events.sender, events.receiver)
    for *moment, sender, receiver, kind in zip(*(c.tolist() for c in columns), types, strict=True):
        ends = events.names[sender], events.names[receiver]
        yield *moment, ends if model.directed else frozenset(ends), kind


def _as_in_csv(events: Events) -> Events:
    return replace(events, names=[*map(inert, events.names)], types=[*map(inert, events.types)])


def _matching(tx: Transaction, stream: Record, model: Model, events: Events) -> np.ndarray:
    """One stored event for each that is listed, whose names may be as a CSV download has them.

    Of several, it takes one with the very same names, and then with the same weight.
    """
    if not events.timed:
        raise InputError("remove.events: Give each event its time, as the download has it.")
    _require_clock(stream, events.dated, "remove.events")
    stored: dict[Hashable, list[tuple[int, Hashable, float]]] = defaultdict(list)
    for batch in log.scan(tx, stream, log.reaching(tx, stream, events.time[0])):
        if batch.events.time[0] > events.time[-1]:
            break
        indices = np.flatnonzero(np.isin(batch.events.time, events.time))
        near = batch.events[indices]
        candidates = zip(
            (batch.start + indices).tolist(), keys(near, model), near.weight, strict=True
        )
        for key, candidate in zip(keys(_as_in_csv(near), model), candidates, strict=True):
            stored[key].append(candidate)
    positions, problems = [], []
    listed = (keys(_as_in_csv(events), model), keys(events, model), events.weight, events.row)
    for key, exact, weight, row in zip(*listed, strict=True):
        if not stored[key]:
            remedy = "Give time, sender and receiver as the stream's download has them."
            problems.append(Problem(int(row), None, "the stream has no such event", remedy))
            continue
        best = max(stored[key], key=lambda each: (each[1] == exact, each[2] == weight))
        stored[key].remove(best)
        positions.append(best[0])
    if problems:
        raise _in_part("remove.events", sorted(problems, key=lambda problem: problem.row or 0))
    return np.sort(positions)
