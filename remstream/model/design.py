"""Turns a formula into coefficients, refusing terms that make no sense for the model."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, product
from typing import TypeVar

from remstream.errors import InputError, TooLargeError
from remstream.limits import MAX_COEFFICIENTS
from remstream.model.formula import Product, error_at, parse
from remstream.model.risk_sets import BY_SIDE, RiskSetKind
from remstream.model.smooths import Curve, curves_of, is_smooth
from remstream.terms.arguments import Call
from remstream.terms.catalogue import read_offset, read_term
from remstream.terms.families.calendar import Calendar, EmptyHours
from remstream.terms.families.event_types import CandidateType, RunningType
from remstream.terms.families.levels import Age
from remstream.terms.statistic import Factors, NetworkKind, Of, Setting, Statistic

Reading = TypeVar("Reading")


@dataclass(frozen=True)
class Design:
    """The coefficients of one side of a model."""

    risk_set: RiskSetKind
    temporal: bool  # whether waiting times count; if so the first coefficient is the baseline
    coefficients: tuple[Factors, ...]
    offsets: tuple[Statistic, ...] = ()  # added to η without a coefficient
    random: tuple[str, ...] = ()  # who has a random effect: "sender", "receiver" or "actor"
    unsettled: dict[int, Statistic] = field(default_factory=dict, compare=False)  # see Setting

    @property
    def side(self) -> str:
        return self.risk_set.side

    @cached_property
    def statistics(self) -> list[Statistic]:
        """Every statistic that the coefficients and offsets use, inside arithmetic too."""
        outer = [*chain(*self.coefficients), *self.offsets]
        return list(dict.fromkeys(chain(outer, *(statistic.parts for statistic in outer))))

    @cached_property
    def curves(self) -> list[Curve]:
        return curves_of(self.coefficients)

    @property
    def smooths(self) -> list[Curve]:
        return [curve for curve in self.curves if curve.basis.smooth]

    @cached_property
    def names(self) -> list[str]:
        names, seen = [], Counter[str]()
        for factors in self.coefficients:
            name = _label(factors) or "baseline"
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
        return names

    def labels(self, unit_seconds: float | None) -> list[str]:
        """The names as a paper would give them. Where that leaves two alike, the name follows."""
        labels = [
            " × ".join(each.full_label(unit_seconds) for each in factors) or "baseline"
            for factors in self.coefficients
        ]
        pairs = zip(labels, self.names, strict=True)
        return [label if labels.count(label) == 1 else f"{label} [{name}]" for label, name in pairs]

    @property
    def meanings(self) -> list[str]:
        return [self._meaning(factors) for factors in self.coefficients]

    def _meaning(self, factors: Factors) -> str:
        events = "ends" if self.risk_set.of_ends else "events"
        match factors:
            case ():
                member = self.risk_set.member
                return (
                    f"The log of one {member}'s {events} per time unit, with every other term at 0."
                )
            case (statistic,):
                return f"If positive, {events} are likelier {statistic.meaning}."
            case (statistic, CandidateType(type=candidate)):
                return (
                    f"If positive, {events} of type {candidate} are likelier {statistic.meaning}."
                )
        labels = " and ".join(s.label for s in factors)
        return f"If positive, {labels} strengthen each other's effect."


def _label(factors: Factors) -> str:
    parts: list[str] = []
    for statistic in factors:
        if isinstance(statistic, CandidateType) and statistic.is_suffix:
            parts[-1] += f".{statistic.type}"
        else:
            parts.append(statistic.label)
    return ":".join(parts)


def read_design(formula: str, side: str, setting: Setting) -> Design:
    parsed, risk_set = parse(formula), BY_SIDE[side]._replace(loops=setting.self_loops)
    if not risk_set.of_ends:
        risk_set = risk_set._replace(types=setting.types_at_risk)
    setting = setting._replace(unsettled={})
    temporal = not setting.ordinal and risk_set.senders_compete
    if temporal and parsed.drops_baseline:
        raise InputError(
            f"The formula {formula!r} drops the baseline, which a temporal model needs. "
            "Remove '- 1' or '+ 0', or make the model ordinal."
        )

    def read(call: Call, reader: Callable[[Call, Setting], Reading]) -> Reading:
        try:
            return reader(call, setting)
        except InputError as error:
            raise error_at(formula, call.position, str(error)) from None

    def refuse(calls: Product, reason: str | None) -> None:
        if reason:
            raise error_at(formula, calls[0].position, reason)

    coefficients: dict[frozenset[Statistic], Factors] = {frozenset(): ()} if temporal else {}
    offsets, random = [], []
    for calls in parsed.products:
        if any(call.name == "|" for call in calls):
            random.append(str(calls[0].positional[0]) if len(calls) == 1 else "")
            refuse(calls, _misplaced_random(random[-1], risk_set, setting.network))
        elif len(calls) == 1 and calls[0].name == "offset":
            offsets.append(read(calls[0], read_offset))
            refuse(calls, _misplaced((offsets[-1],), risk_set, temporal))
        else:
            for parts in product(*(read(call, read_term) for call in calls)):
                factors = tuple(dict.fromkeys(chain(*parts)))
                if risk_set.of_ends:
                    factors = tuple(map(_among_ends, factors))
                refuse(calls, _misplaced(factors, risk_set, temporal))
                if sum(isinstance(each, CandidateType) for each in factors) < 2:  # else always 0
                    coefficients.setdefault(frozenset(factors), factors)
                if len(coefficients) > MAX_COEFFICIENTS:
                    raise TooLargeError(
                        f"The formula expands to more than {MAX_COEFFICIENTS} coefficients. "
                        "Use fewer terms, or attributes with fewer categories."
                    )
    if not coefficients:
        raise InputError(
            f"The formula {formula!r} has nothing to estimate: a model of order or of the "
            "receiver's choice has no baseline. Add a term such as inertia()."
        )
    main_effects = [s for factors in coefficients.values() for s in factors if len(factors) == 1]
    if (
        setting.hours
        and len(setting.hours) < 24
        and any(isinstance(s, Calendar) and s.is_dummy for s in main_effects)
    ):
        offsets.append(EmptyHours("hour", with_events=setting.hours))
    # As in R, an offset or a random effect that is written twice counts once.
    return Design(
        risk_set,
        temporal,
        tuple(coefficients.values()),
        offsets=tuple(dict.fromkeys(offsets)),
        random=tuple(dict.fromkeys(random)),
        unsettled=setting.unsettled,
    )


def _among_ends(statistic: Statistic) -> Statistic:
    return RunningType(**vars(statistic)) if isinstance(statistic, CandidateType) else statistic


def _misplaced(factors: Factors, risk_set: RiskSetKind, temporal: bool) -> str | None:
    label = ":".join(s.label if s.parts else s.name for s in factors)
    owners = {s.of for s in factors}
    if sum(map(is_smooth, factors)) > 1:
        return "A product can hold one smooth() only. Take it off the other curve."
    if not risk_set.of_ends and any(isinstance(s, Age) for s in factors):
        return (
            "age() is how long an event has run, so it belongs in the end_formula. For an "
            "attribute, write send('age')."
        )
    if not risk_set.receivers_compete and not owners <= {Of.SENDER, Of.NOBODY}:
        return (
            f"{label} depends on the receiver, who is not yet chosen when the sender acts. "
            "Move it to the receiver formula."
        )
    if not risk_set.senders_compete and owners <= {Of.SENDER, Of.NOBODY}:
        return (
            f"{label} is the same for every receiver that a sender could choose, so it cannot "
            "explain the choice. Move it to the sender formula, or let it interact with a "
            "receiver term."
        )
    if not temporal and owners == {Of.NOBODY}:
        return (
            f"{label} is the same for everyone at a given time, so it cannot explain the order "
            "of events. Use a temporal model, or let it interact with another term."
        )
    return None


def _misplaced_random(who: str, risk_set: RiskSetKind, network: NetworkKind) -> str | None:
    competing = {"sender": risk_set.senders_compete, "receiver": risk_set.receivers_compete}
    usable = [name for name, competes in competing.items() if competes]
    if network is NetworkKind.UNDIRECTED:
        usable = ["actor"]
    if who in usable:
        return None
    written = " and ".join(f"(1 | {name})" for name in usable)
    return f"The random effects that this formula can have are {written}, each on its own."
