"""Calendar terms, and the times at which they change."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from remstream.errors import InputError, TooLargeError
from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.state_layout import Dated
from remstream.terms.statistic import ANY, Of, Setting, Statistic, Term, Writer

QUARTER_HOUR = 900  # every time zone is a whole number of these from UTC
MAX_YEARS = 150
LOG_OF_ZERO = -50.0  # finite, but its rate is lost in any sum


@dataclass(frozen=True)
class Calendar(Statistic):
    hours: tuple[int, int] | None = None
    is_dummy: bool = False  # one of those that a bare hour() stands for

    FROM_EVENTS: ClassVar = False
    TERMS: ClassVar = {
        "weekend": Term(Of.NOBODY, ANY, "on Saturdays and Sundays"),
        "hour": Term(Of.NOBODY, ANY, "from {}:00 to {}:00"),
    }

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        return ["from", "to"] if name == "hour" else []

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        if name != "hour":
            return [cls(name)]
        match given.get("from"), given.get("to"):
            case None, None:
                hours = (setting.hours or range(24))[1:]
                return [cls(name, hours=(hour, hour + 1), is_dummy=True) for hour in hours]
            case float(start), float(stop) if start in range(24) and stop in range(25):
                if (stop - start) % 24:
                    return [cls(name, hours=(int(start), int(stop)))]
        raise InputError("hour takes two different whole hours, as in hour(9, 17), or none.")

    def emit(self, out: Writer, target: int) -> None:
        column = out.layout.clock(self)
        out.layout.calendar[column] = self
        out.emit(codes.CLOCK, target, column)

    def values_at(self, times: np.ndarray, timezone: str | None) -> np.ndarray:
        if self.hours is None:
            return (_local(times, timezone).weekday() >= 6).to_numpy().astype(float)
        start, stop = self.hours
        return ((hours_of(times, timezone) - start) % 24 < (stop - start) % 24).astype(float)

    @property
    def stem(self) -> str:
        return self.name if self.hours is None else "hour_{}_{}".format(*self.hours)

    @property
    def phrase(self) -> str:
        return self.term.meaning.format(*self.hours or ())


@dataclass(frozen=True)
class EmptyHours(Calendar):
    """An offset that takes the rate as 0 in the hours without events, where its estimate lies."""

    with_events: tuple[int, ...] = ()

    def values_at(self, times: np.ndarray, timezone: str | None) -> np.ndarray:
        return np.where(np.isin(hours_of(times, timezone), self.with_events), 0.0, LOG_OF_ZERO)


def _local(times: np.ndarray, timezone: str | None) -> Any:
    import polars as pl  # slow to import, and few models have calendar terms

    instants = pl.Series(np.floor(times).astype(np.int64) * 1000).cast(pl.Datetime("ms", "UTC"))
    return instants.dt.convert_time_zone(timezone or "UTC").dt


def hours_of(times: np.ndarray, timezone: str | None) -> np.ndarray:
    return _local(times, timezone).hour().to_numpy()


def changes_between(
    statistics: Iterable[Dated], start: float, end: float, timezone: str | None
) -> np.ndarray:
    if end - start > MAX_YEARS * 365.25 * 86400:
        raise TooLargeError(f"Calendar terms span more than {MAX_YEARS} years. Check the times.")
    grid = np.arange(start // QUARTER_HOUR, end // QUARTER_HOUR + 1) * QUARTER_HOUR
    changed = np.zeros(len(grid) - 1, bool)
    for statistic in statistics:
        changed |= np.diff(statistic.values_at(grid, timezone)) != 0
    return grid[1:][changed]
