"""Charts along a stream: estimates as they evolve, and how well each batch was foreseen."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from remstream.charts import formats, panels
from remstream.charts.panels import BAND, BLUE, GREEN, GREY, ORANGE, PINK, RED, Panel, column, point
from remstream.charts.sides import MARKED, Side, by_name
from remstream.documents import Document

X_TITLES = {"batch": "Batch", "events": "Events so far", "time": "Event time"}
OWN = "Batch alone"
MOST_ERROR_BARS = 60  # more would paint over the chart
QUALITIES = {  # title, format of values, format of ticks
    "gain": ("Log-likelihood gain per event", ".3g", ""),
    "top_share": ("Events among the top-ranked 5&#37;", ".0%", ".0%"),
}


def history(sides: Sequence[Side], x: str = "batch", own: bool = False) -> Document | None:
    """A panel per coefficient: the pooled estimate in its interval, after each batch."""
    drawn = [pair for side in sides for pair in _coefficient_panels(side, x, own)]
    if not drawn:
        return None
    figure = _along(sides, [panel for panel, _ in drawn], x)
    figure["layout"]["meta"]["own"] = {"name": OWN, "ranges": [wide for _, wide in drawn]}
    return figure


def quality(sides: Sequence[Side], x: str = "batch") -> Document | None:
    """Each batch scored with the estimates from before it."""
    drawn = []
    for side in sides:
        scored = [batch for batch in side.history if batch["quality"]]
        for key, (title, number_format, tick_format) in QUALITIES.items():
            batches = [batch for batch in scored if _is_finite(batch["quality"].get(key))]
            if not batches:
                continue
            scores = column([batch["quality"] for batch in batches], key)
            trace = _line(batches, x, scores, GREEN, 1.5) | {
                "name": title,
                "showlegend": False,
                "hovertemplate": f"%{{x}}: %{{y:{number_format}}}<extra></extra>",
            }
            span = panels.robust_range([point(score) for score in scores], [point(0.0)])
            yaxis = {"tickformat": tick_format, "range": span}
            latest = format(scores[-1], number_format)
            drawn.append(Panel(side.label(title), [trace], yaxis=yaxis, value=latest))
    if not drawn:
        return None
    figure = _along(sides, drawn, x, width=400, above=32)
    figure["layout"]["showlegend"] = False
    return figure


def _coefficient_panels(side: Side, x: str, own: bool) -> list[tuple[Panel, list[float]]]:
    """Each panel, and the y range it needs to show the batches' own estimates."""
    fitted = [batch for batch in side.history if batch["pooled"]["coefficients"]]
    if not fitted:
        return []
    alone = [batch for batch in fitted if batch["own"]]
    marked = [i for i, batch in enumerate(fitted) if batch["status"] in MARKED]
    exact, smooth = by_name(side.exact), side.smooth
    decimals = formats.decimals_for(row["se"] for row in side.coefficients)
    drawn = []
    for position, name in enumerate(by_name(side.estimates)):
        if name in smooth:
            continue
        pooled = [batch["pooled"]["coefficients"][position] for batch in fitted]
        owns = [batch["own"]["coefficients"][position] for batch in alone]
        traces = _pooled_traces(fitted, pooled, x, side.percent)
        if owns:
            traces.insert(0, _own_trace(alone, owns, x) | {"visible": own})
        if marked:
            traces.append(
                _marked_trace([fitted[i] for i in marked], [pooled[i] for i in marked], x)
            )
        if smoothed := [batch for batch in fitted if batch.get("smoothed")]:
            traces.append(_smoothed_trace(smoothed, position, x))
        if changes := [change for change in side.changes if name in change["terms"]]:
            traces.append(_change_trace(changes, fitted, pooled, x))
        always = [pooled[-1]]
        if name in exact:
            traces.append(_exact_trace(fitted, exact[name], x))
            always.append(exact[name])
        plain = panels.robust_range(pooled, always)
        extents = owns if len(owns) <= MOST_ERROR_BARS else [point(row["estimate"]) for row in owns]
        wide = panels.robust_range(extents, [point(end) for end in plain])
        latest = formats.fixed(pooled[-1]["estimate"], decimals)
        title = panels.title(side, name, beside=latest)
        panel = Panel(title, traces, yaxis={"range": wide if own else plain}, value=latest)
        drawn.append((panel, wide))
    return drawn


def _pooled_traces(
    batches: list[Document], rows: list[Document], x: str, percent: str
) -> list[Document]:
    line = _line(batches, x, column(rows, "estimate"), BLUE, 2)
    if len(rows) == 1:  # a band needs two batches
        line["error_y"] = panels.error_bars(rows, BLUE)
    edge = {"name": f"{percent} interval", "x": line["x"], "mode": "lines", "line": {"width": 0}}
    upper = {"y": column(rows, "upper"), "hovertemplate": _hover("Upper")}
    lower = {"y": column(rows, "lower"), "hovertemplate": _hover("Lower")}
    return [
        edge | lower | {"showlegend": False},
        edge | upper | {"fill": "tonexty", "fillcolor": BAND, "legendrank": 2},
        line | {"name": "Pooled", "hovertemplate": _hover("Pooled"), "legendrank": 1},
    ]


def _own_trace(batches: list[Document], rows: list[Document], x: str) -> Document:
    few = len(rows) <= MOST_ERROR_BARS
    trace = _points(OWN, batches, rows, x) | {"marker": {"color": GREY, "size": 4 if few else 3}}
    return trace | {"error_y": panels.error_bars(rows, GREY, 0.7)} if few else trace


def _marked_trace(batches: list[Document], rows: list[Document], x: str) -> Document:
    return _points("Marked batch", batches, rows, x) | {
        "marker": {"color": PINK, "size": 7, "symbol": "diamond"},
        "hovertemplate": "Marked: no estimate of its own<extra></extra>",
    }


def _smoothed_trace(batches: list[Document], position: int, x: str) -> Document:
    rows = [batch["smoothed"]["coefficients"][position] for batch in batches]
    return _points("In hindsight", batches, rows, x) | {
        "mode": "lines",
        "line": {"color": GREEN, "width": 2},
    }


def _change_trace(
    changes: list[Document], batches: list[Document], rows: list[Document], x: str
) -> Document:
    """A long history skips batches, so each change is drawn at the first batch from it on."""
    numbers = [batch["batch"] for batch in batches]
    places = [min(bisect_left(numbers, change["batch"]), len(numbers) - 1) for change in changes]
    return _points("Change", [batches[i] for i in places], [rows[i] for i in places], x) | {
        "marker": {"color": RED, "size": 10, "symbol": "triangle-up"},
        "text": [f"{change['batch']:,}" for change in changes],
        "hovertemplate": "The effect jumped at batch %{text}<extra></extra>",
    }


def _exact_trace(batches: list[Document], row: Document, x: str) -> Document:
    return _points("Exact fit", [batches[0], batches[-1]], [row, row], x) | {
        "mode": "lines",
        "line": {"color": ORANGE, "width": 1.5, "dash": "dash"},
    }


def _points(name: str, batches: list[Document], rows: list[Document], x: str) -> Document:
    return {
        "name": name,
        "x": _positions(batches, x),
        "y": column(rows, "estimate"),
        "mode": "markers",
        "hovertemplate": _hover(name),
    }


def _line(batches: list[Document], x: str, y: list[float], colour: str, width: float) -> Document:
    return {
        "x": _positions(batches, x),
        "y": y,
        "mode": "lines+markers" if len(y) < 10 else "lines",
        "line": {"color": colour, "width": width},
    }


def _is_finite(score: float | None) -> bool:
    """Earlier estimates can make a batch's rates overflow, and JSON has no infinity."""
    return score is not None and math.isfinite(score)


def _hover(label: str) -> str:
    return f"{label} %{{y:.5~g}}<extra></extra>"


def _positions(batches: Sequence[Document], x: str) -> list[float | str]:
    key = {"batch": "batch", "events": "total_events", "time": "end"}[x]
    return [batch[key] for batch in batches]


def _along(sides: Sequence[Side], drawn: list[Panel], x: str, **sizes: int) -> Document:
    """The grid of panels, with what a page needs to change its x axis."""
    numbered = {batch["batch"]: batch for side in sides for batch in side.history}
    batches = [numbered[number] for number in sorted(numbered)]
    axes = {name: _x_axis(batches, name) for name in X_TITLES}
    for panel in drawn:
        panel.xaxis = {"showgrid": False, "zeroline": False, "showspikes": False} | axes[x]["axis"]
    figure = panels.grid(drawn, axes[x]["title"], **sizes)
    figure["layout"]["hovermode"] = "x unified"
    figure["layout"]["meta"]["x"] = axes
    return figure


def _x_axis(batches: list[Document], x: str) -> Document:
    values = _positions(batches, x)
    dated = isinstance(values[0], str)
    axis: Document = {"type": "date" if dated else "linear", "nticks": 4 if dated else 5}
    axis["hoverformat"] = "%Y-%m-%d %H:%M:%S" if dated else ",.12~g"
    if x == "batch" and len(values) < 5:
        axis["tickvals"] = values  # no batch 1.5
    return {"values": values, "title": X_TITLES[x] + (" (UTC)" if dated else ""), "axis": axis}
