"""The files that commands write."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from remstream.errors import InputError
from remstream_service.cli.terminal import print_pieces

if TYPE_CHECKING:
    import polars as pl

ROWS_AT_ONCE = 100_000


def check_writable(path: str | None, *inputs: str | None) -> None:
    """Fails before the work is done rather than after."""
    if path is None or path == "-":
        return
    target = Path(path)
    try:
        if target.is_dir():
            reason = "it is a folder"
        elif not target.parent.is_dir():
            reason = f"there is no folder {target.parent}"
        elif not os.access(target if target.exists() else target.parent, os.W_OK):
            reason = "permission is denied"
        elif target.is_file() and any(
            i and Path(i).exists() and target.samefile(i) for i in inputs
        ):
            reason = "this command reads it"
        else:
            return
    except OSError as error:
        reason = str(error.strerror)
    raise InputError(f"Cannot write {path}: {reason}. Choose another file.")


def write(path: str | None, pieces: Iterable[str]) -> None:
    if path is None or path == "-":
        print_pieces(pieces)
        return
    try:
        with Path(path).open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.writelines(pieces)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def as_csv(frame: "pl.DataFrame") -> Iterator[str]:
    import polars as pl

    from remstream.charts.formats import SPREADSHEET_FORMULA

    frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    frame = frame.with_columns(pl.col(pl.String).str.replace(SPREADSHEET_FORMULA, "'${1}"))
    for start in range(0, max(len(frame), 1), ROWS_AT_ONCE):
        yield frame.slice(start, ROWS_AT_ONCE).write_csv(include_header=start == 0)
