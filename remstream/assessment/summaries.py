"""Sums up the scores of events: a few numbers, and the points that the charts draw."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.events import Events

TOP = 0.05  # the share of the risk set within which an event counts as recalled
MOST_QUANTILES = 200
MOST_STRETCHES = 30
FEWEST_IN_A_GROUP = 20  # of events, in a stretch or in a row of the calibration table
CALIBRATION_ROWS = 5


class EventScores(NamedTuple):
    """One side's modelled events, in order."""

    events: Events
    rows: np.ndarray  # (n,): how many events of the sequence came before each
    points: np.ndarray  # their time points
    rank: np.ndarray
    n_at_risk: np.ndarray
    log_loss: np.ndarray
    top_probability: np.ndarray  # that of the likeliest member of the event's risk set
    top_hit: np.ndarray  # 1 if that member was the event, shared among equals; else 0
    wait_residual: np.ndarray | None  # None unless the side is temporal
    terms: list[str]  # every coefficient but the baseline
    schoenfeld: np.ndarray  # (n, terms)
    caveats: list[str]

    @property
    def relative_rank(self) -> np.ndarray:
        """From 0 for the likeliest member of the risk set to 1 for the least likely."""
        return (self.rank - 1) / np.maximum(self.n_at_risk - 1, 1)

    @property
    def opens_time_point(self) -> np.ndarray:
        return np.diff(self.points, prepend=-1) != 0


def summary(scores: EventScores) -> Document:
    found = {
        "n_events": len(scores.rank),
        "mean_log_loss": float(scores.log_loss.mean()),
        "chance_log_loss": float(np.log(scores.n_at_risk).mean()),
        "mean_reciprocal_rank": float((1 / scores.rank).mean()),
        "median_rank": float(np.median(scores.rank)),
        "recall": float((scores.relative_rank <= TOP).mean()),
    }
    if scores.wait_residual is not None:
        waits = scores.wait_residual[scores.opens_time_point]
        found |= {"wait_mean": float(waits.mean()), "wait_sd": float(waits.std())}
        found["n_expected"] = float(waits.sum())
    return found


def recall_curve(scores: EventScores) -> Document:
    """The share of events that rank within each top share of their risk set."""
    first_place = 1 / max(int(scores.n_at_risk.max()) - 1, 1)
    tops = np.unique([TOP, *np.geomspace(min(first_place, TOP) / 2, 1, 60)])
    n_within = np.searchsorted(np.sort(scores.relative_rank), tops, "right")
    return {"top": tops.tolist(), "recall": (n_within / len(scores.rank)).tolist()}


def calibration(scores: EventScores) -> list[Document]:
    """How often the likeliest member was the event, in groups by the probability stated for it.

    Groups are about equally large. Each has Jeffreys' 95% interval for the share that came true.
    """
    from scipy.special import betaincinv  # slow to import

    stated = np.round(scores.top_probability, 12)  # equal probabilities stay in one group
    n_rows = min(CALIBRATION_ROWS, max(1, len(stated) // FEWEST_IN_A_GROUP))
    edges = np.quantile(stated, np.arange(1, n_rows) / n_rows)
    group = np.unique(np.searchsorted(edges, stated), return_inverse=True)[1]
    sizes, hits = np.bincount(group), np.bincount(group, scores.top_hit)
    lower, upper = (betaincinv(hits + 0.5, sizes - hits + 0.5, p) for p in (0.025, 0.975))
    columns = {
        "n_events": sizes,
        "stated": np.bincount(group, stated) / sizes,
        "observed": hits / sizes,
        "lower": np.minimum(lower, hits / sizes),
        "upper": np.maximum(upper, hits / sizes),
    }
    return [{key: each[i].item() for key, each in columns.items()} for i in range(len(sizes))]


def wait_quantiles(scores: EventScores) -> Document | None:
    """The sorted waiting-time residuals against the standard exponential, with a pointwise band."""
    from scipy.special import betaincinv  # slow to import

    if scores.wait_residual is None:
        return None
    waits = np.sort(scores.wait_residual[scores.opens_time_point])
    count = len(waits)
    # Even steps along the exponential's axis keep all of the sparse upper tail.
    places = np.unique(count - np.round(np.geomspace(1, count, MOST_QUANTILES))).astype(int)
    # The k-th smallest of n uniform numbers follows Beta(k, n + 1 − k).
    expected, lower, upper = (
        -np.log1p(-betaincinv(places + 1, count - places, chance)) for chance in (0.5, 0.025, 0.975)
    )
    columns = {"expected": expected, "observed": waits[places], "lower": lower, "upper": upper}
    return {key: column.tolist() for key, column in columns.items()}


def over_time(scores: EventScores) -> Document:
    """Mean residuals in stretches of equally many events, each with a 95% interval."""
    count = len(scores.rank)
    n_stretches = min(MOST_STRETCHES, max(1, count // FEWEST_IN_A_GROUP))
    # A time point stays whole, so that each stretch has a wait.
    first_of_point = np.searchsorted(scores.points, scores.points)
    stretch = np.unique(first_of_point * n_stretches // count, return_inverse=True)[1]
    waits, opens = None, scores.opens_time_point
    if scores.wait_residual is not None:
        waits = _means(scores.wait_residual[opens], stretch[opens])
    return {
        "event": _means(scores.rows + 1.0, stretch)["mean"],
        "log_loss": _means(scores.log_loss, stretch),
        "wait_residual": waits,
        "schoenfeld": {
            term: _means(residuals, stretch)
            for term, residuals in zip(scores.terms, scores.schoenfeld.T, strict=True)
        },
    }


@np.errstate(all="ignore")
def _means(values: np.ndarray, groups: np.ndarray) -> Document:
    sizes = np.bincount(groups)
    means = np.bincount(groups, values) / sizes
    variances = np.bincount(groups, (values - means[groups]) ** 2) / np.maximum(sizes - 1, 1)
    margin = NormalDist().inv_cdf(0.975) * np.sqrt(variances / sizes)
    columns = {"mean": means, "lower": means - margin, "upper": means + margin}
    return {key: column.tolist() for key, column in columns.items()}
