"""The paper's largest multilevel model: python -m benchmarks.multilevel [NETWORKS [LARGEST]]

The events are simulated once, from the paper's estimates for ICEWS, and kept in a temporary folder.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import ndtri

from remstream import Model, fit_multilevel, simulate

ACTORS = [f"actor{i}" for i in range(30)]
SMALLEST = 62
BASELINE = (-5.03, 0.92)
TERMS = {  # mean and variance between networks
    "inertia(scaling='std')": (0.023, 0.001),
    "reciprocity(scaling='std')": (-0.007, 0.001),
    "psABAY()": (-0.92, 0.14),
    "psABBY()": (-1.54, 0.12),
    "psABXY()": (-2.41, 0.19),
    "psABXA()": (-1.82, 0.13),
    "psABXB()": (-1.53, 0.10),
    "outdegreeSender(scaling='std')": (0.28, 0.008),
    "outdegreeReceiver(scaling='std')": (0.088, 0.009),
    "indegreeSender(scaling='std')": (0.090, 0.007),
    "indegreeReceiver(scaling='std')": (0.27, 0.007),
    "osp(scaling='std')": (0.045, 0.002),
    "isp(scaling='std')": (0.026, 0.002),
    "rrankReceive()": (0.75, 0.08),
    "rrankSend()": (1.65, 0.19),
}
MEAN, VARIANCE = np.array([BASELINE, *TERMS.values()]).T
MODEL = Model("~ " + " + ".join(TERMS), actors=ACTORS)


def sizes(n_networks, largest):
    """Skewed, from SMALLEST to `largest`: about 300,000 events at the default size."""
    scores = ndtri((np.arange(n_networks) + 0.5) / n_networks)
    shares = ((scores - scores[0]) / (scores[-1] - scores[0])) ** 1.2
    return np.round(SMALLEST * (largest / SMALLEST) ** shares).astype(int).tolist()


def network(seed, size):
    coefficients = np.random.default_rng([1, seed]).normal(MEAN, np.sqrt(VARIANCE))
    return simulate(MODEL, coefficients, size, seed=seed).with_columns(network=pl.lit(seed))


def events_file(n_networks, largest):
    path = Path(tempfile.gettempdir()) / f"remstream-multilevel-{n_networks}-{largest}.csv"
    if not path.exists():
        print(f"Simulating {path}", file=sys.stderr)
        # Other processes do it, so that this one's peak memory is that of the fits.
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as workers:
            parts = list(workers.map(network, range(n_networks), sizes(n_networks, largest)))
        pl.concat(parts).write_csv(path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return path


def timed(path, method):
    """The result, after printing the seconds that each stage took."""
    starts = {"Reading": time.perf_counter()}

    def note(label, done, total):
        starts.setdefault(label, time.perf_counter())

    result = fit_multilevel(path, MODEL, method=method, seed=1, progress=note)
    starts["end"] = time.perf_counter()
    print(f"\n{method}: {starts['end'] - starts['Reading']:.1f} s")
    for label, seconds in zip(starts, np.diff(list(starts.values())), strict=False):
        print(f"  {label:28}{seconds:6.1f} s")
    return result


def main(n_networks=147, largest=31_513):
    path = events_file(n_networks, largest)
    simulate(MODEL, MEAN, 1)  # compiles or loads the kernels
    classical = timed(path, "reml")
    print(classical)
    print(
        f"Means within {np.abs((classical.estimate - MEAN) / classical.se).max():.1f} se of truth"
    )
    print(timed(path, "bayes"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"\nPeak memory: {peak / (1e6 if sys.platform == 'darwin' else 1e3):,.0f} MB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
