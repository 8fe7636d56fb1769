"""Events in memory: columns of equal length."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import polars as pl

COLUMNS = ("time", "remainder", "sender", "receiver", "weight", "row")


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
    """A sequence of events. Everything that takes events expects them in time order."""

    time: np.ndarray  # float64; see Moment
    remainder: np.ndarray  # float64
    sender: np.ndarray  # int32 positions in `names`
    receiver: np.ndarray  # int32 positions in `names`
    weight: np.ndarray  # float64
    row: np.ndarray  # int64: where each event stood in its source, for error messages
    names: Sequence[str]
    dated: bool = False
    timed: bool = True  # False if the source had no times: `time` then counts the rows
    warnings: tuple[str, ...] = ()
    type: np.ndarray | None = None  # int32 positions in `types`; None unless types were read
    types: Sequence[str] = ()
    # What the source showed besides. None of it is stored with a stream.
    headings: Mapping[str, str] = field(default_factory=dict)  # of the columns taken, by role
    unused: tuple[str, ...] = ()  # the other headings
    network_kind: str | None = None  # "undirected" or "two-mode", if the source says so

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: slice | np.ndarray) -> "Events":
        columns = {column: getattr(self, column)[which] for column in COLUMNS}
        return replace(self, type=None if self.type is None else self.type[which], **columns)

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
        """Untimed events with the times that fits give them: 1, 2, 3, ..., or on from `after`.

        As read, they have their rows' numbers, which skip dropped rows and repeat for a row that
        lists several receivers.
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

    def blocks(self, size: int) -> list["Events"]:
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
        positions: dict[str, int] = {}
        recoded = []
        for part in map(Events.compact, parts):
            codes = np.array(
                [positions.setdefault(name, len(positions)) for name in part.names], np.int32
            )
            recoded.append(replace(part, sender=codes[part.sender], receiver=codes[part.receiver]))
        columns: dict[str, Any] = {
            c: np.concatenate([getattr(part, c) for part in recoded]) for c in COLUMNS
        }
        return replace(parts[-1], names=list(positions), **columns, **_joined_types(parts))


def _joined_types(parts: Sequence[Events]) -> dict[str, Any]:
    """The fields `type` and `types` of sequences laid end to end; none unless all have types."""
    types = sorted({name for part in parts for name in part.types})
    codes = []
    for part in parts:
        if part.type is None:
            return {"type": None, "types": ()}
        codes.append(np.array([types.index(name) for name in part.types], np.int32)[part.type])
    return {"type": np.concatenate(codes), "types": types}
