"""Charts, tables and reports of results. The dashboard shows the same ones."""

from typing import TYPE_CHECKING, Any

from remstream.charts import forests, histories, pages, tables
from remstream.charts.sides import sides_of
from remstream.errors import InputError, suggest

if TYPE_CHECKING:
    import plotly.graph_objects as go
    import polars as pl

__all__ = ["plot", "report_html", "table_html"]

NEEDS = {
    "history": "a stream's batches: fit with batch_size, or use a Stream that keeps its history",
    "quality": "scored batches: fit with batch_size and quality=True",
    "forest": "estimates, and the stream has none yet",
    "networks": "a multilevel result",
    "shrinkage": "a multilevel result that knows its networks' sizes",
}


def plot(
    result: Any,
    kind: str | None = None,
    *,
    x: str = "batch",
    own: bool = False,
    exact: Any = None,
    level: float = 0.95,
) -> "go.Figure":
    """A plotly figure of any result.

    `kind` is "history", "quality", "forest", "networks" or "shrinkage"; by default "history" for
    a stream, "networks" for a multilevel result and "forest" otherwise. Along a stream, `x` is
    "batch", "events" or "time", and `own` adds each batch's own estimate. `exact` is an exact fit
    to draw beside a pooled one.
    """
    import plotly.graph_objects as go

    sides = sides_of(result, level, exact)
    if kind is None:
        kind = "history" if sides[0].history else "networks" if sides[0].networks else "forest"
    for option, value, known in (("kind", kind, NEEDS), ("x", x, histories.X_TITLES)):
        if value not in known:
            raise InputError(
                f"{option} is {value!r}. {suggest(str(value), known)}"
                f"Expected one of {', '.join(known)}."
            )
    figure = {
        "history": lambda: histories.history(sides, x, own),
        "quality": lambda: histories.quality(sides, x),
        "forest": lambda: forests.forest(sides),
        "networks": lambda: forests.networks(sides),
        "shrinkage": lambda: forests.shrinkage(sides),
    }[kind]()
    if figure is None:
        raise InputError(f"A {kind} chart needs {NEEDS[kind]}.")
    return go.Figure(figure)


def report_html(
    result: Any, *, title: str = "remstream", exact: Any = None, level: float = 0.95
) -> str:
    """A page with every chart and table of a result, which needs no other file and no network."""
    return pages.report(sides_of(result, level, exact), title)


def table_html(result: Any, level: float = 0.95) -> str:
    """The table of estimates, as notebooks show it."""
    return pages.notebook_table(sides_of(result, level))


def table_text(result: Any, level: float = 0.95) -> str:
    return tables.as_text(sides_of(result, level))


def table_frame(result: Any, level: float = 0.95) -> "pl.DataFrame":
    import polars as pl

    rows = [row for side in sides_of(result, level) for row in tables.records(side)]
    return pl.DataFrame(rows, infer_schema_length=None)
