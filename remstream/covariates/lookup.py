"""A model's tables as arrays: the actors, the dyads at risk, and the attributes that terms read."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from remstream.covariates import table_warnings
from remstream.covariates.changes import (
    ALWAYS,
    Change,
    Changes,
    Spell,
    backdated,
    closings_and_openings,
    comings_and_goings,
    just_after,
    values_after_exits,
)
from remstream.covariates.keys import (
    ABSENT,
    HOLDS_FROM,
    LEFT_OUT,
    MODES,
    RESERVED,
    key_of,
    mode_of,
    name_of,
)
from remstream.errors import InputError, TooLargeError, suggest
from remstream.limits import MAX_ACTORS
from remstream.reading.covariate_tables import HOLDS_UNTIL, Record
from remstream.reading.data_warnings import alike_but_for_case, spelled_otherwise
from remstream.reading.options import option
from remstream.reading.values.times import parse_time

Dyad = tuple[int, int]
THROUGHOUT: list[Spell] = [(ALWAYS, math.inf)]


class Layer(NamedTuple):
    """The tables a model was made with, or one later amendment to them."""

    since: float  # when rows without a time take effect
    actors: list[Record]
    ties: list[Record]


class Covariates:
    """Actors are positions in `keys`, and an undirected dyad has the lower position first.

    Attributes
    ----------
    keys : dict
        The position of each actor who is ever at risk.
    left_out : dict
        Why each other actor of the tables is not. Rows of dyads that name one are skipped.
    absence : Changes
        +1 when an actor leaves or starts out absent, -1 when it enters.
    listed, banned : ndarray of shape (n, 2)
        The dyads that are ever allowed (None if all are), and those that never are.
    dyad_absence : Changes
        Of the other dyads: +1 when one leaves the risk set or starts outside, -1 when it enters.
    dated : set of bool
        The kinds of time that the tables use, where they matter.
    """

    def __init__(
        self,
        layers: list[Layer],
        dyads: list[Record] | None,
        banned: list[Record] | None,
        *,
        closed: bool,
        directed: bool,
        two_mode: bool,
        self_loops: bool,
        whole: "Covariates | None" = None,
    ) -> None:
        self.layers = layers
        self.risk_set_rows = {"dyads": dyads or [], "banned": banned or []}
        self.closed = closed  # whether an actor outside the tables is an error
        self.declared: bool = whole.declared if whole else closed  # whether the user gave them
        self.directed = directed
        self.two_mode = two_mode
        self.self_loops = self_loops
        self.dated: set[bool] = set()
        self.starts_at_zero = False  # whether a row holds from 0, which suits dates after 1970 too
        # A part of larger tables keeps their categories, and so its coefficients.
        self.levels: dict[tuple[str, str], list[str]] = dict(whole.levels) if whole else {}
        self._categorical: set[str] = set(whole._categorical) if whole else set()
        for layer in layers:
            self._categorical |= getattr(layer.actors, "categorical", set())
        self._conflict: str | None = None
        self._attributes: dict[tuple[str, str], Changes] = {}
        self._used_columns: dict[str, set[str]] = {"actors": set(), "ties": set()}
        self._term_warnings: list[str] = []
        self.keys: dict[str, int] = {}
        self.left_out: dict[str, str] = {}
        self._enrol_actors()
        self.listed, self.banned, self.dyad_absence = self._risk_set(dyads is not None)
        for layer in layers:
            for row in layer.ties:
                self._dyad(row, "ties")  # enrols its actors, or refuses unknown ones
        self.absence = self._absence()

    def refuse_conflicts(self) -> None:
        """Called at first use: the tables of many networks may clash until they are split."""
        if self._conflict:
            raise InputError(self._conflict)

    def actor_attribute(self, name: str, mode: str | None) -> Changes:
        """An attribute of the actors who can be "sender" or "receiver"; with None, of both."""
        prefix = f"{mode}:" if self.two_mode and mode in MODES else ""
        if (name, prefix) not in self._attributes:
            column = self._column(name, [row for _, row in self._actor_rows()], "actors")
            layers = [list(self._actor_values(layer, column, prefix)) for layer in self.layers]
            rows = self._merged(name, layers)
            self._refuse_gaps(name, prefix, {owner for _, owner, _ in rows})
            changes = Changes.of(*self._coded(name, prefix, backdated(rows)))
            self._attributes[name, prefix] = changes
            self._term_warnings += alike_but_for_case(changes.levels, f"categories of {name!r}")
        return self._attributes[name, prefix]

    def tie_attribute(self, name: str) -> Changes:
        """An attribute of dyads. It is 0 wherever the table says nothing."""
        if (name, "tie") not in self._attributes:
            column = self._column(name, self._tie_rows, "ties")
            rows = self._merged(name, [self._tie_values(layer, column) for layer in self.layers])
            self._attributes[name, "tie"] = Changes.of_dyads(*self._coded(name, "tie", rows))
            self._term_warnings += table_warnings.tie_gaps(self._tie_rows, column, self.directed)
        return self._attributes[name, "tie"]

    def declared_categorical(self, name: str) -> bool:
        """Whether the frame of actors declares this attribute categorical."""
        return name.casefold() in map(str.casefold, self._categorical)

    def warn_one_slope(self, name: str) -> None:
        """Notes that a term gives one coefficient to numbers that were declared categorical."""
        self._term_warnings.append(
            f"The attribute {name!r} is declared categorical, but holds numbers and gets one "
            f"slope. For a coefficient for each category, write factor({name!r}) in its place."
        )

    def warnings(self, by: str | None = None) -> list[str]:
        """What in the tables is not used or looks wrong, given the attributes asked for so far.

        `by` is a column that tells networks apart, which is used though no term asks for it.
        """
        first = self.layers[0]
        used = {
            table: {column.casefold() for column in (*columns, by or "")}
            for table, columns in self._used_columns.items()
        }
        uses_ties = bool(self._used_columns["ties"])
        found = [
            *table_warnings.left_out(self.left_out, self.keys, self.two_mode),
            *table_warnings.filled_in([row for _, row in self._actor_rows()]),
            *table_warnings.unused_in_actors(first.actors, used["actors"], self.two_mode),
            *table_warnings.unused_in_ties(self._tie_rows, used["ties"], uses_ties),
            *self._term_warnings,
        ]
        for layer in self.layers[1:]:
            found += table_warnings.unused_in_amendment(layer.actors, used["actors"])
        for table, rows in self.risk_set_rows.items():
            found += table_warnings.unused_in_risk_set(table, rows, used["ties"])
        return list(dict.fromkeys(found))

    @cached_property
    def _tie_rows(self) -> list[Record]:
        return [row for layer in self.layers for row in layer.ties]

    def _actor_rows(self) -> Iterator[tuple[float, Record]]:
        return ((layer.since, row) for layer in self.layers for row in layer.actors)

    def _enrol_actors(self) -> None:
        for since, row in self._actor_rows():
            key = self._key(row)
            if row.get(LEFT_OUT) is None:
                self.keys.setdefault(key, len(self.keys))
                self.left_out.pop(key, None)
            elif key not in self.keys:
                self.left_out[key] = row[LEFT_OUT]
            elif row[LEFT_OUT] == ABSENT and since > ALWAYS:
                raise InputError(
                    f"Actor {row['name']!r} has been present, and the past cannot change. "
                    "To let it leave, give it an 'exit'."
                )
        if len(self.keys) > MAX_ACTORS:
            raise TooLargeError(f"There are more than {MAX_ACTORS:,} actors.")

    def _key(self, row: Record) -> str:
        mode = mode_of(row)
        if self.two_mode and mode not in MODES:
            raise InputError(
                f"Actor {row['name']!r} has the mode {row.get('mode')!r}. In two-mode data every "
                "actor needs a column 'mode' that says sender or receiver."
            )
        return key_of(row["name"], mode, self.two_mode)

    def _name(self, position: int) -> str:
        return name_of(list(self.keys)[position], self.two_mode)

    def _time(self, row: Record, column: str, default: float, matters: bool = True) -> float:
        """A row's time. Only one that `matters` must be of the same kind as the events' times."""
        if row.get(column) is None:
            return default
        moment = parse_time(row[column])
        if matters and (moment.dated or moment.time != 0):
            self.dated.add(moment.dated)
        elif matters:
            self.starts_at_zero = True
        if moment.time < default:
            who = row.get("name") or (row["sender"], row["receiver"])
            raise InputError(
                f"The {column} {row[column]!r} of {who!r} is not after the newest event, and the "
                "past cannot change. Give a later one, or none to change it from now on."
            )
        return moment.time

    def _dyad(self, row: Record, table: str) -> Dyad | None:
        """None if one of its actors is left out."""
        ends = []
        for mode in MODES:
            key = key_of(row[mode], mode, self.two_mode)
            if key in self.left_out:
                return None
            if self.closed and key not in self.keys:
                names = [name_of(each, self.two_mode) for each in self.keys]
                hint = spelled_otherwise(row[mode], names) or suggest(row[mode], names)
                raise InputError(
                    f"The {table} name the unknown {mode} {row[mode]!r}. {hint}"
                    "Add it to the actors, or remove the row."
                )
            ends.append(self.keys.setdefault(key, len(self.keys)))
        return (ends[0], ends[1]) if self.directed else (min(ends), max(ends))

    def _spell(self, row: Record, start_column: str, since: float) -> Spell:
        start = self._time(row, start_column, since)
        if row.get(HOLDS_UNTIL) is None:
            return start, math.inf
        end = self._time(row, HOLDS_UNTIL, since)
        if end < start:
            raise InputError(
                f"The row from {row['sender']!r} to {row['receiver']!r} ends at "
                f"{row[HOLDS_UNTIL]!r}, before it starts at {row[start_column]!r}. Correct one."
            )
        return start, just_after(end)

    def _spells(self, table: str) -> dict[Dyad, list[Spell]]:
        spells = defaultdict(list)
        for row in self.risk_set_rows[table]:
            if (dyad := self._dyad(row, table)) and (self.self_loops or dyad[0] != dyad[1]):
                spells[dyad].append(self._spell(row, HOLDS_FROM, ALWAYS))
        return dict(spells)

    def _risk_set(self, is_listed: bool) -> tuple[np.ndarray | None, np.ndarray, Changes]:
        allowed, banned = self._spells("dyads"), self._spells("banned")
        timed = [dyad for dyad, spells in allowed.items() if spells != THROUGHOUT]
        never, absence = [], []
        for dyad in dict.fromkeys([*timed, *banned]):
            spells = allowed.get(dyad, []) if is_listed else THROUGHOUT
            changes = closings_and_openings(spells, banned.get(dyad, []))
            if changes == [(ALWAYS, True)]:
                never.append(dyad)
            else:
                absence += [(time, dyad, 1.0 if closes else -1.0) for time, closes in changes]
        listed = _as_array(allowed) if is_listed else None
        return listed, _as_array(never), Changes.of_dyads(absence)

    def _absence(self) -> Changes:
        spells = defaultdict(list)
        newcomers: dict[int, float] = {}
        for since, row in self._actor_rows():
            actor = self.keys.get(self._key(row))
            if actor is None or (row.get(LEFT_OUT) is not None and actor not in newcomers):
                continue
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
            for time, change in comings_and_goings(joined, spells[actor])
        ]
        return Changes.of(rows)

    def _column(self, name: str, rows: list[Record], table: str) -> str:
        """The column that holds an attribute, whatever its letter case."""
        known = sorted({column for row in rows for column in row} - RESERVED)
        matches = [name] if name in known else [c for c in known if c.casefold() == name.casefold()]
        if len(matches) != 1 or (table == "actors" and not self.closed):
            has = f"The {table} have {', '.join(known)}." if known else ""
            advice = f"Give {table} with a column {name!r}."
            raise InputError(f"Unknown attribute {name!r}. {suggest(name, known)}{has or advice}")
        self._used_columns[table].add(matches[0])
        return matches[0]

    def _actor_values(self, layer: Layer, column: str, prefix: str) -> Iterator[Change]:
        by_actor = defaultdict(list)
        for row in layer.actors:
            key = self._key(row)
            if row.get(column) is not None and key in self.keys and key.startswith(prefix):
                by_actor[self.keys[key]].append(row)
        for actor, rows in by_actor.items():
            # An actor's only value holds throughout, whatever its time.
            matters = len(rows) > 1 or layer is not self.layers[0]
            for row in rows:
                time = self._time(row, "time", layer.since, matters)
                yield (time if matters else ALWAYS), actor, row[column]

    def _tie_values(self, layer: Layer, column: str) -> list[Change]:
        values: list[Change] = []
        by_dyad = defaultdict(list)
        for row in layer.ties:
            if row.get(column) is not None and (dyad := self._dyad(row, "ties")):
                start, stop = self._spell(row, "time", layer.since)
                by_dyad[dyad].append((start, stop, row[column]))
                values.append((start, dyad, row[column]))
        for dyad, rows in by_dyad.items():
            values += [(stop, dyad, value) for stop, value in values_after_exits(rows)]
        return values

    def _refuse_gaps(self, name: str, prefix: str, covered: set[int]) -> None:
        missing = [
            repr(name_of(key, self.two_mode))
            for key, position in self.keys.items()
            if position not in covered and key.startswith(prefix)
        ]
        if missing:
            more = f" and {len(missing) - 5:,} more" if len(missing) > 5 else ""
            raise InputError(
                f"The attribute {name!r} is missing for actor {', '.join(missing[:5])}{more}. "
                f"Read the actors with {option('fill_missing', 'mean')} to fill it in, or with "
                f"{option('drop_incomplete')} to drop such actors and their events."
            )

    def _merged(self, name: str, layers: Iterable[list[Change]]) -> list[Change]:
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

    def _coded(self, name: str, owners: str, rows: list[Change]) -> tuple[list[Change], list[str]]:
        """The rows with numbers in place of text, and the categories that these stand for."""
        if not any(isinstance(value, str) for _, _, value in rows):
            return rows, []
        texts = [value if isinstance(value, str) else f"{value:.15g}" for _, _, value in rows]
        self.levels[name, owners] = sorted({*texts, *self.levels.get((name, owners), [])})
        codes = {level: code for code, level in enumerate(self.levels[name, owners])}
        coded = [(*row[:2], float(codes[text])) for row, text in zip(rows, texts, strict=True)]
        return coded, list(codes)


def _as_array(dyads: Iterable[Dyad]) -> np.ndarray:
    return np.array(sorted(dyads), int).reshape(-1, 2)
