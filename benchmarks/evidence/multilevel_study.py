"""The paper's multilevel study: 30 networks, each seen for its first 50 to 5,000 events.

The paper names the terms but neither their values nor the number of actors; those are ours.
"""

from collections import defaultdict

import numpy as np
import polars as pl
from scipy.special import ndtr

from remstream import Model, fit_multilevel, pool_networks
from remstream.estimation.mle import quadratic

NETWORKS = 30
ACTORS = 10
SIZES = (50, 200, 1_000, 5_000)
MODEL = Model(
    "~ inertia(scaling='std') + reciprocity(scaling='std') + otp(scaling='std')"
    " + itp(scaling='std') + psABXA() + psABXB()",
    actors=[str(i) for i in range(ACTORS)],
)
NAMES = MODEL.names["tie"]
MEAN = np.array([-5.0, 0.15, 0.1, 0.05, -0.05, -0.5, 0.5])
SD = np.array([0.5, 0.05, 0.05, 0.05, 0.05, 0.3, 0.3])


def run(seed: int, runs: int = 20) -> str:
    rng = np.random.default_rng(seed)
    scores = defaultdict(lambda: defaultdict(list))
    for _ in range(runs):
        truth = rng.normal(MEAN, SD, (NETWORKS, len(MEAN)))
        whole = _simulate(truth, max(SIZES), rng)
        for size in SIZES:
            networks = {k: events.head(size) for k, events in enumerate(whole)}
            for method, result in _fits(networks, rng.integers(2**32)).items():
                for name, value in _scores(result, truth).items():
                    scores[size, method][name].append(value)
    return _tables({key: {n: np.array(v) for n, v in s.items()} for key, s in scores.items()})


def _simulate(truth, size, rng):
    """All networks in step: far quicker than remstream.simulate, and sharing no code with it."""
    senders, receivers = np.nonzero(~np.eye(ACTORS, dtype=bool))
    counts = np.zeros((len(truth), ACTORS, ACTORS), np.int16)
    a = b = np.full((len(truth), 1), -1)
    steps = []
    for _ in range(size):
        paths = np.minimum(counts[..., None], counts[:, None]).sum(axis=2, dtype=np.int16)
        raw = np.stack([counts, counts.mT, paths, paths.mT], axis=1)[..., senders, receivers]
        centred = raw - raw.mean(axis=2, keepdims=True)
        scaled = centred / centred.std(axis=2, ddof=1, keepdims=True).clip(1e-12)
        shift = truth[:, [5]] * (receivers == a) + truth[:, [6]] * (receivers == b)
        predictor = np.einsum("kp,kpd->kd", truth[:, 1:5], scaled) + truth[:, [0]]
        predictor += shift * ((senders != a) & (senders != b))
        waits = rng.exponential(np.exp(-predictor))
        first = waits.argmin(axis=1, keepdims=True)
        a, b = senders[first], receivers[first]
        counts[np.arange(len(truth))[:, None], a, b] += 1
        steps.append((waits.min(axis=1), a[:, 0], b[:, 0]))
    return [
        pl.DataFrame({"time": wait.cumsum(), "sender": s.astype(int), "receiver": r.astype(int)})
        for wait, s, r in np.array(steps).T
    ]


def _fits(networks, seed):
    own = {k: quadratic(events, MODEL)["tie"] for k, events in networks.items()}
    sampler = {"method": "bayes", "seed": seed, "draws": 250}
    if len(networks[0]) > min(SIZES) and not any(each.inestimable for each in own.values()):
        # With nothing flagged this is what fit_multilevel gives, for half the fits.
        return {"reml": pool_networks(own), "bayes": pool_networks(own, **sampler)}
    return {
        "reml": fit_multilevel(networks, MODEL),
        "bayes": fit_multilevel(networks, MODEL, **sampler),
        "reml, without refitting": pool_networks(own),
    }


def _scores(result, truth):
    document = result.to_dict()
    own, shrunken = np.array([[n.own[0], n.shrunken[0]] for n in result.networks]).swapaxes(0, 1)
    intervals = [network["shrunken"]["coefficients"] for network in document["networks"]]
    return {
        "error": result.estimate - truth.mean(axis=0),
        "mean covered": _covers(document["coefficients"], MEAN),
        "network covered": list(map(_covers, intervals, truth)),
        "new covered": _share_within(document["prediction"]),
        "flagged": np.isnan(own).any(axis=1),
        "shrinkage": np.abs(own - shrunken),
        "own error": (own - truth) ** 2,
        "shrunken error": np.where(np.isnan(own), np.nan, (shrunken - truth) ** 2),
    }


def _covers(rows, values):
    return [row["lower"] <= value <= row["upper"] for row, value in zip(rows, values, strict=True)]


def _share_within(rows):
    """The share of all possible networks that each prediction interval holds."""
    limits = np.array([[row["lower"], row["upper"]] for row in rows]).T
    return np.diff(ndtr((limits - MEAN) / SD), axis=0)


def _tables(scores):
    def table(title, headings, cells, first=()):
        rows = [[f"{size:,}", method, *cells(each)] for (size, method), each in scores.items()]
        lines = [["Events", "Method", *headings], ["---:", "---", *["---:"] * len(headings)]]
        return "\n".join(
            [title, "", *(f"| {' | '.join(row)} |" for row in [*lines, *first, *rows])]
        )

    def average(values):
        return np.nanmean(values, axis=(0, 1))

    def numbers(values, places=3):
        return [f"{value:.{places}f}" for value in values]

    shares = ("mean covered", "network covered", "new covered", "flagged")
    return "\n\n".join(
        [
            table(
                f"Bias of the means, against the average of each run's {NETWORKS} true values:",
                [*NAMES, "Runs"],
                lambda each: [*numbers(each["error"].mean(axis=0)), str(len(each["error"]))],
                first=[["", "true mean", *numbers(MEAN), ""], ["", "true sd", *numbers(SD), ""]],
            ),
            table(
                "Coverage of 95% intervals, over all coefficients, and networks that lack a term:",
                ["Means", "Shrunken estimates", "New network", "Flagged"],
                lambda each: [f"{each[name].mean():.1%}" for name in shares],
            ),
            table(
                "Shrinkage: the mean distance between a network's own and shrunken estimate.",
                NAMES,
                lambda each: numbers(average(each["shrinkage"])),
            ),
            table(
                "Mean squared error of shrunken estimates, as a share of that of separate fits:",
                NAMES,
                lambda each: numbers(
                    average(each["shrunken error"]) / average(each["own error"]), 2
                ),
            ),
        ]
    )
