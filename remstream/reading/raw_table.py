"""A table of cells that are not yet understood, and what is found wrong with its rows."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from remstream.errors import SHOWN_PROBLEMS, InputError, Problem, TooLargeError
from remstream.reading.options import option

if TYPE_CHECKING:
    import polars as pl

Column: TypeAlias = "list[Any] | pl.Series"

ALL = slice(None)
MAX_PROBLEMS = 1_000
NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "<na>", "\\n", ".", "-"}
"""How programs write a missing number or time. A name is missing only if it is empty."""


class BadValue(Exception):
    """Raised with what is wrong, worded to follow "time is 'x', ", and what to do about it."""


class LongValue(BadValue):
    """A value past a stated limit."""


class UnusableValue(BadValue):
    """A value that is well written but of no use, so that its row counts as incomplete."""

    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(reason, f"{remedy}, or drop such rows with {option('drop_incomplete')}.")


@dataclass
class RawTable:
    """Columns by role ("sender") or attribute name.

    A reader stops at MAX_PROBLEMS bad rows, unless it is `screening` them out.
    """

    columns: dict[str, Column] = field(default_factory=dict)
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    headings: dict[str, Any] = field(default_factory=dict)  # of each of the columns
    unused: list[str] = field(default_factory=list)  # the other headings
    nested: dict[str, str] = field(default_factory=dict)  # the heading that a role's path is under
    # Some of the cells under any heading. Those of unused columns are fetched only on demand.
    fetch: Callable[[str, slice], Column] = lambda heading, part: []
    categorical: set[str] = field(default_factory=set)  # the columns that a frame declares so
    network_kind: str | None = None  # "undirected" or "two-mode", if the file says so
    separator: str | None = None  # of a text file
    is_text: bool = False  # whether a missing value can only be written as text, such as NA
    of_events: bool = True
    screening: bool = False
    droppable: bool = False  # whether incomplete rows are dropped
    dropped: set[int] = field(default_factory=set)
    problems: dict[int, Problem] = field(default_factory=dict)  # the first of each row
    warnings: list[str] = field(default_factory=list)
    assumed: dict[str, Any] = field(default_factory=dict)  # see Events
    hint: str | None = None  # a warning that may also explain the problems

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def report(self, row: int, role: str | None, message: str, remedy: str) -> None:
        self.problems.setdefault(row, Problem(row, role, message, remedy))
        if len(self.problems) >= MAX_PROBLEMS and not self.screening:
            self.raise_problems()

    def refuse(self, indices: Iterable[int], role: str, value: Any, fault: BadValue) -> None:
        reason, remedy = fault.args
        message = f"{role} is {shown(value)}, {reason}"
        for index in indices:
            row = int(self.rows[index])
            if isinstance(fault, LongValue) and not self.screening:
                problem = Problem(row, role, message, remedy)
                raise TooLargeError(str(problem), [problem])
            if isinstance(fault, UnusableValue) and self.droppable:
                self.dropped.add(row)
            else:
                self.report(row, role, message, remedy)

    def lacks(self, indices: Iterable[int], role: str, or_else: str = "") -> None:
        remedy = f"Fill it in, or drop such rows with {option('drop_incomplete')}. {or_else}"
        remedy = remedy.strip() if self.of_events else "Fill it in."
        for index in indices:
            row = int(self.rows[index])
            if self.droppable:
                self.dropped.add(row)
            else:
                self.report(row, role, f"{role} is missing", remedy)

    def converted(
        self, role: str, convert: Callable[[Any], Any], *, required: bool = False
    ) -> list[Any]:
        """A column, cell by cell. A cell that cannot be converted is reported, and gives None."""
        values = []
        for index, cell in enumerate(cells(self.columns[role])):
            try:
                values.append(convert(cell))
            except BadValue as fault:
                values.append(None)
                self.refuse([index], role, cell, fault)
            else:
                if required and values[-1] is None:
                    self.lacks([index], role)
        return values

    def keep(self, wanted: np.ndarray) -> None:
        """Leaves out the other rows, and what is wrong with them."""
        indices, fetch = np.flatnonzero(wanted), self.fetch

        def taken(column: Column) -> Column:
            return [column[i] for i in indices] if isinstance(column, list) else column[indices]

        for row in self.rows[~wanted].tolist():
            self.problems.pop(row, None)
        self.rows = self.rows[indices]
        self.columns = {role: taken(column) for role, column in self.columns.items()}
        self.fetch = lambda heading, part: taken(fetch(heading, ALL))[part]

    def usable(self) -> np.ndarray:
        """Which rows are neither bad nor dropped."""
        if not self.problems and not self.dropped:
            return np.ones(len(self.rows), bool)
        return ~np.isin(self.rows, [*self.problems, *self.dropped])

    def sorted_problems(self) -> list[Problem]:
        return [self.problems[row] for row in sorted(self.problems)]

    def raise_problems(self) -> None:
        if self.problems:
            error = InputError.of(self.sorted_problems())
            if len(self.problems) >= MAX_PROBLEMS:
                error.args = (f"{error} Reading stopped there.",)
            if self.hint:
                error.args = (f"{error}\n{self.hint}",)
            raise error


def cells(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.to_list()


def without(column: Column, words: tuple[str, ...]) -> Column:
    """The column with None for these words, or for the numbers that they spell."""
    if not isinstance(column, list) and column.dtype.is_temporal():
        return column
    return [
        None if isinstance(v, str | Real) and str(v).strip().lower() in words else v
        for v in cells(column)
    ]


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in NO_VALUE
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")  # pandas' two


def shown(value: Any) -> str:
    """A user's value, short and printable enough for a message."""
    if isinstance(value, str):
        text = value.strip(" ")
        return repr(text if len(text) <= 60 else text[:57] + "...")
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    return f"a {type(value).__name__}" if isinstance(value, Collection) else str(value)[:60]


def listed(values: Iterable[Any], most: int = SHOWN_PROBLEMS) -> str:
    values = list(values)
    return ", ".join(map(shown, values[:most])) + (", ..." if len(values) > most else "")


def counted_rows(what: str, rows: list[int]) -> str:
    """Such as "2 self-loops (rows 4, 9)"."""
    plural = "s" if len(rows) > 1 else ""
    return f"{len(rows):,} {what}{plural} (row{plural} {listed(rows)})"
