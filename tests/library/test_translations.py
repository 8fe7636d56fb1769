"""The manual's translations give the fits that relevent, goldfish and redeem gave on plain.csv."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from remstream import Model, fit

CASES = Path(__file__).parents[1] / "cases"
FITS = json.loads((CASES / "translations.json").read_text())
ACTORS = pl.read_csv(CASES / "actors.csv").rename({"age": "x"})
PAGE = (CASES.parents[1] / "docs/from-r.md").read_text("utf-8")


@pytest.mark.parametrize("case", FITS, ids=lambda case: " ".join([case["package"], *case["terms"]]))
def test_a_translation_gives_the_fit_of_the_other_package(case):
    formula = {case["side"]: " + ".join(case["terms"].values())}
    model = Model(**formula, actors=ACTORS, **case["options"])
    (result,) = fit(CASES / "plain.csv", model).sides.values()
    assert (abs(result.estimate - case["estimate"]) < 0.001 * result.se).all()
    np.testing.assert_allclose(result.se, case["se"], rtol=1e-3)


@pytest.mark.parametrize("package", ["relevent", "goldfish", "redeem"])
def test_every_translation_in_the_manual_is_one_of_these(package):
    tested = {pair for case in FITS if case["package"] == package for pair in case["terms"].items()}
    table = PAGE.partition(f"| {package} | remstream |\n|---|---|\n")[2].partition("\n\n")[0]
    assert table
    for row in table.splitlines():
        theirs, ours = (re.findall("`(.*?)`", cell) for cell in row.split(" | "))
        assert set(zip(theirs, ours, strict=True)) <= tested
