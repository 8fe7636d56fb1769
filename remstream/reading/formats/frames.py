"""pandas and polars frames."""

import re
from typing import Any

import numpy as np

from remstream.errors import InputError, Problem
from remstream.reading.formats import rows
from remstream.reading.options import Limits
from remstream.reading.raw_table import Column, RawTable
from remstream.reading.roles import AnyTable, TableKind
from remstream.reading.values.instants import BILLION, FIRST_SECOND, LAST_SECOND, NANOSECONDS


def is_frame(source: Any) -> bool:
    return any(
        parent.__name__ in ("DataFrame", "LazyFrame")
        and parent.__module__.startswith(("pandas", "polars"))
        for parent in type(source).__mro__
    )


def load(frame: Any, table: RawTable, kind: TableKind, limits: Limits) -> None:
    from_pandas = hasattr(type(frame), "iloc")
    if from_pandas and any(name and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif from_pandas and isinstance(kind, AnyTable):
        frame = frame.set_axis(frame.index.to_flat_index().rename("")).reset_index(
            allow_duplicates=True
        )
    elif hasattr(type(frame), "collect"):
        frame = frame.collect()
    limits.check(rows=len(frame), columns=len(frame.columns))
    header = list(frame.columns)

    def fetch(heading: str, part: slice) -> Column:
        index = rows.position_of(heading, header)
        return _from_pandas(frame.iloc[part, index]) if from_pandas else frame[part, index]

    table.fetch = fetch
    for role, index in rows.choose_columns(header, table, kind).items():
        series = frame.iloc[:, index] if from_pandas else frame.to_series(index)
        if str(series.dtype).lower().startswith(("categor", "enum")):
            table.categorical.add(role)
        column = table.columns[role] = _from_pandas(series) if from_pandas else series
        if not isinstance(column, list):
            _refuse_impossible_times(column, role)
    table.rows = np.arange(1, len(frame) + 1)


def _from_pandas(series: Any) -> Column:
    """Converts without pyarrow, which pandas users need not have."""
    if len(series) > 1_000 and isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufM":
        import polars as pl

        values = series.to_numpy()
        if values.dtype == "datetime64[s]":  # which polars lacks
            values = values.astype("datetime64[ms]")
        return pl.Series(values, nan_to_null=True)
    absent = series.array.isna().tolist()
    return [None if gap else value for value, gap in zip(series.tolist(), absent, strict=True)]


def _refuse_impossible_times(column: Any, role: str) -> None:
    """polars panics on a date that Python cannot hold."""
    import polars as pl

    dtype = column.dtype
    if dtype.is_nested() and re.search("Date|Time|Duration", str(dtype)):
        raise InputError(f"The {role} column holds nested times; expected plain values.")
    if isinstance(dtype, pl.Date | pl.Datetime | pl.Duration):
        tick = 86_400 if isinstance(dtype, pl.Date) else NANOSECONDS[dtype.time_unit] / BILLION
        seconds = column.to_physical().to_numpy() * float(tick)
        if len(outside := np.flatnonzero((seconds < FIRST_SECOND) | (seconds > LAST_SECOND))):
            message = f"{role} is outside the years 1 to 9999"
            raise InputError.of([Problem(int(outside[0]) + 1, role, message, "Check its unit.")])
