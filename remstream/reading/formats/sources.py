"""From whatever the user has to a table of cells."""

import io
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from remstream.errors import InputError
from remstream.reading import unpacking
from remstream.reading.formats import delimited, excel, frames, optional, records, sheets
from remstream.reading.options import Limits, ReadOptions, option
from remstream.reading.raw_table import RawTable, cells
from remstream.reading.roles import TableKind
from remstream.reading.values.names import spells_one_of

# The formats that an option is for.
FORMATS_OF_OPTION = {
    "separator": {"csv"},
    "quote": {"csv"},
    "sheet": {"xlsx", "xls", "ods", "rds"},
    "header": {"csv", "xlsx", "json", "jsonl", "list", *optional.NAMES},
}


class Source(NamedTuple):
    """What the user gave, taken into memory so that it can be read more than once."""

    content: Any  # a file's unpacked bytes, a frame, a list or a mapping
    options: ReadOptions
    limits: Limits
    content_type: str


def opened(
    source: Any, options: ReadOptions, limits: Limits | None, content_type: str | None
) -> Source:
    limits = limits or Limits()
    if frames.is_frame(source) or isinstance(source, Mapping):
        content = source
    elif isinstance(source, str | os.PathLike | bytes | bytearray) or hasattr(source, "read"):
        if isinstance(source, io.TextIOBase):
            options = replace(options, encoding="utf-8")
        content = unpacking.unpacked(_bytes_of(source, limits), limits)
    elif isinstance(source, Iterable):
        content = list(source)
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}; expected a path, a frame or a list of rows."
        )
    return Source(content, options, limits, content_type or "")


def load(source: Source, table: RawTable, kind: TableKind) -> None:
    """Fills `table` with the source's cells."""
    content, options, limits, _ = source
    if isinstance(content, bytes):
        found_format = _load_file(source, table, kind)
    elif frames.is_frame(content):
        frames.load(content, table, kind, limits)
        found_format = "frame"
    else:
        records.load_document(content, table, kind, options, limits)
        found_format = "list"
    for name, formats in FORMATS_OF_OPTION.items():
        if getattr(options, name) is not None and found_format not in formats:
            table.warn(f"The option {option(name)} does not apply to this input, and is not used.")
    records.take_nested_fields(table, kind)
    if kind.attributes and kind.required:
        records.spread_nested_attributes(table, kind, limits)
    if options.na_values is not None:
        missing = {text.strip() for text in options.na_values.split(",")}
        for role, column in table.columns.items():
            table.columns[role] = [None if spells_one_of(v, missing) else v for v in cells(column)]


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


def _bytes_of(source: Any, limits: Limits) -> bytes:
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


def _load_file(source: Source, table: RawTable, kind: TableKind) -> str:
    """Returns the format. The content decides it: names and content types are too often wrong."""
    data, options, limits, content_type = source
    file_format = options.format or unpacking.binary_format(data)
    if file_format in ("parquet", "arrow"):
        from remstream.reading.formats import parquet  # imports polars

        frames.load(parquet.read(file_format, data, limits), table, kind, limits)
    elif file_format == "xlsx":
        excel.load(data, table, kind, options, limits)
    elif file_format is not None and file_format in optional.NAMES:
        sheets.load(optional.read(file_format, data, limits), table, kind, options, limits)
    else:
        text = unpacking.decoded(data, options.encoding, content_type, table.warnings)
        if not text or text.isspace():
            raise InputError("The input is empty; expected a table with a header row, or JSON.")
        file_format = file_format or records.json_format(text, content_type) or "csv"
        if file_format == "csv":
            delimited.load(text, table, kind, options, limits)
        else:
            records.load_json(text, file_format == "jsonl", table, kind, options, limits)
    return file_format
