"""Curves with a band around them, such as the fitted effect of the time since an event."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from remstream.charts import formats, panels
from remstream.charts.panels import BAND, BELOW, BLUE, ORANGE, Panel
from remstream.charts.sides import Side
from remstream.documents import Document

HOVER = "%{x:.4g}: %{y:.4g}<extra></extra>"
READINGS = {
    "since": "Where a curve of time since stands at 1, events are e = 2.7 times as likely as if "
    "that had never happened.",
    "age": "Time since the start is compared with an event's first moments.",
    "time": "A curve over time is the change in the log rate from the first period, or the effect "
    "of its term in each period.",
    "spline": "A spline shows what its term adds to the log rate, from 0 at its first knot.",
}


def fitted(sides: Sequence[Side]) -> Document | None:
    """A panel for each spline and step function, on the scale of the log rate."""
    drawn = [_panel(side, curve) for side, curve in _with_bands(sides)]
    kinds = {curve.get("kind", "spline") for _, curve in _with_bands(sides)}
    x_title = "Time, on a log scale" if kinds <= {"since", "age"} else "Value of the term, or time"
    return panels.grid(drawn, x_title, height=200, width=360, above=80) if drawn else None


def readings(sides: Sequence[Side]) -> list[str]:
    """A sentence on how to read each kind of curve that is drawn."""
    kinds = {curve.get("kind", "spline") for _, curve in _with_bands(sides)}
    return [sentence for kind, sentence in READINGS.items() if kind in kinds]


def captioned(sides: Sequence[Side]) -> Document | None:
    """The curves with their readings below, for a figure that stands on no page."""
    if figure := fitted(sides):
        layout, text = figure["layout"], "<br>".join(readings(sides))
        room = 18 * len(readings(sides)) + 8
        layout["height"] += room
        layout["margin"]["b"] += room
        foot = {"xref": "paper", "yref": "paper", "x": 0, "y": 0, "yshift": -BELOW, "align": "left"}
        layout["annotations"].append(foot | {"text": text, "yanchor": "top", "showarrow": False})
    return figure


def _with_bands(sides: Sequence[Side]) -> list[tuple[Side, Document]]:
    every = [(side, curve) for side in sides for curve in side.estimates.get("curves", [])]
    return [(side, curve) for side, curve in every if "lower" in curve]


def _panel(side: Side, curve: Document) -> Panel:
    values, marks, hover = [curve[key] for key in ("estimate", "lower", "upper")], [], HOVER
    xaxis: Document = {}
    if "knots" in curve:
        x, knots = curve["x"], curve["knots"]
        marks.append(
            {
                "name": "Knots",
                "x": knots,
                "y": [0] * len(knots),
                "mode": "markers",
                "marker": {"color": ORANGE, "symbol": "triangle-up", "size": 9},
                "hovertemplate": "Knot at %{x}<extra></extra>",
            }
        )
    else:
        edges, xaxis = _periods(side, curve) if curve["kind"] == "time" else _lengths(curve)
        x = np.repeat(edges, 2)[1:-1].tolist()  # each level runs from one edge to the next
        values = [np.repeat(each[: len(edges) - 1], 2).tolist() for each in values]
        hover = "%{y:.3f}<extra></extra>"
    traces = [
        band(f"{side.percent} interval", x, *values[1:]),
        line("Effect on the log rate", x, values[0]) | {"hovertemplate": hover},
        *marks,
    ]
    term = curve["term"] if "knots" in curve else curve["term"][0].upper() + curve["term"][1:]
    if curve.get("varies"):
        term = f"{curve['varies']} by {curve['term']}"
    return Panel(panels.title(side, term), traces, xaxis, {"rangemode": "tozero"})


def _lengths(curve: Document) -> tuple[list[float], Document]:
    """The edges of steps of time since, on a log axis. The outer steps have no end of their own."""
    breaks = curve["breaks"]
    ratio = max((breaks[-1] / breaks[0]) ** (1 / min(len(breaks), 7)), 2)
    ticks: dict[float, str] = {}
    for length, text in zip(breaks, curve["written"], strict=True):
        if length > 0.75 * ratio * max(ticks, default=0):  # else their labels would overlap
            ticks[length] = formats.length(text)
    xaxis = {"type": "log", "tickvals": list(ticks), "ticktext": list(ticks.values())}
    return [breaks[0] / ratio, *breaks, breaks[-1] * ratio], xaxis


def _periods(side: Side, curve: Document) -> tuple[list[float] | list[str], Document]:
    """The edges of the periods in which there were events."""
    data, breaks = side.estimates.get("data") or {}, curve["breaks"]
    span = [data.get("start", breaks[0]), data.get("end", breaks[-1])]
    dated = isinstance(span[0], str)
    start, end = (datetime.fromisoformat(each).timestamp() if dated else each for each in span)
    edges = [min(start, breaks[0]), *(each for each in breaks if each < end), end]
    if dated:
        return [datetime.fromtimestamp(each, UTC).isoformat() for each in edges], {"type": "date"}
    return edges, {}


def line(
    name: str, x: Sequence[float], y: Sequence[float], colour: str = BLUE, dash: str = "solid"
) -> Document:
    style = {"color": colour, "width": 2 if dash == "solid" else 1.25, "dash": dash}
    return {"name": name, "x": x, "y": y, "mode": "lines", "line": style, "hovertemplate": HOVER}


def band(name: str, x: Sequence[float], lower: Sequence[float], upper: Sequence[float]) -> Document:
    return {
        "name": name,
        "x": [*x, *reversed(x)],
        "y": [*upper, *reversed(lower)],
        "mode": "lines",
        "line": {"width": 0},
        "fill": "toself",
        "fillcolor": BAND,
        "hoverinfo": "skip",
    }
