"""Streams with constant effects: do sampled fits cover, and does the drift test hold?"""

import numpy as np

from benchmarks.common import markdown
from benchmarks.evidence.runs import repeat
from remstream import Model, fit, simulate

FORMULA = "~ inertia(scaling='log1p') + reciprocity(scaling='log1p') + psABBA()"
ACTORS = [f"a{i}" for i in range(30)]
TRUTH = np.array([-6.0, 0.6, 0.3, 3.5])
N_EVENTS, BATCH_SIZE, CONTROLS = 3_000, 750, 50
SETTINGS = [
    (ordinal, sample, pooling)
    for ordinal in (False, True)
    for sample, pooling in ((None, "fixed"), (CONTROLS, "fixed"), (CONTROLS, "sequential"))
]


def one_run(seed):
    events = simulate(Model(FORMULA, actors=ACTORS), TRUTH, N_EVENTS, seed=seed)
    outcomes = []
    for ordinal, sample, pooling in SETTINGS:
        model = Model(FORMULA, actors=ACTORS, ordinal=ordinal, sample=sample, seed=seed)
        result = fit(events, model, batch_size=BATCH_SIZE, pooling=pooling)
        outcomes.append((result.estimate - TRUTH[int(ordinal) :], result.se, result.drift["p"]))
    return outcomes


def run(seed, runs=200):
    rows = []
    for setting, outcomes in zip(
        SETTINGS, zip(*repeat(one_run, seed, runs), strict=True), strict=True
    ):
        ordinal, sample, pooling = setting
        error, se, p = map(np.array, zip(*outcomes, strict=True))
        if sample is None:
            full_se = se
        rows.append(
            [
                "ordinal" if ordinal else "temporal",
                sample or "all",
                pooling,
                f"{np.abs((error / se).mean(axis=0)).max():.2f}",
                f"{(se / full_se).mean(axis=0).max():.2f}",
                f"{(np.abs(error) < 1.959964 * se).mean():.1%}",
                f"{(p < 0.05).mean():.1%}",
            ]
        )
    headings = ["Likelihood", "Controls", "Rule", "Bias, largest", "Standard error, largest ratio"]
    return markdown([*headings, "Coverage", "Drift test rejects"], rows)
