"""Which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from remstream.errors import InputError, suggest
from remstream.limits import MAX_NAME_LENGTH
from remstream.reading.options import ReadOptions, option
from remstream.reading.table import listed, shown

HEADER_SEARCH_ROWS = 100

# The first spelling wins over the others; two of the others in one table are ambiguous.
SENDER = ("sender", "actor1", "source", "from", "src", "senderid", "sourceid", "fromid", "ego")
RECEIVER = (
    *("receiver", "actor2", "target", "to", "dst", "receiverid", "targetid", "toid", "alter"),
    *("receivers", "recipient", "recipients", "destination"),
)
TIME = ("time", "timestamp", "datetime", "eventtime", "createdat", "onset", "ts", "t")
NAME = ("name", "actor", "id", "actorid", "actorname", "node", "nodeid", "label", "names")


def folded(heading: Any) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return _folded(heading[:MAX_NAME_LENGTH]) if isinstance(heading, str) else ""


@lru_cache(maxsize=1024)
def _folded(heading: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading).casefold())


@dataclass(frozen=True)
class Layout:
    """The roles of one kind of table, and the headings they usually have."""

    title: str
    roles: dict[str, tuple[str, ...]]
    required: tuple[str, ...]
    chosen: dict[str, str] = field(default_factory=dict)  # headings that the user named
    attributes: bool = False  # whether the other columns are kept

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.chosen]))

    def fits(self, header: Sequence[Any]) -> bool:
        return all(self._candidates(role, header) for role in self.needed)

    def match(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each role that is present, then of each attribute."""
        positions: dict[str, int] = {}
        for role in dict.fromkeys([*self.chosen, *self.roles]):
            found = [i for i in self._candidates(role, header) if i not in positions.values()]
            if len(found) > 1:
                raise InputError(
                    f"The columns {listed(header[i] for i in found)} could each be the {role}. "
                    f"Rename or remove one{self._or_choose(role)}."
                )
            if found:
                positions[role] = found[0]
        if self.attributes:
            self._add_attributes(header, positions)
        return positions

    def require(self, header: Sequence[Any]) -> dict[str, int]:
        positions = self.match(header)
        if any(role not in positions for role in self.needed):
            raise self.absent(header)
        return positions

    def absent(self, header: Sequence[Any]) -> InputError:
        """The error for a header that lacks a role."""
        positions = self.match(header)
        role = next(role for role in self.needed if role not in positions)
        headings = [str(heading).strip() for heading in header if heading not in (None, "")]
        found = f"The columns are {listed(headings, 12)}."
        if role in self.chosen:
            nearest = suggest(self.chosen[role], (heading[:100] for heading in headings))
            return InputError(f"There is no column {self.chosen[role]!r}. {nearest}{found}")
        return InputError(
            f"There is no {role} column ({', '.join(self.roles[role][:4])}). {found} "
            f"Rename one{self._or_choose(role)}; a file without a header row needs "
            f"{option('header')}."
        )

    def find_header(self, rows: Sequence[Sequence[Any]]) -> int | None:
        """The position of the header, below any title rows."""
        fitting = (index for index, row in enumerate(rows) if self.fits(row))
        first = next(fitting, None)
        if first is not None and filled(rows[first]) == 1:  # it may be a title, such as "Names"
            return next((index for index in fitting if filled(rows[index]) > 1), first)
        return first

    def _candidates(self, role: str, header: Sequence[Any]) -> list[int]:
        if role in self.chosen:
            exact = [i for i, heading in enumerate(header) if heading == self.chosen[role]]
            if exact or not folded(self.chosen[role]):
                return exact
        best, *others = [folded(self.chosen[role])] if role in self.chosen else self.roles[role]
        keys = [folded(heading) for heading in header]
        wanted = [best] if best in keys else others
        return [i for i, key in enumerate(keys) if key in wanted]

    def _or_choose(self, role: str) -> str:
        name = f"{role}_column"
        return f", or choose with {option(name)}" if hasattr(ReadOptions, name) else ""

    def _add_attributes(self, header: Sequence[Any], positions: dict[str, int]) -> None:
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


def filled(row: Sequence[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in row)


def _chosen(options: ReadOptions, *roles: str) -> dict[str, str]:
    return {role: name for role in roles if (name := getattr(options, f"{role}_column"))}


def event_layout(options: ReadOptions, by: str | None = None, typed: bool = False) -> Layout:
    roles = {"sender": SENDER, "receiver": RECEIVER, "time": TIME, "weight": ("weight", "weights")}
    required: tuple[str, ...] = ("sender", "receiver")
    if typed:
        roles["type"] = ("type", "eventtype")
        required += ("type",)
    chosen = _chosen(options, *roles) | ({} if by is None else {"network": by})
    return Layout("events", roles | {"date": ("date",)}, required, chosen)


def actor_layout(options: ReadOptions) -> Layout:
    reserved = {role: (role,) for role in ("time", "entry", "exit", "mode")}
    return Layout(
        "actors", {"name": NAME, **reserved}, ("name",), _chosen(options, "name"), attributes=True
    )


def dyad_layout(options: ReadOptions) -> Layout:
    roles = {"sender": SENDER, "receiver": RECEIVER, "time": ("time",)}
    return Layout("dyads", roles, ("sender", "receiver"), _chosen(options, *roles), attributes=True)
