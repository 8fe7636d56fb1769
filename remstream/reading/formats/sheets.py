"""Files that hold several tables: the sheets of a workbook, or the objects of an R file."""

from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from remstream.errors import InputError
from remstream.reading.formats import rows
from remstream.reading.options import Limits, ReadOptions, option
from remstream.reading.raw_table import RawTable, listed
from remstream.reading.roles import HEADER_SEARCH_ROWS, Row, TableKind, filled, folded


class Sheet(NamedTuple):
    title: str
    rows: Iterable[Row]  # which can be gone through more than once
    visible: bool = True
    header: Row | None = None  # of a data frame, where it is not one of the rows
    categorical: Collection[str] = ()  # the headings of its factors


def load(
    sheets: Sequence[Sheet], table: RawTable, kind: TableKind, options: ReadOptions, limits: Limits
) -> None:
    sheet, header, above = _choose(sheets, kind, options)
    rows.load(header, above, islice(sheet.rows, above, None), table, kind, limits)
    table.is_text = sheet.header is None
    table.categorical = {role for role, h in table.headings.items() if h in sheet.categorical}


def _choose(
    sheets: Sequence[Sheet], kind: TableKind, options: ReadOptions
) -> tuple[Sheet, Row, int]:
    """The sheet that the user names, one called "events" (say), or the only one that fits."""
    titles = [sheet.title for sheet in sheets]
    if not titles:
        raise InputError("The file holds no table. Save a data frame or a matrix in it.")
    if options.sheet:
        sheets = [s for s in sheets if s.title.strip().lower() == options.sheet.strip().lower()]
        if not sheets:
            raise InputError(f"There is no sheet {options.sheet!r}, only {listed(titles, 12)}.")
    else:
        sheets = [sheet for sheet in sheets if sheet.visible]
        by_title = ([s for s in sheets if folded(s.title) == title] for title in kind.titles)
        sheets = next(filter(None, by_title), sheets)
    found, unfit = [], []
    for sheet in sheets:
        if sheet.header is None:
            top = list(islice(sheet.rows, HEADER_SEARCH_ROWS))
            header = rows.find_header(top, kind, options)
        else:
            top = [options.header.split(",") if options.header else sheet.header]
            header = (top[0], 0) if kind.fits(top[0]) else None
        if header:
            found.append((sheet, *header))
        else:
            unfit.append(rows.header_to_quote(top))
    if not found:
        raise kind.missing_column(max(unfit, key=filled, default=()))
    if len(found) > 1:
        # The command line's --sheet is for the file of events alone.
        advice = f"Choose one with {option('sheet')}."
        if kind.attributes and kind.titles:
            advice = f"Call the right one {kind.titles[0]!r}, or save it in a file of its own."
        raise InputError(
            f"The sheets {listed(sheet.title for sheet, *_ in found)} all have the right columns. "
            + advice
        )
    return found[0]
