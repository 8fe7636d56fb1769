"""Terms on the attributes of actors and of dyads, which users give in tables."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from remstream.covariates import Changes, Covariates
from remstream.errors import InputError, TooLargeError
from remstream.kernels import codes
from remstream.limits import MAX_COEFFICIENTS
from remstream.terms.arguments import Argument, Arguments, Call
from remstream.terms.statistic import (
    ANY,
    ONE_WAY,
    DependsOn,
    NetworkKind,
    Of,
    Setting,
    Statistic,
    Term,
    Writer,
)

Levels = tuple[Argument, ...]  # of factor('x', levels=c(...)); empty for the sorted order


@dataclass(frozen=True)
class OnAttribute(Statistic):
    attribute: str = ""
    category: str | float | None = None  # what a dummy stands for

    FROM_EVENTS: ClassVar = False

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        return ["variable", "scaling"]

    @property
    def mode(self) -> str | None:
        """Whose rows of the table must have the attribute; None for everyone's."""
        return {Of.SENDER: "sender", Of.RECEIVER: "receiver"}.get(self.of)

    def column(self, covariates: Covariates) -> Changes:
        raise NotImplementedError

    def changes(self, covariates: Covariates) -> Changes:
        """The values that its row of the state takes."""
        column = self.column(covariates)
        if self.category is None:
            return column
        code = column.levels.index(self.category) if column.levels else self.category
        return column._replace(values=(column.values == code).astype(float))

    def expanded(self, levels: Levels | None, setting: Setting) -> list[Statistic]:
        """This statistic, or its dummies for all categories but the first."""
        column, is_factor = self.column(setting.covariates), levels is not None
        if self.name == "same":
            return [self]
        if not column.levels and not is_factor:
            if self.name in _DUMMY_PHRASES and setting.covariates.declared_categorical(
                self.attribute
            ):
                setting.covariates.warn_one_slope(self.attribute)
            if self.scaling == "log1p" and self.can_go_below_zero(column.values):
                raise InputError(f"log1p needs values of 0 or more, and {self.label} goes below.")
            return [self]
        self.check_categories(column, is_factor, setting.network)
        categories = column.levels or self._numbers(column, setting)
        if len(categories) == 1:
            raise InputError(
                f"Every actor has the same {self.attribute!r}, so it explains nothing."
            )
        dummies = [replace(self, category=category) for category in categories]
        return [*(_in_order(dummies, levels) if levels else dummies)[1:]]

    def _numbers(self, column: Changes, setting: Setting) -> list[float]:
        key = self.attribute, self.mode
        numbers = {*column.values.tolist(), *setting.categories.get(key, [])}
        if len(numbers) > MAX_COEFFICIENTS:
            raise TooLargeError(
                f"factor({self.attribute!r}) has {len(numbers):,} categories, and a model takes "
                f"{MAX_COEFFICIENTS} coefficients. Group the values, or leave out factor()."
            )
        setting.categories[key] = sorted(numbers)
        return setting.categories[key]

    def can_go_below_zero(self, values: np.ndarray) -> bool:
        return bool((values < 0).any())

    def check_categories(self, column: Changes, is_factor: bool, network: NetworkKind) -> None:
        """Raises an error if the term has no dummies."""
        raise NotImplementedError

    def needs_numbers(self, column: Changes, advice: str) -> InputError:
        if not column.levels:
            return InputError(f"{self.name} needs numbers, and so takes no factor(). {advice}.")
        return InputError(
            f"{self.name} needs numbers, but {self.attribute!r} holds text such as "
            f"{column.levels[-1]!r}. {advice}, or code it as numbers."
        )

    @property
    def never_negative(self) -> bool:
        return self.category is not None and super().never_negative

    @property
    def category_name(self) -> str:
        return f"{self.category:.15g}" if isinstance(self.category, float) else str(self.category)

    @property
    def stem(self) -> str:
        stem = f"{self.name}_{self.attribute}"
        return stem if self.category is None else f"{stem}_{self.category_name}"

    @property
    def phrase(self) -> str:
        return self.term.meaning.format(self.attribute)


def _in_order(dummies: list[OnAttribute], levels: Levels) -> list[OnAttribute]:
    names = [f"{level:.15g}" if isinstance(level, float) else level for level in levels]
    if unlisted := [each.category_name for each in dummies if each.category_name not in names]:
        raise InputError(f"The levels lack {unlisted[0]!r}. List every category.")
    return sorted(dummies, key=lambda dummy: names.index(dummy.category_name))


def _variable(given: Arguments) -> tuple[str, Levels | None]:
    """The attribute's name and, if factor() asks for its categories, any order given for them."""
    match given.get("variable"):
        case str(name):
            return name, None
        case Call("factor", (str(name),), keywords) if set(keywords) <= {"levels"}:
            levels = keywords.get("levels", ())
            return name, (levels,) if isinstance(levels, str | float | bool | Call) else levels
    raise InputError(
        f"{given.name} needs an attribute's name: {given.name}('age'), or "
        f"{given.name}(factor('floor')) for a number's categories."
    )


_DUMMY_PHRASES = {
    "send": "when the sender's {} is {}",
    "receive": "when the receiver's {} is {}",
    "average": "the greater the share of the two whose {} is {}",
    "minimum": "when the {} of both is {}",
    "maximum": "when the {} of either is {}",
}


@dataclass(frozen=True)
class ActorAttribute(OnAttribute):
    """`detail` is how the two actors' values combine."""

    absolute: bool = True

    # fmt: off
    TERMS: ClassVar = {
        "send": Term(Of.SENDER, ONE_WAY, "the higher the sender's {}"),
        "receive": Term(Of.RECEIVER, ONE_WAY, "the higher the receiver's {}"),
        "same": Term(Of.BOTH, ANY, "between actors of the same {}", codes.SAME),
        "difference": Term(Of.BOTH, ANY, "the more the two differ in {}", codes.DISTANCE),
        "average": Term(Of.BOTH, ANY, "the higher the two actors' average {}", codes.ADD),
        "minimum": Term(Of.BOTH, ANY, "the higher the lower {} of the two", codes.MINIMUM),
        "maximum": Term(Of.BOTH, ANY, "the higher the higher {} of the two", codes.MAXIMUM),
    }
    # fmt: on

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        common = super().parameters(name)
        return [*common, "absolute"] if name == "difference" else common

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        scaling, absolute = given.scaling(), given.truth("absolute", True)
        if not absolute and setting.network is NetworkKind.UNDIRECTED:
            raise InputError(
                "absolute=FALSE needs a sender and a receiver; these events have neither."
            )
        attribute, levels = _variable(given)
        return cls(name, scaling, attribute=attribute, absolute=absolute).expanded(levels, setting)

    def column(self, covariates: Covariates) -> Changes:
        return covariates.actor_attribute(self.attribute, self.mode)

    def changes(self, covariates: Covariates) -> Changes:
        changes = super().changes(covariates)
        if self.centred:
            return changes._replace(values=changes.values - changes.values[0])
        return changes

    @property
    def centred(self) -> bool:
        """Standardising ignores a constant, and sums of squares keep more digits near 0."""
        return self.scaling == "std" and self.name != "same"

    def can_go_below_zero(self, values: np.ndarray) -> bool:
        return not self.absolute or (
            self.name != "difference" and super().can_go_below_zero(values)
        )

    def check_categories(self, column: Changes, is_factor: bool, network: NetworkKind) -> None:
        undirected = network is NetworkKind.UNDIRECTED
        if self.name not in _DUMMY_PHRASES or (
            self.of is Of.BOTH and not undirected and not is_factor
        ):
            advice = "Use same or average" if undirected else "Use same, send or receive"
            raise self.needs_numbers(column, advice)

    def emit(self, out: Writer, target: int) -> None:
        row = out.layout.actors("attribute", self.attribute, self.mode, self.category, self.centred)
        out.layout.actor_attributes[row] = self
        if self.of is not Of.BOTH:
            out.emit(self.of.read, target, row)
            return
        out.layout.compared_rows.add(row)
        out.emit(codes.SENDER, target, row)
        out.combine(
            self.term.detail if self.absolute else codes.SUBTRACT, target, codes.RECEIVER, row
        )
        if self.name == "average":
            out.multiply(target, 0.5)

    @property
    def depends_on(self) -> DependsOn:
        return DependsOn.CLASSES if self.of is Of.BOTH else super().depends_on

    @property
    def never_negative(self) -> bool:
        if self.name in ("same", "difference"):
            return self.absolute and self.scaling != "std"
        return super().never_negative

    @property
    def phrase(self) -> str:
        if self.category is not None:
            return _DUMMY_PHRASES[self.name].format(self.attribute, self.category_name)
        if not self.absolute:
            return f"the more the sender's {self.attribute} exceeds the receiver's"
        return super().phrase


@dataclass(frozen=True)
class TieAttribute(OnAttribute):
    TERMS: ClassVar = {"tie": Term(Of.DYAD, ANY, "the higher the pair's {}")}

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        scaling, (attribute, levels) = given.scaling(), _variable(given)
        return cls(name, scaling, attribute=attribute).expanded(levels, setting)

    def column(self, covariates: Covariates) -> Changes:
        return covariates.tie_attribute(self.attribute)

    def check_categories(self, column: Changes, is_factor: bool, network: NetworkKind) -> None:
        raise self.needs_numbers(column, "Give each category a column of 0 and 1")

    def emit(self, out: Writer, target: int) -> None:
        row = out.layout.dyads("tie", self.attribute)
        out.layout.tie_attributes[row] = self
        out.layout.unlinked_rows.add(row)
        out.emit(codes.DYAD, target, row)
