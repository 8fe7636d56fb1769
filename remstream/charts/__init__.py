"""Charts, tables and reports of results. The dashboard shows the same ones."""

from typing import TYPE_CHECKING, Any

from remstream.charts import curves, forests, histories, pages, tables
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
    "curves": "a fit with a term such as smooth(since(inertia())) or spline(inertia())",
    "random_effects": "a fit with a term such as (1 | sender)",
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
    """Draw a result as a plotly figure.

    Parameters
    ----------
    result : Estimates, ActorEstimates or MultilevelEstimates
        What `remstream.fit`, `Stream.estimates` or a multilevel fit returned.
    kind : str, optional
        "history", "quality", "forest", "curves", "random_effects", "networks" or "shrinkage".
        By default "history" for a stream, "networks" for a multilevel result, "curves" for a fit
        with `smooth()`, else "forest".
    x : {"batch", "events", "time"}, default "batch"
        The horizontal axis of a chart along a stream.
    own : bool, default False
        Add each batch's own estimate to the history.
    exact : Estimates or ActorEstimates, optional
        An exact fit, to show beside a pooled one.
    level : float, default 0.95
        The level of the intervals.

    Returns
    -------
    plotly.graph_objects.Figure

    Raises
    ------
    InputError
        If the result lacks what this kind of chart needs.

    Examples
    --------
    >>> import remstream.charts
    >>> model = remstream.Model("~ psABBA()", actors=["ann", "bob", "cat"])
    >>> events = remstream.simulate(model, [-2, 1], 300, seed=1)
    >>> figure = remstream.charts.plot(remstream.fit(events, model, batch_size=100), x="events")
    >>> [trace.x for trace in figure.data if trace.name == "Pooled"]
    [(100, 200, 300), (100, 200, 300)]
    """
    import plotly.graph_objects as go

    sides = sides_of(result, level, exact)
    if kind is None:
        kind = "curves" if any(side.smooth for side in sides) else "forest"
        kind = "history" if sides[0].history else "networks" if sides[0].networks else kind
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
        "curves": lambda: curves.captioned(sides),
        "random_effects": lambda: forests.random_effects(sides),
        "networks": lambda: forests.networks(sides),
        "shrinkage": lambda: forests.shrinkage(sides),
    }[kind]()
    if figure is None:
        raise InputError(f"A {kind} chart needs {NEEDS[kind]}.")
    return go.Figure(figure)


def report_html(
    result: Any, *, title: str = "remstream", exact: Any = None, level: float = 0.95
) -> str:
    """Write every chart and table of a result as a page that needs no other file and no network.

    Parameters
    ----------
    result : Estimates, ActorEstimates or MultilevelEstimates
        What `remstream.fit`, `Stream.estimates` or a multilevel fit returned.
    title : str, default "remstream"
        The page's heading, and the start of its downloads' names.
    exact : Estimates or ActorEstimates, optional
        An exact fit, to show beside a pooled one.
    level : float, default 0.95
        The level of the intervals.

    Returns
    -------
    str
        The page, about 5 MB of HTML.

    Examples
    --------
    >>> import remstream.charts
    >>> model = remstream.Model("~ psABBA()", actors=["ann", "bob", "cat"])
    >>> events = remstream.simulate(model, [-2, 1], 300, seed=1)
    >>> page = remstream.charts.report_html(remstream.fit(events, model), title="Mail")
    >>> "<h1>Mail</h1>" in page
    True
    """
    return pages.report(sides_of(result, level, exact), title)


def table_html(result: Any, level: float = 0.95) -> str:
    """Write the table of estimates as HTML without styles, as notebooks show it.

    Parameters
    ----------
    result : Estimates, ActorEstimates or MultilevelEstimates
        What `remstream.fit`, `Stream.estimates` or a multilevel fit returned.
    level : float, default 0.95
        The level of the intervals.

    Returns
    -------
    str
        The table with its caption, footnotes and warnings.

    Examples
    --------
    >>> import remstream.charts
    >>> model = remstream.Model("~ psABBA()", actors=["ann", "bob", "cat"])
    >>> events = remstream.simulate(model, [-2, 1], 300, seed=1)
    >>> "90% interval" in remstream.charts.table_html(remstream.fit(events, model), level=0.9)
    True
    """
    return pages.notebook_table(sides_of(result, level))


def table_text(result: Any, level: float = 0.95) -> str:
    return tables.as_text(sides_of(result, level))


def table_frame(result: Any, level: float = 0.95) -> "pl.DataFrame":
    import polars as pl

    rows = [row for side in sides_of(result, level) for row in tables.records(side)]
    return pl.DataFrame(rows, infer_schema_length=None)
