"""Text files whose headings the user states with the option `header`."""

import re
from collections.abc import Sequence

from remstream.reading.formats.rows import COMMENT_MARKS, SPACED_MARK, SPREADSHEET_ERROR
from remstream.reading.options import option
from remstream.reading.raw_table import is_missing, shown
from remstream.reading.roles import Row, TableKind, filled, usual_width

MAX_TITLES = 10
# Unix time of 1985 to 2033 in seconds or finer, or a date.
TIMESTAMP = re.compile(r"([5-9]\d{8}|1\d{9})(\d{3}){0,3}(\.\d*)?|\d{1,4}([-/])\d\d?\4\d{2,4}\b.*")


def leading_comments(lines: Sequence[str], header: Row, kind: TableKind) -> int:
    """How many lines at the top are comments or empty."""
    marked = 0
    while marked < len(lines) and _is_marked(lines[marked]):
        marked += 1
    data = lines[marked] if marked < len(lines) else ""
    positions = kind.match(header)
    starts_with_text = all(positions.get(role) != 0 for role in (*kind.required, "time"))
    # The last of them may be rows that start with a name such as "#general", or with free text.
    while marked and (line := lines[marked - 1].strip()):
        if starts_with_text or (line[0] == ";" and ";" in data):  # the latter is an empty cell
            may_be_row = True
        else:
            may_be_row = positions.get("time") != 0 and not SPACED_MARK.match(line)
        if not (may_be_row and _is_like(line, data)):
            break
        marked -= 1
    return marked


def last_comment_is_like_data(lines: Sequence[str], n_comments: int) -> bool:
    """Whether it could also be a row whose first cell is a bare mark, as in "* bo 3"."""
    if not 0 < n_comments < len(lines) or lines[n_comments - 1].startswith(("#", "%", "/")):
        return False  # those marks are too usual to be names
    return _is_like(lines[n_comments - 1], lines[n_comments]) and "," not in lines[n_comments]


def _is_marked(line: str) -> bool:
    if SPREADSHEET_ERROR.match(line):
        return False
    return not line.strip() or line.lstrip().startswith(COMMENT_MARKS)


def _is_like(line: str, data: str) -> bool:
    """Whether a marked line has the separators of a row of data, and numbers if that has."""
    if not data:
        return True
    same_numbers = bool(re.search(r"\d", line)) == bool(re.search(r"\d", data))
    line, data = (re.sub(r'"[^"]*"', "cell", each.strip()) for each in (line, data))
    separator = max("\t,;|", key=data.count) if re.search(r"[\t,;|]", data) else " "
    surplus = line.count(separator) - data.count(separator)
    return same_numbers and (surplus == 0 or (surplus > 0 and separator != " "))


def leading_titles(header: Row, top: Sequence[Row], kind: TableKind) -> int:
    """How many rows at the top are titles or headings, going by a time that is a word."""
    if (time := kind.match(header).get("time")) is None:
        has_own_header = kind.find_header(top[:1]) is not None and filled(top[0]) > 1
        return 1 if has_own_header else 0
    for index, row in enumerate(top[:MAX_TITLES]):
        cell = "".join(row[time : time + 1]) if len(row) > 1 else "a title"
        if re.search(r"\d", cell):
            return index
        if row and (is_missing(cell) or cell.startswith("#") or "".join(row)[:1].isdigit()):
            break
    return 0


def rises(cells: Sequence[str]) -> bool:
    """Whether these are three or more different numbers or ISO dates, in order."""
    if len(set(cells)) < 3:
        return False
    if all(re.match(r"\d{4}-\d\d", cell) for cell in cells):
        return list(cells) == sorted(cells)
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return False
    return numbers == sorted(numbers)


def misfit(header: Row, top: Sequence[Row], kind: TableKind) -> str | None:
    """A warning if the header does not seem to describe these rows."""
    width = max(map(len, top), default=0)
    if 0 < width <= max(kind.match(header).values(), default=0):
        return f"The {option('header')} has {len(header)} names, but the rows have {width} cells."
    return _misplaced_time(header, top, kind)


def _misplaced_time(header: Row, top: Sequence[Row], kind: TableKind) -> str | None:
    """A warning if another column looks more like the times than the one so called."""
    positions, width = kind.match(header), usual_width(top)
    body = [row for row in top if len(row) >= width and not _is_marked("".join(row))]
    columns = [[cell.strip() for cell in column] for column in zip(*body, strict=False)]
    stated = positions.get("time", width)
    if stated >= len(columns) or kind.attributes or _are_timestamps(columns[stated]):
        return None
    for index, column in enumerate(columns):
        is_finer = len(set(column)) > len(set(columns[stated])) and not rises(columns[stated])
        if _are_timestamps(column) or (index in positions.values() and is_finer and rises(column)):
            others = [*header[:stated], *header[stated + 1 :], *[""] * (index + 1 - len(header))]
            likelier = ",".join([*others[:index], header[stated], *others[index:]])
            return (
                f"Column {index + 1} holds values such as {shown(column[0])}, which look like "
                f"times, but the header has the time in column {stated + 1}. If the columns are "
                f"in another order, set {option('header', likelier)}."
            )
    return None


def _are_timestamps(cells: Sequence[str]) -> bool:
    return all(map(TIMESTAMP.fullmatch, cells))
