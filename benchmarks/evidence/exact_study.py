"""Exact pooling on the public data sets: its distance from the exact fit, and the work it takes."""

from unittest.mock import patch

import numpy as np

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT, load
from remstream import Stream
from remstream.estimation.mle import likelihood_of
from remstream.streaming.exact import catching_up

CASES = [  # the data set, the batch size, how many of its events, and batches between checks
    ("enron std", 1_000, None, 3),
    ("enron raw", 1_000, None, 1),
    ("enron std", 20, 1_000, 3),
    ("manufacturing", 1_000, None, 1),
    ("manufacturing", 1, 1_000, 10),
    ("wikitalk", 1_000, None, 1),
    ("wikitalk", 100, None, 1),
    ("wikitalk", 1, 600, 10),
    ("workplace", 1_000, None, 1),
    ("workplace", 20, None, 2),
    ("workplace", 1, 600, 10),
    ("ants", 100, None, 1),
    ("ants", 20, None, 1),
    ("remx", 500, None, 1),
    ("remx", 10, None, 5),
    ("eu", 200, None, 3),
    ("hospital", 500, None, 2),
    ("migration", 20, None, 2),
]


class RetakenEvents:
    """Counts the events in the blocks that exact pooling takes again."""

    def __init__(self):
        self.count, self._pass = 0, catching_up._within_reach
        self._patch = patch.object(catching_up, "_within_reach", self._counted)

    def __enter__(self):
        self._patch.start()
        return self

    def __exit__(self, *error):
        self._patch.stop()

    def _counted(self, likelihood, block, *where):
        self.count += block.n_events
        return self._pass(likelihood, block, *where)


def checks(events, model, size, every):
    """After each checked batch: the true distance, the stated one, and the errors' largest gap."""
    stream = Stream(model, pooling="exact", keep_history=False)
    for number, batch in enumerate(events.batches(size)):
        stream.update(batch)
        if number % every or (result := stream.estimates()).reason:
            continue
        # So near the maximum, one Newton step on all events so far is the exact fit.
        likelihood = likelihood_of(model, model.designs["tie"], events[: stream.n_events])
        sums = likelihood.evaluate(result.estimate)
        covariance = np.linalg.inv(sums.information)
        se = np.sqrt(np.diag(covariance))
        distance = np.abs(covariance @ sums.score / se).max()
        yield distance, result.distance, np.abs(result.se / se - 1).max()


def one_case(name, size, limit, every):
    outcomes, n_events = [], 0
    with RetakenEvents() as retaken:
        for network in [f"ants {i}" for i in range(1, 9)] if name == "ants" else [name]:
            events, model = load(network)
            outcomes += checks(events[:limit], model, size, every)
            n_events += len(events[:limit])
    distance, stated, se_gap = np.array(outcomes).T
    return [
        name,
        f"{n_events:,}",
        f"{size:,}",
        len(outcomes),
        f"{np.median(distance):.2f}",
        f"{distance.max():.2f}",
        f"{np.median(stated):.2f}",
        f"{max((distance - stated).max(), 0):.2f}",
        f"{se_gap.max():.1%}",
        f"{retaken.count / n_events:.1f}",
    ]


def run(seed, runs=None):
    if not DATA.exists():
        return ABSENT
    headings = ["Data", "Events", "Batch", "Checks", "Distance, median", "Distance, worst"]
    headings += ["Stated, median", "Most understated", "Standard errors, worst", "Extra passes"]
    return markdown(headings, [one_case(*case) for case in CASES])
