"""Reads events, actors and dyads from files, frames and lists, as people have them.

A source becomes a table of cells (`formats`), its header is matched to roles (`roles`), and the
cells become names, numbers and times (`values`). Cells are understood one by one in plain Python;
`values.bulk` does the same to whole columns where it can, and only then is polars imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from remstream.reading.options import REQUEST_LIMITS, Limits, ReadOptions

if TYPE_CHECKING:
    from remstream.reading.covariate_tables import read_actors, read_dyads
    from remstream.reading.event_tables import read_events, read_networks, screen_events
    from remstream.reading.values.times import parse_time

__all__ = [
    "REQUEST_LIMITS",
    "Limits",
    "ReadOptions",
    "parse_time",
    "read_actors",
    "read_dyads",
    "read_events",
    "read_networks",
    "screen_events",
]


def __getattr__(name: str) -> Any:
    """The readers load on first use: the command line lists the options without numpy."""
    if name in __all__:
        for module in ("values.times", "covariate_tables", "event_tables"):
            if reader := getattr(import_module(f"{__name__}.{module}"), name, None):
                globals()[name] = reader
                return reader
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
