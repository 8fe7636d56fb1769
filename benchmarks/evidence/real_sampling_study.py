"""Sampled fits with 50 controls beside the exact fit, on the public data."""

import numpy as np

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT, LOG1P, load
from remstream import Model, fit

SHIFTS = LOG1P + " + psABBA() + psABAY() + psABBY() + psABXA() + psABXB()"
CONTROLS = 50
CASES = {  # the data, and a formula in place of their usual one
    "workplace": ("workplace", None),
    "wikitalk": ("wikitalk", SHIFTS),
    "Enron": ("enron", SHIFTS + " + otp(scaling='log1p')"),
    "Enron, the paper's model": ("enron", None),
    "manufacturing": ("manufacturing", SHIFTS),
    **{name: (name, None) for name in ("eu", "hospital", "migration", "dnc")},
}
HEADINGS = ["Data", "Likelihood", "Largest gap", "Largest sampling error", "Warns"]


def rows_of(label, seed):
    name, formula = CASES[label]
    events, usual = load(name)
    for ordinal in (False, True):
        options = usual.to_dict() | {"ordinal": ordinal} | ({"formula": formula} if formula else {})
        exact = fit(events, Model.from_dict(options))
        sampled = fit(events, Model.from_dict(options | {"sample": CONTROLS, "seed": seed}))
        yield [
            label,
            "ordinal" if ordinal else "temporal",
            f"{(np.abs(sampled.estimate - exact.estimate) / exact.se).max():.2f}",
            f"{(sampled.sampling_se / exact.se).max():.2f}",
            "yes" if any("A few controls" in each for each in sampled.warnings) else "",
        ]


def run(seed, runs=None):
    if not DATA.exists():
        return ABSENT
    return markdown(HEADINGS, [row for label in CASES for row in rows_of(label, seed)])
