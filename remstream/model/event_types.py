"""A model's event types: which there are, which are outcomes, and whether each is at risk."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from remstream.errors import InputError, TooLargeError, suggest
from remstream.limits import MAX_NAME_LENGTH, MAX_TYPES
from remstream.terms.families.event_types import UNKNOWN


class EventTypes(NamedTuple):
    names: tuple[str, ...] | None  # sorted; None until they are declared or read from the events
    modelled: tuple[str, ...] | None  # None for all
    by_type: bool  # whether the risk set is of (dyad, type)

    @classmethod
    def checked(cls, types: Any, modelled: Any, by_type: bool) -> "EventTypes":
        found = cls(_names("types", types), _names("modelled_types", modelled), bool(by_type))
        for name in found.modelled or ():
            if found.names is not None and name not in found.names:
                raise InputError(
                    f"modelled_types has the unknown type {name!r}. {suggest(name, found.names)}"
                    f"The types are {', '.join(found.names)}."
                )
        return found

    @property
    def given(self) -> bool:
        return self.names is not None or self.modelled is not None or self.by_type

    @property
    def at_risk(self) -> tuple[str, ...]:
        return (self.modelled or self.names or (UNKNOWN,)) if self.by_type else ()


def _names(option: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",")]
    items = list(given) if isinstance(given, Iterable) else [given]
    names = sorted({f"{each:.15g}" if isinstance(each, float) else str(each) for each in items})
    if not names or not all(0 < len(name) <= MAX_NAME_LENGTH for name in names):
        raise InputError(
            f"{option} is {given!r}; expected names of types, such as ['call', 'mail']."
        )
    if len(names) > MAX_TYPES:
        raise TooLargeError(
            f"There are {len(names):,} event types, and the limit is {MAX_TYPES:,}. Check the type "
            "column, or group the types."
        )
    return tuple(names)
