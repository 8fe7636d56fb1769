"""Sums up the scores of events: a few numbers, and the points that the charts draw."""

from typing import NamedTuple

import numpy as np

from remstream.documents import Document

TOP = 0.05  # the share of the risk set within which an event counts as recalled
MOST_QUANTILES = 200
MOST_STRETCHES = 30
FEWEST_IN_A_STRETCH = 20
NORMAL_QUANTILE = 1.96  # the charts' bands hold 95%


class EventScores(NamedTuple):
    """One side's modelled events, in order."""

    rows: np.ndarray  # (n,): their positions in the sequence
    points: np.ndarray  # their time points
    rank: np.ndarray
    n_at_risk: np.ndarray
    log_loss: np.ndarray
    wait_residual: np.ndarray | None  # None unless the side is temporal
    terms: list[str]  # every coefficient but the baseline
    schoenfeld: np.ndarray  # (n, terms)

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
    return found


def recall_curve(scores: EventScores) -> Document:
    """The share of events that rank within each top share of their risk set."""
    first_place = 1 / max(int(scores.n_at_risk.max()) - 1, 1)
    tops = np.unique([TOP, *np.geomspace(min(first_place, TOP) / 2, 1, 60)])
    n_within = np.searchsorted(np.sort(scores.relative_rank), tops, "right")
    return {"top": tops.tolist(), "recall": (n_within / len(scores.rank)).tolist()}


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
    n_stretches = min(MOST_STRETCHES, max(1, count // FEWEST_IN_A_STRETCH))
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
    margin = NORMAL_QUANTILE * np.sqrt(variances / sizes)
    columns = {"mean": means, "lower": means - margin, "upper": means + margin}
    return {key: column.tolist() for key, column in columns.items()}
