"""Numbers and names as people read them."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

MISSING = "–"
MOST_DECIMALS = 6

SPREADSHEET_FORMULA = r"(?s)^(\s*(=|[+@-].*[^\w. @-]))"
"""Text that a spreadsheet could run. In every CSV that remstream writes, it gains a leading quote.

Handles such as @ann and numbers such as +3120555 call nothing, and stay as they are, so that the
file reads back with the same actors. Both `re` and polars read this pattern.
"""


class Text(str):
    """Text that a prompt or a notebook shows as `print` does."""

    def __repr__(self) -> str:
        return str(self)


def decimals_for(errors: Iterable[float]) -> int:
    """Enough decimals to show the smallest standard error, so that a column lines up."""
    smallest = min((error for error in errors if error > 0), default=1.0)
    return min(max(3, -math.floor(math.log10(smallest))), MOST_DECIMALS)


def fixed(value: float | None, decimals: int = 3) -> str:
    if value is None:
        return MISSING
    vanishes = decimals == MOST_DECIMALS and 0 < abs(value) < 10**-decimals
    return f"{value:.1e}" if vanishes or abs(value) >= 1e7 else f"{value:z.{decimals}f}"


def whole(number: int | None) -> str:
    return MISSING if number is None else f"{number:,}"


def p_value(p: float | None) -> str:
    return "<0.001" if p is not None and p < 0.001 else fixed(p)


def percent(share: float | None) -> str:
    return MISSING if share is None else f"{share:.0%}"


def chance(probability: float) -> str:
    """Small probabilities as odds, since a percentage would show only zeros."""
    if probability >= 0.001:
        return f"{probability:.1%}"
    if probability < 1e-12:
        return "next to none"
    return f"1 in {float(f'{1 / probability:.2g}'):,.0f}"


def rate_ratio(estimate: float) -> str:
    if abs(estimate) > 700:  # exp leaves the range of floats
        return MISSING
    ratio = math.exp(estimate)
    return f"{ratio:.3f}" if 0.01 <= ratio < 1e4 else f"{ratio:.2e}"


def distance(standard_errors: float) -> str:
    """An estimated distance, with no more digits than it deserves."""
    if standard_errors < 0.01:
        return "less than 0.01"
    return f"about {standard_errors:,.{2 if standard_errors < 1 else 1}f}"


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def moment(value: float | str) -> str:
    """An event time: a number to six digits or to the unit, or a date-time in UTC."""
    if isinstance(value, str):
        return f"{datetime.fromisoformat(value):%Y-%m-%d %H:%M:%S}"
    return str(round(value)) if abs(value) >= 1e5 else f"{value:.6g}"


def length(written: str) -> str:
    """A length of time as a formula has it, short enough for an axis: 10min, 300 or 70k."""
    if not written.isdecimal():
        return written
    suffix, size = next(
        (each for each in (("M", 1e6), ("k", 1e3)) if int(written) >= each[1]), ("", 1)
    )
    return f"{int(written) / size:g}{suffix}"


def event(fields: Mapping[str, Any]) -> str:
    """Who acted on whom, and in what way if events have types."""
    actors = [shortened(fields[role], 40) for role in ("sender", "receiver") if fields.get(role)]
    return " → ".join(actors) + (f" ({fields['type']})" if fields.get("type") else "")


def inert(text: str) -> str:
    """As a CSV has it."""
    return f"'{text}" if re.match(SPREADSHEET_FORMULA, text) else text


def printable(text: str) -> str:
    """Spells out control characters, which would steer a terminal or break an SVG file."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str, most: int) -> str:
    """Cuts from the middle, since related names tend to differ at their ends."""
    if len(text) <= most:
        return text
    return text[: most // 2] + "…" + text[-((most - 1) // 2) :]


def file_name(text: str) -> str:
    return re.sub(r"\W+", "-", text).strip("-")[:60] or "remstream"
