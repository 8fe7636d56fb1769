"""What batches add up to."""

from operator import add
from typing import NamedTuple

import numpy as np

KEPT_ROWS = 1024


class Derivatives(NamedTuple):
    """The log-likelihood and its derivatives at one point."""

    loglik: float
    score: np.ndarray  # (P,)
    information: np.ndarray  # (P, P)
    size: np.ndarray  # (P,): the information's diagonal before any mean is taken off
    ways: tuple[str, ...] = ()  # by which the risk sets were summed

    def __add__(self, other: "Derivatives") -> "Derivatives":  # type: ignore[override]
        ways = tuple(sorted({*self.ways, *other.ways}))
        return Derivatives(*map(add, self[:-1], other[:-1]))._replace(ways=ways)

    def loglik_after(self, step: np.ndarray) -> float:
        """To second order: loglik + step · score − ½ step′ information step."""
        return self.loglik + float(step @ (self.score - self.information @ step / 2))

    @classmethod
    def zero(cls, count: int) -> "Derivatives":
        return cls(0.0, np.zeros(count), np.zeros((count, count)), np.zeros(count))

    @property
    def way(self) -> str:
        return "; ".join(self.ways)

    @property
    def finite(self) -> bool:
        return all(np.isfinite(each).all() for each in (self.loglik, self.score, self.information))


class Summary(NamedTuple):
    """What is known of some batches before any coefficient is tried."""

    n_modelled: int
    n_steps: int
    exposure: float  # Σ Δ × size of the risk set; ordinal: Σ events × log of that size
    observed: np.ndarray  # (P,): the events' statistics, summed
    squares: np.ndarray  # (P, P): their Σ x x′
    offset: float  # the events' offsets, summed
    seconds: float  # roughly, for one pass on one core
    afresh_seconds: float  # if every step were summed afresh, as those of a thinned pass are
    rows: np.ndarray  # (P, n): the statistics of some events, the most extreme among them

    def __add__(self, other: "Summary") -> "Summary":  # type: ignore[override]
        rows = some_rows(np.hstack([self.rows, other.rows]))
        return Summary._make([*map(add, self[:-1], other[:-1]), rows])

    def null_loglik(self, baseline: float | None) -> float:
        """The exact log-likelihood of a model without terms; an ordinal one has no baseline."""
        if baseline is None:
            return -self.exposure
        return self.n_modelled * baseline - float(np.exp(baseline)) * self.exposure

    @classmethod
    def zero(cls, count: int) -> "Summary":
        observed, rows = np.zeros(count), np.zeros((count, 0))
        return cls(0, 0, 0.0, observed, np.zeros((count, count)), 0.0, 0.0, 0.0, rows)


def some_rows(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] <= KEPT_ROWS:
        return rows
    spread = np.linspace(0, rows.shape[1] - 1, KEPT_ROWS // 2).astype(int)
    return rows[:, np.concatenate([spread, rows.argmax(axis=1), rows.argmin(axis=1)])]
