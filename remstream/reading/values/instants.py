"""Times as pairs of floats, whether they are read cell by cell or in bulk."""

from datetime import UTC, datetime
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from remstream.events import Moment

BILLION = 10**9
NANOSECONDS = {"s": BILLION, "ms": 10**6, "us": 10**3, "ns": 1}
FIRST_SECOND, LAST_SECOND = -62_135_510_400, 253_402_214_400  # a day inside the years 1 to 9999
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Kind(IntEnum):
    """How a time is written."""

    MISSING, NUMBER, ZONED, NAIVE, CLOCK = range(5)


class Times(NamedTuple):
    time: np.ndarray  # NaN where missing or bad
    remainder: np.ndarray
    kind: Kind

    @property
    def dated(self) -> bool:
        return self.kind not in (Kind.NUMBER, Kind.MISSING)

    def moment(self, index: int) -> Moment:
        return Moment(float(self.time[index]), float(self.remainder[index]), self.dated)


def split_seconds(seconds: Any, nanoseconds: Any) -> tuple[Any, Any]:
    """A Moment's two floats, from integers or from arrays of them."""
    fraction = nanoseconds / BILLION
    nearest = seconds + fraction
    return nearest, (seconds - nearest) + fraction
