"""What a user can say about a file, and how large a file may be."""

import codecs
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin
from zoneinfo import ZoneInfo

from remstream.errors import InputError, TooLargeError, suggest

MAX_COLUMNS = 2_000


def _option(text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of every reader. What is left out is detected, or refused as unclear."""

    time_column: str | None = _option("The column of times.")
    sender_column: str | None = _option("The column of senders.")
    receiver_column: str | None = _option("The column of receivers.")
    weight_column: str | None = _option("The column of weights.")
    type_column: str | None = _option("The column of event types, for a model that uses them.")
    name_column: str | None = _option("The column of names in a table of actors.")
    header: str | None = _option("Names for a file with no header row: time,sender,receiver.")
    format: Literal["csv", "json", "jsonl", "xlsx", "parquet"] | None = _option(
        "The kind of file; csv stands for any separated text."
    )
    encoding: str | None = _option("The encoding of a text file, such as cp1251 or shift_jis.")
    separator: str | None = _option("The character between cells, or 'tab' or 'space'.")
    decimal: Literal[".", ","] | None = _option("The decimal mark.")
    sheet: str | None = _option("The worksheet of an Excel file.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = _option("How to read 01/02/2024.")
    date_format: str | None = _option("A strptime pattern for unusual dates, such as %Y%m%d.")
    unix_time: Literal["s", "ms", "us", "ns"] | None = _option(
        "Numeric times are Unix time in this unit, and so are dates."
    )
    timezone: str | None = _option(
        "The zone of date-times that name none, such as Europe/Amsterdam. Default: UTC."
    )
    receiver_separator: str | None = _option("The character between several receivers in a cell.")
    drop_self_loops: bool = _option("Drop and count events from an actor to itself.", False)
    drop_incomplete: bool = _option("Drop and count events with a missing value.", False)

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReadOptions":
        """The options, checked."""
        types = {option.name: option.type for option in fields(cls)}
        given = {name: value for name, value in options.items() if value is not None}
        for name, value in given.items():
            if name not in types:
                raise InputError(f"There is no option {name!r}. {suggest(name, types)}".strip())
            _check_type(name, value, types[name])
        checked = cls(**given)
        checked._check_values()
        return checked

    @property
    def zone(self) -> ZoneInfo | None:
        return None if self.timezone is None else ZoneInfo(self.timezone)

    @property
    def delimiter(self) -> str | None:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)

    def _check_values(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"separator is {self.separator!r}; expected one character, 'tab' or 'space'."
            )
        try:
            _ = self.zone
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"timezone is {self.timezone!r}; expected a name such as 'Europe/Amsterdam'."
            ) from None
        if self.encoding is not None and not is_charset(self.encoding):
            raise InputError(
                f"encoding is {self.encoding!r}; expected a name such as 'utf-8' or 'cp1252'."
            )


def is_charset(name: str) -> bool:
    """Python's codecs include some that are no character sets, and take quadratic time."""
    try:
        "".encode(name)
        return codecs.lookup(name).name not in (
            "punycode",
            "idna",
            "unicode-escape",
            "raw-unicode-escape",
        )
    except (LookupError, ValueError):
        return False


def _check_type(name: str, value: Any, annotation: Any) -> None:
    kind = (get_args(annotation) or (annotation,))[0]
    if get_origin(kind) is Literal:
        if value not in get_args(kind):
            choices = ", ".join(map(repr, get_args(kind)))
            raise InputError(f"{name} is {value!r}; expected one of {choices}.")
    elif not isinstance(value, kind) or value == "":
        expected = "true or false" if kind is bool else "some text"
        raise InputError(f"{name} is {value!r}; expected {expected}.")


def option(name: str, value: str = "") -> str:
    """Names an option in a message, for readers of Python, HTTP and the command line alike."""
    flag = "--" + name.replace("_", "-")
    return f"{name}={value} ({flag} {value})" if value else f"{name} ({flag})"


@dataclass(frozen=True)
class Limits:
    """The largest source that is read."""

    max_bytes: int = 4 * 2**30  # after decompression
    max_rows: int = 200_000_000  # and events, once each receiver has its own
    max_cells: int = 2_000_000_000
    untrusted: bool = False  # Parquet is then unpacked in a process with capped memory

    def check(self, *, size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
        for found, most, what in (
            (size, self.max_bytes, "bytes once unpacked"),
            (rows, self.max_rows, "rows"),
            (columns, MAX_COLUMNS, "columns"),
            (max(cells, rows * columns), self.max_cells, "values"),
        ):
            if found > most:
                raise TooLargeError(
                    f"The input has more than {most:,} {what}, which is the limit. "
                    "Split it, or leave out the columns that are not needed."
                )


REQUEST_LIMITS = Limits(128 * 2**20, 1_000_000, 8_000_000, untrusted=True)
"""For what arrives over a network."""
