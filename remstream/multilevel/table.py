"""A multilevel result as plain text."""

from remstream.results import Document

TITLES = {"ml": "maximum likelihood", "reml": "REML", "bayes": "Gibbs sampling"}


def summary(document: Document) -> str:
    """The means, their spread between networks, the sampler's health and the warnings."""
    title = f"Multilevel fit by {TITLES[document['method']]}: {document['n_networks']:,} networks"
    if document["n_events"] is not None:
        title += f", {document['n_events']:,} events"
    lines = [title, "", *_aligned(_means(document))]
    if sampler := document.get("sampler"):
        lines += [
            "",
            f"{sampler['chains']} chains of {sampler['draws']:,} draws, seed {sampler['seed']}; "
            f"largest R-hat {sampler['rhat']:.3f}, fewest effective draws {sampler['ess']:,.0f}",
        ]
    if document["warnings"]:
        lines += ["", *(f"Warning: {warning}" for warning in document["warnings"])]
    return "\n".join(lines)


def _means(document: Document) -> list[list[str]]:
    between = {row["name"]: f"{row['sd']:.4g}" for row in document["between"]}
    rows = [["", "mean", "se", f"{document['level']:.0%} interval", "sd between", "new network"]]
    for mean, new in zip(document["coefficients"], document["prediction"], strict=True):
        name = mean["name"]
        spread = [between[name], _interval(new)] if name in between else ["fixed", ""]
        rows.append(
            [name, f"{mean['estimate']:.4g}", f"{mean['se']:.4g}", _interval(mean), *spread]
        )
    return rows


def _interval(row: Document) -> str:
    return f"[{row['lower']:.4g}, {row['upper']:.4g}]"


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
