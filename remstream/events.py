"""Events in memory: columns of equal length."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import polars as pl

COLUMNS = {
    "time": "<f8",
    "remainder": "<f8",
    "weight": "<f8",
    "sender": "<i4",
    "receiver": "<i4",
    "type": "<i4",
    "end": "<f8",
    "end_remainder": "<f8",
}
"""What an event consists of, with each column's type as it is stored.

Slicing, joining, comparing, storing and saving events all follow this list.
"""


class Moment(NamedTuple):
    """A time, as `time + remainder`. Dated moments count seconds since 1970 in UTC.

    A float cannot tell epoch nanoseconds apart. `time` is the nearest float and `remainder` what
    it misses, so moments compare as tuples without losing order.
    """

    time: float
    remainder: float = 0.0
    dated: bool = False

    def plain(self) -> float | str:
        """The moment for people and JSON: a number, or an ISO 8601 date-time to the microsecond."""
        if self.dated:
            return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=self.time)).isoformat()
        return int(self.time) + int(self.remainder) if self.time.is_integer() else self.time


def time_column(times: Sequence[float] | np.ndarray, dated: bool) -> "pl.Series":
    """Times for a frame: numbers, or date-times in UTC to the microsecond."""
    import polars as pl  # slow to import

    column = pl.Series(times)
    return (column * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us", "UTC")) if dated else column


@dataclass(frozen=True, eq=False)
class Events:
    """A sequence of events. Everything that takes events expects them in time order.

    `type` is None unless types were read, and `end` is None unless the events have durations.
    """

    time: np.ndarray  # float64; see Moment
    remainder: np.ndarray  # float64
    sender: np.ndarray  # int32 positions in `names`
    receiver: np.ndarray  # int32 positions in `names`
    weight: np.ndarray  # float64
    row: np.ndarray  # int64: where each event stood in its source, for error messages
    names: Sequence[str]
    dated: bool = False
    timed: bool = True  # False if the source had no times: `time` then numbers the events
    warnings: tuple[str, ...] = ()
    type: np.ndarray | None = None  # int32 positions in `types`
    types: Sequence[str] = ()
    end: np.ndarray | None = None  # float64, like `time`; inf for one that outlasts the observation
    end_remainder: np.ndarray | None = None  # float64
    # What the source showed besides. None of it is stored with a stream.
    headings: Mapping[str, str] = field(default_factory=dict)  # of the columns taken, by role
    unused: tuple[str, ...] = ()  # the other headings
    network_kind: str | None = None  # "undirected" or "two-mode", if the source says so
    # Options that nobody gave and that made a difference, with the values that the reader took.
    assumed: Mapping[str, Any] = field(default_factory=dict)
    # Options that `Model.read` carries out, since they depend on the model.
    deferred: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | np.ndarray) -> "Events":
        columns: dict[str, Any] = {name: values[which] for name, values in self.columns().items()}
        return replace(self, row=self.row[which], **columns)

    def columns(self) -> dict[str, np.ndarray]:
        """Those of COLUMNS that these events have."""
        return {name: values for name in COLUMNS if (values := getattr(self, name)) is not None}

    @property
    def is_stop(self) -> np.ndarray:
        """Which rows only stop the running event of their dyad. They alone have no length."""
        if self.end is None:
            return np.zeros(len(self), bool)
        return (self.end == self.time) & (self.end_remainder == self.remainder)

    def warned(self, *warnings: str) -> "Events":
        if not warnings:
            return self
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))

    def moment(self, index: int) -> Moment:
        return Moment(float(self.time[index]), float(self.remainder[index]), self.dated)

    def names_in(self, column: str) -> set[str]:
        """The names that occur as "sender" or as "receiver"."""
        used = np.flatnonzero(np.bincount(getattr(self, column)))
        return {self.names[code] for code in used.tolist()}

    def sorted(self) -> "Events":
        """In time order; simultaneous events keep their order."""
        return self[np.lexsort((self.remainder, self.time))]

    def numbered(self, after: Moment | None = None) -> "Events":
        """Gives untimed events the times 1, 2, 3, ..., or those that follow `after`.

        This happens on entry: in the reader, in `Model.read`, and when the service accepts events.
        """
        if self.timed:
            return self
        first = 1 if after is None else np.floor(after.time) + 1
        return replace(self, time=first + np.arange(len(self), dtype=float))

    def before(self, moment: Moment) -> np.ndarray:
        """Which events are strictly older than `moment`."""
        return (self.time < moment.time) | (
            (self.time == moment.time) & (self.remainder < moment.remainder)
        )

    def opens_time_point(self) -> np.ndarray:
        """Which events are the first of their time point."""
        opens = np.ones(len(self), bool)
        opens[1:] = (self.time[1:] != self.time[:-1]) | (self.remainder[1:] != self.remainder[:-1])
        return opens

    def chunks(self, size: int) -> list["Events"]:
        """Cuts after every `size` events, inside a time point too."""
        return [self[start : start + size] for start in range(0, len(self), size)]

    def batches(self, size: int) -> Iterator["Events"]:
        """Takes `size` events, goes on to the end of that time point, and starts counting again."""
        cuts = np.append(np.flatnonzero(self.opens_time_point()), len(self))
        start = 0
        while start < len(self):
            stop = int(cuts[np.searchsorted(cuts, min(start + size, len(self)))])
            yield self[start:stop]
            start = stop

    def compact(self) -> "Events":
        """The same events with only the names they use."""
        used, codes = np.unique(np.concatenate([self.sender, self.receiver]), return_inverse=True)
        sender, receiver = np.split(codes.astype(np.int32), 2)
        return replace(self, sender=sender, receiver=receiver, names=[self.names[i] for i in used])

    @staticmethod
    def concat(parts: Sequence["Events"]) -> "Events":
        """One or more sequences, end to end."""
        parts = [part.compact() for part in parts]
        names = list(dict.fromkeys(name for part in parts for name in part.names))
        types = sorted({name for part in parts for name in part.types})
        positions = {name: code for code, name in enumerate(names)}
        has_ends = any(part.end is not None for part in parts)
        tables = []
        for part in parts:
            table = part.columns() | {"row": part.row}
            codes = np.array([positions[name] for name in part.names], np.int32)
            table |= {"sender": codes[part.sender], "receiver": codes[part.receiver]}
            if part.type is not None:
                table["type"] = np.array([types.index(t) for t in part.types], np.int32)[part.type]
            if has_ends and part.end is None:
                table |= {"end": np.full(len(part), np.inf), "end_remainder": np.zeros(len(part))}
            tables.append(table)
        joined: dict[str, Any] = dict.fromkeys(COLUMNS)  # a column that any part lacks is lost
        for name in set(tables[0]).intersection(*tables):
            joined[name] = np.concatenate([table[name] for table in tables])
        return replace(
            parts[-1], names=names, types=types if joined["type"] is not None else (), **joined
        )
