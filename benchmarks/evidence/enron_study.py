"""Enron: pooled against exact, in two time units, beside the paper's table."""

import numpy as np

from benchmarks.common import DATA, markdown
from remstream import Model, fit
from remstream.reading import read_events

# The frequentist column of the paper's table. Its two interactions are coded otherwise than ours.
PAPER = {
    "baseline": -14.164,
    "inertia": 0.059,
    "reciprocity": 0.013,
    "otp": 0.012,
    "itp": 0.010,
    "osp": -0.038,
    "isp": 0.090,
    "rrankReceive": 4.835,
    "same_gender": -0.385,
    "same_seniority": -0.500,
    "same_department": -0.106,
    "psABAY": 1.725,
    "psABBY": 1.307,
    "psABXA": 0.202,
    "psABXB": 0.543,
    "outdegreeReceiver": -0.041,
    "indegreeReceiver": -0.114,
    "outdegreeSender": 0.015,
    "indegreeSender": 0.045,
}


def run(seed, runs=None):
    folder = DATA / "enron"
    if not folder.exists():
        return "Skipped: set REMSTREAM_DATA to the folder that holds enron/."
    events = read_events(folder / "events.csv", unix_time="s")

    def fitted(unit, **options):
        model = Model(
            (folder / "formula.txt").read_text(), actors=folder / "actors.csv", time_unit=unit
        )
        return fit(events, model, **options)

    exact, pooled = fitted("seconds"), fitted("seconds", batch_size=1000)
    in_days = fitted("days", batch_size=1000)
    sequential = fitted("seconds", batch_size=1000, pooling="sequential")
    gaps = [(each.estimate - exact.estimate) / exact.se for each in (pooled, sequential)]
    rows = [
        [
            name,
            f"{exact.estimate[i]:.3f} ({exact.se[i]:.3f})",
            f"{pooled.estimate[i]:.3f}",
            f"{gaps[0][i]:+.1f}",
            f"{gaps[1][i]:+.1f}",
            f"{in_days.estimate[i]:.3f}",
            f"{PAPER[name]:.3f}" if name in PAPER else "",
        ]
        for i, name in enumerate(exact.names)
    ]
    headings = ["Term", "Exact (se)", "Fixed", "Fixed − exact, in se", "Sequential − exact, in se"]
    moves = in_days.estimate - pooled.estimate
    return (
        markdown([*headings, "Fixed, in days", "Paper"], rows)
        + f"\n\nI² = {pooled.drift['i2']:.0%}. Between the units, the baseline moves by "
        f"{moves[0]:.3f} (log 86,400 = {np.log(86400):.3f}) and the others by at most "
        f"{np.abs(moves / exact.se)[1:].max():.0e} se."
    )
