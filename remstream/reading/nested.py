"""Nested records, from files and from Kafka alike: paths into them, and change records."""

import json
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any

CHANGE_FIELDS = frozenset({"op", "__op", "__deleted"})
"""A change record has one of these. `is_later_change` tells whether it is one."""


def follow(value: Any, path: str, absent: Any = None) -> Any:
    """What a path such as actor.login leads to, or else `absent`.

    A name may itself have dots, as those of Avro's unions do, and a field may hold JSON as text.
    A path through a list gives a list, as the mentions of a message do, or takes a position.
    """
    if not path:
        return value
    if isinstance(value, str):
        value = _parsed(value)
    name, _, rest = path.partition(".")
    if isinstance(value, dict | Mapping):  # dict is the quicker test
        if path in value:
            return value[path]
        while rest and name not in value:
            more, _, rest = rest.partition(".")
            name = f"{name}.{more}"
        return follow(value[name], rest, absent) if name in value else absent
    if not isinstance(value, list):
        return absent
    if name.isdecimal() and len(name) < 10:
        return follow(value[int(name)], rest, absent) if int(name) < len(value) else absent
    return [follow(member, path) for member in value]


@lru_cache(maxsize=1)  # a record's paths often lead through the same text
def _parsed(text: str) -> Any:
    try:
        return json.loads(text, parse_float=_exact)
    except (ValueError, RecursionError):
        return None


def _exact(text: str) -> float | Decimal:
    """Keeps the digits that a float would lose."""
    return float(text) if repr(float(text)) == text or "e" in text.lower() else Decimal(text)


def is_later_change(record: Mapping[Any, Any]) -> bool:
    """Whether it is Debezium's record of anything but an insert (c) or a snapshot's row (r).

    The whole form has `op` beside `before`, `after` or `source`; the flattened one has `__op` or
    `__deleted`. The others are an update, a delete, a truncation and a message.
    """
    is_whole = "before" in record or "after" in record or follow(record, "source.connector")
    operation = _plain(record.get("__op", record.get("op") if is_whole else None))
    return operation in ("u", "d", "t", "m") or _plain(record.get("__deleted")) in ("true", True)


def _plain(value: Any) -> Any:
    """Avro's JSON writes an optional text as {"string": ...}."""
    return value.get("string") if isinstance(value, Mapping) else value
