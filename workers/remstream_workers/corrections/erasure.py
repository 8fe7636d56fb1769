"""Removes an actor from all that a stream keeps besides its events."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

from pydantic_core import to_json

from remstream.documents import Document
from remstream.errors import InputError
from remstream.events import Events
from remstream.model.model import Model
from remstream_store import receipts, set_aside, streams, wakeups
from remstream_store.database import ERASED, Transaction
from remstream_store.streams import Record
from remstream_workers import wrappers

_TABLES = ("actors", "dyads", "banned", "ties")
_NAMING_COLUMNS = ("name", "sender", "receiver")
_ERASED = "'(removed)'"

Pages = Iterable[Sequence[Any]]


def without_actor(document: Document, name: str) -> Document:
    """A model's document without the actor's rows."""

    def cleared(tables: Document) -> Document:
        return tables | {
            table: [row for row in tables[table] if name not in map(row.get, _NAMING_COLUMNS)]
            for table in _TABLES
            if tables.get(table)
        }

    document = cleared(document)
    if "amendments" in document:
        document["amendments"] = list(map(cleared, document["amendments"]))
    try:
        Model.from_dict(document)
    except InputError as error:
        raise InputError(f"The model would not hold without this actor. {error}") from None
    return document


def is_mentioned(tx: Transaction, stream: Record, name: str) -> bool:
    """Whether the model, or anything that was set aside, names the actor."""
    document = streams.model(tx, stream.id)
    return without_actor(document, name) != document or is_among(set_aside.pages(tx, stream), name)


def is_among(rejected: Pages, name: str) -> bool:
    return any(_names(row, name) for rows in rejected for row in rows)


def erase_mentions(tx: Transaction, stream: Record, name: str) -> None:
    """In receipts, and under `rejected`."""
    receipts.forget_actor(tx, stream.id, name)
    erase_rejected(tx, stream, set_aside.pages(tx, stream), name)
    wakeups.request(tx, ERASED)


def erase_rejected(tx: Transaction, stream: Record | None, rejected: Pages, name: str) -> None:
    """Other events of a message stay. Without a stream, the messages are strays."""
    for rows in rejected:
        dropped = []
        for row in rows:
            changes: Document = {}
            if repr(name) in row.reason:
                changes["reason"] = row.reason.replace(repr(name), _ERASED)
            if stream is None and row.stream == name:  # the producer's keys are actors
                changes["stream"] = None
            if _names(row, name):
                changes["payload"] = _other_events(row.payload, name)
            if changes.get("payload") == b"":
                dropped.append(row.id)
            elif changes:
                set_aside.change(tx, row.id, **changes)
        set_aside.remove(tx, stream, dropped)


def _names(row: Any, name: str) -> bool:
    events: Events | None = row.events
    if events is not None:
        return name in events.names
    spellings = {json.dumps(name, ensure_ascii=escaped).encode() for escaped in (False, True)}
    try:
        if _holds(wrappers.content_of(row.payload), name):
            return True
    except InputError:
        spellings = {spelling[1:-1] for spelling in spellings}  # not JSON, so quotes mean nothing
    return any(spelling in row.payload for spelling in spellings)


def _holds(value: Any, name: str) -> bool:
    if isinstance(value, dict):
        numbers = ("time", "weight")  # which may equal the name of a numbered actor
        return any(_holds(each, name) for key, each in value.items() if key not in numbers)
    if isinstance(value, list):
        return any(_holds(each, name) for each in value)
    if isinstance(value, float | Decimal):
        return str(value).removesuffix(".0") == name
    return str(value).strip() == name


def _other_events(payload: bytes, name: str) -> bytes:
    """The message without the actor's events; empty if it has no others, or cannot be read."""
    with suppress(InputError):
        content = wrappers.content_of(payload)
        records = content.get("events") if isinstance(content, dict) else content
        if isinstance(records, list) and (others := [r for r in records if not _holds(r, name)]):
            return to_json({"events": others})
    return b""
