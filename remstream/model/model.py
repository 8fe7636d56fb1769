"""A relational event model: formulas, actors and options."""

import copy
import math
from typing import Any

import numpy as np

from remstream.covariates import (
    ALWAYS,
    Covariates,
    Layer,
    actors_in,
    as_saved,
    read_tables,
)
from remstream.documents import END, START, TIE, Document
from remstream.errors import InputError, Problem, suggest
from remstream.events import Events, Moment
from remstream.limits import MAX_SAMPLE
from remstream.model.as_read import reads_receivers
from remstream.model.design import Design, read_design
from remstream.model.event_types import EventTypes
from remstream.model.risk_sets import BY_SIDE
from remstream.model.validation import admitted, find_problems
from remstream.reading import parse_time, read_events
from remstream.reading.options import checked_timezone
from remstream.reading.raw_table import shown
from remstream.terms import memory as memories
from remstream.terms.families.calendar import Calendar, hours_of
from remstream.terms.statistic import NetworkKind, Setting, Statistic

RISK_SETS = ("full", "active", "growing")
TIMINGS = ("exact", "remstats")
REMSTATS_TIMING = (
    "With timing='remstats', windows and recency are read at the end of each wait and applied to "
    "all of it. That finds effects in pure noise. For valid tests, use timing='exact'."
)
_TABLES = ("actors", "dyads", "banned", "ties", "amendments")


class Model:
    """What to fit: formulas, who is at risk, and how the past is remembered.

    Give `formula` for a tie-oriented model, or `sender_formula`, `receiver_formula` or both for an
    actor-oriented one. docs/terms.md describes the formula language.

    Parameters
    ----------
    formula : str, optional
        Terms as in R's remstats, such as ``"~ inertia(scaling='std') + same('team')"``.
    sender_formula, receiver_formula : str, optional
        The terms of who acts next, and of whom they choose.
    end_formula : str, optional
        For events with durations: the terms of what ends. `formula` is then of what starts.
    exclusive : bool, default False
        With `end_formula`: an actor takes part in one event at a time.
    self_loops : bool, default False
        Put every actor at risk of an event with itself.
    timing : {"exact", "remstats"}, default "exact"
        "remstats" reads windows and recency at the end of each wait, as that package does. In a
        temporal model that finds effects in pure noise.
    actors : path, frame or list, optional
        Names, or rows with `name` and attributes. By default, those in the events.
    directed : bool, default True
        Whether an event from a to b differs from one from b to a.
    ordinal : bool, default False
        Model the order of events alone, without a baseline.
    memory : {"full", "window", "interval", "decay"}, default "full"
        How past events count in counts, degrees and triads.
    memory_value : float, str or pair, optional
        The window's length, the interval's two ages, or the half-life: 30, "7d" or (10, "Inf").
    riskset : {"full", "active", "growing"}, optional
        By default "full", or "growing" in a stream without actors.
    dyads, banned : path, frame or list, optional
        The only dyads at risk; dyads that are not.
    ties : path, frame or list, optional
        Attributes of dyads, for ``tie('x')``.
    two_mode : bool, default False
        Whether senders and receivers are two separate sets.
    time_unit : str, default "seconds"
        The unit of the baseline, of recency and of plain memory lengths.
    timezone : str, optional
        The zone of calendar terms and of dates that name none; UTC by default.
    origin : float, str or datetime, optional
        When observation began. Without it, the first time point only starts the clock.
    burn_in : float, str or datetime, optional
        Events up to and including this time only make the history.
    types : list of str, optional
        The event types. A fit takes them from the events; a stream needs them declared.
    type_column : str, optional
        The events' column of types, if it is not `type`.
    modelled_types : list of str, optional
        The types that are outcomes. The others only feed the history.
    riskset_by_type : bool, default False
        Put every (dyad, type) at risk.
    sample : int, optional
        Estimate the risk set's total rate from about this many controls for each event.
    seed : int, default 0
        Decides which controls are drawn.

    Attributes
    ----------
    names : dict of list of str
        The coefficients' names by side: "tie", "sender" and "receiver", or "start" and "end".
    warnings : list of str
        What in its tables is not used or looks wrong. Results repeat them.

    Raises
    ------
    InputError
        If a formula, table or option cannot be used. The message says where, and what to do.

    Examples
    --------
    >>> import remstream
    >>> actors = [{"name": "ann", "team": "red"}, {"name": "bo", "team": "blue"}]
    >>> remstream.Model("~ inertia(scaling='log1p') + same('team')", actors=actors).names
    {'tie': ['baseline', 'inertia', 'same_team']}
    >>> remstream.Model("~ inertia(consider_type='separate')", types=["mail", "call"]).names
    {'tie': ['baseline', 'inertia.call', 'inertia.mail']}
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
        burn_in: Any = None,
        types: Any = None,
        type_column: str | None = None,
        modelled_types: Any = None,
        riskset_by_type: bool = False,
        sample: int | None = None,
        seed: int = 0,
        end_formula: str | None = None,
        exclusive: bool = False,
        self_loops: bool = False,
        timing: str = "exact",
    ) -> None:
        self.directed, self.ordinal, self.two_mode = bool(directed), bool(ordinal), bool(two_mode)
        self.exclusive, self.self_loops, self.timing = bool(exclusive), bool(self_loops), timing
        self.has_durations = end_formula is not None
        formulas = {START if self.has_durations else TIE: formula, END: end_formula}
        formulas |= {"sender": sender_formula, "receiver": receiver_formula}
        self.formulas = {side: text for side, text in formulas.items() if text is not None}
        unit, self.unit_seconds = memories.time_unit(time_unit or "seconds")
        self._memory = memories.Memory.parse(memory, memory_value, self.unit_seconds)
        self.riskset = riskset
        self._from_active_dyads = riskset == "active"  # which `resolved` turns into a list
        self.timezone = checked_timezone(timezone)
        self.origin, self.burn_in = self._moment(origin), self._moment(burn_in)
        self._types = EventTypes.checked(types, modelled_types, riskset_by_type)
        self._categories: dict[tuple[str, str | None], list[float]] = {}
        self._hours: tuple[int, ...] | None = None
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
            "origin": self.origin and self.origin.plain(),
            "sample": self.sample,
            "seed": self.seed,
            **self._read_tables(actors=actors, dyads=dyads, banned=banned, ties=ties),
        }
        # These are listed only if given, so that a model without them keeps its document.
        optional = {
            "burn_in": None if self.burn_in is None else self.burn_in.plain(),
            "types": self.types and list(self.types),
            "type_column": type_column,
            "modelled_types": self.modelled_types and list(self.modelled_types),
            "riskset_by_type": self._types.by_type or None,
            "end_formula": end_formula,
            "exclusive": self.exclusive or None,
            "self_loops": self.self_loops or None,
        }
        self._options |= {key: value for key, value in optional.items() if value is not None}
        self._read_formulas()
        # A stored document without it is from a release that had only remstats' timing.
        if self.timing_matters or timing != "exact":
            self._options["timing"] = timing

    @property
    def names(self) -> dict[str, list[str]]:
        """The coefficients' names by side: "tie", "sender" and "receiver", or "start" and "end"."""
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
    def riskset_name(self) -> str:
        """Who is at risk, as results say it: "full", "active", "growing" or "listed"."""
        if self._from_active_dyads:
            return "active"
        if self.growing:
            return "growing"
        return "full" if self.covariates.listed is None else "listed"

    @property
    def timing_matters(self) -> bool:
        """Whether a temporal side has windows, intervals or recency."""
        temporal = [design for design in self.designs.values() if design.temporal]
        return any(each.follows_clock for design in temporal for each in design.statistics)

    @property
    def uses_calendar(self) -> bool:
        return any(isinstance(each, Calendar) for each in self.statistics)

    @property
    def types(self) -> tuple[str, ...] | None:
        return self._types.names

    @property
    def modelled_types(self) -> tuple[str, ...] | None:
        return self._types.modelled

    @property
    def riskset_by_type(self) -> bool:
        return self._types.by_type

    @property
    def uses_types(self) -> bool:
        return self._types.given or any(each.type is not None for each in self.statistics)

    @property
    def warnings(self) -> list[str]:
        """What every result of this model should say about it."""
        warnings = self.covariates.warnings()
        if self.timing == "remstats" and self.timing_matters:
            warnings = [*warnings, REMSTATS_TIMING]
        if self._hours is None or len(self._hours) == 24:
            return warnings
        empty = ", ".join(str(hour) for hour in range(24) if hour not in self._hours)
        return [
            *warnings,
            f"No event falls in the hours {empty}, so hour() takes their rate as 0, and compares "
            f"the others with hour {self._hours[0]}.",
        ]

    def samples(self, design: Design) -> bool:
        """Whether this side's risk set is sampled. The running events are few, and never are."""
        return self.sample is not None and not design.risk_set.of_ends

    def has_type(self, type_codes: np.ndarray, name: str | None) -> np.ndarray:
        """Which of these types are the named one; None names any."""
        return type_codes >= 0 if name is None else type_codes == self.type_code(name)

    def type_code(self, name: str) -> int:
        """A type's position among the model's types."""
        assert self.types is not None, "the types must be declared or resolved"
        return self.types.index(name)

    def type_codes(self, events: Events) -> np.ndarray:
        """Each event's position among the model's types; 0 if it has none."""
        if self.types is None or events.type is None:
            return np.zeros(len(events), np.int64)
        codes = {name: code for code, name in enumerate(self.types)}
        return np.array([codes.get(name, -1) for name in events.types], np.int64)[events.type]

    def is_modelled(self, type_codes: np.ndarray) -> np.ndarray:
        """Which of these types are outcomes."""
        if self.modelled_types is None:
            return np.ones(len(type_codes), bool)
        return np.isin(type_codes, [self.type_code(name) for name in self.modelled_types])

    def tick(self, dated: bool) -> float:
        """How much the events' times advance in one time unit."""
        return self.unit_seconds if dated else 1.0

    def to_dict(self, tables: bool = True) -> Document:
        return {key: value for key, value in self._options.items() if tables or key not in _TABLES}

    @classmethod
    def from_dict(cls, document: Document) -> "Model":
        document = as_saved(document)
        model = cls(**{key: value for key, value in document.items() if key != "amendments"})
        if document.get("amendments"):
            model._options["amendments"] = document["amendments"]
            model._read_formulas()
        return model

    def problems(self, events: Events, times_known: bool = True) -> list[Problem]:
        """What stops this model from taking these events, row by row.

        Times are not known while untimed events have yet to get their numbers from a stream.
        """
        self.covariates.refuse_conflicts()
        return find_problems(self, events, times_known)

    @property
    def read_options(self) -> Document:
        """The keywords with which its events are read."""
        needs_receivers = (
            self.designs.keys() != {"sender"}
            or self.two_mode
            or self.riskset == "active"
            or any(self.covariates.risk_set_rows.values())
            or any(map(reads_receivers, self.statistics))
        )
        return {
            "self_loops": self.two_mode or self.self_loops,
            "typed": self.uses_types,
            "ends": self.has_durations,
            "receivers": needs_receivers,
            "timezone": self.timezone,
            "type_column": self._options.get("type_column"),
        }

    def read(
        self, source: Any, after: Moment | None = None, running: Events | None = None
    ) -> Events:
        """Reads events and refuses those that the model cannot take.

        A stream gives the end of its earlier events as `after`, from which untimed ones are
        numbered on. If events last, it gives those that are still `running`.
        """
        return admitted(self, read_events(source, **self.read_options), after, running)

    def with_coefficients_for(self, events: Events) -> "Model":
        """This model with its undeclared types, and the hours of hour(), taken from `events`."""
        needs_types = self.uses_types and self.types is None and events.type is not None
        needs_hours = self._hours is None and any(
            isinstance(s, Calendar) and s.is_dummy for s in self.statistics
        )
        if not len(events) or not (needs_types or needs_hours):
            return self
        model = copy.copy(self)
        if needs_types:
            found = [events.types[code] for code in np.unique(np.asarray(events.type))]
            model._types = EventTypes.checked(found, self._types.modelled, self._types.by_type)
            model._options = self._options | {"types": list(model.types or ())}
        if needs_hours:
            start = self.burn_in or (None if self.origin else events.moment(0))
            counted = model.is_modelled(model.type_codes(events)) & (
                events.time > (start.time if start else -math.inf)
            )
            hours = tuple(np.unique(hours_of(events.time[counted], self.timezone)).tolist())
            model._hours = hours if len(hours) > 1 else None
        return model.narrowed()

    def resolved(self, events: Events) -> "Model":
        """This model with all that it leaves open taken from `events`: actors, dyads and types."""
        changes: Document = {}
        if self.riskset == "active":
            codes = np.unique(events.sender.astype(np.int64) * len(events.names) + events.receiver)
            pairs = zip(*np.divmod(codes, len(events.names)), strict=True)
            changes["dyads"] = [
                {"sender": events.names[s], "receiver": events.names[r]} for s, r in pairs
            ]
            changes["riskset"] = "full"
        if not self.covariates.closed and self.riskset != "growing":
            changes["actors"] = actors_in(events, self.covariates)
        model = self.with_coefficients_for(events)
        return model.narrowed(**changes) if changes else model

    def narrowed(self, **changes: Any) -> "Model":
        """This model on other tables, given as records, with the same coefficients."""
        model = copy.copy(self)
        model._options = self._options | changes
        model.riskset = model._options["riskset"]
        model._read_formulas(self.covariates)
        return model

    def with_breaks(self, side: str, chosen: dict[int, str]) -> "Model":
        """This model with arguments written into a formula, before the brackets at these places."""
        text = self.formulas[side]
        for place, argument in sorted(chosen.items(), reverse=True):
            before = text[:place].rstrip()
            text = before + ("" if before.endswith("(") else ", ") + argument + text[place:]
        return self.with_formulas({side: text})

    def with_formulas(self, formulas: dict[str, str]) -> "Model":
        """This model with other formulas for these of its sides."""
        model = copy.copy(self)
        model.formulas = self.formulas | formulas
        return model.narrowed(**{BY_SIDE[side].formula: text for side, text in formulas.items()})

    def amended(self, actors: Any = None, ties: Any = None, after: Moment | None = None) -> "Model":
        """This model with more rows on actors or ties, which change nothing up to `after`."""
        tables = self._read_tables(actors=actors, ties=ties)
        amendment = {"after": after and after.time} | {key: tables[key] or [] for key in tables}
        amendments = [*self._options.get("amendments", []), amendment]
        model = Model.from_dict(self._options | {"amendments": amendments})
        model.covariates.refuse_conflicts()
        if model.names != self.names or model._categories != self._categories:
            raise InputError(
                "These rows bring a new category, which would change the model's coefficients. "
                "Use the categories that the model has, or start a new stream."
            )
        if after is not None and model.covariates.dated - {after.dated}:
            kind = "date-times" if after.dated else "numbers"
            raise InputError(f"The events' times are {kind}; give these rows' times as {kind} too.")
        return model

    def __repr__(self) -> str:
        """With the options that say what kind of network it is of."""
        given = {
            key: text for key, text in self._options.items() if key.endswith("formula") and text
        }
        given |= {} if self.directed else {"directed": False}
        for key in ("two_mode", "self_loops", "exclusive", "ordinal", "sample"):
            given |= {key: self._options[key]} if self._options.get(key) else {}
        return f"Model({', '.join(f'{key}={value!r}' for key, value in given.items())})"

    def _read_tables(self, **tables: Any) -> Document:
        return read_tables(self.formulas.values(), self.timezone, **tables)

    def _moment(self, given: Any) -> Moment | None:
        """Read by way of its text, so that a saved model has the very same time."""
        if given is None:
            return None
        return parse_time(parse_time(given, timezone=self.timezone).plain())

    def _check_options(self) -> None:
        actor_oriented = self.formulas.keys() & {"sender", "receiver"}
        if self.timing not in TIMINGS:
            raise InputError(f"Unknown timing {self.timing!r}. Use {' or '.join(TIMINGS)}.")
        if self.has_durations and (START not in self.formulas or actor_oriented or self.ordinal):
            raise InputError(
                "An end_formula goes with a formula for the starts, in a temporal model. Give a "
                "formula, and leave out ordinal and the sender and receiver formulas."
            )
        if self.exclusive and not self.has_durations:
            raise InputError(
                "exclusive concerns running events. Give an end_formula, such as '~ 1'."
            )
        if self.self_loops and self.two_mode:
            raise InputError("Two-mode events have no loops. Leave out self_loops, or two_mode.")
        if self._types.by_type and actor_oriented:
            raise InputError(
                "A risk set by type needs a tie-oriented model. For an actor-oriented one, fit "
                "each type on its own with modelled_types."
            )
        if (
            self.origin
            and self.burn_in
            and (self.origin.dated != self.burn_in.dated or self.burn_in < self.origin)
        ):
            raise InputError(
                f"burn_in is {self.burn_in.plain()}; expected a time of the origin's kind, not "
                f"before it at {self.origin.plain()}."
            )
        if not self.formulas or (TIE in self.formulas and len(self.formulas) > 1):
            raise InputError(
                "Give either a formula, for a tie-oriented model, or a sender formula, a receiver "
                "formula or both, for an actor-oriented one."
            )
        if not self.directed and (self.two_mode or actor_oriented):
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
            self_loops=self.self_loops,
            whole=whole,
        )
        network = NetworkKind.DIRECTED if self.directed else NetworkKind.UNDIRECTED
        setting = Setting(
            NetworkKind.TWO_MODE if self.two_mode else network,
            self.ordinal,
            self._memory,
            self.unit_seconds,
            self.covariates,
            self.types,
            self._types.at_risk,
            self._categories,
            self._hours,
            self.timezone,
            self.self_loops,
            self.has_durations,
            unsettled={},
        )
        self.designs: dict[str, Design] = {
            side: read_design(text, side, setting) for side, text in self.formulas.items()
        }


def require_model(model: Any) -> None:
    """Users of R tend to pass the bare formula."""
    if not isinstance(model, Model):
        raise InputError(f"model is {shown(model)}; expected a Model, as in Model('~ inertia()').")


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}; expected a whole number.")
    if not least <= value <= most:
        raise InputError(f"{name} is {value}; expected a number from {least} to {most:,}.")
    return int(value)
