"""Warnings about events that can be read, but may not mean what they were read as."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from remstream.reading.options import option
from remstream.reading.table import listed, shown

INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff\xad]")
DIGIT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")
SPREADSHEET_DAYS = (32_874, 54_789)  # 1990 to 2050


def lookalikes(names: Sequence[str]) -> list[str]:
    """Names that are probably one actor, but are kept apart."""
    groups: dict[str, list[str]] = {}
    for name in names:
        key = name
        if not name.isascii():
            key = unicodedata.normalize("NFKC", INVISIBLE.sub("", name)).replace("’", "'")
        groups.setdefault(" ".join(key.casefold().split()), []).append(name)
    alike = [group for group in groups.values() if len(group) > 1]
    if not alike:
        return []
    examples = "; ".join(listed(group) for group in alike[:3])
    more = f" (and {len(alike) - 3:,} more)" if len(alike) > 3 else ""
    return [
        "Some names differ only in letter case, spacing or Unicode form, and count as different "
        f"actors: {examples}{more}."
    ]


def rounded(names: Sequence[str]) -> list[str]:
    return [
        f"The name {shown(name)} looks like a long number that a spreadsheet has rounded, which "
        "can merge actors. Export the names as text."
        for name in [name for name in names if ROUNDED.fullmatch(name)][:1]
    ]


def lists(names: Sequence[str]) -> list[str]:
    """A name made of other actors' names is probably a list of receivers."""
    known = set(names)
    for name in names:
        for mark, enough in ((";", any), ("|", any), (",", all)):  # "Doe, Jo" is one person
            if mark in name and enough(part.strip() in known for part in name.split(mark)):
                return [
                    f"{shown(name)} is read as one actor. If it lists several receivers, "
                    f"set {option('receiver_separator', repr(mark))}."
                ]
    return []


def numbers_like_dates(times: np.ndarray, called_date: bool) -> list[str]:
    sample = times[:: max(1, len(times) // 100)].tolist()
    if len(sample) < (1 if called_date else 10):  # a few numbers can look like anything
        return []
    if all(DIGIT_DATE.fullmatch(f"{time:.15g}") for time in sample):
        remedy = f"If they are dates, set {option('date_format')}, for example to %Y%m%d."
    elif all(SPREADSHEET_DAYS[0] < time < SPREADSHEET_DAYS[1] for time in sample) and (
        called_date or not all(time.is_integer() for time in sample)
    ):
        remedy = "If they are a spreadsheet's day numbers, format the column as dates."
    else:
        return []
    return [f"Times such as {sample[0]:.15g} are read as plain numbers. {remedy}"]
