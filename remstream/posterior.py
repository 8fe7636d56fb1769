"""What a stream knows of one side's coefficients."""

import math
from typing import NamedTuple

import numpy as np

from remstream.design import Design
from remstream.drift import Drift
from remstream.events import Events
from remstream.history import History
from remstream.pooling import Quadratic, covariance_of
from remstream.results import Estimates


class Rule(NamedTuple):
    """How a stream pools. `precision` and `shift` are the prior's; zeros if it is flat."""

    pooling: str
    discount: float
    quality: bool
    precision: np.ndarray
    shift: np.ndarray


class Waiting(NamedTuple):
    """Events that have not yet given a first estimate."""

    history: History  # before them
    events: Events
    reason: str
    known: Quadratic | None  # what they said at the last attempt, if they are too many to ask again


class Posterior(NamedTuple):
    information: np.ndarray  # the data's share of Q
    shift: np.ndarray  # and of q
    drift: Drift
    n_modelled: float = 0.0  # with `volume`, the baseline-only model; both are discounted
    volume: float = 0.0
    way: str | None = None
    waiting: Waiting | None = None

    @classmethod
    def none(cls, count: int) -> "Posterior":
        return cls(np.zeros((count, count)), np.zeros(count), Drift.none(count))

    @property
    def started(self) -> bool:
        return self.way is not None

    def moments(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its covariance."""
        covariance = covariance_of(rule.precision + self.information)
        return covariance @ (rule.shift + self.shift), covariance

    def estimates(self, design: Design, rule: Rule, n_events: int, n_batches: int) -> Estimates:
        if not self.started:
            reason = self.waiting.reason if self.waiting else "No events have been fitted yet."
            return Estimates([], np.zeros(0), np.zeros((0, 0)), 0, 0, rule.pooling, reason=reason)
        estimates = Estimates(
            design.names,
            *self.moments(rule),
            n_events,
            n_batches,
            rule.pooling,
            way=self.way,
            drift=self.drift.to_dict(design.names),
            meanings=design.meanings,
        )
        estimates.warnings = _warnings(estimates, rule)
        return estimates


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
