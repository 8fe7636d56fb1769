"""Long sequences whose effects switch, made quickly: only the last event shapes the next."""

from bisect import bisect
from itertools import permutations

import numpy as np
import polars as pl

from remstream import Model

ACTORS = [{"name": f"a{i}", "team": i % 2, "age": i / 10} for i in range(10)]
MODEL = Model("~ psABBA() + same('team') + send('age')", actors=ACTORS)
USUAL = [-4.0, 1.5, 0.5, 0.5]
SENDERS, RECEIVERS = np.array(list(permutations(range(len(ACTORS)), 2))).T


def summed_rates(coefficients):
    """For each dyad as the last event, the running sum of all dyads' rates."""
    baseline, answer, same_team, age = coefficients
    answers = np.equal.outer(RECEIVERS, SENDERS) & np.equal.outer(SENDERS, RECEIVERS)
    fixed = baseline + same_team * (SENDERS % 2 == RECEIVERS % 2) + age * SENDERS / 10
    return np.exp(fixed + answer * answers).cumsum(axis=1).tolist()


def draw(coefficient_sets, regimes, random):
    """One event for each of `regimes`, which picks its coefficients. "time" holds its wait."""
    tables, dyads, totals, last = [summed_rates(each) for each in coefficient_sets], [], [], 0
    for regime, chance in zip(regimes.tolist(), random.random(len(regimes)).tolist(), strict=True):
        sums = tables[regime][last]
        last = bisect(sums, chance * sums[-1])
        dyads.append(last)
        totals.append(sums[-1])
    names = np.array([actor["name"] for actor in ACTORS])
    columns = {"sender": names[SENDERS[dyads]], "receiver": names[RECEIVERS[dyads]]}
    return pl.DataFrame({"time": random.exponential(1 / np.array(totals))} | columns)


def read(waits):
    """The events whose waits `draw` gave."""
    return MODEL.read(waits.with_columns(pl.col("time").cum_sum()))
