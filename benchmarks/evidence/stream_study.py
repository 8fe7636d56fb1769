"""The paper's stream study: 25 actors, 5,000 events, 15 coefficients."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.common import markdown, paper_model
from benchmarks.evidence.runs import repeat
from remstream import fit, simulate

MODEL, TRUTH = paper_model()
SIZES = (30, 50, 200, 500)
TINY_SIZES = (1, 10)  # for sequential pooling alone; they take most of the study's time
PRIOR_SD = 1.0  # with mean 0, on all but the baseline


def with_prior(fixed):
    """`bayes` pools the same batch fits as `fixed`, so they are not made twice."""
    information = np.linalg.inv(fixed.covariance)
    covariance = np.linalg.inv(information + np.diag([0] + [PRIOR_SD**-2] * (len(TRUTH) - 1)))
    return replace(fixed, estimate=covariance @ information @ fixed.estimate, covariance=covariance)


def one_run(seed):
    events = MODEL.read(simulate(MODEL, TRUTH, 5_000, seed=seed))
    results = {("exact", ""): fit(events, MODEL)}
    for size in SIZES:
        results["fixed", size] = fit(events, MODEL, batch_size=size)
        results["bayes", size] = with_prior(results["fixed", size])
    for size in TINY_SIZES + SIZES:
        results["sequential", size] = fit(events, MODEL, batch_size=size, pooling="sequential")
    return {key: (result.estimate, result.se) for key, result in results.items()}


def run(seed, runs=200):
    collected = defaultdict(list)
    for results in repeat(one_run, seed, runs):
        for key, result in results.items():
            collected[key].append((*result, *results["exact", ""]))
    rows = []
    for (rule, size), outcomes in collected.items():
        estimate, se, exact, exact_se = np.array(outcomes).transpose(1, 0, 2)
        distance = np.abs((estimate - exact) / exact_se).max(axis=1)
        bias = ((estimate - TRUTH) / exact_se).mean(axis=0)
        covered = np.abs(estimate - TRUTH) < 1.959964 * se
        rows.append(
            [
                rule,
                size,
                len(outcomes),
                f"{np.median(distance):.2f}",
                f"{np.quantile(distance, 0.95):.2f}",
                f"{bias[0]:+.2f}",
                f"{np.abs(bias[1:]).max():.2f}",
                f"{covered.mean():.1%}",
                f"{covered[:, 0].mean():.1%}",
            ]
        )
    headings = ["Rule", "Batch", "Runs", "Distance, median", "Distance, 95th percentile"]
    headings += ["Bias, baseline", "Bias, largest other", "Coverage", "Coverage, baseline"]
    return markdown(headings, sorted(rows, key=lambda row: (row[0] != "exact", row[0])))
