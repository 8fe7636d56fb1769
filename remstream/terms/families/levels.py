"""Step functions of time: since(term), age() and time(), as one dummy for each level.

With breaks b1 < … < bB, level 0 is up to b1, level k is (bk, bk+1], and level B is beyond bB.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from remstream.errors import InputError
from remstream.kernels import codes
from remstream.reading import parse_time
from remstream.terms.arguments import Argument
from remstream.terms.families.counts import Count
from remstream.terms.families.degrees import Degree
from remstream.terms.families.paths import Paths
from remstream.terms.memory import length_of
from remstream.terms.state_layout import NO_ROW, Rise, SinceRule
from remstream.terms.statistic import Of, Setting, Statistic, Writer

MAX_BREAKS = 100
USUAL_LENGTHS = ("1min", "10min", "1h", "6h", "1d", "4d", "16d", "64d")

_RISES = {"out": Rise.SENT, "in": Rise.RECEIVED}


@dataclass(frozen=True)
class Level(Statistic):
    """The dummy of one level, or with `number` None the number of the level that holds."""

    breaks: tuple[float, ...] = ()  # in time units or, for time(), as the events' times
    number: int | None = None
    smooth: bool = False
    written: tuple[str, ...] = field(default=(), compare=False)  # the breaks

    FIRST: ClassVar[int] = 1  # the first level with a coefficient; one before it is fixed at 0

    def columns(self, given: Argument, setting: Setting) -> list[Self]:
        """The dummies for these breaks."""
        values = given if isinstance(given, tuple) else (given,)
        breaks = tuple(self.read_break(each, setting) for each in values)
        if not 0 < len(breaks) <= MAX_BREAKS or any(a >= b for a, b in pairwise(breaks)):
            raise InputError(f"{self.name} needs from 1 to {MAX_BREAKS} rising breaks.")
        written = tuple(f"{each:.15g}" if isinstance(each, float) else str(each) for each in values)
        numbers = range(self.FIRST, len(breaks) + 1)
        return [replace(self, breaks=breaks, written=written, number=k) for k in numbers]

    def read_break(self, value: Argument, setting: Setting) -> float:
        if length := length_of(value, setting.unit_seconds, "A break"):
            return length
        raise InputError(f"A break of {self.name} is 0; expected a length such as 30 or '10min'.")

    def emit(self, out: Writer, target: int) -> None:
        if self.number is None:
            self.emit_level(out, target)
        else:
            out.emit(codes.IS, target, out.row_of(self.curve), self.number)

    def emit_level(self, out: Writer, target: int) -> None:
        raise NotImplementedError

    @property
    def curve(self) -> Self:
        """What all columns of this step function have in common."""
        return replace(self, number=None)

    @property
    def roughness(self) -> np.ndarray:
        """S, where β′Sβ sums the squared second differences of neighbouring levels."""
        differences = np.diff(np.eye(len(self.breaks) + 1), 2, axis=0)[:, self.FIRST :]
        return differences.T @ differences

    @property
    def n_unpenalised(self) -> int:
        """The lines through the levels: any, or those that start at 0."""
        return 2 - self.FIRST

    @property
    def bounds(self) -> tuple[str, str]:
        edges = ["0", *self.written, "Inf"]
        return edges[self.number or 0], edges[(self.number or 0) + 1]

    @property
    def title(self) -> str:
        """Of the whole step function."""
        return self.name

    @property
    def label(self) -> str:
        return self.title if self.number is None else "_".join([self.title, *self.bounds])

    @property
    def span(self) -> str:
        low, high = self.bounds
        return f"more than {low}" if high == "Inf" else f"from {low} to {high}"


@dataclass(frozen=True)
class Since(Level):
    """The time since a count last rose. Every dummy is 0 if it never has."""

    counted: Count | Degree | Paths = Count("inertia")  # noqa: RUF009 (it is frozen)

    FIRST: ClassVar = 0

    @classmethod
    def of_term(cls, counted: Statistic) -> "Since":
        is_usable = (
            isinstance(counted, Count)
            or (isinstance(counted, Degree) and not counted.name.startswith("degree"))
            or (isinstance(counted, Paths) and counted.unique and counted.term.detail.legs == 2)
        )
        if not is_usable or not isinstance(counted, Count | Degree | Paths):
            raise InputError(
                "since takes inertia, reciprocity, the degrees of one actor, totaldegreeDyad, or a "
                "triad with unique=TRUE, as in since(reciprocity())."
            )
        if counted.scaling != "none" or counted.memory.kind != "full" or counted.active:
            raise InputError(
                "since looks at when a count last rose, so its term takes no scaling, memory or "
                "active. Remove them."
            )
        return cls("since", type=counted.type, counted=counted)

    def emit_level(self, out: Writer, target: int) -> None:
        layout, counted, detail = out.layout, self.counted, self.counted.term.detail
        if isinstance(counted, Degree):
            rise = _RISES.get(detail, Rise.EITHER)
            key = rise, self.breaks, self.type, counted.unique
            row = layout.actors("since", *key, blank=math.inf)
            layout.on_rise(SinceRule(codes.SET_SENDER, NO_ROW, row, *key))
        else:
            is_path = isinstance(counted, Paths)
            key = Rise.PATH if is_path else Rise.EVENT, self.breaks, self.type, counted.unique
            outward = detail[:2] if is_path else (True, True)
            row = layout.dyads("since", *key, outward, blank=math.inf)
            layout.on_rise(SinceRule(codes.SET_DYAD, row, NO_ROW, *key, outward))
            if is_path:
                layout.unlinked_rows.add(row)
        if self.of is Of.BOTH:  # the later of the two actors' rises
            out.emit(codes.SENDER, target, row)
            out.combine(codes.MINIMUM, target, codes.RECEIVER, row)
        else:
            out.emit(self.of.read, target, row)

    @property
    def of(self) -> Of:
        return self.counted.of

    @property
    def title(self) -> str:
        return f"since_{self.counted.label}"

    @property
    def phrase(self) -> str:
        return f"{self.span} after {self.counted.stem} last rose than if it never has"


@dataclass(frozen=True)
class Age(Level):
    """How long a running event has run."""

    def emit_level(self, out: Writer, target: int) -> None:
        row = out.layout.dyads("age", self.breaks, blank=math.inf)
        out.layout.on_rise(SinceRule(codes.SET_DYAD, row, NO_ROW, Rise.START, self.breaks))
        out.emit(codes.DYAD, target, row)

    @property
    def of(self) -> Of:
        return Of.DYAD

    @property
    def phrase(self) -> str:
        return f"{self.span} after the start than within {self.written[0]}"


@dataclass(frozen=True)
class Period(Level):
    """The periods of time()."""

    def read_break(self, value: Argument, setting: Setting) -> float:
        moment = parse_time(value, timezone=setting.timezone)
        setting.covariates.dated.add(moment.dated)  # so that events of the other kind are refused
        return moment.time

    def emit_level(self, out: Writer, target: int) -> None:
        column = out.layout.clock("period", self.breaks)
        out.layout.periods[column] = np.array(self.breaks)
        out.emit(codes.CLOCK, target, column)

    @property
    def of(self) -> Of:
        return Of.NOBODY

    @property
    def phrase(self) -> str:
        low, high = self.bounds
        period = f"after {low}" if high == "Inf" else self.span
        return f"{period} than up to {self.written[0]}"
