"""The charts of diagnostics, from their JSON document."""

from collections.abc import Sequence

from remstream.charts import panels
from remstream.charts.curves import HOVER, band, line
from remstream.charts.panels import BLUE, GREY, ORANGE, Panel
from remstream.charts.sides import Side, split
from remstream.documents import Document
from remstream.errors import InputError, suggest

DISTRIBUTIONS = {
    "outdegree": "Events sent",
    "indegree": "Events received",
    "degree": "Actors' events",
    "wait": "Waits",
    "duration": "Durations",
}


def residuals(document: Document) -> Document:
    """Mean scores along the sequence, beside the value that a right model would give."""
    drawn = []
    for side, found in scored_sides(document):
        means = found["over_time"]
        shown: list[tuple[str, Document, int | None]] = [("Log loss", means["log_loss"], None)]
        if means["wait_residual"]:
            shown.append(("Waiting-time residual", means["wait_residual"], 1))
        terms, smooth = means["schoenfeld"], side.smooth
        shown += [(term, terms[term], 0) for term in terms if term not in smooth]
        for name, each, expected in shown:
            x = means["event"]
            traces = [
                band("95% interval", x, each["lower"], each["upper"]),
                line("Mean", x, each["mean"]) | {"mode": "lines+markers", "marker": {"size": 4}},
            ]
            if expected is not None:
                traces.insert(1, line("Expected", [x[0], x[-1]], [expected] * 2, GREY, "dash"))
            drawn.append(Panel(panels.title(side, name), traces, yaxis={"zeroline": False}))
    return panels.grid(drawn, "Event")


def recall(document: Document) -> Document:
    drawn = []
    for side, found in scored_sides(document):
        curve = found["recall_curve"]
        hover = {"hovertemplate": "%{y:.1%} of events in the top %{x:.2~%}<extra></extra>"}
        traces = [
            line("Chance", curve["top"], curve["top"], GREY, "dash") | hover,
            line("Model", curve["top"], curve["recall"]) | hover,
        ]
        xaxis = {"type": "log", "dtick": 1, "tickformat": "~%"}
        yaxis = {"tickformat": ".0%", "range": [0, 1.02]}
        value = f"{found['summary']['recall']:.0%} in the top 5%"
        drawn.append(Panel(panels.title(side, "Events"), traces, xaxis, yaxis, value))
    return panels.grid(drawn, "Top share of the risk set", height=240, width=240)


def calibration(document: Document) -> Document:
    drawn = []
    for side, found in scored_sides(document):
        rows = [row | {"estimate": row["observed"]} for row in found["calibration"]]
        ends = [0, max(max(row["stated"], row["upper"]) for row in rows)]
        observed = {
            "name": "Observed",
            "x": panels.column(rows, "stated"),
            "y": panels.column(rows, "observed"),
            "error_y": panels.error_bars(rows, BLUE),
            "mode": "markers",
            "marker": {"color": BLUE, "size": 7},
            "hovertemplate": "Stated at %{x:.1%}, came true %{y:.1%}<extra></extra>",
        }
        traces, axis = [line("Expected", ends, ends, GREY, "dash"), observed], {"tickformat": "~%"}
        drawn.append(Panel(panels.title(side, "Came true"), traces, axis, axis))
    return panels.grid(drawn, "Stated probability", height=240, width=240)


def waits(document: Document) -> Document | None:
    drawn = []
    for side, found in scored_sides(document):
        if quantiles := found["wait_quantiles"]:
            x = quantiles["expected"]
            points = {"mode": "markers", "marker": {"color": BLUE, "size": 5}}
            traces = [
                band("95% band", x, quantiles["lower"], quantiles["upper"]),
                line("Expected", [0, x[-1]], [0, x[-1]], GREY, "dash"),
                {"name": "Observed", "x": x, "y": quantiles["observed"], "hovertemplate": HOVER}
                | points,
            ]
            drawn.append(Panel(panels.title(side, "Waiting-time residual"), traces))
    return panels.grid(drawn, "Exponential quantile", height=240, width=240) if drawn else None


def simulated(document: Document) -> Document | None:
    if not document["simulated"]:
        return None
    drawn = []
    for each in document["simulated"]["distributions"]:
        # The longest wait would flatten all the others.
        shown = slice(-1) if each["name"] in ("wait", "duration") else slice(None)
        x, lower, upper, median, observed = (
            each[key][shown] for key in ("quantile", "lower", "upper", "median", "observed")
        )
        traces = [
            band("Middle 95%", x, lower, upper),
            line("Simulated", x, median, BLUE, "dash"),
            line("Observed", x, observed, ORANGE),
        ]
        drawn.append(Panel(DISTRIBUTIONS[each["name"]], traces, xaxis={"tickformat": ".0%"}))
    return panels.grid(drawn, "Quantile", height=200)


CHARTS = {each.__name__: each for each in (residuals, recall, calibration, waits, simulated)}
NEEDS = {"waits": "a temporal model", "simulated": "simulations: ask for some with simulations=20"}


def chart(document: Document, kind: str) -> Document:
    if kind not in CHARTS:
        hint = suggest(str(kind), CHARTS)
        raise InputError(f"kind is {kind!r}. {hint}Expected one of {', '.join(CHARTS)}.")
    figure = CHARTS[kind](document)
    if figure is None:
        raise InputError(f"A {kind} chart needs {NEEDS[kind]}.")
    return figure


def scored_sides(document: Document) -> Sequence[tuple[Side, Document]]:
    return [(Side(name, found["estimates"]), found) for name, found in split(document).items()]
