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
STREAMED_ONE_IN = 10  # runs; a stream costs ten times a fit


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


SCENARIOS = {  # how to make the events, and the number of blocks
    "The right model": (steady, 30),
    "Bursts": (bursts, 30),
    "Drift, spells of 30 events": (lambda random: drift(random, 30), 30),
    "Drift, spells of 300 events": (lambda random: drift(random, 300), 30),
    "The same, with `blocks=5`": (lambda random: drift(random, 300), 5),
}


def one_run(seed):
    """For each scenario, the exact fit and in some runs an exact stream's result."""
    outcomes = {}
    for name, (make, blocks) in SCENARIOS.items():
        events, stream = read(make(np.random.default_rng(seed))), None
        options = {"se": "blocks", "blocks": blocks}
        if seed % STREAMED_ONE_IN == 0:
            stream = fit(events, MODEL, batch_size=BATCH_SIZE, pooling="exact", **options)
        outcomes[name] = fit(events, MODEL, **options), stream
    return outcomes


def half_width(result, se):
    errors = result.standard_errors[se]
    quantile = t.ppf(0.975, errors["df"]) if errors["df"] else norm.ppf(0.975)
    return quantile * np.array(errors["se"])


def coverage(outcomes):
    rows = []
    for name in SCENARIOS:
        fits = [each[name][0] for each in outcomes]
        target = np.mean([result.estimate for result in fits], axis=0)  # of a wrong model too
        shares = [
            np.mean([np.abs(each.estimate - target) < half_width(each, se) for each in fits])
            for se in ("model", "robust", "blocks")
        ]
        pairs = [each[name] for each in outcomes if each[name][1] is not None]
        ratios = np.array([stream.se / exact.se for exact, stream in pairs])
        widths = f"{ratios.min():.2f} to {ratios.max():.2f}"
        rows.append([name, len(fits), *(f"{share:.1%}" for share in shares), widths])
    headings = ["Events", "Runs", "`model`", "`robust`", "`blocks`", "`blocks`, stream / fit"]
    return markdown(headings, rows)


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


def run(seed, runs=120):
    table = coverage(repeat(one_run, seed, runs))
    return f"{table}\n\n{on_real_data()}" if DATA.exists() else table
