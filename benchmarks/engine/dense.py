"""The usual method in NumPy: build the events × dyads × statistics array, then Newton's method.

python -m benchmarks.engine.dense EVENTS fits the first ten terms of the paper's stream study.
"""

import json
import sys
import time

import numpy as np
import polars as pl


def statistics(weights):
    def paths(first, second):
        return np.minimum(first[:, :, None], second[None, :, :]).sum(axis=1)

    sent, received, ones = weights.sum(axis=1), weights.sum(axis=0), np.ones(len(weights))
    chains = paths(weights, weights)
    return np.array(
        [
            weights,
            weights.T,
            np.outer(ones, received),
            np.outer(received, ones),
            np.outer(ones, sent),
            np.outer(sent, ones),
            chains,
            chains.T,
            paths(weights, weights.T),
            paths(weights.T, weights),
        ]
    )


def dense_fit(times, senders, receivers):
    n_actors = max(senders.max(), receivers.max()) + 1
    weights, at_risk = np.zeros((n_actors, n_actors)), ~np.eye(n_actors, dtype=bool)
    array = np.ones((len(times) - 1, at_risk.sum(), 11))
    for k in range(len(times) - 1):
        weights[senders[k], receivers[k]] += 1
        raw = statistics(weights)[:, at_risk].T
        sd = raw.std(axis=0, ddof=1)
        array[k, :, 1:] = (raw - raw.mean(axis=0)) / np.where(sd > 0, sd, np.inf)
    rows = (np.cumsum(at_risk) - 1)[senders[1:] * n_actors + receivers[1:]]
    observed = array[np.arange(len(array)), rows].sum(axis=0)
    waits, array = np.repeat(np.diff(times), at_risk.sum()), array.reshape(-1, 11)
    beta, step = np.append(np.log(len(rows) / waits.sum()), np.zeros(10)), np.inf
    while np.abs(step).max() > 1e-6:
        expected = waits * np.exp(array @ beta)
        information = array.T @ (array * expected[:, None])
        step = np.linalg.solve(information, observed - expected @ array)
        beta += step
    return beta


if __name__ == "__main__":
    events = pl.read_csv(sys.argv[1])
    ends = (
        events[end].str.strip_prefix("a").cast(int).to_numpy() for end in ("sender", "receiver")
    )
    start = time.perf_counter()
    estimate = dense_fit(events["time"].to_numpy(), *ends)
    print(json.dumps({"seconds": time.perf_counter() - start, "estimate": estimate.tolist()}))
