"""One tidy table per side, behind the terminal, the notebook, the report and the dashboard."""

import csv
import io
from collections.abc import Callable, Sequence
from typing import NamedTuple

from remstream.charts import captions, formats
from remstream.charts.sides import DRIFT_ALPHA, Side, by_name
from remstream.documents import Document

NOTABLE_GAP = 2.0  # standard errors

Table = list[list[str]]
"""Rows of cells, the headings first."""


class Column(NamedTuple):
    heading: str
    hint: str
    cells: list[str]
    opens_group: bool = False
    flagged: Sequence[int] = ()  # rows that deserve a look


def records(side: Side) -> list[Document]:
    """A flat record per coefficient, with what the side knows of drift, exact fit and spread."""
    exact = by_name(side.exact)
    drifts = {row["name"]: row for row in side.drift["coefficients"]} if side.drift else {}
    rows = [({"side": side.name} if side.heading else {}) | row for row in side.coefficients]
    between = {row["name"]: row["sd"] for row in side.estimates.get("between", [])}
    predicted = {row["name"]: row for row in side.estimates.get("prediction", [])}
    steps = side.estimates.get("dynamics", {}).get("step_sd", {})
    for row in rows:
        if row["name"] in steps:
            row["step_sd"] = steps[row["name"]]
        if row["name"] in between:
            new = predicted[row["name"]]
            row["between_sd"] = between[row["name"]]
            row |= {"prediction_lower": new["lower"], "prediction_upper": new["upper"]}
        if fit := exact.get(row["name"]):
            gap = (row["estimate"] - fit["estimate"]) / fit["se"]
            row |= {"exact": fit["estimate"], "exact_se": fit["se"], "gap": gap}
        if test := drifts.get(row["name"]):
            row |= {f"drift_{key}": test[key] for key in ("q", "p", "i2")}
    return rows


def columns(side: Side) -> list[Column]:
    """The columns after the coefficients' names; those with nothing to show are left out."""
    rows = side.by_term(records(side))
    decimals = formats.decimals_for(row.get("se", 0) for row in rows)

    def cells(key: str, places: int = decimals) -> list[str]:
        return [formats.fixed(row.get(key), places) for row in rows]

    def intervals(prefix: str = "") -> list[str]:
        ends = zip(cells(f"{prefix}lower"), cells(f"{prefix}upper"), strict=True)
        return [low if low == formats.MISSING else f"[{low}, {high}]" for low, high in ends]

    ratios = [
        formats.rate_ratio(row["estimate"])
        if "estimate" in row and row["name"] != "baseline"
        else formats.MISSING
        for row in rows
    ]
    far = [i for i, row in enumerate(rows) if abs(row.get("gap", 0)) > NOTABLE_GAP]
    drifting = [i for i, row in enumerate(rows) if row.get("drift_p", 1) < DRIFT_ALPHA]
    every = [
        Column("Estimate", "Change in the log rate per unit of the term", cells("estimate")),
        Column("SE", "Standard error", cells("se")),
        Column(f"{side.percent} interval", "Interval around the estimate", intervals()),
        Column("EDF", "A curve's effective degrees of freedom", cells("edf", 1)),
        Column("p", "Two-sided test of no effect", [formats.p_value(r.get("p")) for r in rows]),
        Column("Rate ratio", "One unit more of the term multiplies the rate by this", ratios),
        Column(
            "Between SD",
            "Standard deviation between networks",
            cells("between_sd"),
            opens_group=True,
        ),
        Column("New network", "Prediction interval for another network", intervals("prediction_")),
        Column("Step SD", "How far the effect moves over 1,000 events", cells("step_sd")),
        Column("Exact", "The estimate of the exact fit", cells("exact"), opens_group=True),
        Column(
            "Gap (SE)", "Pooled minus exact, in exact standard errors", cells("gap", 1), flagged=far
        ),
        Column(
            "Drift Q",
            "Cochran's Q over the batches' own estimates",
            cells("drift_q", 1),
            opens_group=True,
        ),
        Column(
            "I²",
            "Share of the variation between batches that chance does not explain",
            [formats.percent(row.get("drift_i2")) for row in rows],
        ),
        Column(
            "Drift p",
            "Test of an effect that is the same in every batch",
            [formats.p_value(row.get("drift_p")) for row in rows],
            flagged=drifting,
        ),
    ]
    return [column for column in every if set(column.cells) - {formats.MISSING}]


def comparison(side: Side) -> tuple[str, bool] | None:
    """How far the pooled estimates lie from the exact ones, and whether that is notable."""
    compared = [row for row in records(side) if "gap" in row]
    if side.exact is None or not compared:
        return None
    furthest = max(compared, key=lambda row: abs(row["gap"]))
    gap = abs(furthest["gap"])
    n_exact, n_pooled = side.exact["n_events"], side.estimates["n_events"]
    pooled = "estimates" if n_pooled == n_exact else f"estimates of {n_pooled:,} events"
    text = (
        f"The pooled {pooled} lie up to {gap:.1f} standard errors from the exact fit of "
        f"{n_exact:,} events, furthest for {furthest['name']}."
    )
    return text, gap > NOTABLE_GAP


def as_text(sides: Sequence[Side]) -> str:
    """The tables in plain text, narrow enough for a terminal."""
    blocks = []
    for side in sides:
        lines = [side.heading] if side.heading else []
        lines.append(captions.caption(side))
        if side.coefficients:
            lines += ["", *aligned(_narrow_table(side)), ""]
        lines += captions.footnotes(side)
        lines += [f"Warning: {warning}" for warning in side.warnings]
        blocks.append("\n".join(map(formats.printable, lines)).rstrip())
    return "\n\n".join(blocks)


def aligned(table: Table, is_text: Callable[[int], bool] = lambda column: column == 0) -> list[str]:
    """Text stands at the left of its column, and numbers at the right."""
    rows = [[formats.printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[i]) if is_text(i) else cell.rjust(widths[i])
            for i, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]


def _narrow_table(side: Side) -> Table:
    shown = [column for column in columns(side) if column.heading not in ("Drift Q", "Drift p")]
    rows = [
        [row["name"], *(column.cells[i] for column in shown)]
        for i, row in enumerate(side.by_term(side.coefficients))
    ]
    return [["", *(column.heading for column in shown)], *rows]


def as_csv(rows: Sequence[Document]) -> str:
    """Rows at full precision. Text that a spreadsheet would run as a formula gains a quote."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _inert(value: object) -> object:
    return formats.inert(value) if isinstance(value, str) else value
