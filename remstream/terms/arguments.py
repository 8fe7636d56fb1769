"""Terms as they are written, and their arguments matched to parameters."""

from typing import NamedTuple

from remstream.errors import InputError, suggest
from remstream.terms.memory import Memory

SCALINGS = ("none", "std", "prop", "log1p")


class Call(NamedTuple):
    """A term, function or operator as written, such as same('team', scaling='std')."""

    name: str
    positional: tuple["Argument", ...]
    keywords: dict[str, "Argument"]
    position: int  # in the formula
    closing: int | None = None  # the position of its closing bracket, if it has one

    def __repr__(self) -> str:
        return f"{self.name}(...)"


Argument = str | float | bool | Call | tuple["Argument", ...]


class Arguments:
    """What one call gives for each parameter. As in R, unnamed arguments take those left over."""

    def __init__(self, call: Call, parameters: list[str]) -> None:
        takes = f"It takes {', '.join(parameters) or 'none'}."
        for keyword in call.keywords:
            if keyword not in parameters:
                hint = suggest(keyword, parameters)
                raise InputError(f"{call.name} has no argument {keyword!r}. {hint}{takes}")
        unnamed = [parameter for parameter in parameters if parameter not in call.keywords]
        if len(call.positional) > len(unnamed):
            raise InputError(f"{call.name} has too many arguments. {takes}")
        self.name = call.name
        self.values = dict(zip(unnamed, call.positional, strict=False)) | call.keywords

    def get(self, parameter: str) -> Argument | None:
        return self.values.get(parameter)

    def truth(self, parameter: str, default: bool) -> bool:
        value = self.values.get(parameter, default)
        if not isinstance(value, bool):
            raise InputError(f"{parameter} is {value!r}; expected TRUE or FALSE.")
        return value

    def scaling(self, has_share: bool = False) -> str:
        scaling = self.values.get("scaling", "none")
        usable = [each for each in SCALINGS if has_share or each != "prop"]
        if scaling not in usable:
            hint = suggest(str(scaling), usable)
            raise InputError(
                f"{self.name} has no scaling {scaling!r} here. {hint}Use {', '.join(usable)}."
            )
        return str(scaling)

    def memory(self, default: Memory, unit_seconds: float) -> Memory:
        if "memory" not in self.values and "memory_value" not in self.values:
            return default
        kind = self.values.get("memory", default.kind)
        return Memory.parse(kind, self.get("memory_value"), unit_seconds)
