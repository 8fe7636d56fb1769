"""The look that all charts share, and grids of small ones. Figures are plotly's JSON."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from remstream.charts import formats
from remstream.charts.sides import Side
from remstream.documents import Document

# Mid-tones that read on light and on dark, and that colour-blind readers can tell apart.
BLUE, ORANGE, GREY, PINK, GREEN = "#2f7de1", "#e07b12", "#8591a3", "#d6479b", "#12a07a"
RED = "#e5484d"
BAND, GRID = "rgba(47,125,225,0.24)", "rgba(133,145,163,0.16)"
INK = "#1d2633"
FONT = "Inter, system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"

WIDTH = 1100  # of a figure that no page lays out
BELOW = 54  # pixels for the last row's ticks and the axis title
ROW_GAP = 70
TITLE_CHARACTERS = 30  # that fit above the narrowest panel

AXIS = {
    "ticklabelstandoff": 4,
    "gridcolor": GRID,
    "zerolinecolor": GREY,
    "zerolinewidth": 1,
    "tickfont": {"size": 11},
}


@dataclass
class Panel:
    title: str
    traces: list[Document]
    xaxis: Document = field(default_factory=dict)
    yaxis: Document = field(default_factory=dict)
    value: str = ""  # stands across from the title


def literal(text: str, most: int = 60) -> str:
    """Users' text for a label. Plotly reads tags, entities, %{templates} and $TeX$ in labels."""
    shown = formats.shortened(formats.printable(text), most)
    return re.sub(r"[&<>%$]", lambda found: f"&#{ord(found[0])};", shown)


def title(side: Side, name: str, beside: str = "") -> str:
    """A coefficient's name above its panel, on two lines if it would run into the text `beside`."""
    room = TITLE_CHARACTERS - len(beside)
    text = formats.shortened(formats.printable(side.label(name)), 2 * room)
    if len(text) <= room:
        return literal(text)
    fitting = range(room, len(text) - room - 1, -1)  # cuts that leave both lines short enough
    natural = (cut for mark in ":· _." for cut in fitting if text[cut - 1] == mark)
    cut = next(natural, room)
    return f"{literal(text[:cut])}<br>{literal(text[cut:])}"


def column(rows: Iterable[Document], key: str) -> list[float]:
    """Seven digits are finer than any screen, and half as much to send."""
    return [float(f"{row[key]:.7g}") for row in rows]


def error_bars(rows: Sequence[Document], colour: str, thickness: float = 1.5) -> Document:
    arms = [{"up": r["upper"] - r["estimate"], "down": r["estimate"] - r["lower"]} for r in rows]
    return {
        "array": column(arms, "up"),
        "arrayminus": column(arms, "down"),
        "color": colour,
        "thickness": thickness,
        "width": 0,
    }


def point(value: float) -> Document:
    """A lone value, in the shape of an interval."""
    return {"lower": value, "upper": value}


def robust_range(rows: Sequence[Document], always: Sequence[Document]) -> list[float]:
    """An axis range for the intervals in `always` and for all but the wild ones of `rows`.

    The core spans the intervals without their outer tenths. An end further from the core than
    the core is wide counts as wild, and runs off the chart. Few rows say little about what is
    usual, so they get more slack.
    """
    lows, highs = sorted(row["lower"] for row in rows), sorted(row["upper"] for row in rows)
    ends = [row[end] for row in always for end in ("lower", "upper")]
    if rows:
        outer = min(math.ceil(len(rows) / 10), len(rows) - 1)
        low, high = min([lows[outer], *ends]), max([highs[-1 - outer], *ends])
        slack = (high - low) * (1 + 12 / len(rows))
        ends += [end for end in lows + highs if low - slack <= end <= high + slack]
    margin = 0.06 * (max(ends) - min(ends)) or 1.0
    return [min(ends) - margin, max(ends) + margin]


def figure(traces: Sequence[Document], layout: Document) -> Document:
    """Traces of one name share an entry of the legend."""
    data, named = [], set()
    for trace in traces:
        listed = trace.get("showlegend", True) and trace["name"] not in named
        if listed:
            named.add(trace["name"])
        data.append(
            {"type": "scatter", "legendgroup": trace["name"]} | trace | {"showlegend": listed}
        )
    look = {
        "template": {},
        "font": {"family": FONT, "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "rgba(0,0,0,0)",
        "hoverlabel": {"bgcolor": INK, "bordercolor": GREY, "font": {"color": "white"}},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "xref": "container", "y": 1, "yref": "container"}
        | {"yanchor": "top", "bgcolor": "rgba(0,0,0,0)"},
    }
    return {"data": data, "layout": look | layout}


def grid(
    panels: Sequence[Panel],
    x_title: str,
    *,
    height: int = 130,
    width: int = 275,
    gutter: int = 56,
    above: int = 70,
) -> Document:
    """Panels of `height` and at least `width` pixels, `gutter` of which hold the y labels.

    The legend and the first row's titles share the pixels `above`.
    """
    rows = math.ceil(len(panels) / (WIDTH // width))
    columns = math.ceil(len(panels) / rows)
    traces: list[Document] = []
    layout: Document = {
        "grid": {"pattern": "independent", "rows": rows, "columns": columns}
        | {"xgap": (gutter + 12) * columns / WIDTH, "ygap": ROW_GAP / (height + ROW_GAP)},
        "width": WIDTH,
        "height": above + rows * (height + ROW_GAP) - ROW_GAP + BELOW,
        "margin": {"l": gutter, "r": 12, "t": above, "b": BELOW, "autoexpand": False},
        "annotations": [],
        "meta": {
            "panels": {"count": len(panels), "width": width, "height": height, "gap": ROW_GAP}
        },
    }
    for number, panel in enumerate(panels, 1):
        suffix = "" if number == 1 else str(number)
        traces += [trace | {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} for trace in panel.traces]
        layout[f"xaxis{suffix}"] = AXIS | {"nticks": 5, "tickangle": 0} | panel.xaxis
        layout[f"yaxis{suffix}"] = AXIS | {"nticks": 5, "exponentformat": "e"} | panel.yaxis
        layout["annotations"] += _headings(panel, suffix, gutter)
    foot = {"xref": "paper", "yref": "paper", "x": 0.5, "y": 0, "yanchor": "bottom"}
    layout["annotations"].append(
        {"name": "x title", "text": x_title, "showarrow": False, "yshift": 4 - BELOW} | foot
    )
    return figure(traces, layout)


def _headings(panel: Panel, suffix: str, gutter: int) -> list[Document]:
    above = {"xref": f"x{suffix} domain", "yref": f"y{suffix} domain", "y": 1, "yshift": 6}
    above |= {"yanchor": "bottom", "showarrow": False}
    left = {"x": 0, "xanchor": "left", "align": "left", "xshift": 10 - gutter}
    left |= {"font": {"size": 13, "weight": 600}}
    right = {"x": 1, "xanchor": "right", "font": {"color": BLUE, "weight": 600}}
    texts = [(panel.title, left), (panel.value, right)]
    return [above | corner | {"text": text} for text, corner in texts if text]
