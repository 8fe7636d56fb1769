"""Predictions, diagnostics and comparisons as text and as a page, from their JSON documents."""

from collections.abc import Sequence
from dataclasses import replace

from remstream.charts import captions, diagnostics, formats, pages, paper, tables
from remstream.charts.sides import HEADINGS, Side, sides_of, split
from remstream.charts.tables import Table, aligned
from remstream.covariates import MODES
from remstream.documents import Document
from remstream.results import Result

SCORES: dict[str, tuple[str, str, str]] = {  # heading, number format, and what it says
    "mean_log_loss": ("Mean log loss", "{:.3f}", "Lower is better."),
    "chance_log_loss": ("Log loss by chance", "{:.3f}", "If all at risk were equally likely."),
    "mean_reciprocal_rank": ("Mean reciprocal rank", "{:.3f}", "1 if every event ranked first."),
    "median_rank": ("Median rank", "{:,.1f}", "Half the events ranked this high."),
    "recall": ("Recall", "{:.1%}", "Events that ranked in the top 5%."),
    "n_expected": ("Events expected", "{:,.0f}", "In the time that the scored events took."),
    "wait_mean": (
        "Waits' mean",
        "{:.3f}",
        "Of the waiting-time residuals; 1 if the model is right.",
    ),
    "wait_sd": ("Waits' SD", "{:.3f}", "Likewise 1; more if events come in bursts."),
}
PREDICTED = ("probability", "rate", "rank", "receiver_probability", "receiver_rank")
MEASURES = {
    "outdegree_sd": "SD of events sent",
    "indegree_sd": "SD of events received",
    "degree_sd": "SD of actors' events",
    "active_dyads": "Dyads with events",
    "reciprocity": "Reciprocity",
    "transitivity": "Transitivity",
    "cycles": "Cyclic closure",
    "four_cycles": "Four-cycle closure",
    "duration_median": "Median duration",
    "wait_mean": "Mean wait",
    "wait_median": "Median wait",
    "wait_cv": "Waits' SD / mean",
}
COMPARED = {
    "n_coefficients": ("Coefficients", "{:,}"),
    "edf": ("Effective coefficients", "{:,.1f}"),
    "loglik": ("Log-likelihood", "{:,.2f}"),
    "aic": ("AIC", "{:,.2f}"),
    "delta_aic": ("AIC less the best", "{:,.2f}"),
    "bic": ("BIC", "{:,.2f}"),
    "delta_bic": ("BIC less the best", "{:,.2f}"),
} | {key: SCORES[key][:2] for key in ("mean_log_loss", "mean_reciprocal_rank", "recall")}


def with_warnings(text: str, warnings: Sequence[str]) -> str:
    return "\n".join([text, *(formats.printable(f"Warning: {each}") for each in warnings)])


def prediction_text(document: Document) -> str:
    heading = "The candidates, each scored on the history before its time"
    if "at" in document:
        whose = f" of {document['for_sender']}" if "for_sender" in document else ""
        after, at = formats.count(document["n_events"], "event"), formats.moment(document["at"])
        what = "starts" if "ends" in document else "events"
        heading = f"The likeliest next {what}{whose}, after {after}, at {at}"
    unit = document.get("time_unit", "time units").removesuffix("s")
    paragraphs = [
        formats.printable(heading),
        *_listed(document["events"], document.get("total_rate"), unit),
    ]
    if "ends" in document:
        paragraphs += [
            "The likeliest next ends",
            *_listed(document["ends"], document["total_end_rate"], unit),
        ]
    return "\n\n".join(paragraphs)


def _listed(events: list[Document], total_rate: float | None, unit: str) -> list[str]:
    if not events:
        return ["None is at risk."]
    named = [key for key in ("time", *MODES, "type") if events[0].get(key) is not None]
    numbers = [key for key in PREDICTED if key in events[0]]
    table = [[key.capitalize().replace("_", " ") for key in named + numbers]]
    for row in events:
        texts = [formats.moment(row[key]) if key == "time" else row[key] for key in named]
        table.append(texts + [_digits(row[key]) for key in numbers])
    text = "\n".join(aligned(table, lambda column: column < len(named)))
    return [text] + (
        [] if total_rate is None else [f"Total rate: {_digits(total_rate)} events per {unit}"]
    )


def scored(n_events: int, n_held_out: int) -> str:
    """Which events the scores are of."""
    if n_held_out:
        return f"Scores of the last {formats.count(n_events, 'event')}, which the fit has not seen"
    return f"Scores of the {formats.count(n_events, 'modelled event')}, which the fit has seen"


def score_rows(summary: Document) -> Table:
    return [
        [heading, pattern.format(summary[key]), meaning]
        for key, (heading, pattern, meaning) in SCORES.items()
        if key in summary
    ]


def calibration_table(rows: list[Document]) -> Table:
    cells = [
        [
            f"{row['stated']:.1%}",
            f"{row['observed']:.1%}",
            f"[{row['lower']:.1%}, {row['upper']:.1%}]",
            f"{row['n_events']:,}",
        ]
        for row in rows
    ]
    return [["Top prediction stated at", "Came true", "95% interval", "Events"], *cells]


def simulated_table(simulated: Document) -> Table:
    rows = [
        [
            MEASURES[row["name"]],
            _digits(row["observed"]),
            _digits(row["median"]),
            f"[{_digits(row['lower'])}, {_digits(row['upper'])}]",
            formats.p_value(row["p"]),
        ]
        for row in simulated["measures"]
    ]
    return [["", "Observed", "Simulated", "Middle 95%", "p"], *rows]


def diagnostics_text(document: Document) -> str:
    paragraphs = []
    for name, side in split(document).items():
        fit = Side(name, side["estimates"])
        paragraphs.append(
            tables.as_text([replace(fit, estimates=fit.estimates | {"warnings": []})])
        )
        paragraphs.append(scored(side["summary"]["n_events"], document["n_held_out"]))
        paragraphs.append(
            "\n".join(aligned(score_rows(side["summary"]), lambda column: column != 1))
        )
        paragraphs.append(
            "\n".join(aligned(calibration_table(side["calibration"]), lambda _: False))
        )
    if simulated := document["simulated"]:
        paragraphs.append(
            f"Beside {formats.count(simulated['n_simulations'], 'simulated sequence')}"
        )
        paragraphs.append("\n".join(aligned(simulated_table(simulated))))
    return "\n\n".join(paragraphs)


def diagnostics_warnings(document: Document) -> list[str]:
    of_fits = [text for side in split(document).values() for text in side["estimates"]["warnings"]]
    return list(dict.fromkeys(of_fits + document["warnings"]))


def diagnostics_page(document: Document, fit: Result, title: str, level: float) -> str:
    scores = [
        (
            side,
            scored(found["summary"]["n_events"], document["n_held_out"]),
            score_rows(found["summary"]),
            calibration_table(found["calibration"]),
        )
        for side, found in diagnostics.scored_sides(document)
    ]
    simulated = document["simulated"]
    return pages.standalone(
        "diagnostics.html",
        title=title,
        warnings=diagnostics_warnings(document),
        scores=scores,
        figures={kind: draw(document) for kind, draw in diagnostics.CHARTS.items()},
        simulated=simulated,
        table=simulated and simulated_table(simulated),
        sides=sides_of(fit, level),
    )


def comparison_text(document: Document) -> str:
    paragraphs = []
    for name, side in split(document).items():
        models = side["models"]
        heading = [HEADINGS[name]] if name in HEADINGS else []
        legend = [[f"{model['name']}:", " ".join(model["formula"].split())] for model in models]
        fit = Side(name, models[0]["estimates"])
        notes = [f"{captions.caption(fit)}. Standard errors stand in brackets"]
        if fit.estimates["se_type"] != "model":
            notes[0] += f" ({captions.SE_TYPES[fit.estimates['se_type']].lower()})"
        if "n_events" in models[0]:
            notes.append(scored(models[0]["n_events"], document["n_held_out"]))
        paragraphs += [
            heading + aligned(legend, lambda _: True),
            aligned(_side_by_side(models)),
            notes,
        ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs)


def comparison_warnings(document: Document) -> list[str]:
    """A warning that not all models share names its model."""
    found = []
    for side in split(document).values():
        of_model = {model["name"]: model["estimates"]["warnings"] for model in side["models"]}
        for name, warnings in of_model.items():
            for warning in warnings:
                is_shared = all(warning in others for others in of_model.values())
                found.append(warning if is_shared else f"Model {name}: {warning}")
    return list(dict.fromkeys(found))


def _side_by_side(models: list[Document]) -> Table:
    fits = [model["estimates"] for model in models]
    decimals = formats.decimals_for(row["se"] for fit in fits for row in fit["coefficients"])
    table = [["", *(model["name"] for model in models)], *paper.effect_rows(fits, decimals)]
    table.append([""] * len(table[0]))
    for key, (heading, pattern) in COMPARED.items():
        if any(key in model for model in models):
            cells = (pattern.format(model[key]) if key in model else "" for model in models)
            table.append([heading, *cells])
    return table


def _digits(value: float | None) -> str:
    """Four significant digits, and no exponent for counts."""
    if value is None:
        return formats.MISSING
    return f"{value:,.0f}" if 1_000 <= abs(value) < 1e12 else f"{value:.4g}"
