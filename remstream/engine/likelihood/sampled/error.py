"""How far a sample's score lies from the exact one."""

from typing import NamedTuple

import numpy as np


class SamplingError(NamedTuple):
    """Over batches the variances add up, and so do the biases, which all point one way."""

    variance: np.ndarray  # (P, P)
    bias: np.ndarray  # (P,): a generous estimate of what is left; 0 in a temporal model

    @classmethod
    def zero(cls, count: int) -> "SamplingError":
        return cls(np.zeros((count, count)), np.zeros(count))

    def __add__(self, other: "SamplingError") -> "SamplingError":  # type: ignore[override]
        return SamplingError(self.variance + other.variance, self.bias + other.bias)

    def times(self, factor: float) -> "SamplingError":
        return SamplingError(factor**2 * self.variance, factor * self.bias)

    def of_estimate(self, covariance: np.ndarray) -> np.ndarray:
        """The estimate's mean squared error over samples: C (variance + bias bias′) C."""
        return np.asarray(
            covariance @ (self.variance + np.outer(self.bias, self.bias)) @ covariance
        )
