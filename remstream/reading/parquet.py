"""Parquet files.

A few bytes of Parquet can ask for any amount of memory, whatever their footer says, and polars ends
the process when it gets none. So an untrusted file is unpacked by a child process with a cap.
"""

import io
import os
import subprocess
import sys

import polars as pl

from remstream.errors import InputError, TooLargeError
from remstream.reading.options import Limits

CHILD_SECONDS = 30
CHILD_BASE_BYTES = 2**29  # what polars takes before it reads anything
TOO_LARGE, DAMAGED = 3, 4  # the child's exit codes


def read(data: bytes, limits: Limits) -> pl.DataFrame:
    if limits.untrusted:
        return pl.read_ipc(io.BytesIO(_converted_by_child(data, limits)))
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        n_rows = scan.select(pl.len()).collect().item()
        limits.check(rows=n_rows, columns=len(scan.collect_schema()))
        return scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"The Parquet file is damaged: {str(error)[:200]}") from None


def _converted_by_child(data: bytes, limits: Limits) -> bytes:
    sizes = (limits.max_bytes, limits.max_rows, limits.max_cells)
    settings = {"POLARS_MAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, *map(str, sizes)],
            input=data,
            capture_output=True,
            timeout=CHILD_SECONDS,
            env=os.environ | settings,
        )
    except subprocess.TimeoutExpired:
        raise TooLargeError("The Parquet file takes too long to unpack. Split it.") from None
    if child.returncode == 0:
        return child.stdout
    if child.returncode in (TOO_LARGE, DAMAGED):
        error = TooLargeError if child.returncode == TOO_LARGE else InputError
        raise error(child.stdout.decode())
    raise TooLargeError("The Parquet file is damaged, or needs too much memory. Split it.")


def _cap_memory(cap: int) -> None:
    if sys.platform != "win32":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (cap if hard < 0 else min(cap, hard), hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _written_out(column: pl.Series, limits: Limits) -> pl.Series:
    """The column with nothing shared between its cells, so that its size is the true one."""
    is_list = isinstance(column.dtype, pl.List)
    kind = getattr(column.dtype, "inner", column.dtype) if is_list else column.dtype
    if kind.is_nested():  # no reader can use it, and it could hide anything
        return pl.repeat(b"nested", len(column), eager=True).alias(column.name)
    if is_list:
        limits.check(cells=int(column.list.len().cast(pl.Int64).sum()))
    if isinstance(kind, pl.Categorical | pl.Enum):
        return column.cast(pl.List(pl.String) if is_list else pl.String)
    return column


def _convert(max_bytes: int, max_rows: int, max_cells: int) -> int:
    limits = Limits(max_bytes, max_rows, max_cells)
    _cap_memory(CHILD_BASE_BYTES + 4 * max_bytes)
    try:
        frame = pl.DataFrame(
            [_written_out(c, limits) for c in read(sys.stdin.buffer.read(), limits)]
        )
        content = frame.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue()
        limits.check(size=len(content))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        return TOO_LARGE if isinstance(error, TooLargeError) else DAMAGED
    sys.stdout.buffer.write(content)
    return 0


if __name__ == "__main__":
    sys.exit(_convert(*map(int, sys.argv[1:])))
