"""Parquet and Arrow (Feather) files."""

import io
import sys

import polars as pl

from remstream.errors import InputError
from remstream.reading.formats import isolation
from remstream.reading.options import Limits


def read(file_format: str, data: bytes, limits: Limits) -> pl.DataFrame:
    name = file_format.capitalize()
    if limits.untrusted:
        return pl.read_ipc(io.BytesIO(isolation.convert_in_child(__name__, name, data, limits)))
    try:
        scan = (pl.scan_parquet if name == "Parquet" else pl.scan_ipc)(io.BytesIO(data))
        n_rows = scan.select(pl.len()).collect().item()
        limits.check(rows=n_rows, columns=len(scan.collect_schema()))
        return scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"The {name} file is damaged: {str(error)[:200]}") from None


def _written_out(column: pl.Series, limits: Limits) -> pl.Series:
    """The column with nothing shared between its cells, so that its size is the true one."""
    is_list = isinstance(column.dtype, pl.List)
    kind = getattr(column.dtype, "inner", column.dtype) if is_list else column.dtype
    if kind.is_nested():  # it could hide anything
        return pl.repeat(b"nested", len(column), eager=True).alias(column.name)
    if is_list:
        limits.check(cells=int(column.list.len().cast(pl.Int64).sum()))
    if isinstance(kind, pl.Categorical | pl.Enum):
        return column.cast(pl.List(pl.String) if is_list else pl.String)
    return column


def _as_arrow(name: str, data: bytes, limits: Limits) -> bytes:
    frame = pl.DataFrame([_written_out(column, limits) for column in read(name, data, limits)])
    return frame.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()


if __name__ == "__main__":
    sys.exit(isolation.serve_parent(_as_arrow))
