"""From Kafka messages to each stream's events. Whatever cannot be read is set aside, with why."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json

from remstream.errors import InputError, Problem
from remstream.events import Events
from remstream.model.model import Model
from remstream.reading import REQUEST_LIMITS, screen_events
from remstream.reading.conditions import Condition
from remstream.reading.nested import CHANGE_FIELDS, follow, is_later_change
from remstream_store.errors import UnavailableError
from remstream_store.messages import Partition, Rejection
from remstream_store.streams import Record, is_name, require_name
from remstream_workers import repeats, wrappers
from remstream_workers.logical_types import Date

ROLES = ("time", "sender", "receiver", "weight", "type", "id", "end", "duration", "state")

Screen = Callable[[list[Any]], tuple[Events, list[Problem]]]
Translate = Callable[[bytes | None], bytes | None]  # from a registry's formats to JSON

_ABSENT = object()


class RegistryDown(UnavailableError):
    """A message's schema cannot be had just now."""


class Message(NamedTuple):
    partition: Partition
    offset: int
    key: bytes | None
    value: bytes | None
    timestamp: int = -1  # Kafka's, in milliseconds

    def rejected(self, stream: str | None, reason: str, payload: bytes | None = None) -> Rejection:
        _, topic, partition = self.partition
        whole = self.value or b""
        return Rejection(stream, topic, partition, self.offset, reason, payload or whole)


@dataclass
class Delivery:
    """The events that some messages hold for one stream. `Events.row` is a position in here."""

    stream: str
    records: list[Any] = field(default_factory=list)
    sources: list[Message] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    ids: dict[int, bytes] = field(default_factory=dict)
    tally: Counter[str] = field(default_factory=Counter)

    def reject(self, position: int, reason: str) -> None:
        """Keeps the one event: as it came, if it was the whole message."""
        message = self.sources[position]
        neighbours = self.sources[max(position - 1, 0) : position + 2]
        alone = sum(neighbour is message for neighbour in neighbours) == 1
        payload = None if alone else to_json(self.records[position])
        self.rejections.append(message.rejected(self.stream, reason, payload))

    def reject_all(self, reason: str) -> None:
        self.rejections = [m.rejected(self.stream, reason) for m in dict.fromkeys(self.sources)]


def reason_of(problem: Problem) -> str:
    """Without the row, which counts within a poll and would mean nothing to the sender."""
    text = str(problem._replace(row=None))
    return text[:1].upper() + text[1:]


def sort_by_stream(
    messages: Sequence[Message], stream: str | None = None, translate: Translate | None = None
) -> tuple[dict[str, Delivery], list[Rejection]]:
    """Each stream's delivery, and the messages in which no event could be found.

    With `stream`, every message is for that stream, whatever its key. Tombstones are left out.
    """
    deliveries: dict[str, Delivery] = {}
    unreadable = []
    name_in_key = cache(lambda key: wrappers.name_in_key(translate(key) if translate else key))
    for message in messages:
        if wrappers.is_tombstone(message.value):
            continue
        name = None
        try:
            name = stream or name_in_key(message.key)
            if translate:
                message = message._replace(value=translate(message.value))
            name, records = _open(name, message.value or b"")
            if name not in deliveries:
                deliveries[name] = Delivery(require_name(name))
        except InputError as error:
            known = name if name is not None and is_name(name) else None
            unreadable.append(message.rejected(known, str(error)))
            continue
        delivery = deliveries[name]
        delivery.records += records
        delivery.sources += [message] * len(records)
    return deliveries, unreadable


def _open(name: str | None, value: bytes) -> tuple[str, list[Any]]:
    content = wrappers.content_of(value)
    if isinstance(content, dict):
        if not name and isinstance(content.get("stream"), str | int):
            name = str(content["stream"])
        content = content.get("events", [content])
    if not isinstance(content, list):
        raise InputError(f"The value holds no events. {wrappers.SHAPE}")
    if not name:
        raise InputError(
            'The message names no stream. Give it a key or a "stream" field, or give the whole '
            "topic to one stream with `consume --stream`."
        )
    return name, content


def _renamed(record: dict[str, Any], fields: Mapping[str, str]) -> dict[str, Any]:
    """The record under the usual names. One that has only those, as from `send`, is left alone."""
    if _is_usual(record, fields):
        return record
    event = {}
    for role in ROLES:
        value = follow(record, fields.get(role, role), _ABSENT)
        if value is not _ABSENT:
            event[role] = value
        elif role in fields and role != "weight":
            raise InputError(
                f"There is no field {fields[role]!r}, which the stream's `fields` give for {role}."
            )
    return event


def _is_usual(record: dict[str, Any], fields: Mapping[str, str]) -> bool:
    if not {"sender"} <= record.keys() <= {*ROLES}:
        return False
    return not any(path != role and path in record for role, path in fields.items())


def _records(delivery: Delivery, model: Model, stream: Record) -> dict[int, Any]:
    """By position, the records that stand for events, under the usual names."""
    fields = stream.settings.fields or {}
    type_column = model.read_options["type_column"] if model.uses_types else None
    keeps_numbers = "unix_time" in fields or stream.clock == "numbers"
    records = dict(enumerate(delivery.records))
    named: list[str] = []
    if stream.settings.where:
        condition = Condition(stream.settings.where)
        named = condition.columns
        meets = condition.met(lambda path: [follow(each, path) for each in delivery.records])
    for position, record in enumerate(delivery.records):
        if not isinstance(record, dict):
            continue
        # What `send` writes has only the usual fields, and has been chosen already.
        if (
            named
            and not meets[position]
            and not (_is_usual(record, {}) and record.keys().isdisjoint(named))
        ):
            delivery.tally["left_out"] += 1
            del records[position]
            continue
        if (
            CHANGE_FIELDS.isdisjoint(named)
            and not CHANGE_FIELDS.isdisjoint(record)
            and is_later_change(record)
        ):
            delivery.tally["skipped_changes"] += 1
            del records[position]
            continue
        if type_column and type_column in record:
            records[position] = record = record | {"type": record[type_column]}
        if fields:
            try:
                records[position] = record = _renamed(record, fields)
            except InputError as error:
                delivery.reject(position, str(error))
                del records[position]
                continue
            if "id" in fields and record.get("id") not in (None, ""):
                delivery.ids[position] = repeats.digest(record["id"])
            elif "id" in fields:
                delivery.tally["without_id"] += 1
            if "weight" in fields and "weight" not in record:
                delivery.tally["without_weight"] += 1
        if keeps_numbers and isinstance(time := record.get("time"), Date):
            records[position] = record | {"time": time.number}
    return records


def read(delivery: Delivery, model: Model, stream: Record) -> list[Events]:
    """The events that can be read, in one sequence for each kind of time among them."""
    records = _records(delivery, model, stream)
    own: dict[str, Any] = {"self_loops": True, "type_column": None, "limits": REQUEST_LIMITS}
    own["unix_time"] = (stream.settings.fields or {}).get("unix_time")
    screen = partial(screen_events, **model.read_options | own)
    parts = _read(delivery, records, list(records), screen) if records else ()
    kinds = defaultdict(list)
    # The kind that came first goes first, since it sets the clock of a new stream.
    for part in sorted(parts, key=lambda part: part.row.min()):
        kinds[part.timed, part.dated].append(part)
    return [_in_order(alike) for alike in kinds.values()]


def _in_order(parts: list[Events]) -> Events:
    events = parts[0] if len(parts) == 1 else Events.concat(parts)
    keys = (events.row, events.remainder, events.time) if events.timed else (events.row,)
    return events[np.lexsort(keys)]


def _read(
    delivery: Delivery, records: dict[int, Any], positions: list[int], screen: Screen
) -> Iterator[Events]:
    """Reads records together, which is far quicker, yet rejects none for its neighbours' sake."""
    try:
        events, problems = screen([records[position] for position in positions])
    except InputError as error:
        if len(positions) == 1:
            delivery.reject(positions[0], str(error))
        else:
            yield from _read(delivery, records, positions[: len(positions) // 2], screen)
            yield from _read(delivery, records, positions[len(positions) // 2 :], screen)
        return
    refused = {positions[(problem.row or 1) - 1]: problem for problem in problems}
    if len(events):
        yield replace(events, row=np.array(positions)[events.row - 1])
        if refused:  # perhaps only for writing their times unlike the majority
            yield from _read(delivery, records, sorted(refused), screen)
    elif len(positions) > 1 and any(problem.field == "time" for problem in problems):
        for position in positions:
            yield from _read(delivery, records, [position], screen)
    else:
        for position, problem in refused.items():
            delivery.reject(position, reason_of(problem))
