"""Clocks that start again, as in the halves of a match or the files of a recording."""

from itertools import pairwise

import numpy as np

from remstream.reading.data_warnings import ENOUGH_TO_JUDGE, unix_unit
from remstream.reading.options import option
from remstream.reading.raw_table import ALL, RawTable, shown
from remstream.reading.values.instants import Kind, Times
from remstream.reading.values.names import Names, codes_of, distinct


def one_after_another(
    table: RawTable, times: Times, ends: Times | None
) -> tuple[Times, Times | None]:
    """Moves each period so that its clock starts where the one before it ended.

    Numbered periods go by their numbers, and others by their first rows.
    """
    names = Names()
    periods = names.encode(distinct(table.columns["period"]), table, "period")
    if names.positions and all(map(str.isdecimal, names.positions)):
        periods = np.array([float(name) for name in names.positions])[np.maximum(periods, 0)]
    networks = np.asarray(table.columns.get("network", np.zeros(len(periods))))
    order = np.lexsort((periods, networks))
    order = order[~np.isnan(times.time[order])]
    cuts = np.flatnonzero((np.diff(periods[order]) != 0) | (np.diff(networks[order]) != 0)) + 1
    latest = np.where(np.isfinite(ends.time), ends.time, times.time) if ends else times.time
    shifts = np.zeros(len(periods))
    for before, rows in pairwise(np.split(order, cuts)):
        if networks[before[0]] == networks[rows[0]]:
            ended, first = latest[before].max(), times.time[rows].min()
            # A clock starts again at 0, or goes back a little, as to 45:00 after added time.
            step = ended if first < ended / 2 else max(ended - first, 0)
            shifts[rows] = shifts[before[0]] + step
    return times._replace(time=times.time + shifts), ends and ends._replace(time=ends.time + shifts)


def warn_of_restarts(table: RawTable, times: Times) -> None:
    """Looks for long runs of rising times, each of which falls back to near the start."""
    time = times.time
    falls = np.flatnonzero(time[1:] < time[:-1])
    if not 0 < len(falls) < len(time) / 4 or times.kind in (Kind.ZONED, Kind.NAIVE):
        return
    # Two rows on either side, so that one wrong time is no restart.
    around = time[np.clip(falls[:, None] + [-1, 0, 1, 2], 0, len(time) - 1)] - np.nanmin(time)
    drop = around[:, :2].min(axis=1) - around[:, 2:].max(axis=1)
    restarts = falls[drop > (np.nanmax(time) - np.nanmin(time)) / 4]
    if not 0 < len(restarts) * ENOUGH_TO_JUDGE < len(time) or unix_unit(time):
        return

    for role in table.columns.keys() & {"sender", "receiver", "type", "network", "date"}:
        codes = codes_of(table.columns[role])
        if 0 < np.count_nonzero(np.diff(codes)) < len(np.unique(codes)):
            return  # the rows are only sorted by that column
    changes = {h: np.diff(codes_of(table.fetch(h, ALL))) != 0 for h in table.unused}
    counts = {h: each.sum() for h, each in changes.items() if each[restarts].all()}
    heading = min(
        (h for h in counts if counts[h] * ENOUGH_TO_JUDGE < len(time)),
        key=counts.__getitem__,
        default="",
    )
    column = f", where {shown(heading)} changes" if heading else ""
    table.warn(
        f"The times start again in row {table.rows[restarts[0] + 1]}{column}, so the parts are "
        f"sorted into each other. Put them one after another with "
        f"{option('period_column', heading)}, or fit them as several networks."
    )
