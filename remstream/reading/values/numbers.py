"""Numbers, with a decimal point or comma and with or without grouped thousands."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import BadValue

FLOAT_DIGITS = 17  # a number written with no more digits than this stands for the nearest float
MAX_LENGTH = 400

PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)


def _spelling(mark: str, groups: str) -> re.Pattern[str]:
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}"
    )
    return re.compile(
        rf"[+-]?((?:{whole})([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,4}})?", re.ASCII
    )


SPACES = " '’\xa0\u202f\u2009"
SPELLINGS = {".": _spelling(".", "," + SPACES), ",": _spelling(",", "." + SPACES)}
TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
TO_PLAIN = {
    ".": str.maketrans("", "", "," + SPACES),
    ",": str.maketrans(",", ".", "." + SPACES),
}


class NotANumber(BadValue):
    def __init__(self) -> None:
        super().__init__("which is not a finite number", "Correct it.")


def _tidy(text: str) -> str:
    return text.strip().translate(TO_ASCII) if len(text) <= MAX_LENGTH else ""


def decimal_mark(values: Iterable[Any], options: ReadOptions, separator: str | None) -> str | None:
    """The column's decimal mark, or None if nothing in it tells 1,234 from 1.234."""
    if options.decimal:
        return options.decimal
    texts = [value for value in values if isinstance(value, str)]
    commas = any("," in text for text in texts)
    if not commas and separator != ";":  # in a file with semicolons, 1.234 may be 1234
        return "."
    for text in map(_tidy, texts):
        if "," in text or "." in text:
            marks = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None


def plain_text(text: str, mark: str | None) -> str:
    """The number as Python spells it."""
    if mark == "." and len(text) <= MAX_LENGTH and PLAIN.fullmatch(text):
        return text
    text = _tidy(text)
    readings = {m: text.translate(TO_PLAIN[m]) for m in SPELLINGS if SPELLINGS[m].fullmatch(text)}
    if not readings:
        raise NotANumber
    if mark in readings:
        return readings[mark]
    if mark is not None:
        raise BadValue(f"but the column's decimal mark is {mark!r}", "Use one mark throughout.")
    if len(set(readings.values())) > 1:
        raise BadValue(
            f"which could be {readings['.']} or {readings[',']}",
            f"Name the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}.",
        )
    return readings.popitem()[1]


def is_float(text: str) -> bool:
    """Whether a float holds all the digits of this plain number."""
    return len(text.lstrip("-0.").replace(".", "")) <= FLOAT_DIGITS


def plain_floats(
    values: list[Any], options: ReadOptions, separator: str | None
) -> np.ndarray | None:
    """A shortcut for a list of ordinary numbers; None if any cell needs a closer look."""
    kinds = set(map(type, values))
    if kinds == {str}:
        allowed = "0-9" if options.decimal == "," or separator == ";" else "0-9."
        if not re.fullmatch(f"[{allowed}]*", "".join(values)):
            return None
        if max(map(len, values)) > FLOAT_DIGITS and not all(map(is_float, values)):
            return None
    elif not kinds <= {float, int}:
        return None
    try:
        floats = np.fromiter(map(float, values), np.float64, len(values))
    except (ValueError, OverflowError):
        return None
    return floats if (np.abs(floats) < 2**53).all() else None


def exact(value: Any, mark: str | None) -> int | float | Decimal:
    """A finite number, with all the digits it was given."""
    number: int | float | Decimal
    if isinstance(value, str | Decimal):
        text = plain_text(value, mark) if isinstance(value, str) else plain_text(str(value), ".")
        if len(text) < 16:
            number = float(text)
        else:
            number = Decimal(text)
            whole = number == number.to_integral_value() and "e" not in text.lower()
            if not whole and len(number.as_tuple().digits) <= FLOAT_DIGITS:
                number = float(text)
    elif isinstance(value, float):
        number = float(value)
    elif isinstance(value, bool | np.timedelta64) or not isinstance(value, int | Real):
        raise NotANumber
    else:
        number = int(value) if isinstance(value, int | Integral) else float(value)
    if not -1e300 < number < 1e300:
        raise NotANumber
    return number
