"""What a stream knows of one side's coefficients."""

import math
from typing import NamedTuple

import numpy as np

from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.events import Events
from remstream.history import History
from remstream.model.design import Design
from remstream.results import BatchEstimates, Estimates
from remstream.streaming.drift import Drift


class Rule(NamedTuple):
    """How a stream pools."""

    pooling: str
    discount: float
    quality: bool
    prior: Quadratic


class Waiting(NamedTuple):
    """Events that have not yet given a first estimate."""

    history: History  # before them
    events: Events
    reason: str
    known: (
        NetworkLikelihood | None
    )  # what they said at the last attempt, if they are too many to ask again


class PooledState(NamedTuple):
    likelihood: Quadratic  # of the pooled batches, without the prior
    drift: Drift
    n_modelled: float = 0.0  # with `exposure`, the baseline-only model; both are discounted
    exposure: float = 0.0
    way: str | None = None
    waiting: Waiting | None = None

    @classmethod
    def none(cls, count: int) -> "PooledState":
        return cls(Quadratic.zero(count), Drift.none(count))

    @property
    def started(self) -> bool:
        return self.way is not None

    def moments(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its covariance."""
        return (rule.prior + self.likelihood).moments()

    def estimates(self, design: Design, rule: Rule, n_events: int, n_batches: int) -> Estimates:
        if not self.started:
            reason = self.waiting.reason if self.waiting else "No events have been fitted yet."
            nothing = np.zeros(0), np.zeros((0, 0))
            return Estimates([], *nothing, 0, 0, rule.pooling, reason=reason, kind="pooled")
        estimates = Estimates(
            design.names,
            *self.moments(rule),
            n_events,
            n_batches,
            rule.pooling,
            way=self.way,
            drift=self.drift.to_dict(design.names),
            meanings=design.meanings,
            kind="pooled",
        )
        estimates.warnings = _warnings(estimates, rule)
        return estimates


class StreamState(NamedTuple):
    history: History
    posteriors: dict[str, PooledState]
    records: dict[str, list[BatchEstimates]]
    n_batches: int


def _warnings(estimates: Estimates, rule: Rule) -> list[str]:
    warnings = []
    batch_size = estimates.n_events / estimates.n_batches
    remembered = min(estimates.n_events, batch_size / max(1 - rule.discount, 1e-12))
    bias = len(estimates.names) * math.sqrt(remembered) / (2 * batch_size)
    if rule.pooling != "sequential" and estimates.n_batches > 1 and bias > 1:
        warnings.append(
            f"Small batches: with {batch_size:,.0f} events each, {rule.pooling} pooling is off by "
            f"about {bias:.1f} standard errors, mostly in the baseline. Use larger batches or "
            "sequential pooling, or compare with an exact fit."
        )
    drift = estimates.drift
    if drift and drift["p"] < 0.001 and drift["i2"] > 0.5 and rule.discount == 1:
        warnings.append(
            f"The effects drift between batches (I² = {drift['i2']:.0%}), so the pooled estimates "
            "may lie far from the exact fit. Compare with one, or set a discount to follow them."
        )
    return warnings
