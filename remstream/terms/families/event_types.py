"""Event types: statistics made from the events of one type, and the type of a candidate."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from remstream.errors import InputError, suggest
from remstream.terms.arguments import Arguments
from remstream.terms.families.counts import Count
from remstream.terms.statistic import ANY, Factors, Of, Setting, Statistic, Term, Writer

PARAMETERS = ["type", "consider_type"]
"""What every term made from past events takes besides its own."""
UNKNOWN = "<type>"
"""Stands for all types in a model that has not yet met its events."""


@dataclass(frozen=True)
class CandidateType(Statistic):
    """1 for the (dyad, type) pairs of one type. It has no row, since each type is summed apart."""

    is_suffix: bool = field(default=False, compare=False)  # of another term's label

    FROM_EVENTS: ClassVar = False
    TERMS: ClassVar = {"FEtype": Term(Of.DYAD, ANY, "for events of type {}")}

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        return []

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        types = _types_at_risk("FEtype()", setting)
        if types == (UNKNOWN,):
            return [cls(name, type=UNKNOWN)]
        if len(types) == 1:
            raise InputError(
                f"FEtype() compares types, and only {types[0]!r} is modelled. Remove it."
            )
        return [cls(name, type=each) for each in types[1:]]

    @property
    def label(self) -> str:
        return f"FEtype_{self.type}"

    @property
    def meaning(self) -> str:
        return self.term.meaning.format(self.type)


@dataclass(frozen=True)
class RunningType(CandidateType):
    """What stands for it among ends, where a dyad has the type of the event that is running."""

    def emit(self, out: Writer, target: int) -> None:
        Count("inertia", type=self.type, unique=True, active=True).emit(out, target)


def is_summed_apart(statistic: Statistic) -> bool:
    return type(statistic) is CandidateType


def typed(statistic: Statistic, given: Arguments, setting: Setting) -> list[Factors]:
    """What `type` and `consider_type` make of a statistic of the past."""
    consider = given.get("consider_type")
    if isinstance(consider, bool) or consider is None:
        consider = "separate" if consider else "ignore"
    if consider not in ("ignore", "separate", "interact"):
        raise InputError(
            f"consider_type is {consider!r}; expected 'ignore', 'separate' or 'interact'."
        )
    if given.get("type") is not None:
        if consider == "separate":
            raise InputError(
                "Give either type, for one type, or consider_type='separate', for each."
            )
        counted = [replace(statistic, type=_named_type(given, setting))]
    elif consider == "ignore":
        counted = [statistic]
    else:
        counted = [replace(statistic, type=each) for each in setting.types or (UNKNOWN,)]
    if consider != "interact":
        return [(each,) for each in counted]
    return [
        (each, CandidateType("FEtype", type=candidate, is_suffix=True))
        for each in counted
        for candidate in _types_at_risk("consider_type='interact'", setting)
    ]


def _named_type(given: Arguments, setting: Setting) -> str:
    name = given.get("type")
    if isinstance(name, float):
        name = f"{name:.15g}"
    if not isinstance(name, str):
        raise InputError(f"type is {name!r}; expected one type's name, as in type='mail'.")
    if setting.types is not None and name not in setting.types:
        hint = suggest(name, setting.types)
        raise InputError(f"Unknown type {name!r}. {hint}The types are {', '.join(setting.types)}.")
    return name


def _types_at_risk(wanted_by: str, setting: Setting) -> tuple[str, ...]:
    if not setting.types_at_risk:
        raise InputError(
            f"{wanted_by} needs every (dyad, type) to be at risk. Add --riskset-by-type "
            "(riskset_by_type=True)."
        )
    return setting.types_at_risk
