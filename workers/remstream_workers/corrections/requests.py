"""From a correction as a user asks for it to the events that it removes and adds."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from remstream.errors import InputError, Problem
from remstream.events import Events, Moment
from remstream.model.model import Model
from remstream_store import log
from remstream_store.database import Transaction
from remstream_store.streams import Record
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


def resolve(tx: Transaction, stream: Record, model: Model, request: Request) -> Change | None:
    """None if there is nothing to change."""
    removed, kind, which = NO_POSITIONS, "add", ""
    if request.after is not None:
        removed, kind = _after(tx, stream, request.after), "after"
        which = f" after {request.after.plain()}"
    elif request.batch is not None:
        removed, kind = _in_batch(tx, stream, request.batch), "batch"
        which = f" of batch {request.batch}"
    elif request.actor is not None:
        removed, kind = _of_actor(tx, stream, model, request.actor), "actor"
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


def _of_actor(tx: Transaction, stream: Record, model: Model, name: str) -> np.ndarray:
    found = [NO_POSITIONS]
    for batch in log.scan(tx, stream):
        if name in batch.events.names:
            code = batch.events.names.index(name)
            involved = (batch.events.sender == code) | (batch.events.receiver == code)
            found.append(batch.start + np.flatnonzero(involved))
    positions = np.concatenate(found)
    if not len(positions) and not erasure.is_mentioned(tx, stream, model.to_dict(), name):
        raise InputError("remove.actor: The stream has no such actor. Check the spelling.")
    return positions


def _keys(events: Events, model: Model) -> Iterator[Hashable]:
    """What makes two events the same, their weights aside."""
    types = [None] * len(events) if events.type is None else [events.types[t] for t in events.type]
    columns = (events.time, events.remainder, events.sender, events.receiver)
    for *moment, sender, receiver, kind in zip(*(c.tolist() for c in columns), types, strict=True):
        ends = events.names[sender], events.names[receiver]
        yield *moment, ends if model.directed else frozenset(ends), kind


def _matching(tx: Transaction, stream: Record, model: Model, events: Events) -> np.ndarray:
    """One stored event for each that is listed; of several, one with the same weight."""
    if not events.timed:
        raise InputError("remove.events: Give each event its time, as the download has it.")
    _require_clock(stream, events.dated, "remove.events")
    stored: dict[Hashable, list[tuple[int, float]]] = defaultdict(list)
    for batch in log.scan(tx, stream, log.reaching(tx, stream, events.time[0])):
        if batch.events.time[0] > events.time[-1]:
            break
        near = np.flatnonzero(np.isin(batch.events.time, events.time))
        for index, key in zip(near.tolist(), _keys(batch.events[near], model), strict=True):
            stored[key].append((batch.start + index, batch.events.weight[index]))
    positions, problems = [], []
    for key, weight, row in zip(_keys(events, model), events.weight, events.row, strict=True):
        if not stored[key]:
            remedy = "Give time, sender and receiver as the stream's download has them."
            problems.append(Problem(int(row), None, "the stream has no such event", remedy))
            continue
        weights = [each for _, each in stored[key]]
        position, _ = stored[key].pop(weights.index(weight) if weight in weights else -1)
        positions.append(position)
    if problems:
        raise _in_part("remove.events", sorted(problems, key=lambda problem: problem.row or 0))
    return np.sort(positions)
