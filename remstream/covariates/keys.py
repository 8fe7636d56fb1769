"""The keys that actors go by, and the keys of records that are no attributes.

An actor's key is its name, except in two-mode data, where a sender and a receiver may share a name
and the key starts with the mode.
"""

from remstream.events import Events
from remstream.reading.covariate_tables import HOLDS_UNTIL, Record

MODES = ("sender", "receiver")

HOLDS_FROM = "holds_from"  # when a row of `dyads` or `banned` takes effect
LEFT_OUT = "left_out_as"  # on an actor who is not at risk at all: one of these three reasons
ABSENT, INCOMPLETE, WITHOUT_EVENTS = "absent", "incomplete", "without events"
FILLED = "filled_in_for"  # on an actor who lacked attributes: their names
RESERVED = {"name", "time", "entry", "exit", "mode", *MODES}
RESERVED |= {HOLDS_FROM, HOLDS_UNTIL, LEFT_OUT, FILLED}


def key_of(name: str, mode: str, two_mode: bool) -> str:
    return f"{mode}:{name}" if two_mode else name


def name_of(key: str, two_mode: bool) -> str:
    return key.partition(":")[2] if two_mode else key


def mode_of(actor: Record) -> str:
    return str(actor.get("mode", "")).lower()


def keys_in(events: Events, two_mode: bool) -> set[str]:
    return {key_of(name, mode, two_mode) for mode in MODES for name in events.names_in(mode)}
