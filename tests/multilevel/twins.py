"""The multilevel model as the textbooks write it, sharing no code with remstream."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize


def embedded(sigma, random, size):
    full = np.zeros((size, size))
    full[np.ix_(random, random)] = sigma
    return full


def stacked(networks):
    """All estimates in one vector without the missing ones, and which entries those are."""
    estimates = np.concatenate([estimate for estimate, _ in networks.values()])
    seen = ~np.isnan(estimates)
    errors = block_diag(*(covariance for _, covariance in networks.values()))
    return estimates[seen], errors[np.ix_(seen, seen)], seen


def at(networks, between, restricted):
    """Generalised least squares, and the universal kriging of every network's coefficients."""
    y, errors, seen = stacked(networks)
    count, size = len(networks), len(between)
    every_x, every_g = np.tile(np.eye(size), (count, 1)), np.kron(np.eye(count), between)
    x, g = every_x[seen], every_g[:, seen]
    weight = np.linalg.inv(errors + g[seen])
    covariance = np.linalg.inv(x.T @ weight @ x)
    mean = covariance @ x.T @ weight @ y
    residual = y - x @ mean
    loglik = np.linalg.slogdet(weight / (2 * np.pi))[1] / 2 - residual @ weight @ residual / 2
    if restricted:
        loglik += np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    left = every_x - g @ weight @ x
    variance = np.diag(every_g - g @ weight @ g.T + left @ covariance @ left.T)
    return {
        "loglik": loglik,
        "mean": mean,
        "se": np.sqrt(np.diag(covariance)),
        "between": between,
        "shrunken": (every_x @ mean + g @ weight @ residual).reshape(count, size),
        "shrunken_se": np.sqrt(variance).reshape(count, size),
    }


def classical(networks, random, restricted):
    """Numerical derivatives on a Cholesky factor."""
    size = len(next(iter(networks.values()))[0])
    lower = np.tril_indices(len(random))

    def fitted(entries):
        factor = np.zeros((len(random), len(random)))
        factor[lower] = entries
        return at(networks, embedded(factor @ factor.T, random, size), restricted)

    start = np.eye(len(random))[lower]
    if not random:
        return fitted(start)
    found = minimize(lambda x: -fitted(x)["loglik"], start, jac="3-point", options={"gtol": 1e-7})
    return fitted(found.x)


def prior_sigmas(rng, count, size, eta, d):
    """Huang and Wand's prior as the paper states it, for a whole number η."""
    alpha = 1 / rng.gamma(0.5, d**2, (count, size, 1))
    normals = rng.normal(size=(count, size, eta + size - 1)) / np.sqrt(2 * eta / alpha)
    return np.linalg.inv(normals @ normals.mT)


def posterior(networks, random, eta, d, count=60_000):
    """Posterior moments, by weighting draws from the prior with their marginal likelihood."""
    estimates, errors = (np.array(part) for part in zip(*networks.values(), strict=True))
    pick = np.eye(estimates.shape[1])[:, random]
    sigmas = prior_sigmas(np.random.default_rng(0), count, len(random), eta, d)
    between = pick @ sigmas @ pick.T
    weights = np.linalg.inv(errors + between[:, None])
    covariances = np.linalg.inv(weights.sum(axis=1))
    means = np.einsum("sij,skjl,kl->si", covariances, weights, estimates, optimize=True)
    residuals = estimates - means[:, None]
    pulls = np.einsum("skij,skj->ski", weights, residuals)
    logs = np.linalg.slogdet(weights)[1].sum(axis=1) + np.linalg.slogdet(covariances)[1]
    share = np.exp((logs - (residuals * pulls).sum(axis=(1, 2))) / 2)
    share /= share.sum()
    sds = np.sqrt(np.einsum("sii->si", sigmas))
    mean = share @ means
    return {
        "effective": 1 / (share @ share),
        "mean": mean,
        "se": np.sqrt(share @ (np.einsum("sii->si", covariances) + (means - mean) ** 2)),
        "log_sd": share @ np.log(sds),
        "correlation": share @ (sigmas[:, 0, -1] / sds[:, 0] / sds[:, -1]),
        "shrunken": np.einsum("s,ski->ki", share, means[:, None] + pulls @ between),
    }
