"""What actor random effects cost: `python -m benchmarks.random_effects [ACTORS]`."""

import sys
import time
from functools import partial

import numpy as np
import polars as pl

from benchmarks.common import DATA, markdown
from remstream import Model, fit

FORMULA = "~ inertia(scaling='log1p') + reciprocity(scaling='log1p')"
EFFECTS = " + (1 | sender) + (1 | receiver)"


def varied_actors(n_actors, n_events):
    """Events at constant rates, among actors whose effects have the sds 1 and 0.5."""
    rng = np.random.default_rng(1)
    rates = [np.exp(rng.normal(0, sd, n_actors)) for sd in (1.0, 0.5)]
    sender, receiver = (rng.choice(n_actors, n_events, p=each / each.sum()) for each in rates)
    times = np.cumsum(rng.exponential(size=n_events))
    events = pl.DataFrame({"time": times, "sender": sender, "receiver": receiver})
    return events.filter(sender != receiver)


def best_of(repeats, work):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def row(label, events, repeats, actors=None):
    plain, _ = best_of(repeats, partial(fit, events, Model(FORMULA, actors=actors)))
    mixed, result = best_of(repeats, partial(fit, events, Model(FORMULA + EFFECTS, actors=actors)))
    sds = ", ".join(f"{each['sd']:.2f}" for each in result.random_effects.values())
    return [label, f"{plain:.2f}", f"{mixed:.2f}", f"{mixed / plain:.1f}", sds]


def main(n_actors=2000):
    fit(varied_actors(10, 300), Model(FORMULA + EFFECTS))  # loads the kernels
    rows, enron = [], DATA / "enron" / "events.csv"
    if enron.exists():
        rows.append(row("Enron", enron, 5))
    events, actors = varied_actors(n_actors, 25 * n_actors), list(map(str, range(n_actors)))
    rows.append(row(f"{n_actors:,} actors, {len(events):,} events", events, 1, actors))
    print(markdown(["Data", "Without (s)", "With (s)", "Ratio", "SDs"], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
