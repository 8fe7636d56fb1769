"""Curves with a band around them, such as the fitted effect of a spline."""

from collections.abc import Sequence

from remstream.charts import panels
from remstream.charts.panels import BAND, BLUE, ORANGE, Panel
from remstream.charts.sides import Side
from remstream.documents import Document

HOVER = "%{x:.4g}: %{y:.4g}<extra></extra>"


def splines(sides: Sequence[Side]) -> Document | None:
    """Each spline's share of the log rate between its outer knots, from 0 at the first of them."""
    drawn = []
    for side in sides:
        for curve in side.estimates.get("curves", []):
            x, knots = curve["x"], curve["knots"]
            marks = {
                "name": "Knots",
                "x": knots,
                "y": [0] * len(knots),
                "mode": "markers",
                "marker": {"color": ORANGE, "symbol": "triangle-up", "size": 9},
                "hovertemplate": "Knot at %{x}<extra></extra>",
            }
            traces = [
                band(f"{side.percent} interval", x, curve["lower"], curve["upper"]),
                line("Effect on the log rate", x, curve["estimate"]),
                marks,
            ]
            drawn.append(Panel(panels.title(side, curve["term"]), traces))
    return panels.grid(drawn, "Value of the term", height=220, width=360) if drawn else None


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
