"""Which column plays which role."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from remstream.errors import InputError, suggest
from remstream.limits import MAX_NAME_LENGTH
from remstream.reading.options import ReadOptions, option
from remstream.reading.raw_table import listed, shown

Row = Sequence[Any]

HEADER_SEARCH_ROWS = 100
NO_COLUMN = "none"  # as in weight_column="none"

# The first spelling wins over the others; two of the others in one table are ambiguous.
SENDER = (
    *("sender", "actor1", "source", "from", "src", "senderid", "sourceid", "fromid", "ego"),
    "fromnodeid",
)
RECEIVER = (
    *("receiver", "actor2", "target", "to", "dst", "receiverid", "targetid", "toid", "alter"),
    *("receivers", "recipient", "recipients", "destination", "tonodeid"),
)
TIME = ("time", "timestamp", "datetime", "eventtime", "createdat", "onset", "ts", "t")
START = ("start", "starttime", "timestart", "startedat")
END = ("end", "endtime", "timeend", "endedat", "stop", "stoptime", "terminus")
NAME = ("name", "actor", "id", "actorid", "actorname", "node", "nodeid", "label", "names")


class MissingColumn(InputError):
    """No heading fits a role that the table needs."""


def folded(heading: Any) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return _folded(heading[:MAX_NAME_LENGTH]) if isinstance(heading, str) else ""


@lru_cache(maxsize=1024)
def _folded(heading: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading).casefold())


@dataclass(frozen=True)
class TableKind:
    """The roles of one kind of table, and the headings they usually have."""

    titles: tuple[str, ...]  # what its sheet may be called
    roles: dict[str, tuple[str, ...]]
    required: tuple[str, ...]
    chosen: dict[str, str] = field(default_factory=dict)  # headings that the user named
    attributes: bool = False  # whether the other columns are kept
    fallbacks: dict[str, str] = field(default_factory=dict)  # tried if no usual heading is there

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.chosen]))

    def fits(self, header: Row) -> bool:
        return all(self._candidates(role, header) for role in self.needed)

    def match(self, header: Row) -> dict[str, int]:
        """The position of each role that is present, then of each attribute."""
        positions = self._match_roles(header)
        if self.attributes:
            self._add_attributes(header, positions)
        return positions

    def require(self, header: Row) -> dict[str, int]:
        if not self._match_roles(header).keys() >= set(self.needed):
            raise self.missing_column(header)
        return self.match(header)

    def missing_column(self, header: Row) -> MissingColumn:
        """The error for a header that lacks a role."""
        positions = self._match_roles(header)
        role = next((role for role in self.needed if role not in positions), self.needed[0])
        headings = [str(heading).strip() for heading in header if heading not in (None, "")]
        found = f"The columns are {listed(headings, 12)}."
        if role in self.chosen:
            nearest = suggest(self.chosen[role], (heading[:100] for heading in headings))
            return MissingColumn(f"There is no column {self.chosen[role]!r}. {nearest}{found}")
        if self.attributes:
            headless = f"one, such as a first line {','.join(self.required)!r}"
        else:
            headless = option("header")
        if role == "receiver" and not self.attributes:
            headless += (
                f". Turns or posts take their receivers from {option('receiver_from', 'previous')}"
                ", and a sender formula on who has sent needs none"
            )
        if "sender" in self.required and self.attributes:
            headless += ", and a matrix needs the actors' names on its rows and columns"
        return MissingColumn(
            f"There is no {role} column ({', '.join(self.roles[role][:4])}). {found} "
            f"Rename one{self._or_choose(role)}; a file without a header row needs {headless}."
        )

    def find_header(self, rows: Sequence[Row]) -> int | None:
        """The position of the header, below any title rows."""
        fitting = (index for index, row in enumerate(rows) if self.fits(row))
        first = next(fitting, None)
        if first is not None and filled(rows[first]) == 1:  # it may be a title, such as "Names"
            return next((index for index in fitting if filled(rows[index]) > 1), first)
        return first

    def inner_path(self, role: str, heading: Any) -> str:
        """The path that leads from a nested column to its values: login, for actor.login."""
        chosen = self.chosen.get(role, "")
        if folded(chosen) == folded(heading) or not chosen.startswith(f"{heading}."):
            return ""
        return chosen.removeprefix(f"{heading}.")

    def _match_roles(self, header: Row) -> dict[str, int]:
        positions: dict[str, int] = {}
        for role in dict.fromkeys([*self.chosen, *self.roles]):
            found = [
                index
                for index in self._candidates(role, header)
                if index not in positions.values() or self.inner_path(role, header[index])
            ]
            if len(found) > 1:
                raise InputError(
                    f"The columns {listed(header[i] for i in found)} could each be the {role}. "
                    f"Rename or remove one{self._or_choose(role)}."
                )
            if found:
                positions[role] = found[0]
        return positions

    def _candidates(self, role: str, header: Row) -> list[int]:
        if role in self.chosen:
            return self._chosen_candidates(role, header)
        keys = [folded(heading) for heading in header]
        best, *others = self.roles[role]
        fallback = [folded(self.fallbacks[role])] if role in self.fallbacks else []
        for wanted in ([best], others, fallback):
            if found := [index for index, key in enumerate(keys) if key in wanted]:
                return found
        return []

    def _chosen_candidates(self, role: str, header: Row) -> list[int]:
        chosen = self.chosen[role]
        exact = [i for i, heading in enumerate(header) if heading == chosen]
        if exact or not folded(chosen):
            return exact
        alike = [i for i, heading in enumerate(header) if folded(heading) == folded(chosen)]
        return alike or [i for i, heading in enumerate(header) if self.inner_path(role, heading)]

    def _or_choose(self, role: str) -> str:
        name = f"{role}_column"
        return f", or choose with {option(name)}" if hasattr(ReadOptions, name) else ""

    def _add_attributes(self, header: Row, positions: dict[str, int]) -> None:
        taken = set(positions.values())
        for index, heading in enumerate(header):
            name = "" if heading is None else str(heading).strip()
            if index in taken or not name or name in self.chosen:
                continue
            if len(name) > MAX_NAME_LENGTH or not name.replace("\xa0", " ").isprintable():
                name = " ".join(name.split())  # a heading wrapped inside its cell
            if len(name) > MAX_NAME_LENGTH or not name.isprintable():
                raise InputError(f"The heading {shown(name)} cannot name an attribute. Rename it.")
            if name in positions:
                raise InputError(f"Two columns are called {shown(name)}. Rename or remove one.")
            positions[name] = index


class AnyTable(TableKind):
    """Takes every column as it stands, for tables whose names are on their rows."""

    def __init__(self) -> None:
        super().__init__((), {}, (), attributes=True)

    def match(self, header: Row) -> dict[str, int]:
        return {str(index): index for index in range(len(header))}

    def find_header(self, rows: Sequence[Row]) -> int | None:
        return likely_header(rows) if any(map(filled, rows)) else None


def filled(row: Row) -> int:
    return sum(map(_is_filled, row))


def _is_filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def width_of(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return next((n for n in range(len(row), 0, -1) if _is_filled(row[n - 1])), 0)


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(filter(None, map(width_of, rows)))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def likely_header(rows: Sequence[Row]) -> int:
    """The position of the row that looks like a header, whatever its headings."""
    usual = usual_width(rows)
    first = next((index for index, row in enumerate(rows) if width_of(row) >= usual), 0)
    # R's write.table gives the column of row names no heading, so its header is one cell short.
    if first and usual > 1 and width_of(rows[first - 1]) == usual - 1:
        has_number = any(re.fullmatch(r"[\d.,-]+", str(cell)) for cell in rows[first])
        if has_number and _is_filled(rows[first][0]):
            return first - 1
    return first


def _chosen(options: ReadOptions, *roles: str) -> dict[str, str]:
    return {role: name for role in roles if (name := getattr(options, f"{role}_column"))}


class Needs(NamedTuple):
    """What a model needs of its events. `read_events` describes each."""

    self_loops: bool = False
    typed: bool = False
    ends: bool = False
    receivers: bool = True


def event_table(
    options: ReadOptions, by: str | None = None, needs: Needs | None = None
) -> TableKind:
    needs = needs or Needs()
    roles: dict[str, tuple[str, ...]] = {"sender": SENDER, "receiver": RECEIVER, "time": TIME}
    roles["weight"] = ("weight", "weights")
    required = ["sender", "receiver"] if needs.receivers else ["sender"]
    if options.receiver_from:
        del roles["receiver"], required[1:]
    if needs.typed:
        roles["type"] = ("type", "eventtype")
        required.append("type")
    of_ends = _chosen(options, "end", "duration", "state")
    chosen = _chosen(options, *roles, "period") | of_ends | ({} if by is None else {"network": by})
    if needs.ends:
        roles["time"] += START
    if needs.ends and not of_ends:
        roles |= {"end": END, "duration": ("duration",), "state": ("state", "status")}
    roles["date"] = ("date",)
    for role in ["weight"] if needs.receivers else ["weight", "receiver"]:
        if chosen.get(role, "").lower() == NO_COLUMN:
            del chosen[role], roles[role]
    if chosen.get("time", "").lower() == NO_COLUMN:
        del chosen["time"], roles["time"], roles["date"]
    return TableKind(("events",), roles, tuple(required), chosen)


def actor_table(options: ReadOptions, events: ReadOptions) -> TableKind:
    roles: dict[str, tuple[str, ...]] = {"name": NAME}
    roles |= {role: (role,) for role in ("time", "entry", "exit", "mode")}
    chosen = _chosen(options, "name", "entry", "exit")
    return TableKind(("actors",), roles, ("name",), chosen, attributes=True)


def dyad_table(options: ReadOptions, events: ReadOptions) -> TableKind:
    roles = {"sender": SENDER, "receiver": RECEIVER, "time": ("time",)}
    return TableKind(
        ("dyads", "ties", "banned"),
        roles,
        ("sender", "receiver"),
        _chosen(options, *roles),
        attributes=True,
        fallbacks=_chosen(events, "sender", "receiver"),
    )
