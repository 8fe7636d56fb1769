"""Gives each network its share of the model's tables of actors and dyads."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping

from remstream.covariates import MODES, Record, key_of
from remstream.covariates.keys import RESERVED, keys_in, mode_of
from remstream.errors import InputError, suggest
from remstream.events import Events
from remstream.model.model import Model
from remstream.reading.raw_table import listed

DYAD_TABLES = ("dyads", "banned", "ties")


class Split:
    """A table's rows belong to the network named in their column `by`, and otherwise to any.

    Actors without a network are a roster that all networks share if most of those who act do so
    in most networks. If not they are a directory, from which each network takes those in its
    events: pupils of other classes are not at risk in this one.
    """

    def __init__(self, model: Model, networks: Mapping[str, Events], by: str) -> None:
        self.model, self.by = model, by
        self.networks = networks
        options = model.to_dict()
        self.tables = {
            table: _by_network(options[table], by)
            for table in ("actors", *DYAD_TABLES)
            if options[table] is not None
        }
        self.tie_attributes = _filled(options["ties"] or []) - RESERVED
        self.acting = {name: keys_in(events, model.two_mode) for name, events in networks.items()}
        self.appearances = Counter(key for keys in self.acting.values() for key in keys)
        unassigned = {self._key(row) for row in self.tables.get("actors", {}).get(None, [])}
        counts = [self.appearances[key] for key in unassigned]
        widespread = sum(2 * count > len(networks) for count in counts)
        self.is_roster = 2 * widespread > sum(count > 0 for count in counts)
        self.warnings = []
        if not self.is_roster and any(count != 1 for count in counts):
            self.warnings.append(
                "Each network takes from the actors only those named in its events. To put "
                f"others at risk too, give the actors a column {by!r}."
            )
        known = {None, *networks, *map(_as_number, networks)}
        for table, groups in self.tables.items():
            if unknown := [label for label in groups if label not in known]:
                self.warnings.append(
                    f"Some rows of the {table} are not used, since no events have their {by!r}: "
                    f"{listed(unknown)}."
                )

    def model_of(self, name: str) -> Model:
        if not self.tables:
            return self.model
        present, tables = self.acting[name], {}
        if "actors" in self.tables:
            tables["actors"] = self._actors(name)
            present = {self._key(row) for row in tables["actors"]}

        def is_within(row: Record) -> bool:
            return all(key_of(row[mode], mode, self.model.two_mode) in present for mode in MODES)

        for table in self.tables.keys() & DYAD_TABLES:
            tables[table] = self._rows(table, name, is_within)
        if "ties" in tables:
            tables["ties"] += self._absent_ties(tables["ties"], self.networks[name])
        return self.model.narrowed(**tables)

    def _actors(self, name: str) -> list[Record]:
        acting = self.acting[name]
        if rows := self._rows(
            "actors", name, lambda row: self.is_roster or self._key(row) in acting
        ):
            return rows
        hint = suggest(name, (str(label) for label in self.tables["actors"] if label is not None))
        raise InputError(
            f"None of the actors belongs to it. {hint}Add its actors, with {name!r} in a column "
            f"{self.by!r}."
        )

    def _rows(self, table: str, name: str, applies: Callable[[Record], bool]) -> list[Record]:
        groups = self.tables[table]
        own = groups.get(name) or groups.get(_as_number(name), [])
        return [*own, *filter(applies, groups.get(None, []))]

    def _absent_ties(self, rows: list[Record], events: Events) -> list[Record]:
        """A zero for each attribute that only other networks' ties have, so that it stays known."""
        zeros = dict.fromkeys(self.tie_attributes - _filled(rows), 0.0)
        dyad = {mode: events.names[getattr(events, mode)[0]] for mode in MODES}
        return [dyad | zeros] if zeros else []

    def _key(self, row: Record) -> str:
        return key_of(row["name"], mode_of(row), self.model.two_mode)


def _by_network(rows: list[Record], by: str) -> dict[str | float | None, list[Record]]:
    columns = dict.fromkeys(column for row in rows for column in row)
    alike = (column for column in columns if column.casefold() == by.casefold())
    column = by if by in columns else next(alike, by)
    groups = defaultdict(list)
    for row in rows:
        groups[row.get(column)].append(row)
    return groups


def _filled(rows: list[Record]) -> set[str]:
    return {column for row in rows for column, value in row.items() if value is not None}


def _as_number(name: str) -> float | str:
    """A network's name is text, but a column of names such as 1, 2, 3 was read as numbers."""
    try:
        return float(name)
    except ValueError:
        return name
