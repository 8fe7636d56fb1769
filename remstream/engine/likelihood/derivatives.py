"""What batches add up to."""

from operator import add, sub
from typing import NamedTuple

import numpy as np

KEPT_ROWS = 1024


class Approximation(NamedTuple):
    """How a pass may cut corners."""

    share: float = 1.0  # of the steps
    frozen: bool = False  # whether 'std' may keep its scale for a while
    by_spells: bool = False  # whether 'std' may take its mean scale over each dyad's spell


EXACT = Approximation()
NEARLY_EXACT = Approximation(by_spells=True)
"""On the data tried, within 0.01 standard errors of the exact score."""


class Derivatives(NamedTuple):
    """The log-likelihood and its derivatives at one point."""

    loglik: float
    score: np.ndarray  # (P,)
    information: np.ndarray  # (P, P)
    size: np.ndarray  # (P,): the information's diagonal before any mean is taken off

    def __add__(self, other: "Derivatives") -> "Derivatives":  # type: ignore[override]
        return Derivatives(*map(add, self, other))

    def __sub__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*map(sub, self, other))

    def moved(self, step: np.ndarray) -> "Derivatives":
        """The same quadratic, a step away."""
        score = self.score - self.information @ step
        return self._replace(
            loglik=self.loglik + float(step @ (self.score + score)) / 2, score=score
        )

    @classmethod
    def zero(cls, count: int) -> "Derivatives":
        return cls(0.0, np.zeros(count), np.zeros((count, count)), np.zeros(count))

    @property
    def finite(self) -> bool:
        return all(np.isfinite(each).all() for each in (self.loglik, self.score, self.information))


class Summary(NamedTuple):
    """What is known of some batches before any coefficient is tried."""

    n_modelled: int
    n_steps: int
    exposure: float  # Σ Δ × size of the risk set; ordinal: Σ events × log of that size
    observed: np.ndarray  # (P,): the events' statistics, summed
    offset: float  # the events' offsets, summed
    rows: np.ndarray  # (P, n): those of some events, the most extreme among them
    seconds: float  # roughly, for one pass on one core
    frozen_seconds: float
    afresh_seconds: float  # if every step were made afresh, as steps far apart must be
    way: str
    integral_seconds: float  # for a pass over spells; infinite if there can be none

    def __add__(self, other: "Summary") -> "Summary":  # type: ignore[override]
        return Summary(
            self.n_modelled + other.n_modelled,
            self.n_steps + other.n_steps,
            self.exposure + other.exposure,
            self.observed + other.observed,
            self.offset + other.offset,
            some_rows(np.hstack([self.rows, other.rows])),
            self.seconds + other.seconds,
            self.frozen_seconds + other.frozen_seconds,
            self.afresh_seconds + other.afresh_seconds,
            other.way or self.way,
            self.integral_seconds + other.integral_seconds,
        )

    def null_loglik(self, baseline: float | None) -> float:
        """The exact log-likelihood of a model without terms; an ordinal one has no baseline."""
        if baseline is None:
            return -self.exposure
        return self.n_modelled * baseline - float(np.exp(baseline)) * self.exposure

    @classmethod
    def zero(cls, count: int) -> "Summary":
        return cls(0, 0, 0.0, np.zeros(count), 0.0, np.zeros((count, 0)), 0.0, 0.0, 0.0, "", 0.0)


def some_rows(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] <= KEPT_ROWS:
        return rows
    spread = np.linspace(0, rows.shape[1] - 1, KEPT_ROWS // 2).astype(int)
    return rows[:, np.concatenate([spread, rows.argmax(axis=1), rows.argmin(axis=1)])]
