"""Turns a formula into coefficients, refusing terms that make no sense for the model."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

from remstream.covariates import Covariates
from remstream.errors import InputError, TooLargeError, suggest
from remstream.limits import MAX_COEFFICIENTS
from remstream.model.formula import Call, Value, error_at, parse
from remstream.terms.catalogue import REMEMBERING, TERMS, Family, NetworkKind, Of, Statistic
from remstream.terms.memory import Memory

SCALINGS = ("none", "std", "prop", "log1p")
_NETWORK_NAMES = {
    NetworkKind.DIRECTED: "directed",
    NetworkKind.UNDIRECTED: "undirected",
    NetworkKind.TWO_MODE: "two-mode",
}

Factors = tuple[Statistic, ...]
"""What a coefficient multiplies: the product of these. The baseline has none."""


class Setting(NamedTuple):
    """What a formula is read against."""

    network: NetworkKind
    ordinal: bool
    memory: Memory
    unit_seconds: float
    covariates: Covariates


@dataclass(frozen=True)
class Design:
    """The coefficients of one side of a model."""

    side: str
    temporal: bool  # whether waiting times count; if so the first coefficient is the baseline
    coefficients: tuple[Factors, ...]

    @cached_property
    def statistics(self) -> list[Statistic]:
        return list(dict.fromkeys(s for factors in self.coefficients for s in factors))

    @cached_property
    def names(self) -> list[str]:
        names, seen = [], Counter[str]()
        for factors in self.coefficients:
            name = ":".join(s.label for s in factors) or "baseline"
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
        return names

    @property
    def meanings(self) -> list[str]:
        return [self._meaning(factors) for factors in self.coefficients]

    def _meaning(self, factors: Factors) -> str:
        if not factors:
            who = "actor" if self.side == "sender" else "pair"
            return f"The log of one {who}'s events per time unit, with every other term at 0."
        if len(factors) == 1:
            return f"If positive, events are likelier {factors[0].meaning}."
        labels = " and ".join(s.label for s in factors)
        return f"If positive, {labels} strengthen each other's effect."


def read_design(formula: str, side: str, setting: Setting) -> Design:
    parsed = parse(formula)
    temporal = not setting.ordinal and side != "receiver"
    if temporal and parsed.drops_baseline:
        raise InputError(
            f"The formula {formula!r} drops the baseline, which a temporal model needs. "
            "Remove '- 1' or '+ 0', or make the model ordinal."
        )
    coefficients: dict[frozenset[Statistic], Factors] = {frozenset(): ()} if temporal else {}
    for calls in parsed.products:
        choices = []
        for call in calls:
            try:
                choices.append(_statistics(call, setting))
            except InputError as error:
                raise error_at(formula, call.position, str(error)) from None
        if reason := _misplaced([choice[0] for choice in choices], side, temporal):
            raise error_at(formula, calls[0].position, reason)
        for factors in product(*choices):
            coefficients.setdefault(frozenset(factors), tuple(dict.fromkeys(factors)))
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
    return Design(side, temporal, tuple(coefficients.values()))


def _misplaced(factors: list[Statistic], side: str, temporal: bool) -> str | None:
    label = ":".join(s.name for s in factors)
    owners = {s.term.of for s in factors}
    if side == "sender" and not owners <= {Of.SENDER, Of.NOBODY}:
        return (
            f"{label} depends on the receiver, who is not yet chosen when the sender acts. "
            "Move it to the receiver formula."
        )
    if side == "receiver" and owners <= {Of.SENDER, Of.NOBODY}:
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


def _statistics(call: Call, setting: Setting) -> list[Statistic]:
    """The statistics that one written term stands for: several if it expands to dummies."""
    term = TERMS.get(call.name)
    if term is None:
        hint = suggest(call.name, TERMS) or f"The terms are {', '.join(TERMS)}."
        raise InputError(f"Unknown term {call.name!r}. {hint}".strip())
    if setting.network not in term.networks:
        usable = [
            name
            for name, other in TERMS.items()
            if other.family is term.family and setting.network in other.networks
        ]
        advice = f"Of its kind there are: {', '.join(usable)}." if usable else "Remove it."
        raise InputError(
            f"{call.name} makes no sense for {_NETWORK_NAMES[setting.network]} events. {advice}"
        )
    given = _bind(call)
    statistic = Statistic(
        call.name,
        scaling=_scaling(call.name, given.get("scaling", "none"), setting.network),
        unique=_truth(given, "unique", False),
        absolute=_truth(given, "absolute", True),
    )
    if not statistic.absolute and setting.network is NetworkKind.UNDIRECTED:
        raise InputError("absolute=FALSE needs a sender and a receiver; these events have neither.")
    if term.family in REMEMBERING:
        memory = setting.memory
        if "memory" in given or "memory_value" in given:
            kind = given.get("memory", memory.kind)
            memory = Memory.parse(kind, given.get("memory_value"), setting.unit_seconds)
        return [statistic._replace(memory=memory)]
    if term.family in (Family.ATTRIBUTE, Family.TIE):
        return _with_attribute(statistic, given.get("variable"), setting.covariates)
    if call.name == "hour":
        return [statistic._replace(hours=hours) for hours in _hours(given)]
    return [statistic]


def _bind(call: Call) -> dict[str, Value]:
    """Matches arguments to parameters, in remstats' order."""
    parameters = {
        Family.PATHS: ["unique", "scaling"],
        Family.ATTRIBUTE: ["variable", "scaling"] + ["absolute"] * (call.name == "difference"),
        Family.TIE: ["variable", "scaling"],
        Family.CALENDAR: ["from", "to"] * (call.name == "hour"),
    }.get(TERMS[call.name].family, ["scaling"])
    if TERMS[call.name].family in REMEMBERING:
        parameters += ["memory", "memory_value"]
    takes = f"It takes {', '.join(parameters) or 'none'}."
    for keyword in call.keywords:
        if keyword not in parameters:
            hint = suggest(keyword, parameters)
            raise InputError(f"{call.name} has no argument {keyword!r}. {hint}{takes}")
    unnamed = [parameter for parameter in parameters if parameter not in call.keywords]
    if len(call.positional) > len(unnamed):
        raise InputError(f"{call.name} has too many arguments. {takes}")
    return dict(zip(unnamed, call.positional, strict=False)) | call.keywords


def _truth(given: dict[str, Value], parameter: str, default: bool) -> bool:
    value = given.get(parameter, default)
    if not isinstance(value, bool):
        raise InputError(f"{parameter} is {value!r}; expected TRUE or FALSE.")
    return value


def _scaling(name: str, scaling: Value, network: NetworkKind) -> str:
    family = TERMS[name].family
    has_share = family is Family.DEGREE or (
        family is Family.COUNT and network is not NetworkKind.UNDIRECTED
    )
    usable = [each for each in SCALINGS if has_share or each != "prop"]
    if scaling not in usable:
        hint = suggest(str(scaling), usable)
        raise InputError(f"{name} has no scaling {scaling!r} here. {hint}Use {', '.join(usable)}.")
    return str(scaling)


def _hours(given: dict[str, Value]) -> list[tuple[int, int]]:
    if not given:
        return [(hour, hour + 1) for hour in range(1, 24)]
    match given.get("from"), given.get("to"):
        case float(start), float(stop) if start in range(24) and stop in range(25):
            if (stop - start) % 24:
                return [(int(start), int(stop))]
    raise InputError("hour takes two different whole hours, as in hour(9, 17), or none.")


def _with_attribute(
    statistic: Statistic, name: Value | None, covariates: Covariates
) -> list[Statistic]:
    if not isinstance(name, str):
        raise InputError(f"{statistic.name} needs an attribute's name: {statistic.name}('age').")
    statistic = statistic._replace(attribute=name)
    if statistic.term.family is Family.TIE:
        attribute = covariates.tie_attribute(name)
    else:
        attribute = covariates.actor_attribute(name, statistic.term.of)
    if attribute.levels and statistic.name in ("send", "receive"):
        if len(attribute.levels) == 1:
            raise InputError(f"Every actor has the same {name!r}, so it explains nothing.")
        return [statistic._replace(level=level) for level in attribute.levels[1:]]
    if attribute.levels and statistic.name != "same":
        raise InputError(
            f"{statistic.name} needs numbers, but {name!r} holds text such as "
            f"{attribute.levels[-1]!r}. Use same, send or receive, or code it as numbers."
        )
    signed = not statistic.absolute or (attribute.values < 0).any()
    if statistic.scaling == "log1p" and signed and not statistic.never_negative:
        raise InputError(f"log1p needs values of 0 or more, and {statistic.label} goes below.")
    return [statistic]
