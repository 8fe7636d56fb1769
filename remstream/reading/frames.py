"""pandas and polars frames."""

from typing import Any

import numpy as np

from remstream.reading import grids
from remstream.reading.layout import Layout
from remstream.reading.options import Limits
from remstream.reading.table import Column, Table


def is_frame(source: Any) -> bool:
    return any(
        kind.__name__ in ("DataFrame", "LazyFrame")
        and kind.__module__.startswith(("pandas", "polars"))
        for kind in type(source).__mro__
    )


def load(frame: Any, table: Table, layout: Layout, limits: Limits) -> None:
    from_pandas = hasattr(type(frame), "iloc")
    if from_pandas and any(name and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif hasattr(type(frame), "collect"):
        frame = frame.collect()
    limits.check(rows=len(frame), columns=len(frame.columns))
    for role, index in grids.choose_columns(list(frame.columns), table, layout).items():
        column = _from_pandas(frame.iloc[:, index]) if from_pandas else frame.to_series(index)
        if not isinstance(column, list):
            from remstream.reading import bulk

            bulk.refuse_impossible_times(column, role)
        table.columns[role] = column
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
