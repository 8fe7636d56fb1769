"""How often each type of interval covers, when events come in bursts or effects drift."""

import numpy as np
import polars as pl
from scipy.stats import norm, t

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import load
from benchmarks.evidence.runs import repeat
from benchmarks.evidence.switching import MODEL, USUAL, draw, read
from remstream import fit

OTHER = [-4.5, 3.0, -0.7, 2.5]
N_EVENTS, BATCH_SIZE = 3_000, 100


def steady(random):
    return draw([USUAL], np.zeros(N_EVENTS, int), random)


def bursts(random):
    """Each event repeats, almost at once, twice more on average."""
    source = np.repeat(np.arange(N_EVENTS), random.geometric(1 / 3, N_EVENTS))[:N_EVENTS]
    is_repeat = pl.Series(np.diff(source, prepend=-1) == 0)
    return steady(random)[source].with_columns(time=pl.when(is_repeat).then(1e-3).otherwise("time"))


def drift(random, mean_spell):
    """The effects switch between two sets, after spells of so many events on average."""
    regimes = (random.integers(2) + np.cumsum(random.random(N_EVENTS) < 1 / mean_spell)) % 2
    return draw([USUAL, OTHER], regimes, random)


SCENARIOS = {
    "The right model": steady,
    "Bursts": bursts,
    "Drift, spells of 30 events": lambda random: drift(random, 30),
    "Drift, spells of 300 events": lambda random: drift(random, 300),
}


def one_run(seed):
    """For each scenario and type of interval, the estimates and the intervals' half-widths."""
    outcomes = {}
    for name, make in SCENARIOS.items():
        events = read(make(np.random.default_rng(seed)))
        exact = fit(events, MODEL, se="blocks")
        stream = fit(events, MODEL, se="blocks", batch_size=BATCH_SIZE, pooling="exact")
        intervals = [(exact, se) for se in ("model", "robust", "blocks")] + [(stream, "blocks")]
        outcomes[name] = [(result.estimate, half_width(result, se)) for result, se in intervals]
    return outcomes


def half_width(result, se):
    errors = result.standard_errors[se]
    quantile = t.ppf(0.975, errors["df"]) if errors["df"] else norm.ppf(0.975)
    return quantile * np.array(errors["se"])


def coverage(outcomes):
    rows = []
    for name in SCENARIOS:
        estimates, reaches = np.array([each[name] for each in outcomes]).transpose(2, 1, 0, 3)
        target = estimates[0].mean(axis=0)  # what the wrong model estimates
        covered = (np.abs(estimates - target) < reaches).mean(axis=(1, 2))
        rows.append([name, len(outcomes), *(f"{share:.1%}" for share in covered)])
    return markdown(["Events", "Runs", "`model`", "`robust`", "`blocks`", "`blocks`, stream"], rows)


def on_real_data():
    rows = []
    for name in ("enron std", "enron raw", "manufacturing", "wikitalk", "workplace", "remx"):
        result = fit(*load(name), se="blocks")
        errors = {se: np.array(each["se"]) for se, each in result.standard_errors.items()}
        ratios = [f"{np.median(errors[se] / errors['model']):.1f}" for se in ("robust", "blocks")]
        clear = [(np.abs(result.estimate) > half_width(result, se)).sum() for se in errors]
        rows.append([name, *ratios, len(result.names), ", ".join(map(str, clear))])
    headings = ["Data", "`robust` / `model`", "`blocks` / `model`", "Coefficients"]
    return markdown([*headings, "Significant by `model`, `robust`, `blocks`"], rows)


def run(seed, runs=60):
    table = coverage(repeat(one_run, seed, runs))
    return f"{table}\n\n{on_real_data()}" if DATA.exists() else table
