"""The values of calendar terms, and the times at which they change."""

import numpy as np

from remstream.errors import TooLargeError
from remstream.terms.catalogue import Statistic

QUARTER_HOUR = 900  # every time zone is a whole number of these from UTC
MAX_YEARS = 150


def values_at(statistic: Statistic, times: np.ndarray, timezone: str | None) -> np.ndarray:
    import polars as pl  # slow to import, and few models have calendar terms

    seconds = pl.Series(np.floor(times).astype(np.int64))
    local = (seconds * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(timezone or "UTC")
    if statistic.name == "weekend":
        return (local.dt.weekday() >= 6).to_numpy().astype(float)
    start, stop = statistic.hours
    return ((local.dt.hour().to_numpy() - start) % 24 < (stop - start) % 24).astype(float)


def changes_between(
    statistics: list[Statistic], start: float, end: float, timezone: str | None
) -> np.ndarray:
    if end - start > MAX_YEARS * 365.25 * 86400:
        raise TooLargeError(f"Calendar terms span more than {MAX_YEARS} years. Check the times.")
    grid = np.arange(start // QUARTER_HOUR, end // QUARTER_HOUR + 1) * QUARTER_HOUR
    changed = np.zeros(len(grid) - 1, bool)
    for statistic in statistics:
        changed |= np.diff(values_at(statistic, grid, timezone)) != 0
    return grid[1:][changed]
