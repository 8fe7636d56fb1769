from pathlib import Path

import numpy as np

CASES = Path(__file__).parents[1] / "cases"
PLAIN, ACTORS = CASES / "plain.csv", CASES / "actors.csv"
FORMULA = "~ inertia(scaling='std') + reciprocity(scaling='std')"
FIT = ("fit", PLAIN, "--formula", FORMULA)
MULTILEVEL = (
    "multilevel",
    "networks.csv",
    "--by",
    "class",
    "--formula",
    "~ inertia(scaling='std')",
)


def column(document, key="estimate"):
    return np.array([row[key] for row in document["coefficients"]])


def write_networks():
    """Four stretches of one sequence, as four networks in networks.csv."""
    header, *rows = PLAIN.read_text().splitlines()
    lines = [f"class,{header}", *(f"c{index // 100},{row}" for index, row in enumerate(rows))]
    Path("networks.csv").write_text("\n".join(lines))
