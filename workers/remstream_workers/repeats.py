"""Finds the events whose id a stream has taken before, if its `fields` name an id."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from hashlib import blake2b
from typing import Any

import numpy as np

from remstream.events import Events
from remstream.reading import ReadOptions
from remstream.reading.formats import sources
from remstream.reading.raw_table import RawTable, cells
from remstream.reading.roles import MissingColumn, Needs, event_table
from remstream_store import event_ids
from remstream_store.database import Transaction
from remstream_store.streams import Record

Ids = Mapping[int, bytes]
"""Digests by `Events.row`. The events of one row, which lists several receivers, share its id."""


def digest(value: Any) -> bytes:
    """7, 7.0 and "7" are one id. Digests are stored, so this cannot change."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return blake2b(str(value).encode(errors="replace"), digest_size=16).digest()


def read_ids(body: bytes, path: str, content_type: str | None, arguments: dict[str, Any]) -> Ids:
    """Those in a request, at `path` or else under `id`. `arguments` are as for `read_events`."""
    options = ReadOptions.of({k: v for k, v in arguments.items() if hasattr(ReadOptions, k)})
    source = sources.opened(body, options, arguments["limits"], content_type)
    for column in (path, "id"):
        table = RawTable(screening=True)
        with suppress(MissingColumn):
            sources.load(source, table, event_table(options, column, Needs(receivers=False)))
            found = zip(table.rows.tolist(), cells(table.columns["network"]), strict=True)
            if ids := {row: digest(value) for row, value in found if value not in (None, "")}:
                return ids
    return {}


def without_known(tx: Transaction, stream: Record, events: Events, ids: Ids) -> Events:
    """Comes before the other checks, which would take a repeat for a late event."""
    if not ids:
        return events
    rows = ids.keys() & events.row.tolist()
    known = event_ids.known(tx, stream.id, [ids[row] for row in rows])
    return _without(stream, events, [row for row in rows if ids[row] in known])


def accept(tx: Transaction, stream: Record, events: Events, ids: Ids) -> Events:
    """Keeps the first row of each id, and the ids. Comes last, so a refused event's stays free."""
    if not ids:
        return events
    rows = ids.keys() & events.row.tolist()
    firsts = {ids[row]: row for row in sorted(rows, reverse=True)}
    event_ids.add(tx, stream.id, firsts)
    return _without(stream, events, list(rows - {*firsts.values()}))


def _without(stream: Record, events: Events, repeated: list[int]) -> Events:
    stream.count(Counter(skipped_repeats=len(repeated)))
    return events[~np.isin(events.row, repeated)]


def warnings(stream: Record, before: Counter[str]) -> list[str]:
    """For a receipt: what the stream's tally has gained."""
    gained = Counter(stream.tally) - before
    texts = {
        "skipped_repeats": "Dropped {:,} rows whose id the stream has taken before.",
        "without_id": "{:,} rows have no id, so their repeats would count.",
    }
    return [text.format(gained[kind]) for kind, text in texts.items() if gained[kind]]
