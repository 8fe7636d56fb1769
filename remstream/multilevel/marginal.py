"""ML and REML: maximise over Σ the likelihood of θ̂_k ~ N(μ, Ω_k + ZΣZ'), with μ profiled out.

Σ = FF' for a free square F, so that a singular Σ is an ordinary point of the search. Convergence
is judged on Σ itself, never on the optimiser's word.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from remstream.errors import EstimationError
from remstream.multilevel.algebra import invert_lower, square_roots, times
from remstream.multilevel.network_likelihoods import StackedLikelihoods

FIRST_STEPS, MOST_ROUNDS = 40, 11
"""Each round has half as many steps again as the last. Early rounds gain most from fresh
coordinates, and late ones from a long memory."""
# Distances from the maximum, in about the standard errors of Σ.
CLOSE_ENOUGH = 1e-5
ACCEPTABLE = 1e-3


class Marginal(NamedTuple):
    """The marginal model at one Σ."""

    factor: np.ndarray  # (R, R): Σ = factor @ factor.T
    loglik: float  # up to a constant
    gradient: np.ndarray  # (R, R): of `loglik` in Σ
    mean: np.ndarray  # (P,)
    covariance: np.ndarray  # (P, P), of `mean`
    weights: np.ndarray  # (K, P, P): (Ω_k + ZΣZ')⁻¹
    pulls: np.ndarray  # (K, P): weights @ (θ̂_k − μ)

    @property
    def sigma(self) -> np.ndarray:
        return self.factor @ self.factor.T


def evaluate(
    stacked: StackedLikelihoods, random: np.ndarray, factor: np.ndarray, restricted: bool
) -> Marginal:
    """In the form y ~ N(Aμ, I + AZΣZ'A'), neither Ω_k nor Σ needs an inverse."""
    design, response = stacked.regressions
    spread = design[:, :, random] @ factor
    lower = np.linalg.cholesky(np.eye(response.shape[1]) + spread @ spread.mT)
    whitener = invert_lower(lower)
    design, response = whitener @ design, times(whitener, response)
    weights = design.mT @ design
    total = np.linalg.cholesky(weights.sum(axis=0) + stacked.penalty)
    inverse_root = invert_lower(total)
    covariance = inverse_root.T @ inverse_root
    mean = covariance @ times(design.mT, response).sum(axis=0)
    residuals = response - design @ mean
    pulls = times(design.mT, residuals)

    loglik = -_log_determinant(lower) - ((residuals**2).sum() + mean @ stacked.penalty @ mean) / 2
    slope = pulls.T @ pulls - weights.sum(axis=0)
    if restricted:
        loglik -= _log_determinant(total)
        slope += (weights @ covariance @ weights).sum(axis=0)
    gradient = slope[np.ix_(random, random)] / 2
    return Marginal(factor, float(loglik), gradient, mean, covariance, weights, pulls)


def maximise(stacked: StackedLikelihoods, random: np.ndarray, restricted: bool) -> Marginal:
    """The better of the climbs from a wide and from a narrow Σ: there may be two peaks."""
    if not len(random):
        return evaluate(stacked, random, np.zeros((0, 0)), restricted)
    climbs = [_climb(stacked, random, start, restricted) for start in starts(stacked, random)]
    peaks = [peak for peak, distance in climbs if distance <= ACCEPTABLE]
    highest = max(point.loglik for point, _ in climbs)
    if not any(peak.loglik > highest - ACCEPTABLE for peak in peaks):
        raise EstimationError(
            "The search for the covariance between networks did not converge. Make fewer "
            "coefficients random, or use the method 'bayes'.",
            [stacked.names[i] for i in random],
        )
    return max(peaks, key=lambda peak: peak.loglik)


def starts(stacked: StackedLikelihoods, random: np.ndarray) -> list[np.ndarray]:
    """Factors of a Σ as wide as the own estimates' spread, and of one within their error."""
    error = np.linalg.norm(square_roots(stacked.information.mean(axis=0))[1], axis=0)
    spread = np.nanstd(stacked.own[:, 0, random], axis=0)
    return [np.diag(np.hypot(spread, error[random])), np.diag(error[random] / 3)]


def shrunken(point: Marginal, stacked: StackedLikelihoods, random: np.ndarray) -> np.ndarray:
    """(K, 2, P): best linear predictions, with standard errors that allow for the error in μ."""
    size = len(point.mean)
    factor = np.eye(size)[:, random] @ point.factor
    sigma = factor @ factor.T
    spread = stacked.regressions[0] @ factor
    lower = np.linalg.cholesky(np.eye(len(random)) + spread.mT @ spread)
    given_mean = ((invert_lower(lower) @ factor.T) ** 2).sum(axis=1)
    borrowed = np.eye(size) - sigma @ point.weights
    from_mean = (borrowed @ point.covariance * borrowed).sum(axis=2)
    return np.stack([point.mean + point.pulls @ sigma, np.sqrt(given_mean + from_mean)], axis=1)


def full_loglik(point: Marginal, stacked: StackedLikelihoods, restricted: bool) -> float:
    """The log-likelihood with its constant, which exists if every Ω_k does."""
    count = stacked.shift.size - (len(stacked.names) if restricted else 0)
    determinants = np.linalg.slogdet(stacked.information)[1].sum()
    return float(point.loglik + (determinants - count * np.log(2 * np.pi)) / 2)


def _climb(
    stacked: StackedLikelihoods, random: np.ndarray, factor: np.ndarray, restricted: bool
) -> tuple[Marginal, float]:
    """Rounds of L-BFGS, each in fresh coordinates. Gives the end and its distance from a peak."""
    count, size = len(stacked.networks), len(random)

    def objective(flat: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray]:
        trial = evaluate(stacked, random, basis @ flat.reshape(size, size), restricted)
        return -trial.loglik / count, (basis.T @ trial.gradient @ trial.factor).ravel() * -2 / count

    point = evaluate(stacked, random, factor, restricted)
    basis, values, distance = _local_basis(point, random)
    for done in range(MOST_ROUNDS):
        steps = round(FIRST_STEPS * 1.5**done)
        # A direction of variance 0 has no gradient in F, so give each the chance to reopen.
        start = np.diag(np.sqrt(values.clip(min(distance, 0.1) ** 2)))
        options = {"maxiter": steps, "maxcor": min(steps // 2, 100), "ftol": 0, "gtol": 1e-8}
        found = minimize(objective, start.ravel(), (basis,), "L-BFGS-B", True, options=options)
        before = point.loglik
        point = evaluate(stacked, random, basis @ found.x.reshape(size, size), restricted)
        basis, values, distance = _local_basis(point, random)
        if distance <= CLOSE_ENOUGH or (distance <= ACCEPTABLE and point.loglik < before + 1e-8):
            break
    factor = basis * np.sqrt(np.where(values < 1e-9, 0.0, values))
    point = evaluate(stacked, random, factor, restricted)
    return point, _local_basis(point, random)[2]


def _local_basis(point: Marginal, random: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A basis in which Σ is diagonal and the mean weight is I; that diagonal; the distance left.

    In this basis the information on Σ is about K/2 in every direction. The distance is the length
    of a scoring step kept positive semi-definite, which is 0 exactly where Σ is a maximum.
    """
    count = len(point.weights)
    root = np.linalg.cholesky(point.weights.mean(axis=0)[np.ix_(random, random)])
    vectors, lengths, _ = np.linalg.svd(root.T @ point.factor)
    basis, sigma = invert_lower(root).T @ vectors, np.diag(lengths**2)
    values, vectors = np.linalg.eigh(sigma + basis.T @ point.gradient @ basis * 2 / count)
    step = vectors * values.clip(0) @ vectors.T - sigma
    return basis, lengths**2, float(np.linalg.norm(step) * np.sqrt(count / 2))


def _log_determinant(lower: np.ndarray) -> float:
    return np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum()
