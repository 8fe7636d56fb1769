"""A relational event model: formulas, actors and options."""

import copy
import math
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from remstream.covariates import ALWAYS, MODES, Covariates, Layer, Record
from remstream.documents import TIE, Document
from remstream.errors import InputError, Problem, suggest
from remstream.events import Events, Moment
from remstream.limits import MAX_SAMPLE
from remstream.model.design import Design, Setting, read_design
from remstream.model.validation import find_problems
from remstream.reading import parse_time, read_actors, read_dyads, read_events
from remstream.terms import memory as memories
from remstream.terms.catalogue import Family, NetworkKind, Statistic

RISK_SETS = ("full", "active", "growing")
_TABLES = ("actors", "dyads", "banned", "ties", "amendments")


class Model:
    """What to fit. docs/terms.md describes the formula language and every option.

    Give `formula` for a tie-oriented model, or `sender_formula`, `receiver_formula` or both for
    an actor-oriented one. `actors`, `dyads`, `banned` and `ties` are files, frames or lists.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        sender_formula: str | None = None,
        receiver_formula: str | None = None,
        actors: Any = None,
        directed: bool = True,
        ordinal: bool = False,
        memory: str = "full",
        memory_value: Any = None,
        riskset: str | None = None,
        dyads: Any = None,
        banned: Any = None,
        ties: Any = None,
        two_mode: bool = False,
        time_unit: str | None = None,
        timezone: str | None = None,
        origin: Any = None,
        sample: int | None = None,
        seed: int = 0,
    ) -> None:
        self.directed, self.ordinal, self.two_mode = bool(directed), bool(ordinal), bool(two_mode)
        formulas = {TIE: formula, "sender": sender_formula, "receiver": receiver_formula}
        self._formulas = {side: text for side, text in formulas.items() if text is not None}
        unit, self.unit_seconds = memories.time_unit(time_unit or "seconds")
        self._memory = memories.Memory.parse(memory, memory_value, self.unit_seconds)
        self.riskset = riskset
        self.timezone = _checked_timezone(timezone)
        zone = {"timezone": self.timezone}
        stated_origin = None if origin is None else parse_time(origin, **zone).plain()
        self.origin = None if stated_origin is None else parse_time(stated_origin)
        self.sample = None if sample is None else whole_number("sample", sample, 1, MAX_SAMPLE)
        self.seed = whole_number("seed", seed or 0, 0, 2**63 - 1)
        self._check_options()
        self._options: Document = {
            "formula": formula,
            "sender_formula": sender_formula,
            "receiver_formula": receiver_formula,
            "directed": self.directed,
            "ordinal": self.ordinal,
            "memory": self._memory.kind,
            "memory_value": self._memory.value,
            "riskset": riskset,
            "two_mode": self.two_mode,
            "time_unit": unit,
            "timezone": timezone,
            "origin": stated_origin,
            "sample": self.sample,
            "seed": self.seed,
            "actors": None if actors is None else read_actors(actors, **zone),
            "dyads": None if dyads is None else read_dyads(dyads),
            "banned": None if banned is None else read_dyads(banned),
            "ties": None if ties is None else read_dyads(ties, **zone),
        }
        self._read_formulas()

    @property
    def names(self) -> dict[str, list[str]]:
        """The coefficients' names by side: "tie", or "sender" and "receiver"."""
        return {side: design.names for side, design in self.designs.items()}

    @property
    def meanings(self) -> dict[str, list[str]]:
        return {side: design.meanings for side, design in self.designs.items()}

    @property
    def statistics(self) -> list[Statistic]:
        return [each for design in self.designs.values() for each in design.statistics]

    @property
    def growing(self) -> bool:
        return self.riskset == "growing" or not (
            self.covariates.closed or self.covariates.listed is not None
        )

    @property
    def uses_calendar(self) -> bool:
        return any(each.term.family is Family.CALENDAR for each in self.statistics)

    def tick(self, dated: bool) -> float:
        """How much the events' times advance in one time unit."""
        return self.unit_seconds if dated else 1.0

    def to_dict(self, tables: bool = True) -> Document:
        return {key: value for key, value in self._options.items() if tables or key not in _TABLES}

    @classmethod
    def from_dict(cls, document: Document) -> "Model":
        model = cls(**{key: value for key, value in document.items() if key != "amendments"})
        if document.get("amendments"):
            model._options["amendments"] = document["amendments"]
            model._read_formulas()
        return model

    def problems(self, events: Events) -> list[Problem]:
        """What stops this model from taking these events, row by row."""
        self.covariates.refuse_conflicts()
        return find_problems(self, events)

    def read(self, source: Any) -> Events:
        """Reads events and refuses those that the model cannot take."""
        events = read_events(source, self_loops=self.two_mode, timezone=self.timezone)
        if problems := self.problems(events):
            raise InputError.of(problems)
        return events

    def resolved(self, events: Events) -> "Model":
        """This model with undeclared actors and an active risk set taken from `events`."""
        changes: Document = {}
        if self.riskset == "active":
            codes = np.unique(events.sender.astype(np.int64) * len(events.names) + events.receiver)
            pairs = zip(*np.divmod(codes, len(events.names)), strict=True)
            changes["dyads"] = [
                {"sender": events.names[s], "receiver": events.names[r]} for s, r in pairs
            ]
            changes["riskset"] = "full"
        if not self.covariates.closed and self.riskset != "growing":
            changes["actors"] = self._actors_in(events)
        return self.narrowed(**changes) if changes else self

    def narrowed(self, **changes: Any) -> "Model":
        """This model on other tables, given as records, with the same coefficients."""
        model = copy.copy(self)
        model._options = self._options | changes
        model.riskset = model._options["riskset"]
        model._read_formulas(self.covariates)
        return model

    def amended(self, actors: Any = None, ties: Any = None, after: Moment | None = None) -> "Model":
        """This model with more rows on actors or ties, which change nothing up to `after`."""
        amendment = {
            "after": None if after is None else after.time,
            "actors": [] if actors is None else read_actors(actors, timezone=self.timezone),
            "ties": [] if ties is None else read_dyads(ties, timezone=self.timezone),
        }
        amendments = [*self._options.get("amendments", []), amendment]
        model = Model.from_dict(self._options | {"amendments": amendments})
        model.covariates.refuse_conflicts()
        if model.names != self.names:
            raise InputError(
                "These rows bring a new category, which would change the model's coefficients. "
                "Use the categories that the model has, or start a new stream."
            )
        if after is not None and model.covariates.dated - {after.dated}:
            kind = "date-times" if after.dated else "numbers"
            raise InputError(f"The events' times are {kind}; give these rows' times as {kind} too.")
        return model

    def __repr__(self) -> str:
        given = {key: text for key, text in self._options.items() if key.endswith("formula")}
        return f"Model({', '.join(f'{key}={text!r}' for key, text in given.items() if text)})"

    def _check_options(self) -> None:
        if not self._formulas or (TIE in self._formulas and len(self._formulas) > 1):
            raise InputError(
                "Give either a formula, for a tie-oriented model, or a sender formula, a receiver "
                "formula or both, for an actor-oriented one."
            )
        if not self.directed and (self.two_mode or TIE not in self._formulas):
            raise InputError(
                "Two-mode and actor-oriented models need a sender and a receiver, so they cannot "
                "be undirected."
            )
        if self.riskset is not None and self.riskset not in RISK_SETS:
            hint = suggest(str(self.riskset), RISK_SETS)
            raise InputError(f"Unknown riskset {self.riskset!r}. {hint}Use {', '.join(RISK_SETS)}.")

    def _read_formulas(self, whole: Covariates | None = None) -> None:
        options = self._options
        if self.riskset == "active" and options["dyads"] is not None:
            raise InputError("Give either dyads or the active risk set, not both.")
        layers = [Layer(ALWAYS, options["actors"] or [], options["ties"] or [])]
        for each in options.get("amendments", []):
            since = ALWAYS if each["after"] is None else math.nextafter(each["after"], math.inf)
            layers.append(Layer(since, each["actors"], each["ties"]))
        self.covariates = Covariates(
            layers,
            options["dyads"],
            options["banned"],
            closed=options["actors"] is not None,
            directed=self.directed,
            two_mode=self.two_mode,
            whole=whole,
        )
        network = NetworkKind.DIRECTED if self.directed else NetworkKind.UNDIRECTED
        setting = Setting(
            NetworkKind.TWO_MODE if self.two_mode else network,
            self.ordinal,
            self._memory,
            self.unit_seconds,
            self.covariates,
        )
        self.designs: dict[str, Design] = {
            side: read_design(text, side, setting) for side, text in self._formulas.items()
        }

    def _actors_in(self, events: Events) -> list[Record]:
        """Everyone named in the events or the dyad tables."""
        rows = [row for table in ("dyads", "banned", "ties") for row in self._options[table] or []]
        by_mode = {
            mode: {events.names[code] for code in np.unique(getattr(events, mode)).tolist()}
            | {row[mode] for row in rows}
            for mode in MODES
        }
        if self.two_mode:
            return [{"name": n, "mode": mode} for mode in MODES for n in sorted(by_mode[mode])]
        return [{"name": name} for name in sorted(set().union(*by_mode.values()))]


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}; expected a whole number.")
    if not least <= value <= most:
        raise InputError(f"{name} is {value}; expected a number from {least} to {most:,}.")
    return int(value)


def _checked_timezone(name: str | None) -> str | None:
    try:
        return name and ZoneInfo(name).key
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"Unknown timezone {name!r}. Use a name such as 'Europe/Amsterdam' or 'UTC'."
        ) from None
