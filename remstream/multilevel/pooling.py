"""Pools networks that are already fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from remstream.errors import EstimationError, chosen
from remstream.multilevel import marginal
from remstream.multilevel.algebra import outer
from remstream.multilevel.network_likelihoods import Evidence, gather
from remstream.multilevel.posterior import FEWEST_EFFECTIVE_DRAWS, LARGEST_RHAT
from remstream.multilevel.results import MultilevelEstimates, NetworkEstimates
from remstream.multilevel.sampling import sample
from remstream.multilevel.settings import Settings
from remstream.progress import Progress, silent

FEW_NETWORKS = 5
SHOWN_NAMES = 5


def pool_networks(
    networks: Mapping[Any, Any],
    *,
    names: Sequence[str] | None = None,
    method: str = "reml",
    random: Sequence[str] | str | None = None,
    seed: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    eta: float = 2.0,
    d: float = 10.0,
    progress: Progress = silent,
) -> MultilevelEstimates:
    """Pools the fits of many networks with random effects.

    `networks` maps each name to a result of `fit` or `Stream.estimates`, to one of
    `Stream.quadratics`, or to a pair (estimate, covariance) from anywhere. Pairs need `names`;
    NaN marks an estimate that a network lacks.

    `method` is "reml", "ml" or "bayes". `random` names the coefficients that vary between
    networks, by default all. For "bayes", each of `chains` keeps `draws` draws, and `eta` and
    `d` set Huang and Wand's prior on Σ.
    """
    evidence = gather(networks, names)
    settings = Settings(method, random, seed, chains, draws, eta, d)
    result = pool(evidence, settings.checked(evidence.names, len(networks)), progress)
    if (evidence.flagged & evidence.informative).any():
        result.warnings.append(
            "If a term cannot be estimated because it never occurs in a network, its mean is "
            "too high here. A multilevel fit from the events corrects for that."
        )
    return result


def pool(
    evidence: Evidence, settings: Settings, progress: Progress, alone: Evidence | None = None
) -> MultilevelEstimates:
    """`alone` holds the networks' own fits, if `evidence` was taken elsewhere than at those."""
    alone = alone or evidence
    alone.require_estimable()
    random = alone.varying(settings.random)
    try:
        if settings.method == "bayes":
            result = _bayesian(evidence, alone, random, settings, progress)
        else:
            progress("Pooling", 0, None)
            result = _classical(evidence, alone, random, settings.method)
    except np.linalg.LinAlgError:
        raise EstimationError(
            "The networks cannot be pooled within the precision of the arithmetic. Remove terms "
            "that nearly repeat others, standardise the rest, or make fewer of them random."
        ) from None
    result.warnings += _cautions(alone, settings.random)
    return result


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
    return ", ".join(names[:SHOWN_NAMES]) + more


def _classical(
    evidence: Evidence, alone: Evidence, random: np.ndarray, method: str
) -> MultilevelEstimates:
    restricted = method == "reml"
    peak = marginal.maximise(evidence, random, restricted)
    result = MultilevelEstimates(
        names=evidence.names,
        random=[evidence.names[i] for i in random],
        method=method,
        estimate=peak.mean,
        covariance=peak.covariance,
        sigma=peak.sigma,
        networks=_networks(alone, marginal.shrunken(peak, evidence, random)),
    )
    if not alone.inestimable.any():
        result.loglik = marginal.full_loglik(peak, evidence, restricted)
    if (rank := int(peak.factor.any(axis=0).sum())) < len(random):
        result.warnings.append(
            f"The covariance between networks is singular (rank {rank} of {len(random)}): some "
            "coefficient, or combination of them, varies no more than chance explains. The fit "
            "is valid, but intervals may be narrow; the method 'bayes' allows for that."
        )
    return result


def _bayesian(
    evidence: Evidence, alone: Evidence, random: np.ndarray, settings: Settings, progress: Progress
) -> MultilevelEstimates:
    posterior = sample(evidence, random, settings, progress)
    means = posterior.mean.reshape(-1, len(evidence.names))
    shrunken = [
        (each.mean((0, 1)), each.std((0, 1))) for each in np.moveaxis(posterior.networks, 2, 0)
    ]
    # With few networks a variance has so long a tail that its mean says little.
    sd = np.median(np.concatenate(posterior.sd), axis=0)
    result = MultilevelEstimates(
        names=evidence.names,
        random=posterior.random,
        method="bayes",
        estimate=means.mean(axis=0),
        covariance=np.atleast_2d(np.cov(means.T)),
        sigma=posterior.correlation.mean(axis=(0, 1)) * outer(sd),
        networks=_networks(alone, np.array(shrunken)),
        posterior=posterior,
    )
    if poor := posterior.poor():
        health = posterior.to_dict()
        result.warnings.append(
            f"The sampler has not converged for {listed(poor)}: R-hat reaches "
            f"{health['rhat']:.3f} (wanted: at most {LARGEST_RHAT}) and the effective sample size "
            f"falls to {health['ess']:,.0f} (wanted: at least {FEWEST_EFFECTIVE_DRAWS}). "
            "Ask for more draws, or make fewer coefficients random."
        )
    return result


def _networks(alone: Evidence, shrunken: np.ndarray) -> list[NetworkEstimates]:
    lacking = [chosen(alone.names, row) for row in alone.inestimable]
    return list(map(NetworkEstimates, alone.networks, alone.n_events, lacking, alone.own, shrunken))


def _cautions(alone: Evidence, wanted: list[str]) -> list[str]:
    warnings = []
    if flagged := chosen(alone.networks, alone.flagged):
        terms = chosen(alone.names, alone.support < len(alone.networks))
        warnings.append(
            f"{len(flagged):,} of {len(alone.networks):,} networks ({listed(flagged)}) cannot "
            f"estimate every term on their own ({listed(terms)}). They contribute what they "
            "know, and borrow the rest."
        )
    if lone := [name for name in chosen(alone.names, alone.support == 1) if name in wanted]:
        warnings.append(f"Only one network can estimate {listed(lone)}, which is held fixed.")
    if thin := [alone.names[i] for i in alone.varying(wanted) if alone.support[i] < FEW_NETWORKS]:
        warnings.append(
            f"Fewer than {FEW_NETWORKS} networks can estimate {listed(thin)}, so little is known "
            "of the spread between networks. Read the intervals as rough."
        )
    return warnings
