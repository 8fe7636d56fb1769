"""Warnings about what a model's tables hold but the model does not use, or may misread.

`used` are the headings, in lower case, of the columns that the model reads.
"""

import re
from collections.abc import Collection, Mapping

from remstream.covariates.keys import (
    ABSENT,
    FILLED,
    INCOMPLETE,
    MODES,
    RESERVED,
    WITHOUT_EVENTS,
    mode_of,
    name_of,
)
from remstream.reading.covariate_tables import Record
from remstream.reading.data_warnings import spelled_otherwise
from remstream.reading.options import option
from remstream.reading.raw_table import listed, shown
from remstream.reading.roles import TIME, folded

# Words in headings with which other tools say when a row holds.
PRESENCE_WORDS = re.compile(
    r"(time|date|is|valid)?(start(s|ed)?|begin|begins|began|end(s|ed)?|stop(ped)?|finish(ed)?"
    r"|join(s|ed|ing)?|leav(e|es|ing)|left|arriv(e|es|ed|al)|depart(s|ed|ure)?|enter(s|ed)?|entry"
    r"|exit(s|ed)?|hire|hired|quit|since|until|till|onset|terminus|terminat(ed|ion)"
    r"|(in)?active|present|presence|absent|available|replace|dropout|died|death|removed|added"
    r"|enroll?(ed|ment)|timeset|interval|spell|atrisk)(time|date|day|at)?"
)
# These say so only as the whole heading: distance_to_school is an attribute.
PRESENCE_HEADINGS = re.compile(
    r"(t|time|date|valid)?(from|to|in|out|first|last|open|close|born)(seen|event|time|date|day)?"
    r"|t[01]"
)
PRESENCE_VALUES = ("active", "inactive", "present", "absent")
WHEN = (*TIME, "date", "day", "when", "wave", "period", "year", "week", "month")
WHY_LEFT_OUT = {
    ABSENT: "marked as not present",
    INCOMPLETE: "without a value of an attribute that the model uses",
    WITHOUT_EVENTS: "named in the ties or banned dyads, but in no event",
}


def left_out(reasons: Mapping[str, str], keys: Collection[str], two_mode: bool) -> list[str]:
    warnings = []
    for reason, why in WHY_LEFT_OUT.items():
        names = [name_of(key, two_mode) for key, each in reasons.items() if each == reason]
        if not names:
            continue
        text = f"Left out {_counted(len(names), 'actor')} {why}: {listed(names)}."
        if reason == WITHOUT_EVENTS:
            hint = spelled_otherwise(names[0], [name_of(key, two_mode) for key in keys])
            text += f" {hint}To put them at risk, list all actors with {option('actors')}."
        warnings.append(text)
    return warnings


def filled_in(rows: list[Record]) -> list[str]:
    names: dict[str, dict[str, None]] = {}
    for row in rows:
        if row.get(FILLED):
            names.setdefault(row[FILLED], {})[row["name"]] = None
    return [
        f"Filled in {columns} for {_counted(len(who), 'actor')}: {listed(who)}."
        for columns, who in names.items()
    ]


def unused_in_actors(rows: list[Record], used: Collection[str], two_mode: bool) -> list[str]:
    warnings = []
    if columns := _about_presence(rows, used):
        warnings.append(
            f"{_not_used('actors', columns)} If it says when actors are at risk, rename it "
            f"'entry', 'exit' or 'present', or set {option('entry_column')} or "
            f"{option('exit_column')}."
        )
    if not two_mode and {mode_of(row) for row in rows} >= set(MODES):
        warnings.append(
            f"{_not_used('actors', ['mode'])} If senders and receivers are two sets, set "
            f"{option('two_mode')}."
        )
    return warnings


def unused_in_amendment(rows: list[Record], used: Collection[str]) -> list[str]:
    """A row without a time takes effect at once, so an unknown heading for times matters."""
    if columns := _about_presence(rows, used) + _about_time(rows, used):
        return [f"{_not_used('new actors', columns)} Times are called 'time', 'entry' or 'exit'."]
    return []


def unused_in_ties(rows: list[Record], used: Collection[str], uses_ties: bool) -> list[str]:
    if rows and not uses_ties:
        attributes = _other_columns(rows, used)
        if not attributes:
            return ["The ties are not used. Give them a column of values, and name it in tie()."]
        return [f"The ties are not used: the formula has no term such as tie({attributes[0]!r})."]
    if columns := _about_presence(rows, used) + _about_time(rows, used):
        return [
            f"{_not_used('ties', columns)} If it says from when or until when a row holds, rename "
            "it 'time' or 'exit'."
        ]
    return []


def unused_in_risk_set(table: str, rows: list[Record], used: Collection[str]) -> list[str]:
    """The ties may be read from the same file, so their columns count as `used`."""
    warnings = []
    if columns := _other_columns(rows, used):
        warnings.append(
            f"{_not_used(table, columns)} Every row counts, whatever it holds there. A row holds "
            "from its 'time' until its 'exit', if the table has such columns."
        )
    if any("time" in row for row in rows):
        warnings.append(
            f"{_not_used(table, ['time'])} This model was saved with rows that hold throughout. "
            "Make it anew to let each row hold from its time."
        )
    return warnings


def tie_gaps(rows: list[Record], column: str, directed: bool) -> list[str]:
    """Dyads that count as 0, though the table hardly means that."""

    def dyad(row: Record) -> tuple[str, ...]:
        ends = (row["sender"], row["receiver"])
        return ends if directed else tuple(sorted(ends))

    rows = [row for row in rows if column in row and row["sender"] != row["receiver"]]
    known = {dyad(row) for row in rows if row[column] is not None}
    warnings = []
    if gaps := list(dict.fromkeys(dyad(row) for row in rows if dyad(row) not in known)):
        warnings.append(
            f"The tie attribute {column!r} is missing for {_counted(len(gaps), 'dyad')}, such as "
            f"{shown(gaps[0][0])} to {shown(gaps[0][1])}, and counts as 0 there. Fill it in, or "
            f"take such dyads out of the risk set with {option('banned')}."
        )
    n_actors = len({name for pair in known for name in pair})
    is_triangle = n_actors > 3 and len(known) == n_actors * (n_actors - 1) // 2
    if directed and is_triangle and not any(pair[::-1] in known for pair in known):
        warnings.append(
            f"The ties give {column!r} for every pair in one order only, and it counts as 0 in "
            "the other. If it holds both ways, list both."
        )
    return warnings


def _other_columns(rows: list[Record], used: Collection[str]) -> list[str]:
    columns = dict.fromkeys(c for row in rows for c, value in row.items() if value is not None)
    return [c for c in columns if c not in RESERVED and c.casefold() not in used]


def _about_presence(rows: list[Record], used: Collection[str]) -> list[str]:
    return [column for column in _other_columns(rows, used) if _is_about_presence(rows, column)]


def _about_time(rows: list[Record], used: Collection[str]) -> list[str]:
    return [column for column in _other_columns(rows, used) if folded(column) in WHEN]


def _is_about_presence(rows: list[Record], column: str) -> bool:
    first = str(next(row[column] for row in rows if row.get(column) is not None)).lower()
    if first in PRESENCE_VALUES:
        return True
    if not re.search(r"\d|^(yes|no|[tfyn])$", first):  # 'from' may hold a town, and 'left' a party
        return False
    words = [folded(column), *map(str.lower, re.findall(r"[A-Z]?[a-z]+|[A-Z]+", column))]
    return bool(PRESENCE_HEADINGS.fullmatch(words[0])) or any(map(PRESENCE_WORDS.fullmatch, words))


def _not_used(table: str, columns: list[str]) -> str:
    if len(columns) == 1:
        return f"The column {listed(columns)} of the {table} is not used."
    return f"The columns {listed(columns)} of the {table} are not used."


def _counted(n: int, noun: str) -> str:
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"
