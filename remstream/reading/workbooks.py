"""Excel workbooks. openpyxl streams a sheet and keeps each cell's own type."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from remstream.errors import InputError
from remstream.reading import grids, unpacking
from remstream.reading.layout import HEADER_SEARCH_ROWS, Layout, folded
from remstream.reading.options import Limits, ReadOptions, option
from remstream.reading.table import Table, listed

LAST_ROW = 2**20  # Excel's own limit
TAG_COST = 4  # an XML tag takes several times the memory and time of a value in a text file


def load(data: bytes, table: Table, layout: Layout, options: ReadOptions, limits: Limits) -> None:
    from openpyxl import load_workbook

    try:
        _check_size(data, limits)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            with closing(book):
                sheet, header, above = _choose_sheet(book.worksheets, layout, options, limits)
                body = islice(_rows(sheet, limits), above, None)
                grids.load(header, above, body, table, layout, limits)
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


def _rows(sheet: Any, limits: Limits) -> Iterator[grids.Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    seen = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= LAST_ROW:
            raise ValueError("it has more rows than Excel allows")
        seen += len(row)
        if number % 64 == 0:
            limits.check(cells=seen)
        yield row


def _choose_sheet(
    sheets: list[Any], layout: Layout, options: ReadOptions, limits: Limits
) -> tuple[Any, grids.Row, int]:
    """The sheet that the user names, one called "events" (say), or the only one that fits."""
    titles = [sheet.title for sheet in sheets]
    if options.sheet:
        sheets = [s for s in sheets if s.title.strip().lower() == options.sheet.strip().lower()]
        if not sheets:
            raise InputError(f"There is no sheet {options.sheet!r}, only {listed(titles, 12)}.")
    else:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in sheets if folded(sheet.title) == layout.title] or sheets
    found, unfit = [], []
    for sheet in sheets:
        top = list(islice(_rows(sheet, limits), HEADER_SEARCH_ROWS))
        if header := grids.find_header(top, layout, options):
            found.append((sheet, *header))
        else:
            unfit.append(grids.likely_header(top))
    if not found:
        raise layout.absent(grids.likely_header(unfit))
    if len(found) > 1:
        raise InputError(
            f"The sheets {listed(sheet.title for sheet, *_ in found)} all have the right columns. "
            f"Choose one with {option('sheet')}."
        )
    return found[0]
