"""Fits side by side, as a paper prints them."""

import html
import re
from collections.abc import Mapping, Sequence
from typing import Any

from remstream.charts import captions, formats
from remstream.charts.sides import Side, sides_of
from remstream.charts.tables import Table, aligned
from remstream.documents import Document
from remstream.errors import InputError

STARS = {"***": 0.001, "**": 0.01, "*": 0.05}  # for a p below
STATISTICS = {
    "n_networks": ("Networks", "{:,}"),
    "n_modelled": ("Modelled events", "{:,}"),
    "n_actors": ("Actors", "{:,}"),
    "riskset": ("Risk set", "{}"),
    "se_type": ("Standard errors", "{}"),
    "loglik": ("Log-likelihood", "{:,.1f}"),
    "edf": ("Effective coefficients", "{:,.1f}"),
    "aic": ("AIC", "{:,.1f}"),
    "bic": ("BIC", "{:,.1f}"),
}
IN_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"}
IN_LATEX |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "×": r"$\times$"}
IN_LATEX |= {"[": "{[}"}  # after a line break, it would open an option


def table(
    fits: Any,
    format: str = "text",
    *,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
) -> str:
    """One or several fits as a table for a paper, with a column for each.

    Parameters
    ----------
    fits : result, list or dict of results, or Comparison
        Fits, streams' estimates or multilevel fits. A dict's keys head the columns.
    format : {"text", "latex", "html", "markdown"}
        LaTeX needs the package booktabs.
    labels : dict, optional
        Your own words for coefficients, by their name or label.
    digits : int
        Decimals of the estimates and standard errors.
    stars : bool
        Whether to mark p below 0.05, 0.01 and 0.001.

    Returns
    -------
    str

    Examples
    --------
    >>> from remstream import Model, fit, simulate, table
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
    >>> print(table({"Mail": result}, "markdown", labels={"psABBA": "Reply"}, stars=False))
    |  | Mail |
    |:--|--:|
    | baseline | -3.006 (0.065) |
    | Reply | 1.562 (0.144) |
    | Modelled events | 299 |
    ...
    """
    if format not in WRITERS:
        raise InputError(f"format is {format!r}; expected one of {', '.join(WRITERS)}.")
    if not isinstance(digits, int) or digits < 0:
        raise InputError(f"digits is {digits!r}; expected a whole number, such as 3.")
    columns, words = _sides_by_fit(fits), dict(labels or {})
    sections, notes, known = [], [], set()
    for heading in dict.fromkeys(heading for sides in columns.values() for heading in sides):
        documents = [
            each[heading].estimates if heading in each else {} for each in columns.values()
        ]
        names = {key: row["name"] for each in documents for key, row in _by_label(each).items()}
        known |= {*names, *names.values()}
        rows = [
            [words.get(label) or words.get(names.get(label, label), label), *cells]
            for label, *cells in effect_rows(documents, digits, stars)
        ]
        title = [[heading] + [""] * len(columns)] if heading else []
        sections += [title + rows, _statistic_rows(documents)]
    if unknown := [key for key in words if key not in known]:
        raise InputError(f"labels has {unknown[0]!r}; expected some of {sorted(known)}.")
    for name, sides in columns.items():
        made = dict.fromkeys(captions.caption(side) for side in sides.values())
        notes.append(f"{name}: {'; '.join(made)}.")
    marks = ", ".join(f"{mark} p < {limit}" for mark, limit in STARS.items())
    notes.append("Standard errors stand in brackets." + (f" {marks}." if stars else ""))
    return formats.Text(WRITERS[format]([[["", *columns]], *sections], notes))


def effect_rows(fits: Sequence[Document], digits: int, stars: bool = False) -> Table:
    """A row for each coefficient and random effect of any fit, and a column for each fit."""

    def cell(row: Document) -> str:
        p = row["p"] if stars and row.get("p") is not None else 1
        mark = next((mark for mark, limit in STARS.items() if p < limit), "")
        if "estimate" not in row:
            return f"curve{mark} (edf {formats.fixed(row['edf'], 1)})"
        estimate, se = (formats.fixed(row[key], digits) for key in ("estimate", "se"))
        return f"{estimate}{mark} ({se})"

    effects = [{label: cell(row) for label, row in _by_label(fit).items()} for fit in fits]
    spreads = [{of: formats.fixed(sd, digits) for of, sd in _spreads(fit).items()} for fit in fits]
    return _joined(effects) + _joined(spreads)


def _joined(columns: list[dict[str, str]]) -> Table:
    labels = dict.fromkeys(label for column in columns for label in column)
    return [[label, *(column.get(label, "") for column in columns)] for label in labels]


def _spreads(fit: Document) -> dict[str, float]:
    actors = {f"SD of {who} effects": of["sd"] for who, of in fit.get("random_effects", {}).items()}
    return actors | {f"SD between networks: {r['name']}": r["sd"] for r in fit.get("between", [])}


def _by_label(fit: Document) -> dict[str, Document]:
    """Terms of two fits share a row only if they share their scaling and memory too."""
    rows = fit.get("coefficients", [])
    labels: dict[str, str] = dict(
        zip((row["name"] for row in rows), fit.get("labels") or [], strict=False)
    )
    return {labels.get(row["name"], str(row["name"])): row for row in Side("", fit).by_term(rows)}


def _statistic_rows(fits: Sequence[Document]) -> Table:
    facts = [fit | fit.get("data", {}) for fit in fits]
    return [
        [heading, *(pattern.format(each[key]) if key in each else "" for each in facts)]
        for key, (heading, pattern) in STATISTICS.items()
        if any(key in each for each in facts)
    ]


def _sides_by_fit(fits: Any) -> dict[str, dict[str | None, Side]]:
    if isinstance(getattr(fits, "estimates", None), Mapping):  # a Comparison
        fits = fits.estimates
    if not isinstance(fits, Mapping):
        fits = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({number})": fit for number, fit in enumerate(fits, start=1)}
    if not fits or not all(hasattr(fit, "coef") and fit.coef for fit in fits.values()):
        raise InputError("Expected results with estimates: of fit, a stream or a multilevel fit.")
    return {str(name): {s.heading: s for s in sides_of(fit)} for name, fit in fits.items()}


# Each writer takes the table's sections, of which the first holds the headings.


def _text(sections: list[Table], notes: list[str]) -> str:
    blank = [""] * len(sections[0][0])
    rows = [row for section in sections for row in [*section, blank]]
    return "\n".join([*aligned(rows), *map(formats.printable, notes)])


def _markdown(sections: list[Table], notes: list[str]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&$~^]", r"\\\g<0>", formats.printable(text))

    head, *rows = (f"| {' | '.join(map(escaped, row))} |" for each in sections for row in each)
    rule = "|:--|" + "--:|" * (len(sections[0][0]) - 1)
    return "\n".join([head, rule, *rows, "", *map(escaped, notes)])


def _html(sections: list[Table], notes: list[str]) -> str:
    lines = ["<table>"]
    for i, section in enumerate(sections):
        group, tag = ("tbody", "td") if i else ("thead", "th")
        rows = ("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for row in section)
        lines += [f"<{group}>", *(f"<tr>{row}</tr>" for row in rows), f"</{group}>"]
    return "\n".join([*lines, "</table>", f"<p>{html.escape(' '.join(notes))}</p>"])


def _latex(sections: list[Table], notes: list[str]) -> str:
    def escaped(text: str) -> str:
        text = "".join(IN_LATEX.get(sign, sign) for sign in formats.printable(text))
        return re.sub(r"^-(?=\d)", "$-$", re.sub(r"\*+", r"$^{\g<0>}$", text))

    def lines(section: Table) -> str:
        return "".join(" & ".join(map(escaped, row)) + " \\\\\n" for row in section)

    body = "\\midrule\n".join(lines(section) for section in sections if section)
    return (
        f"\\begin{{tabular}}{{l{'r' * (len(sections[0][0]) - 1)}}}\n\\toprule\n{body}\\bottomrule\n"
        f"\\end{{tabular}}\n\n{{\\footnotesize {escaped(' '.join(notes))}\\par}}"
    )


WRITERS = {"text": _text, "latex": _latex, "html": _html, "markdown": _markdown}
