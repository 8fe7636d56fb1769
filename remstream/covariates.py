"""What is known of the actors apart from events: who they are, when, and their attributes.

Actors go by keys. A key is the actor's name, except in two-mode data, where a sender and a
receiver may share a name and the key starts with the mode.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from remstream.errors import InputError, TooLargeError, suggest
from remstream.limits import MAX_ACTORS
from remstream.reading import parse_time
from remstream.terms.catalogue import Of

Record = dict[str, Any]
Row = tuple[float, Any, Any]  # from when, of which actor or dyad, and the value
MODES = ("sender", "receiver")
ALWAYS = -math.inf
_RESERVED = {"name", "time", "entry", "exit", "mode", "sender", "receiver"}


def key_of(name: str, mode: str, two_mode: bool) -> str:
    return f"{mode}:{name}" if two_mode else name


def name_of(key: str, two_mode: bool) -> str:
    return key.partition(":")[2] if two_mode else key


class Changes(NamedTuple):
    """Values that hold from a time on, in time order."""

    times: np.ndarray  # (n,); ALWAYS for a starting value
    owners: np.ndarray  # (n,) actors or (n, 2) dyads, as positions in Covariates.keys
    values: np.ndarray  # (n,); positions in `levels` for text
    levels: Sequence[str] = ()

    @classmethod
    def of(cls, rows: list[Row], levels: Sequence[str] = ()) -> "Changes":
        rows = sorted(rows, key=lambda row: row[0])
        times, owners, values = zip(*rows, strict=True) if rows else ((), (), ())
        return cls(np.array(times, float), np.array(owners, int), np.array(values, float), levels)


class Layer(NamedTuple):
    """The tables a model was made with, or one later amendment to them."""

    since: float  # when rows without a time take effect
    actors: list[Record]
    ties: list[Record]


class Covariates:
    def __init__(
        self,
        layers: list[Layer],
        dyads: list[Record] | None,
        banned: list[Record] | None,
        *,
        closed: bool,
        directed: bool,
        two_mode: bool,
        whole: "Covariates | None" = None,
    ) -> None:
        self.layers = layers
        self.closed = closed  # whether an actor outside the tables is an error
        self.directed = directed
        self.two_mode = two_mode
        self.dated: set[bool] = set()  # the kinds of time that the tables use
        self.keys: dict[str, int] = {}
        # A part of larger tables keeps their categories, and so its coefficients.
        self.levels: dict[tuple[str, str], list[str]] = dict(whole.levels) if whole else {}
        self._conflict: str | None = None
        self._attributes: dict[tuple[str, str], Changes] = {}
        for _, row in self._actor_rows():
            self.keys.setdefault(self._key(row), len(self.keys))
        if len(self.keys) > MAX_ACTORS:
            raise TooLargeError(f"There are more than {MAX_ACTORS:,} actors.")
        self.listed = None if dyads is None else self._dyads(dyads, "dyads")
        self.banned = self._dyads(banned or [], "banned")
        for layer in layers:
            self._dyads(layer.ties, "ties")
        self.absence = self._absence()

    def refuse_conflicts(self) -> None:
        """Called at first use: the tables of many networks may clash until they are split."""
        if self._conflict:
            raise InputError(self._conflict)

    def actor_attribute(self, name: str, of: Of) -> Changes:
        """An attribute of every actor that a term of this kind may read."""
        mode = {Of.SENDER: "sender:", Of.RECEIVER: "receiver:"}.get(of, "") * self.two_mode
        if (name, mode) not in self._attributes:
            column = self._column(name, [row for _, row in self._actor_rows()], "actors")
            rows = self._merged(
                name,
                (
                    [
                        (
                            self._time(row, "time", layer.since),
                            self.keys[self._key(row)],
                            row[column],
                        )
                        for row in layer.actors
                        if row.get(column) is not None and self._key(row).startswith(mode)
                    ]
                    for layer in self.layers
                ),
            )
            self._refuse_gaps(name, mode, {owner for _, owner, _ in rows})
            self._attributes[name, mode] = self._changes(name, mode, _backdated(rows))
        return self._attributes[name, mode]

    def tie_attribute(self, name: str) -> Changes:
        """An attribute of dyads. It is 0 wherever the table says nothing."""
        if (name, "tie") not in self._attributes:
            column = self._column(
                name, [row for layer in self.layers for row in layer.ties], "ties"
            )
            rows = self._merged(
                name,
                (
                    [
                        (self._time(row, "time", layer.since), self._dyad(row, "ties"), row[column])
                        for row in layer.ties
                        if row.get(column) is not None
                    ]
                    for layer in self.layers
                ),
            )
            changes = self._changes(name, "tie", rows)
            self._attributes[name, "tie"] = changes._replace(owners=changes.owners.reshape(-1, 2))
        return self._attributes[name, "tie"]

    def _actor_rows(self) -> Iterator[tuple[float, Record]]:
        return ((layer.since, row) for layer in self.layers for row in layer.actors)

    def _key(self, row: Record) -> str:
        mode = str(row.get("mode", "")).lower()
        if self.two_mode and mode not in MODES:
            raise InputError(
                f"Actor {row['name']!r} has the mode {row.get('mode')!r}. In two-mode data every "
                "actor needs a column 'mode' that says sender or receiver."
            )
        return key_of(row["name"], mode, self.two_mode)

    def _name(self, position: int) -> str:
        return name_of(list(self.keys)[position], self.two_mode)

    def _time(self, row: Record, column: str, default: float) -> float:
        if row.get(column) is None:
            return default
        moment = parse_time(row[column])
        self.dated.add(moment.dated)
        if moment.time < default:
            who = row.get("name") or (row["sender"], row["receiver"])
            raise InputError(
                f"The {column} {row[column]!r} of {who!r} is not after the newest event, and the "
                "past cannot change. Give a later one, or none to change it from now on."
            )
        return moment.time

    def _dyad(self, row: Record, table: str) -> tuple[int, int]:
        ends = []
        for mode in MODES:
            key = key_of(row[mode], mode, self.two_mode)
            if self.closed and key not in self.keys:
                hint = suggest(row[mode], (name_of(each, self.two_mode) for each in self.keys))
                raise InputError(
                    f"The {table} name the unknown {mode} {row[mode]!r}. {hint}"
                    "Add it to the actors, or remove the row."
                )
            ends.append(self.keys.setdefault(key, len(self.keys)))
        return (ends[0], ends[1]) if self.directed else (min(ends), max(ends))

    def _dyads(self, rows: list[Record], table: str) -> np.ndarray:
        pairs = {self._dyad(row, table) for row in rows}
        return np.array(sorted(pair for pair in pairs if pair[0] != pair[1]), int).reshape(-1, 2)

    def _column(self, name: str, rows: list[Record], table: str) -> str:
        """The column that holds an attribute, whatever its letter case."""
        known = sorted({column for row in rows for column in row} - _RESERVED)
        matches = [name] if name in known else [c for c in known if c.casefold() == name.casefold()]
        if len(matches) != 1 or (table == "actors" and not self.closed):
            has = f"The {table} have {', '.join(known)}." if known else ""
            advice = f"Give {table} with a column {name!r}."
            raise InputError(f"Unknown attribute {name!r}. {suggest(name, known)}{has or advice}")
        return matches[0]

    def _refuse_gaps(self, name: str, mode: str, covered: set[int]) -> None:
        missing = [
            repr(name_of(key, self.two_mode))
            for key, position in self.keys.items()
            if position not in covered and key.startswith(mode)
        ]
        if missing:
            more = f" and {len(missing) - 5:,} more" if len(missing) > 5 else ""
            raise InputError(
                f"The attribute {name!r} is missing for actor {', '.join(missing[:5])}{more}. "
                "Fill it in, or leave the actor out."
            )

    def _merged(self, name: str, layers: Iterable[list[Row]]) -> list[Row]:
        """All layers' rows. A later layer may overrule a value, but none may contradict itself."""
        merged = []
        for rows in layers:
            merged += rows
            seen: dict[tuple[float, Any], Any] = {}
            for time, owner, value in rows:
                if seen.setdefault((time, owner), value) != value:
                    who = " and ".join(repr(self._name(each)) for each in np.atleast_1d(owner))
                    self._conflict = (
                        f"There are two values of {name!r} for {who} at once: "
                        f"{seen[time, owner]!r} and {value!r}. Keep one, or give each row a "
                        "'time' from which it holds."
                    )
                    break
        return merged

    def _changes(self, name: str, mode: str, rows: list[Row]) -> Changes:
        if not any(isinstance(value, str) for _, _, value in rows):
            return Changes.of(rows)
        texts = [value if isinstance(value, str) else f"{value:.15g}" for _, _, value in rows]
        self.levels[name, mode] = sorted({*texts, *self.levels.get((name, mode), [])})
        codes = {level: code for code, level in enumerate(self.levels[name, mode])}
        coded = [(*row[:2], float(codes[text])) for row, text in zip(rows, texts, strict=True)]
        return Changes.of(coded, list(codes))

    def _absence(self) -> Changes:
        """+1 when an actor leaves or starts out absent, -1 when it enters."""
        spells = defaultdict(list)
        newcomers: dict[int, float] = {}
        for since, row in self._actor_rows():
            actor = self.keys[self._key(row)]
            newcomers.setdefault(actor, since if self.closed else ALWAYS)
            if row.get("entry") is not None or row.get("exit") is not None:
                entry = self._time(row, "entry", since) if "entry" in row else math.nan
                exit_ = self._time(row, "exit", since) if "exit" in row else math.nan
                if exit_ < entry:
                    raise InputError(
                        f"Actor {row['name']!r} exits at {row['exit']!r}, before its entry at "
                        f"{row['entry']!r}. For a return, give the new entry a row of its own."
                    )
                spells[actor].append((since, entry, exit_))
        rows = [
            (time, actor, change)
            for actor, joined in newcomers.items()
            if actor in spells or joined > ALWAYS
            for time, change in _comings_and_goings(joined, spells[actor])
        ]
        return Changes.of(rows)


def _backdated(rows: list[Row]) -> list[Row]:
    """Lets each actor's earliest value hold from the start."""
    earliest: dict[int, float] = {}
    for time, owner, _ in rows:
        earliest[owner] = min(time, earliest.get(owner, math.inf))
    return [(ALWAYS if time == earliest[owner] else time, owner, v) for time, owner, v in rows]


def _comings_and_goings(
    joined: float, spells: list[tuple[float, float, float]]
) -> Iterator[tuple[float, float]]:
    """One actor's changes of absence, from rows of (since, entry or NaN, exit or NaN)."""
    marks = []
    for since, entry, exit_ in spells:
        if not math.isnan(entry):
            marks.append((entry, False, since))
        # An exit inside another spell is none. An actor may still act at the time of its exit.
        if not math.isnan(exit_) and not any(start <= exit_ < stop for _, start, stop in spells):
            marks.append((math.nextafter(exit_, math.inf), True, since))
    marks.sort()
    first_rows = [leaves for _, leaves, since in marks if since == joined]
    if not first_rows or first_rows[0]:
        marks.insert(0, (joined, False, joined))
    absent = True
    yield ALWAYS, 1.0
    for time, leaves, _ in marks:
        if leaves != absent:
            absent = leaves
            yield time, 1.0 if leaves else -1.0
