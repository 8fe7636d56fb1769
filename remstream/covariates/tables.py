"""From a model's tables, as the user gave them, to the records that the model keeps and saves."""

import re
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean, multimode
from typing import Any

from remstream.covariates.keys import (
    ABSENT,
    FILLED,
    HOLDS_FROM,
    INCOMPLETE,
    LEFT_OUT,
    MODES,
    RESERVED,
    WITHOUT_EVENTS,
    mode_of,
)
from remstream.covariates.lookup import Covariates
from remstream.events import Events
from remstream.reading.covariate_tables import (
    Record,
    Records,
    SavedRecords,
    read_actors,
    read_dyads,
)
from remstream.reading.roles import folded

TABLES = ("actors", "dyads", "banned", "ties")
PRESENT = ("present", "ispresent", "atrisk", "inriskset")  # goldfish has the first
QUOTED_TEXT = r"""'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”"""  # in a formula
TRUTH = {1.0: True, 0.0: False, "yes": True, "no": False, "y": True, "n": False}
TRUTH |= {"t": True, "f": False}


def read_tables(
    formulas: Iterable[str], timezone: str | None, **sources: Any
) -> dict[str, Records | None]:
    """The records of `actors`, `dyads`, `banned` and `ties`; None for a source that is None.

    A column that one of the `formulas` names is an attribute, whatever its heading suggests.
    """
    named = {
        quoted[1:-1].casefold()
        for formula in formulas
        for quoted in re.findall(QUOTED_TEXT, str(formula))
    }
    return {
        table: None if source is None else _read_table(table, source, named, timezone)
        for table, source in sources.items()
    }


def as_saved(document: dict[str, Any]) -> dict[str, Any]:
    """A saved model's options, with tables that `read_tables` takes as they were meant."""
    return {
        key: SavedRecords(value) if key in TABLES and isinstance(value, list) else value
        for key, value in document.items()
    }


def actors_in(events: Events, covariates: Covariates) -> list[Record]:
    """The actors of a model that declares none: those in the events or in its list of dyads."""
    two_mode, actors = covariates.two_mode, {}
    dyads, banned = covariates.risk_set_rows["dyads"], covariates.risk_set_rows["banned"]
    others = [*banned, *(row for layer in covariates.layers for row in layer.ties)]
    for mode in MODES:
        at_risk = events.names_in(mode) | {row[mode] for row in dyads}
        for name in at_risk | {row[mode] for row in others}:
            record = {"name": name, "mode": mode} if two_mode else {"name": name}
            key = (MODES.index(mode) if two_mode else 0, name)
            if name in at_risk:
                actors[key] = record
            else:
                actors.setdefault(key, record | {LEFT_OUT: WITHOUT_EVENTS})
    return [actors[key] for key in sorted(actors)]


def _read_table(table: str, source: Any, named: set[str], timezone: str | None) -> Records:
    records = (read_actors if table == "actors" else read_dyads)(source, timezone=timezone)
    if isinstance(source, SavedRecords):
        return records
    if table in ("dyads", "banned"):
        _settle_risk_set(records)
        return records
    for role, heading in records.derived.items():
        for row in records:
            row.pop(role if heading.casefold() in named else heading, None)
    if table == "actors":
        _settle_presence(records, named)
        if records.fill_missing or records.drop_incomplete:
            _settle_gaps(records, named)
    return records


def _settle_risk_set(records: Records) -> None:
    """Rows hold from their time. It gets a key of its own, as older saved models ignore "time"."""
    if records.matrix:
        records[:] = [row for row in records if row.pop(records.matrix, None)]
    for row in records:
        for heading in records.derived.values():
            row.pop(heading, None)
        if "time" in row:
            row[HOLDS_FROM] = row.pop("time")


def _settle_presence(actors: Records, named: set[str]) -> None:
    """Turns a column such as `present` into entries and exits, or leaves the absent out."""
    columns = dict.fromkeys(column for row in actors for column in row)
    column = next((c for c in columns if folded(c) in PRESENT and c.casefold() not in named), None)
    if column is None:
        return
    stated = [row.get(column) for row in actors]
    stated = [value.lower() if isinstance(value, str) else value for value in stated]
    if not all(value is None or value in TRUTH for value in stated):
        return
    for row, value in zip(actors, stated, strict=True):
        row.pop(column, None)
        if value is None:
            continue
        if TRUTH[value] and "time" in row:
            row.setdefault("entry", row["time"])
        elif not TRUTH[value] and row.get("time", 0) != 0:
            row.setdefault("exit", row["time"])
        elif not TRUTH[value] and "entry" not in row:
            row[LEFT_OUT] = ABSENT  # unless another of its rows lets it enter


def _settle_gaps(actors: Records, named: set[str]) -> None:
    """Fills in a named attribute that an actor lacks but others of its mode have, or drops it."""
    values: dict[str, dict[str, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
    for row in actors:  # by mode, attribute and actor: the first value
        for column, value in row.items():
            if value is not None and column.casefold() in named and column not in RESERVED:
                values[mode_of(row)][column].setdefault(row["name"], value)
    for mode, attributes in values.items():
        for column, known in attributes.items():
            given = sorted(known.values())
            by_mean = actors.fill_missing == "mean" and isinstance(given[0], float)
            usual = fmean(given) if by_mean else multimode(given)[0]
            for row in actors:
                if mode_of(row) != mode or row["name"] in known:
                    continue
                if actors.fill_missing:
                    row |= {column: usual, FILLED: f"{row.get(FILLED) or ''} {column!r}".strip()}
                else:
                    row.setdefault(LEFT_OUT, INCOMPLETE)
