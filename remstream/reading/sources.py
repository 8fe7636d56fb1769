"""From whatever the user has to a table."""

import io
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from remstream.errors import InputError
from remstream.reading import delimited, frames, records, unpacking, workbooks
from remstream.reading.layout import Layout
from remstream.reading.options import Limits, ReadOptions
from remstream.reading.table import Table


def load(
    source: Any,
    table: Table,
    layout: Layout,
    options: ReadOptions,
    limits: Limits,
    content_type: str | None = None,
) -> None:
    """Fills `table` with the source's cells."""
    if frames.is_frame(source):
        frames.load(source, table, layout, limits)
    elif isinstance(source, str | os.PathLike | bytes | bytearray) or hasattr(source, "read"):
        if isinstance(source, io.TextIOBase):
            options = replace(options, encoding="utf-8")
        data = unpacking.unpacked(_content(source, limits), limits)
        _load_file(data, table, layout, options, limits, content_type or "")
    elif isinstance(source, Mapping):
        records.load_document(source, table, layout, limits)
    elif isinstance(source, Iterable):
        records.load(list(source), table, layout, limits)
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}; expected a path, a frame or a list of rows."
        )


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Puts a file's name before its errors, since one command reads several files."""
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike):
            name = "standard input" if source == "-" else str(source)[:200]
            gap = "\n" if "\n" in str(error) else " "
            error.args = (f"{name}:{gap}{error}",)
        raise


def _content(source: Any, limits: Limits) -> bytes:
    if isinstance(source, bytes | bytearray):
        return bytes(source)
    try:
        if hasattr(source, "read"):
            return unpacking.read_bounded(source, limits)
        if source == "-":
            return unpacking.read_bounded(sys.stdin.buffer, limits)
        with Path(source).expanduser().open("rb") as file:
            return unpacking.read_bounded(file, limits)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read: {reason}.") from None


def _load_file(
    data: bytes,
    table: Table,
    layout: Layout,
    options: ReadOptions,
    limits: Limits,
    content_type: str,
) -> None:
    """The content decides the format: names and content types are too often wrong."""
    kind = options.format or unpacking.binary_format(data)
    if kind == "parquet":
        from remstream.reading import parquet  # imports polars

        frames.load(parquet.read(data, limits), table, layout, limits)
    elif kind == "xlsx":
        workbooks.load(data, table, layout, options, limits)
    else:
        text = unpacking.decoded(data, options.encoding, content_type, table.warnings)
        if not text or text.isspace():
            raise InputError("The input is empty; expected a table with a header row, or JSON.")
        kind = kind or records.json_format(text, content_type)
        if kind is None or kind == "csv":
            delimited.load(text, table, layout, options, limits)
        else:
            records.load_json(text, kind == "jsonl", table, layout, limits)
