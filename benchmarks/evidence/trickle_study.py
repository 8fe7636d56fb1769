"""Constant effects, in batches of one to five events, as a clock closes them on a quiet stream."""

import re

import numpy as np

from benchmarks.common import markdown
from benchmarks.evidence.runs import repeat
from remstream import Model, Stream, fit, simulate

MODEL = Model(
    "~ inertia(scaling='std') + same('team')",
    actors=[{"name": f"a{i}", "team": i % 2} for i in range(8)],
)
TRUTH, N_EVENTS = [-3.0, 0.2, 0.5], 1_000
STREAMS = {"Each batch pooled": None, "Provisional until 250 events": 250}


def one_run(seed):
    events = MODEL.read(simulate(MODEL, TRUTH, N_EVENTS, seed=seed))
    ends = np.cumsum(np.random.default_rng(seed).integers(1, 6, N_EVENTS))
    batches = [events[rows] for rows in np.split(np.arange(N_EVENTS), ends[ends < N_EVENTS])]
    exact, outcomes = fit(events, MODEL), []
    for batch_size in STREAMS.values():
        stream = Stream(MODEL, batch_size=batch_size)
        for batch in batches:
            stream.update(batch)
        result = stream.estimates()
        stated = re.search(r"about ([\d.]+) standard errors", " ".join(result.warnings))
        distance = np.abs((result.estimate - exact.estimate) / exact.se).max()
        outcomes.append(
            (distance, float(stated[1]) if stated else np.nan, result.drift["p"] < 0.05)
        )
    return outcomes


def table(outcomes):
    rows = []
    for name, (distance, stated, drifts) in zip(
        STREAMS, np.transpose(outcomes, (1, 2, 0)), strict=True
    ):
        warned = "no warning" if np.isnan(stated).all() else f"{np.nanmedian(stated):.1f}"
        rows.append([name, len(distance), f"{np.median(distance):.2f}", warned, int(drifts.sum())])
    return markdown(
        [
            "`fixed` stream",
            "Runs",
            "Distance, median",
            "Stated by the warning",
            "Drift test rejects",
        ],
        rows,
    )


def run(seed, runs=3):
    return table(repeat(one_run, seed, runs))
