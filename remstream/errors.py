"""The errors that remstream raises on purpose."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

SHOWN_PROBLEMS = 5
_VALUE = re.compile(r"""'[^']*'|"[^"]*"|-?\d[\d.:T+-]*""")  # a user's value inside a message


class RemstreamError(Exception):
    """The root of remstream's errors. The message says where, what was expected and what to do.

    Examples
    --------
    >>> import remstream
    >>> try:
    ...     remstream.Model("~ inertai()")
    ... except remstream.RemstreamError as error:
    ...     print("Did you mean 'inertia'?" in str(error))
    True
    """


class Problem(NamedTuple):
    """One thing wrong with one row.

    Parameters
    ----------
    row : int or None
        As a spreadsheet numbers it for text files and workbooks, and otherwise from 1.
    field : str or None
        The role or attribute at fault, such as "time".
    message, remedy : str
        What is wrong, and what to do about it.

    Examples
    --------
    >>> from remstream.errors import Problem
    >>> print(Problem(3, "time", "time is missing", "Fill it in."))
    row 3: time is missing. Fill it in.
    """

    row: int | None
    field: str | None
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        where = "" if self.row is None else f"row {self.row}: "
        return f"{where}{self.message}. {self.remedy}".strip()


class InputError(RemstreamError, ValueError):
    """Events, actors, a formula or an option that cannot be used as given.

    Parameters
    ----------
    message : str
    problems : sequence of Problem
        The bad rows, if rows are at fault. They are kept as `problems`.

    Examples
    --------
    >>> from remstream import InputError
    >>> from remstream.reading import read_events
    >>> try:
    ...     read_events([{"time": "soon", "sender": "ann", "receiver": "bob"}])
    ... except InputError as error:
    ...     print(error.problems[0].row, error.problems[0].field)
    1 time
    """

    def __init__(self, message: str, problems: Sequence[Problem] = ()) -> None:
        super().__init__(message)
        self.problems = list(problems)

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "InputError":
        """The error for these rows. What is wrong with many of them is said once.

        Parameters
        ----------
        problems : sequence of Problem

        Returns
        -------
        InputError

        Examples
        --------
        >>> from remstream.errors import InputError, Problem
        >>> print(InputError.of([Problem(row, "time", "time is missing") for row in (2, 5)]))
        row 2: time is missing. Likewise in 1 more row: 5.
        """
        groups = _alike(problems)
        lines = [_said_once(group) for group in groups[:SHOWN_PROBLEMS]]
        if len(groups) > SHOWN_PROBLEMS:
            lines.append(f"... and {sum(map(len, groups[SHOWN_PROBLEMS:])):,} more.")
        return cls("\n".join(lines), problems)


class TooLargeError(InputError):
    """Input past a stated limit, or a model that no exact way can fit in reasonable time.

    Examples
    --------
    >>> from remstream.errors import TooLargeError
    >>> from remstream.reading import Limits, read_actors
    >>> try:
    ...     read_actors(["ann", "bob"], limits=Limits(max_rows=1))
    ... except TooLargeError as error:
    ...     print(str(error).partition(",")[0])
    The input has more than 1 rows
    """


class EstimationError(RemstreamError):
    """The events do not determine some coefficients.

    Parameters
    ----------
    message : str
    terms : sequence of str
        The coefficients' names, which are kept as `terms`.

    Examples
    --------
    >>> from remstream import EstimationError
    >>> EstimationError("psABBA never occurs.", ["psABBA"]).terms
    ['psABBA']
    """

    def __init__(self, message: str, terms: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.terms = list(terms)


class FormatError(RemstreamError):
    """Stored data that is damaged, or was written by a newer release.

    Examples
    --------
    >>> import pathlib, remstream.errors
    >>> _ = pathlib.Path("notes.stream").write_text("not a stream")
    >>> try:
    ...     remstream.Stream.load("notes.stream")
    ... except remstream.errors.FormatError:
    ...     print("refused")
    refused
    """


def _alike(problems: Sequence[Problem]) -> list[list[Problem]]:
    """Groups of problems that differ only in their values. A group of just two is split."""
    by_wording: dict[tuple[str | None, str], list[Problem]] = {}
    for problem in problems:
        # What follows "could be" lists the readings of an unclear value, and varies with it.
        wording = _VALUE.sub("", problem.message).partition("could be")[0]
        by_wording.setdefault((problem.field, wording), []).append(problem)
    groups = []
    for group in by_wording.values():
        is_pair = len(group) == 2 and group[0].message != group[1].message
        groups += [group[:1], group[1:]] if is_pair else [group]
    return sorted(groups, key=lambda group: group[0].row or 0)


def _said_once(group: list[Problem]) -> str:
    first, *others = group
    if not others:
        return str(first)
    rows = []
    for problem in others[:SHOWN_PROBLEMS]:
        value = _VALUE.search(problem.message) if problem.message != first.message else None
        rows.append(f"{problem.row} ({value[0]})" if value else str(problem.row))
    if len(others) > SHOWN_PROBLEMS:
        rows.append("..")  # the full stop below is the third dot
    count = "1 more row" if len(others) == 1 else f"{len(others):,} more rows"
    return f"{first} Likewise in {count}: {', '.join(rows)}."


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known word, or "" if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f"Did you mean {by_folded[nearest[0]]!r}? " if nearest else ""


def chosen(names: Iterable[str], which: Iterable[object]) -> list[str]:
    """The names that a mask picks out."""
    return [name for name, wanted in zip(names, which, strict=True) if wanted]
