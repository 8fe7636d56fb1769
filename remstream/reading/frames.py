"""pandas and polars frames, and Parquet files."""

import io
import os
import subprocess
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from remstream.errors import InputError, TooLargeError
from remstream.reading import grids
from remstream.reading.layout import Layout
from remstream.reading.options import Limits
from remstream.reading.table import Column, Table

if TYPE_CHECKING:
    import polars as pl

CHILD_SECONDS = 30
CHILD_BASE_BYTES = 2**29  # what polars takes before it reads anything
TOO_LARGE, DAMAGED = 3, 4  # the child's exit codes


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
        table.columns[role] = (
            _from_pandas(frame.iloc[:, index]) if from_pandas else frame.to_series(index)
        )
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


def read_parquet(data: bytes, limits: Limits) -> "pl.DataFrame":
    import polars as pl

    if limits.untrusted:
        return pl.read_ipc(io.BytesIO(_converted_by_child(data, limits)))
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        limits.check(
            rows=scan.select(pl.len()).collect().item(), columns=len(scan.collect_schema())
        )
        return scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"The Parquet file is damaged: {str(error)[:200]}") from None


def _converted_by_child(data: bytes, limits: Limits) -> bytes:
    """A few bytes of Parquet can ask for any amount of memory, whatever their footer says, and
    polars ends the process when it gets none. So another process runs that risk."""
    sizes = (limits.max_bytes, limits.max_rows, limits.max_cells)
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, *map(str, sizes)],
            input=data,
            capture_output=True,
            timeout=CHILD_SECONDS,
            env=os.environ | {"POLARS_MAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise TooLargeError("The Parquet file takes too long to unpack. Split it.") from None
    if child.returncode == 0:
        return child.stdout
    if child.returncode == DAMAGED:
        raise InputError(child.stdout.decode())
    if child.returncode == TOO_LARGE:
        raise TooLargeError(child.stdout.decode())
    raise TooLargeError("The Parquet file is damaged, or needs too much memory. Split it.")


def _convert_as_child(limits: Limits) -> int:
    if sys.platform != "win32":
        import resource

        cap = CHILD_BASE_BYTES + 4 * limits.max_bytes
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (cap if hard < 0 else min(cap, hard), hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    import polars as pl

    try:
        frame = read_parquet(sys.stdin.buffer.read(), limits)
        lists = [column for column in frame if isinstance(column.dtype, pl.List)]
        limits.check(cells=sum(int(column.list.len().sum()) for column in lists))
        # The oldest layout writes every repeat of a value out, so its size is the true one.
        content = frame.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()
        limits.check(size=len(content))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        return TOO_LARGE if isinstance(error, TooLargeError) else DAMAGED
    sys.stdout.buffer.write(content)
    return 0


if __name__ == "__main__":
    sys.exit(_convert_as_child(Limits(*map(int, sys.argv[1:]))))  # type: ignore[arg-type]
