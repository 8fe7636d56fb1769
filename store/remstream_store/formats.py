"""How values are stored: JSON and plain arrays, each under a format version."""

import json
import struct
from hashlib import sha256
from typing import Any

import numpy as np
from sqlalchemy import Dialect, LargeBinary, Text, TypeDecorator

from remstream.errors import FormatError
from remstream.events import COLUMNS, Events

FORMAT = 3
"""Each format only adds optional columns and fields, so older values read as they are."""

_PREFIX = struct.Struct("<HI")  # the format, and the length of the JSON header
_USUAL = {"remainder": 0.0, "weight": 1.0}  # a column that holds nothing else is left out


def _check(version: int) -> None:
    if version > FORMAT:
        raise FormatError(
            f"The database holds a value in format {version}, but this release reads up to "
            f"format {FORMAT}. Upgrade remstream."
        )


def fingerprint(document: Any) -> str:
    """The same for equal documents. It is stored, so it is part of the format."""
    return sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


class JsonText(TypeDecorator[Any]):
    """Kept as ASCII text, because PostgreSQL's JSON types refuse NaN and NUL."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        if value is None:
            return None
        return json.dumps({"format": FORMAT, "value": value}, separators=(",", ":"))

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        if value is None:
            return None
        stored = json.loads(value)
        _check(stored["format"])
        return stored["value"]


class PackedEvents(TypeDecorator[Events]):
    """Events as a JSON header and little-endian arrays: usually 16 bytes each, plus the names."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: Events | None, dialect: Dialect) -> bytes | None:
        if value is None:
            return None
        events = value.compact()
        columns = {
            name: values
            for name, values in events.columns().items()
            if name not in _USUAL or (values != _USUAL[name]).any()
        }
        about = {
            "n": len(events),
            "columns": [*columns],
            "dated": events.dated,
            "names": events.names,
        }
        if events.type is not None:
            about["types"] = events.types
        header = json.dumps(about, separators=(",", ":")).encode()
        arrays = [values.astype(COLUMNS[name]).tobytes() for name, values in columns.items()]
        return b"".join([_PREFIX.pack(FORMAT, len(header)), header, *arrays])

    def process_result_value(self, value: bytes | None, dialect: Dialect) -> Events | None:
        if value is None:
            return None
        version, length = _PREFIX.unpack_from(value)
        _check(version)
        position = _PREFIX.size + length
        header = json.loads(value[_PREFIX.size : position])
        n = header["n"]
        arrays: dict[str, Any] = {column: np.full(n, usual) for column, usual in _USUAL.items()}
        for column in header["columns"]:
            # A copy is aligned and writable; numba would compile anew for any other array.
            arrays[column] = np.frombuffer(value, COLUMNS[column], n, position).copy()
            position += arrays[column].nbytes
        return Events(
            **arrays,
            row=np.arange(1, n + 1),
            names=header["names"],
            dated=header["dated"],
            types=header.get("types", ()),
        )
