"""Excel's .xlsx workbooks. openpyxl streams a sheet and keeps each cell's own type."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from remstream.errors import InputError
from remstream.reading import unpacking
from remstream.reading.formats import sheets
from remstream.reading.options import Limits, ReadOptions
from remstream.reading.raw_table import RawTable
from remstream.reading.roles import Row, TableKind

LAST_ROW = 2**20  # Excel's own limit
TAG_COST = 4  # an XML tag takes several times the memory and time of a value in a text file


def load(
    data: bytes, table: RawTable, kind: TableKind, options: ReadOptions, limits: Limits
) -> None:
    from openpyxl import load_workbook

    try:
        _check_size(data, limits)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            with closing(book):
                found = [
                    sheets.Sheet(s.title, _StreamedRows(s, limits), s.sheet_state == "visible")
                    for s in book.worksheets
                ]
                sheets.load(found, table, kind, options, limits)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise InputError(
            f"The Excel file cannot be read ({str(error)[:200]}). Save it again as .xlsx or CSV."
        ) from None


def _check_size(data: bytes, limits: Limits) -> None:
    size = tags = 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check(size=sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            content = unpacking.read_bounded(archive.open(member), limits)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise InputError("The Excel file declares XML entities, which Excel never does.")
            size += len(content)
            tags += content.count(b"<") - content.count(b"</")
            limits.check(size=size, cells=TAG_COST * tags)


class _StreamedRows:
    def __init__(self, sheet: Any, limits: Limits) -> None:
        self.sheet, self.limits = sheet, limits

    def __iter__(self) -> Iterator[Row]:
        self.sheet.reset_dimensions()  # some programs state them wrongly
        seen = 0
        for number, row in enumerate(self.sheet.iter_rows(values_only=True)):
            if number >= LAST_ROW:
                raise ValueError("it has more rows than Excel allows")
            seen += len(row)
            if number % 64 == 0:
                self.limits.check(cells=seen)
            yield row
