"""The errors that remstream raises on purpose."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

SHOWN_PROBLEMS = 5


class RemstreamError(Exception):
    """The root of remstream's errors. The message says where, what was expected and what to do."""


class Problem(NamedTuple):
    """One thing wrong with one row."""

    row: int | None
    field: str | None
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        where = "" if self.row is None else f"row {self.row}: "
        return f"{where}{self.message}. {self.remedy}".strip()


class InputError(RemstreamError, ValueError):
    """Events, actors, a formula or an option that cannot be used as given."""

    def __init__(self, message: str, problems: Sequence[Problem] = ()) -> None:
        super().__init__(message)
        self.problems = list(problems)

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "InputError":
        lines = [str(problem) for problem in problems[:SHOWN_PROBLEMS]]
        if len(problems) > SHOWN_PROBLEMS:
            lines.append(f"... and {len(problems) - SHOWN_PROBLEMS:,} more.")
        return cls("\n".join(lines), problems)


class TooLargeError(InputError):
    """Input past a stated limit, or a model that no exact way can fit in reasonable time."""


class EstimationError(RemstreamError):
    """The events do not determine the coefficients named in `terms`."""

    def __init__(self, message: str, terms: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.terms = list(terms)


class FormatError(RemstreamError):
    """Stored data that is damaged, or was written by a newer release."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known word, or "" if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f"Did you mean {by_folded[nearest[0]]!r}? " if nearest else ""


def chosen(names: Iterable[str], which: Iterable[object]) -> list[str]:
    """The names that a mask picks out."""
    return [name for name, wanted in zip(names, which, strict=True) if wanted]
