"""How long the past counts, and the units that time is measured in."""

import math
import re
from typing import Any, NamedTuple

from remstream.errors import InputError, suggest

_UNITS = {
    ("nanoseconds", "ns"): 1e-9,
    ("microseconds", "us"): 1e-6,
    ("milliseconds", "ms"): 1e-3,
    ("seconds", "s", "sec", "secs"): 1.0,
    ("minutes", "min", "mins", "m"): 60.0,
    ("hours", "h"): 3600.0,
    ("days", "d"): 86400.0,
    ("weeks", "w"): 7 * 86400.0,
    ("years", "y"): 365.25 * 86400.0,
}
KINDS = ("full", "window", "interval", "decay")
_LENGTH = re.compile(r"\s*([0-9.]+(?:[eE][-+]?[0-9]+)?)\s*([a-zA-Z]*)\s*")


def time_unit(name: Any) -> tuple[str, float]:
    """The full name of a unit of time, and its length in seconds."""
    for spellings, seconds in _UNITS.items():
        if name in spellings or f"{name}s" == spellings[0]:
            return spellings[0], seconds
    known = [spellings[0] for spellings in _UNITS]
    raise InputError(
        f"Unknown unit of time {name!r}. {suggest(str(name), known)}Use {', '.join(known)}."
    )


def _is_infinite(value: Any) -> bool:
    return value == math.inf or (
        isinstance(value, str) and value.strip().lower() in ("inf", "infinity")
    )


def length_of(value: Any, unit_seconds: float, what: str = "memory_value") -> float:
    """A number of time units, from a number or from text such as '7d'."""
    match = _LENGTH.fullmatch(value) if isinstance(value, str) else None
    try:
        length = float(match[1] if match else value)
    except (TypeError, ValueError, OverflowError):
        length = math.nan
    if isinstance(value, bool) or not 0 <= length < 1e200:
        raise InputError(f"{what} is {value!r}; expected a length such as 30 or '7d'.")
    return length * time_unit(match[2])[1] / unit_seconds if match and match[2] else length


def length_label(length: float, unit_seconds: float | None) -> str:
    """A number of time units, in the largest unit that makes it whole: "5 min" for 300 seconds."""
    if unit_seconds is None:
        return f"{length:g} time units"
    for unit in ("d", "h", "min"):
        count = length * unit_seconds / time_unit(unit)[1]
        if math.isclose(count, round(count)):
            return f"{count:g} {unit}"
    return f"{length * unit_seconds:g} s"


class Memory(NamedTuple):
    """Full memory is the default; a window is an interval that starts at age 0."""

    youngest: float = 0.0
    oldest: float = math.inf
    half_life: float = math.inf

    @classmethod
    def parse(cls, kind: Any, value: Any, unit_seconds: float) -> "Memory":
        if kind not in KINDS:
            raise InputError(
                f"Unknown memory {kind!r}. {suggest(str(kind), KINDS)}Use {', '.join(KINDS)}."
            )
        if isinstance(value, str):
            value = value.split(",")
        values = value if isinstance(value, list | tuple) else [] if value is None else [value]
        lengths = [length_of(each, unit_seconds) for each in values[:1]]
        lengths += [
            math.inf if _is_infinite(each) else length_of(each, unit_seconds) for each in values[1:]
        ]
        match kind, lengths:
            case "full", []:
                return cls()
            case "window", [width] if width > 0:
                return cls(oldest=width)
            case "interval", [youngest, oldest] if youngest < oldest:
                return cls(youngest, oldest)
            case "decay", [half_life] if half_life > 1e-100:
                return cls(half_life=half_life)
        expected = {
            "full": "no memory_value; choose window, interval or decay to use one",
            "window": "one positive memory_value, its length, such as 30 or '7d'",
            "interval": "two rising memory_values, such as 10,60 or 10,Inf",
            "decay": "one positive memory_value, the half-life, such as 30 or '7d'",
        }
        raise InputError(f"Memory {kind!r} takes {expected[kind]}. Got {list(values) or 'none'}.")

    @property
    def expires(self) -> bool:
        return self.oldest < math.inf

    @property
    def ages(self) -> bool:
        """Whether an event's age decides if it counts."""
        return self.expires or self.youngest > 0

    @property
    def limits(self) -> list[float]:
        """The ages at which an event begins or ceases to count."""
        return [age for age in (self.youngest, self.oldest) if 0 < age < math.inf]

    @property
    def decays(self) -> bool:
        return self.half_life < math.inf

    @property
    def kind(self) -> str:
        if self.ages:
            return "interval" if self.youngest else "window"
        return "decay" if self.decays else "full"

    @property
    def value(self) -> Any:
        """As `parse` takes it, and fit for JSON, which has no infinity."""
        values = {
            "window": self.oldest,
            "interval": [self.youngest, self.oldest if self.expires else "Inf"],
            "decay": self.half_life,
        }
        return values.get(self.kind)

    def label(self, unit_seconds: float | None) -> str:
        """In few words, for a table. Empty for full memory."""
        if self.decays:
            return f"half-life {length_label(self.half_life, unit_seconds)}"
        youngest = length_label(self.youngest, unit_seconds)
        if not self.expires:
            return f"over {youngest} ago" if self.youngest else ""
        oldest = length_label(self.oldest, unit_seconds)
        return f"{youngest} to {oldest} ago" if self.youngest else f"last {oldest}"

    def describe(self) -> str:
        if self.youngest and not self.expires:
            return f"more than {self.youngest:g} time units ago"
        return {
            "full": "",
            "window": f"within the last {self.oldest:g} time units",
            "interval": f"between {self.youngest:g} and {self.oldest:g} time units ago",
            "decay": f"fading with a half-life of {self.half_life:g} time units",
        }[self.kind]
