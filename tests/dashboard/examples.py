"""Results made up from random numbers, so that charts can be tested without fitting."""

import numpy as np

from remstream.multilevel.results import MultilevelEstimates, NetworkEstimates
from remstream.results import BatchEstimates, Estimates

NAMES = ("baseline", "inertia", "reciprocity")
MARKUP = (
    "<script>alert(1)",
    "<img src=x onerror=alert(1)>",
    "<b>bold</b> &amp; <br>",
    "=1+1",
    "%{y} $x^2$ '\"",
    "</script><!--",
)


def streamed(n_batches=20, names=NAMES, *, marked=(), wild=0.0, seed=0):
    """A stream of batches of 100 events, an hour apart. `wild` spoils the first one."""
    names, rng = list(names), np.random.default_rng(seed)
    own = rng.normal(size=len(names)) + rng.normal(scale=0.1, size=(n_batches, len(names)))
    se = np.full_like(own, 0.1)
    own[0] += wild
    se[0] += abs(wild)
    precision = np.cumsum(se**-2, axis=0)
    pooled = np.cumsum(own / se**2, axis=0) / precision
    times = [
        f"{np.datetime64('2026-01-01T00:00:00') + np.timedelta64(i, 'h')}+00:00"
        for i in range(n_batches)
    ]
    history = [
        BatchEstimates(
            batch=i + 1,
            n_events=100,
            start=times[i],
            end=times[i],
            status="sequential" if i + 1 in marked else "pooled",
            names=names,
            own=None if i + 1 in marked else np.stack([own[i], se[i]]),
            pooled=np.stack([pooled[i], precision[i] ** -0.5]),
            note=f"{names[-1]} never varies" if i + 1 in marked else None,
            quality={"gain": 1 + rng.random(), "top_share": rng.random()} if i else None,
        )
        for i in range(n_batches)
    ]
    covariance = np.diag(1 / precision[-1])
    counts = 100 * n_batches, n_batches
    return Estimates(
        names, pooled[-1], covariance, *counts, "fixed", history=history, kind="pooled"
    )


def exact(names=NAMES, estimate=(-9.0, 0.5, -0.25), se=(0.1, 0.02, 0.25)):
    fit = Estimates(list(names), np.array(estimate), np.diag(np.square(se)), 2000)
    fit.loglik, fit.aic, fit.bic = -1234.5, 2475.0, 2491.8
    return fit


def multilevel(networks=("north", "south", "east"), names=NAMES):
    """Networks that grow along the list. The first cannot estimate the last coefficient."""
    names, rng = list(names), np.random.default_rng(0)
    mean, sd = rng.normal(size=len(names)), 0.3
    members = []
    for k, name in enumerate(networks):
        n_events = round(60 * 300 ** (k / len(networks)))
        se = np.full(len(names), 4 / np.sqrt(n_events))
        own = np.stack([rng.normal(mean, np.hypot(sd, se)), se])
        trust = sd**2 / (sd**2 + se**2)
        shrunken = np.stack([mean + trust * (own[0] - mean), se * np.sqrt(trust)])
        if k == 0:
            own[:, -1] = np.nan
        members.append(
            NetworkEstimates(name, n_events, names[-1:] if k == 0 else [], own, shrunken)
        )
    sigma = sd**2 * np.eye(len(names))
    return MultilevelEstimates(names, names, "reml", mean, sigma / len(networks), sigma, members)
