"""CSV, and text with other separators."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from remstream.errors import InputError, TooLargeError
from remstream.reading import grids
from remstream.reading.layout import HEADER_SEARCH_ROWS, Layout, filled
from remstream.reading.options import MAX_COLUMNS, Limits, ReadOptions
from remstream.reading.table import Table

SEPARATORS = ",;\t| "
BULK_CHARACTERS = 2**20  # below this, importing polars takes longer than reading without it
TOP_CHARACTERS = 2**18  # where the header is looked for
MAX_LINE = 2**22


def load(text: str, table: Table, layout: Layout, options: ReadOptions, limits: Limits) -> None:
    limits.check(rows=text.count("\n") - HEADER_SEARCH_ROWS)
    declared = re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text)  # Excel's hint
    stated = options.delimiter or (declared[1] if declared else None)
    separator, header, above = _find_header(text, stated or SEPARATORS, layout, options)
    table.separator = separator
    limits.check(columns=len(header))
    if _has_row_names(text, separator, len(header), above):
        header = ["", *header]
    if len(text) > BULK_CHARACTERS and separator != " ":
        from remstream.reading import bulk

        positions = grids.choose_columns(header, table, layout)
        if bulk.load_delimited(text, len(header), above, positions, table, limits):
            return
    grids.load(header, above, _rows(text, separator, above), table, layout, limits)


def _lines(text: str) -> Iterator[str]:
    for line in re.finditer(r"[^\n]*\n|[^\n]+", text):
        if line.end() - line.start() > MAX_LINE:
            raise TooLargeError(f"A line has more than {MAX_LINE:,} characters, the limit.")
        yield line[0]


def _rows(text: str, separator: str, skip: int) -> Iterator[list[str]]:
    """The rows after `skip` lines."""
    lines: Iterator[str] = islice(_lines(text), skip, None)
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    elif '" ' in text:  # a space after a closing quote is padding
        padding = re.compile(rf'(?<=[^"{re.escape(separator)}]") +(?={re.escape(separator)}|$)')
        lines = (padding.sub("", line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    done = 0
    try:
        for row in reader:
            yield row
            done = reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            problem = f"a cell of more than {csv.field_size_limit():,} characters, or an open quote"
        else:
            problem = "a quote that is not closed at the end of its cell"
        raise InputError(
            f"Line {skip + done + 1} has {problem}. "
            'Close the quote, and write a quote inside a quoted value as "".'
        ) from None


def _top(text: str, separator: str) -> list[list[str]]:
    """The first lines, each split alone: a title may hold anything, an odd quote too."""
    lines = text[:TOP_CHARACTERS].split("\n")[:HEADER_SEARCH_ROWS]
    rows: list[list[str]] = [[] for _ in lines]
    for row, line in zip(rows, lines, strict=True):
        with suppress(csv.Error):
            cells = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
            row += next(cells, [])[: MAX_COLUMNS + 1]
    return rows


def _find_header(
    text: str, separators: str, layout: Layout, options: ReadOptions
) -> tuple[str, grids.Row, int]:
    """The separator under which some line is a header, that header, and where the data start."""
    if options.header:
        width = len(options.header.split(","))
        separators = max(separators, key=lambda s: [*map(len, _top(text, s))].count(width))
    found: list[tuple[str, grids.Row, int]] = []
    for separator in separators:
        # Split at spaces, a title such as "Mail from Ann to Bob" would pass for a header.
        if separator == " " and found:
            break
        top = _top(text, separator)
        if header := grids.find_header(top, layout, options):
            if separator == " " != separators and not _is_regular(top[header[1] :], header[0]):
                break
            found.append((separator, *header))
            if filled(header[0]) > 1 and header[1] <= 1:
                break
    if not found:
        tops = [grids.likely_header(_top(text, s)) for s in separators.strip() or separators]
        raise layout.absent(grids.likely_header(tops))
    separator, cells, above = min(found, key=lambda one: (filled(one[1]) == 1, one[2]))
    if above and text.split("\n", above)[above - 1].count('"') % 2:  # a heading with a line break
        cells = next(_rows(text, separator, above - 1))
        above += sum(cell.count("\n") for cell in cells)
    return separator, cells, above


def _is_regular(rows: list[list[str]], header: grids.Row) -> bool:
    return all(len(row) >= len(header) for row in [row for row in rows if row][:1])


def _has_row_names(text: str, separator: str, width: int, above: int) -> bool:
    """R's write.table starts each row with its number, and gives that column no heading."""
    first = text[:TOP_CHARACTERS].split("\n")[above : above + 1]
    if not first or first[0].count(separator) < width:
        return False
    rows = [row for row in islice(_rows(text, separator, above), HEADER_SEARCH_ROWS) if row]
    if any(len(row) != width + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    numbers = [row[0] for row in rows]
    if not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        return False
    # An unquoted decimal comma also makes one cell too many, so ask for more evidence.
    counted = len(numbers) > 2 and numbers == [str(n + 1) for n in range(len(numbers))]
    return counted or first[0].startswith('"')
