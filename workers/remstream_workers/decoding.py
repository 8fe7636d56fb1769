"""From Kafka messages to each stream's events. Whatever cannot be read is set aside, with why."""

import json
import re
from codecs import BOM_UTF8
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json, to_json

from remstream.errors import InputError, Problem
from remstream.events import Events
from remstream.model.model import Model
from remstream.reading import REQUEST_LIMITS, screen_events
from remstream_store.messages import Partition, Rejection
from remstream_store.streams import is_name, require_name

SHAPE = 'Send one JSON event, or {"events": [...]}.'
LONG_NUMBER = re.compile(rb"[0-9.]{19}")  # more digits than a float holds: nanoseconds, say


class Message(NamedTuple):
    partition: Partition
    offset: int
    key: bytes | None
    value: bytes | None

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


def sort_by_stream(messages: Sequence[Message]) -> tuple[dict[str, Delivery], list[Rejection]]:
    """Each stream's delivery, and the messages in which no event could be found."""
    deliveries: dict[str, Delivery] = {}
    unreadable = []
    for message in messages:
        name = None
        try:
            name = _name_in_key(message.key)
            name, records = _open(name, message.value)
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


def _name_in_key(key: bytes | None) -> str | None:
    try:
        return key.decode() if key else None
    except UnicodeDecodeError:
        raise InputError("The key is not UTF-8 text. Use the stream's name as the key.") from None


def _open(name: str | None, value: bytes | None) -> tuple[str, list[Any]]:
    text = (value or b"").removeprefix(BOM_UTF8)
    try:
        content = from_json(text)
        if LONG_NUMBER.search(text):
            content = json.loads(text, parse_float=Decimal)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"The value is not JSON: {error}. {SHAPE}") from None
    if isinstance(content, dict):
        inner = content.get("stream")
        name = name or (str(inner) if isinstance(inner, str | int) else None)
        content = content.get("events", [content])
    if not isinstance(content, list):
        raise InputError(f"The value holds no events. {SHAPE}")
    if name is None:
        raise InputError('The message names no stream. Give it a key, or a "stream" field.')
    return name, content


def read(delivery: Delivery, model: Model) -> list[Events]:
    """The events that can be read, in one sequence for each kind of time among them."""
    parts = _read(delivery, list(range(len(delivery.records))), model)
    kinds = defaultdict(list)
    # The kind that came first goes first, since it sets the clock of a new stream.
    for part in sorted(parts, key=lambda part: part.row.min()):
        kinds[part.timed, part.dated].append(part)
    return [_in_order(alike) for alike in kinds.values()]


def _in_order(parts: list[Events]) -> Events:
    events = parts[0] if len(parts) == 1 else Events.concat(parts)
    return events[np.lexsort((events.row, events.remainder, events.time * events.timed))]


def _read(delivery: Delivery, positions: list[int], model: Model) -> Iterator[Events]:
    """Reads records together, which is far quicker, yet rejects none for its neighbours' sake."""
    records = [delivery.records[position] for position in positions]
    try:
        events, problems = screen_events(
            records, self_loops=True, timezone=model.timezone, limits=REQUEST_LIMITS
        )
    except InputError as error:
        if len(positions) == 1:
            delivery.reject(positions[0], str(error))
        else:
            yield from _read(delivery, positions[: len(positions) // 2], model)
            yield from _read(delivery, positions[len(positions) // 2 :], model)
        return
    refused = {positions[(problem.row or 1) - 1]: problem for problem in problems}
    if len(events):
        yield replace(events, row=np.array(positions)[events.row - 1])
        if refused:  # perhaps only for writing their times unlike the majority
            yield from _read(delivery, sorted(refused), model)
    elif len(positions) > 1 and any(problem.field == "time" for problem in problems):
        for position in positions:
            yield from _read(delivery, [position], model)
    else:
        for position, problem in refused.items():
            delivery.reject(position, reason_of(problem))
