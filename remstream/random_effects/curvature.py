"""Inverts the joint curvature of coefficients and actor effects, block by block."""

from typing import NamedTuple

import numpy as np

from remstream.estimation.quadratic import covariance_of
from remstream.random_effects.likelihood import JointSums


class EffectsCurvature(NamedTuple):
    """The effects' block. No dyad has two senders, so their part of it is diagonal."""

    diagonal: np.ndarray  # (n,): of the first n effects
    coupling: np.ndarray  # (n, Q - n): their block with the rest, divided by that diagonal
    rest: np.ndarray  # (Q - n, Q - n): the Schur complement
    rest_inverse: np.ndarray

    @classmethod
    def of(cls, information: np.ndarray, precisions: np.ndarray, n: int) -> "EffectsCurvature":
        """`precisions` (Q,) are added to the diagonal, whose first `n` entries stand alone."""
        diagonal = information.diagonal()[:n] + precisions[:n]
        scaled = information[:n, n:] / np.sqrt(diagonal)[:, None]
        rest = information[n:, n:] - scaled.T @ scaled
        np.fill_diagonal(rest, rest.diagonal() + precisions[n:])
        return cls(diagonal, information[:n, n:] / diagonal[:, None], rest, np.linalg.inv(rest))

    def solve(self, columns: np.ndarray) -> np.ndarray:
        first, others = np.split(columns, [len(self.diagonal)])
        others = self.rest_inverse @ (others - self.coupling.T @ first)
        return np.vstack([first / self.diagonal[:, None] - self.coupling @ others, others])

    def inverse(self) -> np.ndarray:
        mixed = -self.coupling @ self.rest_inverse
        first = -mixed @ self.coupling.T
        np.fill_diagonal(first, first.diagonal() + 1 / self.diagonal)
        return np.block([[first, mixed], [mixed.T, self.rest_inverse]])

    def log_determinant(self) -> float:
        pivots = np.linalg.cholesky(self.rest).diagonal()
        return float(np.log(self.diagonal).sum() + 2 * np.log(pivots).sum())


class JointCurvature(NamedTuple):
    effects: EffectsCurvature
    response: np.ndarray  # (Q, P): how far the effects' mode falls as each coefficient rises
    precision: np.ndarray  # (P, P): of the coefficients, with the effects integrated out

    @classmethod
    def of(
        cls, sums: JointSums, prior: np.ndarray, precisions: np.ndarray, n_unrelated: int
    ) -> "JointCurvature":
        """`prior` (P, P) and `precisions` (Q,) are added to the likelihood's information."""
        if sums.overlap is None:
            effects = EffectsCurvature.of(sums.effects, precisions, n_unrelated)
        else:
            effects = EffectsCurvature.of(sums.effects - sums.overlap, precisions, 0)
        response = effects.solve(sums.cross)
        precision = sums.fixed + prior - sums.cross.T @ response
        return cls(effects, response, (precision + precision.T) / 2)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        fixed, random = np.split(vector, [len(self.precision)])
        fixed = covariance_of(self.precision) @ (fixed - random @ self.response)
        return np.append(fixed, self.effects.solve(random[:, None])[:, 0] - self.response @ fixed)
