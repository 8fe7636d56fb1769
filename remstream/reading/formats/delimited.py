"""CSV, and text with other separators."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from remstream.errors import InputError, TooLargeError
from remstream.reading.formats import rows, stated_header
from remstream.reading.options import MAX_COLUMNS, Limits, ReadOptions, option
from remstream.reading.raw_table import ALL, RawTable, counted_rows
from remstream.reading.roles import (
    HEADER_SEARCH_ROWS,
    AnyTable,
    Row,
    TableKind,
    filled,
    usual_width,
    width_of,
)
from remstream.reading.values.numbers import PLAIN

SEPARATORS = ",;\t| "
BULK_CHARACTERS = 2**20  # below this, importing polars takes longer than reading without it
TOP_CHARACTERS = 2**18  # where the header is looked for
MAX_LINE = 2**22
BARE_MISSING = ("NA", "NaN", "NULL", "\\N")  # as R and databases write them, without quotes
BARE_VALUES = re.compile(r"NA|NaN|NULL|\\N|TRUE|FALSE|Inf|(?<=\d)[eETZ]")


def load(text: str, table: RawTable, kind: TableKind, options: ReadOptions, limits: Limits) -> None:
    limits.check(rows=text.count("\n") - HEADER_SEARCH_ROWS)
    declared = re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text)  # Excel's hint
    separators = options.delimiter or (declared[1] if declared else SEPARATORS)
    if options.header:
        separator, header, above = _stated_header(text, separators, table, kind, options)
    else:
        separator, header, above = _find_header(text, separators, table, kind, options)
    table.separator = separator
    table.network_kind = _network_kind(_top_lines(text)[:above])
    limits.check(columns=len(header))
    text = _with_stray_quotes_as_text(text, separator, above, options)
    if _has_row_names(text, separator, header, above, kind, options):
        header = ["", *header]
    open_ended = _ends_in_features(header, _top(text, separator, above), kind)
    if options.header:
        top = _top(text, separator, above)
        table.hint = stated_header.misfit(header, top, kind)
        # Any other separator may stand unquoted in a value, and so shift the cells of one row.
        open_ended = usual_width(top) > len(header) or separator == "\t"
        header = [*header, *[""] * (usual_width(top) - len(header))]
    text = _without_bare_missing(text, separator, above)
    if len(text) > BULK_CHARACTERS and separator != " ":
        from remstream.reading.formats import large_csv  # imports polars

        if large_csv.load(text, header, above, kind, table, limits):
            return
    body = _rows(text, separator, above)
    rows.load(header, above, body, table, kind, limits, open_ended=open_ended)
    if '"' in text and len(table.rows) < text.count("\n") - above:
        _warn_of_swallowed_rows(table, len(header))


def _with_stray_quotes_as_text(text: str, separator: str, above: int, options: ReadOptions) -> str:
    """Programs that separate by tabs or bars often quote nothing, so a cell may start with a quote.

    Such a cell is quoted properly here, if every line has the same number of cells without it.
    """
    if '"' not in text or not (options.quote or separator in "\t|"):
        return text
    *top, body = text.split("\n", above)
    lines = (line for line in _lines(body) if line.strip())
    if not options.quote and len({line.count(separator) for line in chain(top[-1:], lines)}) > 1:
        return text
    plain = rf"[^\n{re.escape(separator)}]"
    stray = rf'(?<!{plain})(?! *+"(?:[^"\n]|"")*+" *+(?!{plain})) *+"{plain}*'
    return "\n".join([*top, re.sub(stray, lambda c: '"' + c[0].replace('"', '""') + '"', body)])


def _warn_of_swallowed_rows(table: RawTable, width: int) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    for heading in table.unused:
        for row, cell in zip(table.rows, table.fetch(heading, ALL), strict=True):
            lines = cell.split("\n")[1:] if cell else []
            if lines and all(line.count(table.separator) >= width - 1 for line in lines):
                table.warn(
                    f"A quoted cell in row {row} holds {len(lines):,} more lines that look like "
                    f"rows. If its quotes are strays, set {option('quote', 'none')}."
                )
                return


def _ends_in_features(header: Row, top: list[list[str]], kind: TableKind) -> bool:
    """Whether the last heading stands for several numbers, as in the layout of JODIE and TGN."""
    features = [row[len(header) - 1 :] for row in top[:-1] if row]  # the last line may be cut
    if len(set(map(len, features))) != 1 or len(header) - 1 in kind.match(header).values():
        return False
    values = list(chain.from_iterable(features))
    return all(map(PLAIN.fullmatch, values)) and "." in "".join(values)


def _lines(text: str) -> Iterator[str]:
    for line in re.finditer(r"[^\n]*\n|[^\n]+", text):
        if line.end() - line.start() > MAX_LINE:
            raise TooLargeError(f"A line has more than {MAX_LINE:,} characters, the limit.")
        yield line[0]


def _trimmed(line: str, separator: str) -> str:
    """Between cells that spaces separate, a tab counts as a space."""
    return (line.replace("\t", " ") if separator == " " else line).strip(" \n")


def _rows(text: str, separator: str, skip: int) -> Iterator[list[str]]:
    """The rows after `skip` lines."""
    lines: Iterator[str] = islice(_lines(text), skip, None)
    if separator == " ":
        lines = (_trimmed(line, separator) + "\n" for line in lines)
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
            'Close the quote, and write a quote inside a quoted value as "". '
            f"If the file quotes nothing, set {option('quote', 'none')}."
        ) from None


def _top_lines(text: str, skip: int = 0) -> list[str]:
    return text[:TOP_CHARACTERS].split("\n")[skip : skip + HEADER_SEARCH_ROWS]


def _top(text: str, separator: str, skip: int = 0) -> list[list[str]]:
    """The first lines, each split alone: a title may hold anything, an odd quote too."""
    lines = [_trimmed(line, separator) for line in _top_lines(text, skip)]
    top: list[list[str]] = [[] for _ in lines]
    for row, line in zip(top, lines, strict=True):
        with suppress(csv.Error):
            cells = csv.reader([line], delimiter=separator, skipinitialspace=True)
            row += next(cells, [])[: MAX_COLUMNS + 1]
    return top


def _stated_header(
    text: str, separators: str, table: RawTable, kind: TableKind, options: ReadOptions
) -> tuple[str, Row, int]:
    """The separator that gives the rows enough cells, the header, and where the data start."""
    header = str(options.header).split(",")
    lines = text[:TOP_CHARACTERS].split("\n")
    above = stated_header.leading_comments(lines, header, kind)
    if kind.match(header).get("time") != 0 and stated_header.last_comment_is_like_data(
        lines, above
    ):
        table.warn(f"Skipped row {above} as a comment. If it is data, separate cells by commas.")

    def merit(separator: str) -> tuple[bool, bool, int]:
        widths = [len(row) for row in _top(text, separator, above) if row]
        mostly_enough = 2 * sum(width >= len(header) for width in widths) > len(widths)
        if not mostly_enough:
            return False, False, sum(width > 1 for width in widths)
        return True, separator != " ", widths.count(len(header))

    separator = max(separators, key=merit)
    top = _top(text, separator, above)
    if n_titles := stated_header.leading_titles(header, top, kind):
        table.warn(f"Skipped {counted_rows('title', [above + n + 1 for n in range(n_titles)])}.")
    return separator, header, above + n_titles


def _find_header(
    text: str, separators: str, table: RawTable, kind: TableKind, options: ReadOptions
) -> tuple[str, Row, int]:
    """The separator under which some line is a header, that header, and where the data start."""
    found: list[tuple[str, Row, int]] = []
    for separator in separators:
        # Split at spaces, a title such as "Mail from Ann to Bob" would pass for a header.
        if separator == " " and found:
            break
        top = _top(text, separator)
        if located := rows.find_header(top, kind, options):
            header, above = located
            if separator == " " and header[0] in rows.COMMENT_MARKS:  # "# time from to"
                header = header if usual_width(top[above:]) >= len(header) else header[1:]
            is_guessed_space = separator == " " and separators != " "
            if is_guessed_space and not _is_regular(top[above:], header):
                break
            found.append((separator, header, above))
            if filled(header) > 1 and above <= 1:
                break
    if not found:
        widths = {separator: usual_width(_top(text, separator)) for separator in separators}
        table.separator = max(widths, key=lambda s: (widths[s] > 1, s != " ", widths[s]))
        raise kind.missing_column(rows.header_to_quote(_top(text, table.separator)))
    # The highest header wins, unless it has just one heading.
    separator, header, above = min(found, key=lambda one: (filled(one[1]) == 1, one[2]))
    if text.split("\n", above)[above - 1].count('"') % 2:  # a heading with a line break
        header = next(_rows(text, separator, above - 1))
        above += sum(cell.count("\n") for cell in header)
    return separator, header, above


def _is_regular(body: list[list[str]], header: Row) -> bool:
    """Whether the first row has a cell for each heading."""
    first = next((row for row in body if row and not row[0].startswith(rows.COMMENT_MARKS)), header)
    return len(first) >= len(header)


def _network_kind(comments: list[str]) -> str | None:
    """What the opening comments of a KONECT or SNAP file say of its network."""
    text = "\n".join(comments)
    if re.search(r"^% *bip\b", text, re.MULTILINE):
        return "two-mode"
    return "undirected" if re.search(r"^% *sym\b|^# *undirected\b", text, re.M | re.I) else None


def _has_row_names(
    text: str, separator: str, header: Row, above: int, kind: TableKind, options: ReadOptions
) -> bool:
    """R's write.table starts each row with its name or number, under no heading."""
    first = _top_lines(text, above)[:1]
    if not first or first[0].count(separator) < len(header):
        return False
    body = [row for row in islice(_rows(text, separator, above), HEADER_SEARCH_ROWS) if row]
    if any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0] for row in body]
    if max(map(width_of, body), default=0) <= len(header) or len(set(names)) < len(names):
        return False
    if isinstance(kind, AnyTable):
        return True
    if not all(map(str.isdecimal, names)):
        return False
    # An unquoted decimal comma also makes one cell too many, so ask for more evidence.
    counted = len(names) > 2 and names == [str(n + 1) for n in range(len(names))]
    quoted = first[0].startswith('"')
    time = kind.match(header).get("time")
    if options.header and time is not None:  # so does a column that the stated header leaves out
        times = [row[time + 1] for row in body]
        counted = counted and stated_header.rises(times)
        quoted = quoted and all(cell[:1].isdigit() for cell in times)
    return counted or quoted


def _without_bare_missing(text: str, separator: str, above: int) -> str:
    """Empties every unquoted NA of a file that puts all its text in quotes, as R does."""
    if '"' not in text[:TOP_CHARACTERS] or not any(word in text for word in BARE_MISSING):
        return text
    quoted = "\n".join(_top_lines(text, max(above - 1, 0))).split('"')[1::2]
    if all(not cell or separator in cell or "\n" in cell for cell in quoted):
        return text  # the file quotes only the cells that need it
    unquoted = "\n".join(_top_lines(text, above)).split('"')[::2]
    if re.search(r"[^\W\d]", BARE_VALUES.sub("", "\n".join(unquoted))):
        return text
    *top, body = text.split("\n", above)
    parts = body.split('"')
    edge = rf"[^\n{re.escape(separator)}]"
    bare = re.compile(rf"(?<!{edge})(?:{'|'.join(map(re.escape, BARE_MISSING))})(?!{edge})")
    parts[::2] = bare.sub('""', "\0".join(parts[::2])).split("\0")  # the text has no zero bytes
    return "\n".join([*top, '"'.join(parts)])
