"""How long a prediction takes: python -m benchmarks.prediction [--actors N ...] [--events N]"""

import argparse
import time
import tracemalloc

import numpy as np
import polars as pl

from benchmarks.common import markdown
from remstream import Model
from remstream.assessment.forecasting import Forecaster
from remstream.history import History
from remstream.results import Estimates

COUNTS = "~ inertia(scaling='log1p') + reciprocity(scaling='log1p') + psABBA()"
FORMULAS = {
    "counts and degrees": COUNTS + " + outdegreeSender(scaling='std') + recencyReceiveReceiver()",
    "with triads": COUNTS + " + otp(scaling='log1p')",
    "with degreeMin": COUNTS + " + degreeMin(scaling='log1p')",
}


def sequence(n_actors, n_events):
    """Each actor has ten partners, and some actors are far busier than others."""
    rng = np.random.default_rng(1)
    senders = (n_actors * rng.random(n_events) ** 2).astype(int)
    offsets = rng.integers(1, n_actors, (n_actors, 10))[senders, rng.integers(10, size=n_events)]
    receivers = (senders + offsets) % n_actors
    return pl.DataFrame({"time": np.arange(n_events), "sender": senders, "receiver": receivers})


def milliseconds(function):
    began = time.perf_counter()
    function()
    return f"{1000 * (time.perf_counter() - began):,.1f}"


def measure(formula, n_actors, n_events):
    model = Model(formula, actors=list(range(n_actors)))
    history, names = History().after(model.read(sequence(n_actors, n_events)), model), model.names
    count = len(names["tie"])
    estimates = Estimates(names["tie"], np.full(count, 0.5), np.eye(count), n_events)
    tracemalloc.start()
    Forecaster(model, history, estimates).predict()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    forecaster = Forecaster(model, history, estimates)
    return [
        milliseconds(forecaster.predict),
        milliseconds(forecaster.predict),
        milliseconds(lambda: forecaster.predict(sender=1)),
        milliseconds(lambda: forecaster.predict(at=n_events + 5)),
        f"{peak / 1e6:,.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--actors", type=int, nargs="+", default=[1_000, 10_000])
    parser.add_argument("--events", type=int, default=100_000)
    given = parser.parse_args()
    measure(COUNTS, 10, 10)  # loads the kernels
    rows = [
        [f"{n_actors:,}", name, *measure(formula, n_actors, given.events)]
        for n_actors in given.actors
        for name, formula in FORMULAS.items()
    ]
    headings = ["First (ms)", "Again (ms)", "One sender (ms)", "Another time (ms)", "Peak (MB)"]
    print(markdown(["Actors", "Model", *headings], rows))
