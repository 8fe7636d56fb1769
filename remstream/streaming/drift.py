"""Cochran's Q and I² over the batches' own estimates, kept as running sums."""

from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.estimation.quadratic import covariance_of


class Drift(NamedTuple):
    """Weighted means and sums of squares, updated in a way that subtracts no large numbers."""

    n_batches: int
    information: np.ndarray  # (P, P), summed
    mean: np.ndarray  # (P,)
    q: float
    weights: np.ndarray  # (P,): the same for each coefficient on its own, weighted by 1 / se²
    means: np.ndarray
    qs: np.ndarray
    latest: np.ndarray  # the last own estimate

    @classmethod
    def none(cls, count: int) -> "Drift":
        zeros = np.zeros(count)
        return cls(0, np.zeros((count, count)), zeros, 0.0, zeros, zeros, zeros, zeros)

    def after(self, estimate: np.ndarray, se: np.ndarray, information: np.ndarray) -> "Drift":
        total = self.information + information
        move = covariance_of(total) @ information @ (estimate - self.mean)
        rest = estimate - self.mean - move
        q = self.q + float(move @ self.information @ move + rest @ information @ rest)
        weights, gaps = self.weights + se**-2, estimate - self.means
        share = se**-2 / weights
        qs = self.qs + self.weights * share * gaps**2
        means = self.means + share * gaps
        return Drift(self.n_batches + 1, total, self.mean + move, q, weights, means, qs, estimate)

    def to_dict(self, names: list[str]) -> Document | None:
        if self.n_batches < 2:
            return None
        each = zip(names, self.qs.tolist(), strict=True)
        return _test(self.q, (self.n_batches - 1) * len(names)) | {
            "n_batches": self.n_batches,
            "coefficients": [{"name": name} | _test(q, self.n_batches - 1) for name, q in each],
        }


def _test(q: float, df: int) -> Document:
    from scipy.special import chdtrc  # slow to import, and an exact fit never needs it

    return {"q": q, "df": df, "p": float(chdtrc(df, q)), "i2": 1 - df / q if q > df else 0.0}
