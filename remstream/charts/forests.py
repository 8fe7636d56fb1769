"""Estimates side by side: those of terms, of networks and of actors."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from remstream.charts import panels
from remstream.charts.panels import AXIS, BELOW, BLUE, GREY, ORANGE, Panel, column, literal
from remstream.charts.sides import Side, by_name
from remstream.documents import Document

ROW_HEIGHT = 26
NETWORK_HEIGHT = 19
MOST_NAMED_NETWORKS = 30
OFFSET = 0.17  # of a row, between two estimates that share it
AXIS_GAP = 62  # pixels between two groups of terms, for the upper one's ticks and title
STANDARDISED = "per standard deviation"  # in the meaning of a term with scaling='std'
WIDEST_RATIO = 25  # between the longest and the shortest row of one axis


class TermRow(NamedTuple):
    """A row of the forest plot."""

    label: str
    row: Document
    exact: Document | None
    unit: str

    @property
    def extent(self) -> float:
        """How far its interval goes from 0."""
        return max(abs(self.row["lower"]), abs(self.row["upper"]))


def forest(sides: Sequence[Side]) -> Document | None:
    """The current estimates, with an axis for each group of terms that share a scale."""
    groups = _by_scale(_terms(sides))
    if not groups:
        return None
    first = next(side for side in sides if side.coefficients)
    name = "Mean" if first.networks else "Pooled" if first.history else "Estimate"
    compared = any(term.exact for group in groups for term in group)
    heights = [ROW_HEIGHT * max(len(group), 2) for group in groups]
    inner = sum(heights) + AXIS_GAP * (len(groups) - 1)
    above = 34 if compared else 8
    traces: list[Document] = []
    layout: Document = {
        "height": above + inner + BELOW,
        "margin": {"l": 8, "r": 12, "t": above, "b": BELOW},
        "showlegend": compared,
    }
    top = inner
    for number, (group, height) in enumerate(zip(groups, heights, strict=True), 1):
        suffix = "" if number == 1 else str(number)
        axes = {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"}
        traces += [trace | axes for trace in _group_traces(name, group, compared)]
        title = f"Estimate and {first.percent} interval"
        if len(groups) > 1:
            title += f", {group[0].unit}"
        layout[f"xaxis{suffix}"] = AXIS | {
            "anchor": f"y{suffix}",
            "rangemode": "tozero",
            "exponentformat": "e",
            "title": {"text": title, "font": {"size": 12}, "standoff": 8},
        }
        layout[f"yaxis{suffix}"] = AXIS | _rows([term.label for term in group], 32)
        layout[f"yaxis{suffix}"] |= {
            "anchor": f"x{suffix}",
            "domain": [(top - height) / inner, top / inner],
            "automargin": True,
            "tickfont": {"size": 12},
        }
        top -= height + AXIS_GAP
    return panels.figure(traces, layout)


def _terms(sides: Sequence[Side]) -> list[TermRow]:
    """Baselines are on another scale, and are drawn only if there is nothing else."""
    every = [
        (side, row)
        for side in sides
        for row in side.by_term(side.coefficients)
        if "estimate" in row
    ]
    shown = [(side, row) for side, row in every if row["name"] != "baseline"] or every
    return [
        TermRow(
            side.label(row["name"]),
            row,
            by_name(side.exact).get(row["name"]),
            STANDARDISED if STANDARDISED in side.meanings.get(row["name"], "") else "per unit",
        )
        for side, row in shown
    ]


def _by_scale(terms: Sequence[TermRow]) -> list[list[TermRow]]:
    """Terms share an axis if they have the same unit, and none would be flattened by another."""
    groups = []
    for unit in dict.fromkeys(term.unit for term in terms):
        left = [term for term in terms if term.unit == unit]
        while left:
            least = max(term.extent for term in left) / WIDEST_RATIO
            groups.append([term for term in left if not term.extent < least])
            left = [term for term in left if term.extent < least]
    return groups


def _group_traces(name: str, group: Sequence[TermRow], compared: bool) -> list[Document]:
    labels = [term.label for term in group]
    rows, exact = [term.row for term in group], [term.exact for term in group]
    if not compared:
        return [_dots(name, rows, labels, BLUE, 0)]
    return [
        _dots(name, rows, labels, BLUE, -OFFSET),
        _dots("Exact fit", exact, labels, ORANGE, OFFSET, symbol="diamond"),
    ]


def networks(sides: Sequence[Side]) -> Document | None:
    """A panel per coefficient: each network's own estimate against its shrunken one."""
    most = max(len(side.networks) for side in sides)
    if not most:
        return None
    named = most <= MOST_NAMED_NETWORKS
    drawn = [_network_panel(side, mean, named) for side in sides for mean in side.coefficients]
    return panels.grid(
        drawn,
        f"Estimate and {sides[0].percent} interval",
        height=40 + NETWORK_HEIGHT * min(most, MOST_NAMED_NETWORKS),
        width=330 if named else 275,
        gutter=104 if named else 16,
    )


def shrinkage(sides: Sequence[Side]) -> Document | None:
    """A panel per coefficient: how far pooling moved each network, against its size."""
    drawn = []
    for side in sides:
        sized = [network for network in side.networks if network.get("n_events")]
        for name in by_name(side.estimates) if sized else []:
            pairs = zip(
                sized, _across(sized, "own", name), _across(sized, "shrunken", name), strict=True
            )
            moved = [
                network | {"by": own["estimate"] - shrunken["estimate"]}
                for network, own, shrunken in pairs
                if own and shrunken
            ]
            trace = {
                "name": "Own minus shrunken estimate",
                "x": [network["n_events"] for network in moved],
                "y": column(moved, "by"),
                "text": [literal(network["name"]) for network in moved],
                "mode": "markers",
                "marker": {"color": BLUE, "size": 7 if len(moved) < 50 else 4, "opacity": 0.8},
                "hovertemplate": "%{text}<br>%{x:,} events<br>%{y:+.3~g}<extra></extra>",
            }
            xaxis = _size_axis([network["n_events"] for network in sized])
            drawn.append(Panel(panels.title(side, name), [trace], xaxis, {"rangemode": "tozero"}))
    return panels.grid(drawn, "Events in the network") if drawn else None


def random_effects(sides: Sequence[Side]) -> Document | None:
    """A panel for each random effect: every actor's, from the lowest to the highest."""
    drawn = []
    for side in sides:
        for role, random in side.random_effects.items():
            ranked = sorted(random["effects"].items(), key=itemgetter(1))
            trace = {
                "name": "Effect",
                "x": list(range(1, len(ranked) + 1)),
                "y": [round(effect, 5) for _, effect in ranked],
                "text": [literal(name) for name, _ in ranked],
                "mode": "markers",
                "marker": {"color": BLUE, "size": 7 if len(ranked) < 50 else 4},
                "hovertemplate": "%{text}<br>%{y:+.3~f}<extra></extra>",
                "showlegend": False,
            }
            drawn.append(Panel(panels.title(side, role), [trace], value=f"SD {random['sd']:.3f}"))
    if not drawn:
        return None
    return panels.grid(drawn, "Actors, by rank", height=200, width=400, above=32)


def _size_axis(sizes: Sequence[int]) -> Document:
    if max(sizes) < 10 * min(sizes):
        return {}
    ticks = [digit * 10**power for power in range(10) for digit in (1, 3)]
    return {"type": "log", "tickvals": ticks, "tickformat": "~s"}


def _network_panel(side: Side, mean: Document, named: bool) -> Panel:
    ordered = sorted(side.networks, key=lambda network: -(network.get("n_events") or 0))
    labels = [network["name"] for network in ordered]
    own, shrunken = (_across(ordered, which, mean["name"]) for which in ("own", "shrunken"))
    size = 6 if named else 3
    line = {
        "name": "Mean",
        "x": column([mean, mean], "estimate"),
        "y": [-0.6, len(labels) - 0.4],
        "mode": "lines",
        "line": {"color": ORANGE, "width": 1.5, "dash": "dash"},
        "hoverinfo": "skip",
    }
    traces = [
        _dots("Own", own, labels, GREY, -OFFSET, size, "circle-open"),
        _dots("Shrunken", shrunken, labels, BLUE, OFFSET, size),
        line,
    ]
    span = panels.robust_range([row for row in own if row], [mean, *filter(None, shrunken)])
    yaxis = _rows(labels, 14) | {"showticklabels": named, "showgrid": False}
    return Panel(panels.title(side, mean["name"]), traces, {"range": span}, yaxis)


def _across(networks: Sequence[Document], which: str, name: str) -> list[Document | None]:
    return [by_name(network[which]).get(name) for network in networks]


def _rows(labels: Sequence[str], most: int) -> Document:
    """Numbered rows rather than categories, which would merge labels that shorten alike."""
    return {
        "tickvals": list(range(len(labels))),
        "ticktext": [literal(label, most) for label in labels],
        "range": [len(labels) - 0.4, -0.6],
        "zeroline": False,
    }


def _dots(
    name: str,
    rows: Sequence[Document | None],
    labels: Sequence[str],
    colour: str,
    offset: float,
    size: int = 8,
    symbol: str = "circle",
) -> Document:
    """Estimates with their intervals, one to a row; None leaves its row empty."""
    places = [place for place, row in enumerate(rows) if row]
    known = [row for row in rows if row]
    return {
        "name": name,
        "x": column(known, "estimate"),
        "y": [round(place + offset, 2) for place in places],
        "error_x": panels.error_bars(known, colour, size / 4),
        "text": [literal(labels[place]) for place in places],
        "mode": "markers",
        "marker": {"color": colour, "size": size, "symbol": symbol},
        "hovertemplate": f"%{{text}}<br>{name} %{{x:.5~g}}<extra></extra>",
    }
