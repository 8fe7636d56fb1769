"""Warnings about events that can be read, but may not mean what they were read as."""

import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from remstream.errors import InputError
from remstream.events import Events
from remstream.reading.options import option
from remstream.reading.raw_table import counted_rows, listed, shown
from remstream.reading.roles import END, folded
from remstream.reading.values.instants import NANOSECONDS
from remstream.reading.values.names import as_number

ENOUGH_TO_JUDGE = 10  # events or dyads; fewer show any pattern by chance
INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff\xad]")
DIGIT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
ROUNDED = re.compile(r"\d([.,]\d+)?[Ee]\+\d\d|\d{17,}\.0")
ADDRESS = re.compile(r"<([^<>@]*+@[^<>]*+)>")
NO_MARKS = str.maketrans("", "", string.punctuation + " \t")
ODD_NUMBER = re.compile(r"^(?!0$|[1-9][0-9]*$)[+\-.,\d]", re.MULTILINE)  # or a name that starts so
LIST_MARK = re.compile(r"[;|,/+&: \[]")
SPREADSHEET_DAYS = (32_874, 54_789)  # 1990 to 2050
MISSING_MARKS = (
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N"),
    *(".", "-", "?", "-99", "-999", "-9999"),
)
AS_INSTANTS = (
    f"Events are taken as instants. To model their ends too, give {option('end_formula')}."
)
# Columns of events that other tools use, and what to do about each.
MEANT_FOR_THE_MODEL = {
    r"b?cc|(receiver|recipient|target|to)\d+": "If it holds further receivers, list them all in "
    f"one cell and set {option('receiver_separator')}.",
    r"count|n|freq|frequency|strength|w|edgeweight|eventweight|increment": "Every event has the "
    f"weight 1. To weigh them by it, set {option('weight_column')}.",
    "|".join([*END, "duration"]): AS_INSTANTS,
    r"network|networkid": "All events are taken as one network. To tell several apart, use "
    "fit_multilevel (remstream multilevel --by COLUMN).",
}


def about_names(names: Sequence[str]) -> list[str]:
    """Each check first looks at all names as one text, since there may be a million."""
    lines = "\n".join(names)
    warnings = []
    if not lines.isascii() or len(set(lines.lower().translate(NO_MARKS).split("\n"))) < len(names):
        warnings += lookalikes(names, "names")
    if ODD_NUMBER.search(lines):
        warnings += _number_spellings(names) + _rounded(names)
    found = ADDRESS.findall(lines.lower())
    if found and not len(set(found)) == len(found) == len(names):
        warnings.append(
            "Names are mail headers, but do not each hold an address of their own. To tell actors "
            f"apart by address, set {option('mail_addresses')}."
        )
    return warnings


def _groups(names: Iterable[str], key: Callable[[str], str | None]) -> list[list[str]]:
    """The names that share their key with another."""
    first: dict[str, str] = {}
    groups: dict[str, list[str]] = {}
    for name in names:
        if (shared := key(name)) and first.setdefault(shared, name) != name:
            groups.setdefault(shared, [first[shared]]).append(name)
    return list(groups.values())


def _examples(groups: list[list[str]]) -> str:
    more = f" (and {len(groups) - 3:,} more)" if len(groups) > 3 else ""
    return "; ".join(listed(group) for group in groups[:3]) + more


def _plain(name: str) -> str:
    if not name.isascii():
        name = unicodedata.normalize("NFKC", INVISIBLE.sub("", name)).replace("’", "'")
    return " ".join(name.casefold().split())


def _without_punctuation(name: str) -> str:
    plain = _plain(name)
    if plain.isalnum() or re.fullmatch(r"[+-]?[\d.,]+", plain):  # -1 is not 1
        return plain
    return "".join(c for c in plain if unicodedata.category(c)[0] not in "PZ" and c not in "<>")


def lookalikes(names: Sequence[str], kind: str) -> list[str]:
    """Actors' names or event types that are probably one, but are kept apart."""
    groups = _groups(names, _without_punctuation)
    by_case = _groups((name for group in groups for name in group), _plain)
    # The same marks in other places make a code, as with the paint marks G_R_ and GR__ of ants.
    by_punctuation = [g for g in groups if len({"".join(sorted(_plain(n))) for n in g}) > 1]
    return [
        f"Some {kind} differ only in {what}, and count as different: {_examples(alike)}."
        for what, alike in (
            ("letter case, spacing or Unicode form", by_case),
            ("punctuation", by_punctuation),
        )
        if alike
    ]


def alike_but_for_case(labels: Sequence[str], what: str) -> list[str]:
    """An attribute's categories that are probably one. Punctuation counts: B- is not B."""
    if groups := _groups(labels, _plain):
        return [
            f"Some {what} differ only in letter case, spacing or Unicode form, and count as "
            f"different: {_examples(groups)}."
        ]
    return []


def _number_spellings(names: Sequence[str]) -> list[str]:
    groups = _groups(names, as_number)
    if len(groups) == 1 and all(map(str.isdigit, groups[0])) and not all(map(as_number, names)):
        return []  # among names that are words, 007 is a word too
    if not groups:
        return []
    return [
        "Some names are spellings of one number, and count as different actors: "
        f"{_examples(groups)}. If they are the same, set {option('numeric_names')}."
    ]


def _rounded(names: Sequence[str]) -> list[str]:
    if name := next(filter(ROUNDED.fullmatch, names), None):
        text = (
            f"The name {shown(name)} looks like a long number that a spreadsheet or a float has "
            "rounded, which can merge or split actors. Export the names as text."
        )
        if any(each.isdecimal() and int(each[:20]) > 2**53 for each in names):
            raise InputError(text)  # beside ids that kept their digits, it is surely split
        return [text]
    return []


def missing_marks(names: Sequence[str]) -> list[str]:
    """Names that other programs write for a missing value."""
    marks = sorted(set(MISSING_MARKS).intersection(names))
    if not marks or all(re.fullmatch("[A-Z]{2}", name) for name in names):  # NA is Namibia
        return []
    return [f"{listed(marks)} is read as an actor. {if_missing(marks)}"]


def if_missing(marks: Sequence[str]) -> str:
    return (
        f"If it stands for a missing value, set {option('na_values', ','.join(marks))} and "
        f"{option('drop_incomplete')}."
    )


def spelled_otherwise(name: str, known: Iterable[str]) -> str:
    """A sentence on the known name that is the same number, or "" if there is none."""
    number = as_number(name)
    if number is None:
        return ""
    for other in known:
        if other != name and as_number(other) == number:
            return f"If {shown(name)} is {shown(other)}, set {option('numeric_names')}. "
    return ""


def lists(events: Events) -> list[str]:
    """A name made of other actors' names is probably a list of receivers."""
    if not LIST_MARK.search("".join(events.names)):
        return []
    known, senders = set(events.names), events.names_in("sender")
    for name in filter(LIST_MARK.search, events.names):
        if re.fullmatch(r"""\[['"].*\]|c\(.*\)""", name):
            return [f"{shown(name)} is read as one actor. Only receivers can be lists."]
        marks = ";|," if name in senders else ";|,/+&: "
        for mark in marks:
            is_known = (part.strip() in known for part in name.split(mark))
            # "Doe, Jo" is one person, unless both Doe and Jo are actors.
            if mark in name and (any(is_known) if mark in ";|" else all(is_known)):
                return [
                    f"{shown(name)} is read as one actor. If it lists several receivers, "
                    f"set {option('receiver_separator', repr(mark))}."
                ]
    return []


def numbers_like_dates(times: np.ndarray, called_date: bool) -> list[str]:
    sample = times[:: max(1, len(times) // 100)].tolist()
    if len(sample) < (1 if called_date else ENOUGH_TO_JUDGE):
        return []
    if all(DIGIT_DATE.fullmatch(f"{time:.15g}") for time in sample):
        remedy = f"If they are dates, set {option('date_format')}, for example to %Y%m%d."
    elif all(SPREADSHEET_DAYS[0] < time < SPREADSHEET_DAYS[1] for time in sample) and (
        called_date or not all(time.is_integer() for time in sample)
    ):
        remedy = "If they are a spreadsheet's day numbers, format the column as dates."
    elif (unit := unix_unit(times)) not in (None, "s"):
        remedy = (
            f"They look like Unix time in {unit}. Set {option('unix_time', str(unit))}, or rates "
            "and lengths such as '7d' are off by a factor of 1,000 or more."
        )
    else:
        return []
    return [f"Times such as {sample[0]:.15g} are read as plain numbers. {remedy}"]


def unix_unit(times: np.ndarray) -> str | None:
    """The unit in which the middle one of these numbers is a Unix time of 1985 to 2033, if any."""
    middle = float(times[len(times) // 2])
    return next((u for u, ns in NANOSECONDS.items() if 5e17 < middle * ns < 2e18), None)


def times_within_days(times: np.ndarray, days: np.ndarray) -> list[str]:
    """Numbers such as 930 or 9.30 beside a column of dates, whose cells `days` numbers."""
    days_in_order = days[np.lexsort((days, times))]
    n_runs = 1 + np.count_nonzero(np.diff(days_in_order))
    if n_runs <= max(len(np.unique(days)), 1):
        return []
    return [
        "The times are plain numbers, so the column of dates is not used, and events of different "
        "dates are mixed. If the times are times of day, write them like 09:30."
    ]


def far_rows(events: Events) -> list[str]:
    """A few times that lie further from the others than those span, as a placeholder date does."""
    points = events.time[events.opens_time_point()]
    if len(points) < ENOUGH_TO_JUDGE:
        return []
    few = len(points) // 50 + 1
    first, last = points[few], points[-1 - few]
    is_far = (events.time < first - (last - first)) | (events.time > last + (last - first))
    if not is_far.any():
        return []
    far, rest = events[is_far], events[~is_far]
    share = 1 - (rest.time[-1] - rest.time[0]) / (points[-1] - points[0])
    return [
        f"{share:.1%} of the time at risk is due to {counted_rows('event', far.row.tolist())} far "
        f"from the others, such as at {far.moment(0).plain()}. That can move every estimate. "
        f"Correct the times, or leave the rows out with {option('where')}."
    ]


def unused_columns(headings: Sequence[str], weighted: bool) -> list[str]:
    """Columns of events that look meant for the model."""
    return [
        f"The column {shown(heading)} is not used. {advice}"
        for heading in headings
        for pattern, advice in MEANT_FOR_THE_MODEL.items()
        if re.fullmatch(pattern, folded(heading)) and not (weighted and "weight" in advice)
    ]
