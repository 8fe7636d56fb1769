"""Estimates and covariances of made-up networks."""

import numpy as np


def names(size):
    return list("abcdefghijklmnop"[:size])


def covariances(rng, count, size, error=0.3):
    """Correlated errors, in networks whose sizes differ a hundredfold."""
    roots = rng.normal(size=(count, size, size + 2))
    return roots @ roots.mT / (size + 2) * error**2 * 10 ** rng.uniform(-1, 1, (count, 1, 1))


def networks(seed, count, factor, error=0.3):
    """Pairs (estimate, covariance) around the means 1, 2, ..., with Σ = factor @ factor.T."""
    rng, factor = np.random.default_rng(seed), np.array(factor, float)
    size, rank = factor.shape
    truths = np.arange(1, size + 1) + rng.normal(size=(count, rank)) @ factor.T
    return {
        f"n{k}": (rng.multivariate_normal(truths[k], covariance), covariance)
        for k, covariance in enumerate(covariances(rng, count, size, error))
    }
