"""A column of attributes: numbers or text, never both."""

import re
from datetime import date, time
from typing import Any

import numpy as np

from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import BadValue, RawTable, cells, is_missing, shown
from remstream.reading.values import numbers
from remstream.reading.values.names import as_text

TRUTH = {"true": 1.0, "false": 0.0}
CODE = re.compile(r"\s*(0\d+|\d{16,})\s*")  # as a number it would lose digits
AMOUNT = re.compile(r"-?[$€£¥] ?-?[\d., ]+|-?[\d.,]+ ?[%$€£]|-?[\d.,]+ [^\W\d]{1,5}")
NOT_GIVEN = {"", "NA", "#N/A"}  # in text; "None" and "-" may well be categories


def read_attribute(table: RawTable, name: str, options: ReadOptions) -> list[Any]:
    """Numbers if every cell that is filled holds one, and otherwise text."""
    values = cells(table.columns[name])
    mark = numbers.decimal_mark(values, options, table.separator)
    if not any(_is_text(value, mark) for value in values):
        return table.converted(name, lambda value: _as_number(value, mark))
    texts = table.converted(name, lambda value: _as_category(value, table.is_text))
    given = [word for word in texts if word] if table.is_text else []
    words = [word for word in given if _is_text(word, mark) and not CODE.fullmatch(word)]
    if words and (2 * len(words) < len(given) or all(map(AMOUNT.fullmatch, words))):
        table.warn(
            f"The attribute {name!r} looks like numbers, but is read as text because of "
            f"{shown(words[0])}. Write plain numbers, and leave unknown values empty or name "
            f"them with {option('na_values')}."
        )
    return texts


def _as_number(value: Any, mark: str | None) -> float | None:
    if is_missing(value):
        return None
    if isinstance(value, bool | np.bool_):
        return float(value)
    if isinstance(value, str) and value.strip().lower() in TRUTH:
        return TRUTH[value.strip().lower()]
    return float(numbers.exact(value, mark))


def _is_text(value: Any, mark: str | None) -> bool:
    if not isinstance(value, str):
        return isinstance(value, date | time) and not is_missing(value)
    try:
        _as_number(value, mark)
    except BadValue as fault:
        infinite = value.strip().lower().lstrip("+-") in ("inf", "infinity")
        return isinstance(fault, numbers.NotANumber) and not infinite
    return bool(CODE.fullmatch(value))


def _as_category(value: Any, from_text: bool) -> str | None:
    if isinstance(value, str):
        absent = from_text and value.strip() in NOT_GIVEN
        return None if absent else as_text(" ".join(value.split()))
    spelled = isinstance(value, bool | date | time) and not is_missing(value)
    return str(value) if spelled else as_text(value)
