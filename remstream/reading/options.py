"""What a user can say about a file, and how large a file may be."""

import codecs
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin
from zoneinfo import ZoneInfo

from remstream.errors import InputError, TooLargeError, suggest

MAX_COLUMNS = 2_000
NO_CHARSETS = ("punycode", "idna", "unicode-escape", "raw-unicode-escape")
# These say how values are written, and hold for the tables of actors and dyads too.
FOR_TABLES = (
    *("encoding", "decimal", "date_order", "unix_time", "timezone", "na_values", "numeric_names"),
    *("name_column", "entry_column", "exit_column", "drop_incomplete", "fill_missing"),
)


def _option(text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of every reader. What is left out is detected, or refused as unclear.

    Parameters
    ----------
    time_column, sender_column, receiver_column, weight_column, type_column : str, optional
        The events' columns. "none" ignores a column of times or weights, and "actor.login" is a
        field inside a nested column.
    end_column, duration_column, state_column : str, optional
        For events that last: their ends, their lengths, or whether a row is a start or a stop.
    duration_unit, merge_within : str, optional
        The unit of durations beside dates; the longest gap between rows that make one event.
    period_column : str, optional
        The periods in each of which the clock starts again.
    where : str, optional
        The condition that a row must meet, such as "op == 'c' and amount > 10".
    name_column, entry_column, exit_column : str, optional
        The actors' columns.
    header : str, optional
        Headings for a file without them, such as "time,sender,receiver".
    format, encoding, separator, quote, sheet : str, optional
        How the file is laid out.
    decimal, date_order, date_format, clock, unix_time, timezone : str, optional
        How numbers and times are written.
    receiver_separator : str, optional
        What stands between several receivers in one cell.
    receiver_from : {"previous", "next"}, optional
        For turns or posts: the neighbouring row's sender is the receiver.
    mail_addresses : bool
        Whether senders and receivers are mail headers, of which only the addresses count.
    na_values : str, optional
        What stands for a missing value in any column, such as "NA" or "-99,NULL".
    numeric_names : bool
        Whether 2, 2.0 and 02 are one actor.
    drop_self_loops, drop_incomplete : bool
        Whether such events are dropped and counted, or refused.
    drop_repeats : bool
        Whether rows that repeat another are dropped and counted, or kept.
    fill_missing : {"mean", "commonest"}, optional
        What an actor gets for an attribute that it lacks. Text always gets the commonest value.

    Examples
    --------
    >>> from remstream.reading import ReadOptions
    >>> ReadOptions.of({"separator": "tab"}).delimiter
    '\\t'
    """

    time_column: str | None = _option("The column of times.")
    sender_column: str | None = _option("The column of senders.")
    receiver_column: str | None = _option("The column of receivers.")
    weight_column: str | None = _option("The column of weights, or none to ignore it.")
    type_column: str | None = _option("The column of event types, for a model that uses them.")
    end_column: str | None = _option("The column of times at which events end.")
    duration_column: str | None = _option("The column of the events' lengths.")
    duration_unit: Literal["ms", "s", "min", "h", "d"] | None = _option(
        "Of durations beside dates. Default: s."
    )
    state_column: str | None = _option("The column that marks rows as start or stop.")
    merge_within: str | None = _option("A dyad's rows this close, such as 20s, are one event.")
    period_column: str | None = _option("The periods in each of which the clock starts again.")
    where: str | None = _option("Keep the rows that meet a condition, such as op == 'c'.")
    name_column: str | None = _option("The column of names in a table of actors.")
    entry_column: str | None = _option("The actors' column of times at which they enter.")
    exit_column: str | None = _option("The actors' column of times at which they leave.")
    header: str | None = _option("Names for a file with no header row: time,sender,receiver.")
    format: (
        Literal[
            "csv", "json", "jsonl", "xlsx", "parquet", "arrow", "xls", "ods", "rds", "dta", "sav"
        ]
        | None
    ) = _option("The kind of file; csv stands for any separated text.")
    encoding: str | None = _option("The encoding of a text file, such as cp1251 or shift_jis.")
    separator: str | None = _option("The character between cells, or 'tab' or 'space'.")
    quote: Literal["none"] | None = _option("With none, an unmatched quotation mark is text.")
    decimal: Literal[".", ","] | None = _option("The decimal mark.")
    sheet: str | None = _option("The sheet of a workbook, or the object in an R file.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = _option("How to read 01/02/2024.")
    date_format: str | None = _option("A strptime pattern for unusual dates, such as %Y%m%d.")
    clock: Literal["mm:ss", "hh:mm"] | None = _option("How to read 12:30 without a date.")
    unix_time: Literal["s", "ms", "us", "ns"] | None = _option(
        "Numeric times are Unix time in this unit, and so are dates."
    )
    timezone: str | None = _option(
        "The zone of date-times that name none, such as Europe/Amsterdam. Default: UTC."
    )
    receiver_separator: str | None = _option("The character between several receivers in a cell.")
    receiver_from: Literal["previous", "next"] | None = _option(
        "For turns or posts: whose sender is the receiver."
    )
    mail_addresses: bool = _option("Names are mail headers, and only addresses count.", False)
    na_values: str | None = _option("What stands for a missing value, such as NA or -99,NULL.")
    numeric_names: bool = _option("Names are numbers: 2, 2.0 and 02 are one actor.", False)
    drop_self_loops: bool = _option("Drop and count events from an actor to itself.", False)
    drop_incomplete: bool = _option("Drop and count events with a missing value.", False)
    drop_repeats: bool = _option("Drop and count rows that repeat or mirror another.", False)
    fill_missing: Literal["mean", "commonest"] | None = _option("Fill in actors' attributes.")

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReadOptions":
        """Checks options, and leaves those that are None at their defaults.

        Parameters
        ----------
        options : dict
            Values by the options' names.

        Returns
        -------
        ReadOptions

        Examples
        --------
        >>> from remstream.reading import ReadOptions
        >>> ReadOptions.of({"date_order": "dmy", "sheet": None}).date_order
        'dmy'
        """
        types = {option.name: option.type for option in fields(cls)}
        given = {name: value for name, value in options.items() if value is not None}
        if isinstance(given.get("merge_within"), int | float):
            given["merge_within"] = str(given["merge_within"])
        for name, value in given.items():
            if name not in types:
                raise InputError(f"There is no option {name!r}. {suggest(name, types)}".strip())
            _check_type(name, value, types[name])
        checked = cls(**given)
        checked._check_values()
        return checked

    def for_tables(self) -> dict[str, Any]:
        """The keywords with which to read the tables that go with events read in this way.

        Returns
        -------
        dict
            For `read_actors` and `read_dyads`.

        Examples
        --------
        >>> from remstream.reading import ReadOptions, read_dyads
        >>> events = ReadOptions(sender_column="caller", receiver_column="callee")
        >>> read_dyads([{"caller": "ann", "callee": "bob"}], **events.for_tables())
        [{'sender': 'ann', 'receiver': 'bob'}]
        """
        return {name: getattr(self, name) for name in FOR_TABLES} | {"events": self}

    @property
    def zone(self) -> ZoneInfo | None:
        """The zone that `timezone` names."""
        return None if self.timezone is None else ZoneInfo(self.timezone)

    @property
    def delimiter(self) -> str | None:
        """The character that `separator` names."""
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)

    def _check_values(self) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(
                f"separator is {self.separator!r}; expected one character, 'tab' or 'space'."
            )
        if self.receiver_from and self.receiver_column:
            raise InputError("Give either receiver_from or receiver_column, not both.")
        if self.end_column and self.duration_column:
            raise InputError("Give either end_column or duration_column, not both.")
        checked_timezone(self.timezone)
        if self.encoding is not None and not is_charset(self.encoding):
            raise InputError(
                f"encoding is {self.encoding!r}; expected a name such as 'utf-8' or 'cp1252'."
            )


def checked_timezone(name: str | None) -> str | None:
    try:
        return name and ZoneInfo(name).key
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"Unknown timezone {name!r}. Use a name such as 'Europe/Amsterdam' or 'UTC'."
        ) from None


def is_charset(name: str) -> bool:
    """Python's codecs include some that are no character sets, and take quadratic time."""
    try:
        "".encode(name)
        return codecs.lookup(name).name not in NO_CHARSETS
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
    """The largest source that is read. A larger one raises TooLargeError.

    Parameters
    ----------
    max_bytes : int
        After decompression.
    max_rows : int
        And events, once each receiver has its own.
    max_cells : int
        Values in all.
    untrusted : bool
        Whether binary formats are unpacked in a process with capped memory and time.

    Examples
    --------
    >>> from remstream.reading import Limits, read_events
    >>> len(read_events([{"sender": "ann", "receiver": "bob"}], limits=Limits(max_rows=1)))
    1
    """

    max_bytes: int = 4 * 2**30
    max_rows: int = 200_000_000
    max_cells: int = 2_000_000_000
    untrusted: bool = False

    def check(self, *, size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
        """Raises TooLargeError if a count is past its limit.

        Parameters
        ----------
        size, rows, columns, cells : int
            The bytes, rows, columns and values found so far.

        Examples
        --------
        >>> from remstream.reading import Limits
        >>> Limits(max_rows=10).check(rows=10)
        """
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
