"""What every family of terms defines.

A family is a subclass of Statistic in a file of its own under families/. It lists its terms in
TERMS, reads their arguments in `read`, asks for state and writes instructions in `emit`, and tells
the engine through its properties which shortcuts in summing stay exact.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from enum import Enum, Flag, IntEnum, auto
from typing import Any, ClassVar, NamedTuple

from remstream.covariates import Covariates
from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.memory import Memory
from remstream.terms.state_layout import StateLayout


class Of(Enum):
    """Whose value a term takes."""

    DYAD = auto()
    REVERSE = auto()  # the dyad from the receiver to the sender
    SENDER = auto()
    RECEIVER = auto()
    BOTH = auto()  # the two actors' values, combined
    NOBODY = auto()

    @property
    def read(self) -> int:
        """The instruction that reads this one's row of the state."""
        return _READS[self]


_READS = {
    Of.DYAD: codes.DYAD,
    Of.REVERSE: codes.REVERSE,
    Of.SENDER: codes.SENDER,
    Of.RECEIVER: codes.RECEIVER,
}


class NetworkKind(Flag):
    DIRECTED = auto()
    UNDIRECTED = auto()
    TWO_MODE = auto()


DIRECTED = NetworkKind.DIRECTED
ONE_WAY = NetworkKind.DIRECTED | NetworkKind.TWO_MODE
ONE_MODE = NetworkKind.DIRECTED | NetworkKind.UNDIRECTED
ANY = ONE_WAY | NetworkKind.UNDIRECTED


class DependsOn(IntEnum):
    """What a statistic varies with. Up to RECEIVER, a background can sum it over actors alone."""

    CLASSES = 0  # the two actors' attributes, or nothing
    SENDER = 1
    RECEIVER = 2
    HISTORY = 3  # the dyad's own; it is 0 for a dyad without one
    ANYTHING = 4
    SHIFT = 5  # it is 0 unless one of the actors had a part in the previous time point


class Term(NamedTuple):
    """One line of a family's list."""

    of: Of
    networks: NetworkKind
    meaning: str  # completes "If positive, events are likelier ..."
    detail: Any = None  # what sets it apart within its family


class Setting(NamedTuple):
    """What a formula is read against."""

    network: NetworkKind
    ordinal: bool
    memory: Memory
    unit_seconds: float
    covariates: Covariates
    types: tuple[str, ...] | None  # None until they are declared or read from the events
    types_at_risk: tuple[str, ...]  # empty unless the risk set is by type
    categories: dict[tuple[str, str | None], list[float]]  # of each factor(), noted at first use
    hours: tuple[int, ...] | None  # those of the day that have events, if that is known
    timezone: str | None
    self_loops: bool
    has_durations: bool
    # The terms written without breaks or knots: where each closes, and its first column meanwhile.
    unsettled: dict[int, "Statistic"]


_SCALING_NOTES = {"std": "per standard deviation", "prop": "as a share", "log1p": "on a log scale"}
_SCALING_LABELS = {"std": "standardised", "prop": "share", "log1p": "log1p"}


@dataclass(frozen=True)
class Statistic:
    """A term with all its options settled: one number for each dyad and time."""

    name: str
    scaling: str = "none"
    type: str | None = None  # of the events that it is made from; None for all
    memory: Memory = Memory()  # noqa: RUF009 (a tuple)

    TERMS: ClassVar[dict[str, Term]] = {}
    reads_marks: ClassVar[bool] = False  # whether it reads the previous time point's events
    FROM_EVENTS: ClassVar[bool] = True  # whether it is made from the past, and so can be typed

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        """The term's arguments, in remstats' order."""
        return ["scaling"]

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list["Statistic"]:
        """The statistics that a written term stands for: several if it expands to dummies."""
        return [cls(name, given.scaling())]

    def emit(self, out: "Writer", target: int) -> None:
        """Writes the instructions that fill the row `target`, up to 'std' and 'log1p'."""
        raise NotImplementedError

    @property
    def term(self) -> Term:
        return self.TERMS[self.name]

    @property
    def of(self) -> Of:
        return self.term.of

    @property
    def parts(self) -> tuple["Statistic", ...]:
        """The other statistics that this one is computed from."""
        return ()

    @property
    def depends_on(self) -> DependsOn:
        return {
            Of.DYAD: DependsOn.HISTORY,
            Of.REVERSE: DependsOn.HISTORY,
            Of.SENDER: DependsOn.SENDER,
            Of.RECEIVER: DependsOn.RECEIVER,
            Of.BOTH: DependsOn.ANYTHING,
            Of.NOBODY: DependsOn.CLASSES,
        }[self.of]

    @property
    def needs_history(self) -> bool:
        """Whether it is 0 for a dyad without a history, and reads nothing of the dyad's actors."""
        return self.depends_on is DependsOn.HISTORY

    @property
    def acts_at_a_distance(self) -> bool:
        """Whether an event can change it for dyads that neither of the event's actors is in."""
        return False

    @property
    def follows_clock(self) -> bool:
        """Whether it moves as time passes without an event."""
        return self.memory.ages

    @property
    def never_negative(self) -> bool:
        return self.scaling != "std"

    @property
    def stem(self) -> str:
        """Its label without the event type."""
        return self.name

    @property
    def label(self) -> str:
        """The name that remstats gives it."""
        return self.stem if self.type is None else f"{self.stem}.{self.type}"

    def full_label(self, unit_seconds: float | None) -> str:
        """Its name with the memory and scaling that set it apart, as in "inertia, last 5 min"."""
        details = [
            detail
            for each in (self, *self.parts)
            for detail in (each.memory.label(unit_seconds), _SCALING_LABELS.get(each.scaling))
            if detail
        ]
        return ", ".join([self.label, *dict.fromkeys(details)])

    @property
    def definition(self) -> str:
        """Its name with every option that is not the default. Equal statistics have the same."""
        options = {f.name: getattr(self, f.name) for f in fields(self)[1:] if f.compare}
        defaults = {f.name: f.default for f in fields(self)}
        given = (f"{key}={value!r}" for key, value in options.items() if value != defaults[key])
        return f"{self.name}({', '.join(given)})"

    @property
    def phrase(self) -> str:
        return self.term.meaning

    @property
    def notes(self) -> list[str | None]:
        typed = None if self.type is None else f"counting events of type {self.type}"
        return [typed, self.memory.describe(), _SCALING_NOTES.get(self.scaling)]

    @property
    def meaning(self) -> str:
        notes = ", ".join(note for note in self.notes if note)
        return f"{self.phrase} ({notes})" if notes else self.phrase


Factors = tuple[Statistic, ...]
"""What a coefficient multiplies: the product of these. The baseline has none."""


class Writer:
    """Collects the instructions that compute some statistics, and the state that they read.

    `rows` says which row of the tile some statistics must fill. Further rows follow `n_rows`.
    """

    def __init__(
        self, layout: StateLayout, directed: bool, rows: dict[Statistic, int], n_rows: int
    ) -> None:
        self.layout, self.directed, self.n_rows = layout, directed, n_rows
        self.instructions: list[tuple[int, int, int, int]] = []
        self._wanted = rows
        self._written: dict[Statistic, int] = {}
        self._spare: list[int] = []

    def row_of(self, statistic: Statistic) -> int:
        """The row that holds a statistic, without its 'std' scaling. It is computed only once."""
        if statistic not in self._written:
            row = self._wanted[statistic] if statistic in self._wanted else self.new_row()
            self._written[statistic] = row
            statistic.emit(self, row)
            if statistic.scaling == "log1p":
                self.emit(codes.LOG1P, row)
        return self._written[statistic]

    @contextmanager
    def spare(self) -> Iterator[int]:
        """A row to use for a while."""
        row = self._spare.pop() if self._spare else self.new_row()
        yield row
        self._spare.append(row)

    def emit(self, operation: int, target: int, a: int = 0, b: int = 0) -> None:
        self.instructions.append((operation, target, a, b))

    def constant(self, target: int, number: float) -> None:
        self.emit(codes.CONSTANT, target, struct.unpack("q", struct.pack("d", number))[0])

    def combine(self, operation: int, target: int, read: int, row: int) -> None:
        """Reads a row of the state, and combines the target with it."""
        with self.spare() as other:
            self.emit(read, other, row)
            self.emit(operation, target, target, other)

    def multiply(self, target: int, number: float) -> None:
        if number != 1:
            with self.spare() as factor:
                self.constant(factor, number)
                self.emit(codes.MULTIPLY, target, target, factor)

    def new_row(self) -> int:
        self.n_rows += 1
        return self.n_rows - 1
