"""The second stage of a multilevel fit: a random-effects meta-analysis of the networks' fits."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from remstream.documents import GREAT_RATIO, Document
from remstream.errors import EstimationError, chosen
from remstream.multilevel import marginal
from remstream.multilevel.algebra import outer
from remstream.multilevel.draws import FEWEST_EFFECTIVE_DRAWS, LARGEST_RHAT
from remstream.multilevel.network_likelihoods import StackedLikelihoods, stack
from remstream.multilevel.results import MultilevelEstimates, NetworkEstimates
from remstream.multilevel.sampler import draw_posterior
from remstream.multilevel.settings import MultilevelOptions
from remstream.progress import Progress, silent
from remstream.results import Estimates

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
    """Joins the fits of many networks in a multilevel model.

    Parameters
    ----------
    networks : dict
        From each name to a result of `fit` or `Stream.estimates`, to one of `Stream.quadratics`,
        or to a pair (estimate, covariance) from anywhere. NaN marks an estimate that one lacks.
    names : list of str, optional
        The coefficients in order. Pairs need them.
    method : {"reml", "ml", "bayes"}
    random : list of str, optional
        The coefficients that vary between networks; by default all.
    seed : int, optional
        For "bayes". Without one, the result says which was drawn.
    chains, draws : int
        For "bayes": each of the chains keeps this many draws.
    eta, d : float
        For "bayes": each sd between networks has a half-t prior with `eta` degrees of freedom and
        the scale `d` (Huang and Wand's prior).
    progress : callable, optional
        Called with what is being done, how much of it is done, and the total if known.

    Returns
    -------
    MultilevelEstimates

    Raises
    ------
    InputError
        If an option or a fit cannot be used, or there are fewer than two networks.
    EstimationError
        If no network can estimate some coefficient, or the search does not converge.

    Examples
    --------
    >>> from remstream import pool_networks
    >>> fits = {"north": (0.2, 0.01), "south": (0.5, 0.01), "west": (0.8, 0.01)}
    >>> result = pool_networks(fits, names=["inertia"])
    >>> result.estimate.round(3).tolist(), result.sd.round(3).tolist()
    ([0.5], [0.283])
    """
    stacked = stack(networks, names)
    settings = MultilevelOptions(method, random, seed, chains, draws, eta, d)
    result = meta_analysis(stacked, settings.checked(stacked.names, len(networks)), progress)
    note_data(result, stacked.each("data"))
    for source in stacked.sources:
        if isinstance(source, Estimates) and source.names == result.names:
            result.labels = source.labels
    result.sample = min(filter(None, stacked.each("sample")), default=None)
    if any(stacked.each("smooths")):
        result.warnings.append(
            "Each fit has smoothed its own curves, so the mean curves are too smooth and their "
            "intervals too narrow. A multilevel fit from the events smooths only once."
        )
    if (stacked.lacks_a_term & stacked.informative).any():
        result.warnings.append(
            "If a term cannot be estimated because it never occurs in a network, its mean is "
            "too high here. A multilevel fit from the events corrects for that."
        )
    return result


def meta_analysis(
    stacked: StackedLikelihoods,
    settings: MultilevelOptions,
    progress: Progress,
    alone: StackedLikelihoods | None = None,
    se_type: str | None = None,
) -> MultilevelEstimates:
    """`alone` holds the networks' own fits, if some of `stacked` were refitted at their modes.

    `se_type` is the covariance that was asked of the networks, if that is known.
    """
    alone = alone or stacked
    alone.require_estimable()
    random = alone.varying(settings.random)
    try:
        if settings.method == "bayes":
            result = _bayesian(stacked, alone, random, settings, progress)
        else:
            progress("Pooling", 0, None)
            result = _classical(stacked, alone, random, settings.method)
    except np.linalg.LinAlgError:
        raise EstimationError(
            "The networks cannot be pooled within the precision of the arithmetic. Remove terms "
            "that nearly repeat others, standardise the rest, or make fewer of them random."
        ) from None
    result.warnings += _cautions(alone, settings.random)
    _note_standard_errors(result, alone, se_type)
    return result


def note_data(result: MultilevelEstimates, data: Sequence[Document | None]) -> None:
    """Says what was read of each network and, if that is known of each, of all together."""
    for network, own in zip(result.networks, data, strict=True):
        network.data = own
    known = [own for own in data if own]
    if len(known) < len(data):
        return
    times = [own[key] for own in known for key in ("start", "end") if own[key] is not None]
    comparable = len({isinstance(time, str) for time in times}) == 1  # all dates, or all numbers
    result.data = {
        "n_actors": sum(own["n_actors"] for own in known),
        "n_dyads": sum(own["n_dyads"] for own in known),
        "start": min(times) if comparable else None,
        "end": max(times) if comparable else None,
    }
    if all("riskset" in own for own in known):  # older databases lack it
        result.data["riskset"] = " or ".join(sorted({own["riskset"] for own in known}))


def _note_standard_errors(
    result: MultilevelEstimates, alone: StackedLikelihoods, asked: str | None
) -> None:
    types = alone.each("se_type")
    sandwiches = Counter(each for each in types if each not in (None, "model"))
    if not sandwiches:
        result.se_type = "model" if all(types) else None
        if asked not in (None, "model"):
            result.warnings.append(
                f"Every network has the model's covariance: se={asked!r} needs an estimate of "
                "every term, and at least two blocks or time points."
            )
        return
    result.se_type = sandwiches.most_common(1)[0][0]
    if others := chosen(alone.networks, alone.informative & (np.array(types) != result.se_type)):
        result.warnings.append(
            f"{len(others):,} of {len(types):,} networks ({first_few(others)}) have another "
            f"covariance than se={result.se_type!r}, which needs an estimate of every term and at "
            "least two blocks or time points. They may get too much weight."
        )
    ratios = [
        ratio
        for ratio, own in zip(alone.each("se_ratio"), types, strict=True)
        if ratio and own == result.se_type
    ]
    if ratios and not 1 / GREAT_RATIO < np.median(ratios) < GREAT_RATIO:
        result.warnings.append(
            f"Within networks, the standard errors of se={result.se_type!r} are "
            f"{np.median(ratios):.1f} times the model's at the median, so the model misses much "
            "of how the events vary. The results allow for that."
        )


def first_few(names: Sequence[str]) -> str:
    more = f" and {len(names) - SHOWN_NAMES:,} more" if len(names) > SHOWN_NAMES else ""
    return ", ".join(names[:SHOWN_NAMES]) + more


def _classical(
    stacked: StackedLikelihoods, alone: StackedLikelihoods, random: np.ndarray, method: str
) -> MultilevelEstimates:
    restricted = method == "reml"
    peak = marginal.maximise(stacked, random, restricted)
    result = MultilevelEstimates(
        names=stacked.names,
        random=[stacked.names[i] for i in random],
        method=method,
        estimate=peak.mean,
        covariance=peak.covariance,
        sigma=peak.sigma,
        networks=_networks(alone, marginal.shrunken(peak, stacked, random)),
    )
    if not alone.inestimable.any() and not stacked.penalty.any():
        result.loglik = marginal.full_loglik(peak, stacked, restricted)
    if (rank := int(peak.factor.any(axis=0).sum())) < len(random):
        result.warnings.append(
            f"The covariance between networks is singular (rank {rank} of {len(random)}): some "
            "coefficient, or combination of them, varies no more than chance explains. The fit "
            "is valid, but intervals may be narrow; the method 'bayes' allows for that."
        )
    return result


def _bayesian(
    stacked: StackedLikelihoods,
    alone: StackedLikelihoods,
    random: np.ndarray,
    settings: MultilevelOptions,
    progress: Progress,
) -> MultilevelEstimates:
    posterior = draw_posterior(stacked, random, settings, progress)
    means = posterior.mean.reshape(-1, len(stacked.names))
    shrunken = [
        (each.mean((0, 1)), each.std((0, 1))) for each in np.moveaxis(posterior.networks, 2, 0)
    ]
    # With few networks a variance has so long a tail that its mean says little.
    sd = np.median(np.concatenate(posterior.sd), axis=0)
    result = MultilevelEstimates(
        names=stacked.names,
        random=posterior.random,
        method="bayes",
        estimate=means.mean(axis=0),
        covariance=np.atleast_2d(np.cov(means.T)),
        sigma=posterior.correlation.mean(axis=(0, 1)) * outer(sd),
        networks=_networks(alone, np.array(shrunken)),
        posterior=posterior,
    )
    if poor := posterior.poor():
        sampler = posterior.to_dict()
        result.warnings.append(
            f"The sampler has not converged for {first_few(poor)}: R-hat reaches "
            f"{sampler['rhat']:.3f} (wanted: at most {LARGEST_RHAT}) and the effective sample size "
            f"falls to {sampler['ess']:,.0f} (wanted: at least {FEWEST_EFFECTIVE_DRAWS}). "
            "Ask for more draws, or make fewer coefficients random."
        )
    return result


def _networks(alone: StackedLikelihoods, shrunken: np.ndarray) -> list[NetworkEstimates]:
    n_events, effects = alone.each("n_events"), alone.each("random_effects")
    n_modelled = alone.each("n_modelled")
    return [
        NetworkEstimates(
            name,
            n_events[k],
            inestimable=chosen(alone.names, alone.inestimable[k]),
            own=alone.own[k],
            shrunken=shrunken[k],
            random_effects=effects[k],
            n_modelled=n_modelled[k],
        )
        for k, name in enumerate(alone.networks)
    ]


def _cautions(alone: StackedLikelihoods, wanted: list[str]) -> list[str]:
    warnings = []
    if flagged := chosen(alone.networks, alone.lacks_a_term):
        terms = chosen(alone.names, alone.support < len(alone.networks))
        warnings.append(
            f"{len(flagged):,} of {len(alone.networks):,} networks ({first_few(flagged)}) cannot "
            f"estimate every term on their own ({first_few(terms)}). They contribute what they "
            "know, and borrow the rest."
        )
    if lone := [name for name in chosen(alone.names, alone.support == 1) if name in wanted]:
        warnings.append(f"Only one network can estimate {first_few(lone)}, which is held fixed.")
    if thin := [alone.names[i] for i in alone.varying(wanted) if alone.support[i] < FEW_NETWORKS]:
        warnings.append(
            f"Fewer than {FEW_NETWORKS} networks can estimate {first_few(thin)}, so little is "
            "known of the spread between networks. Read the intervals as rough."
        )
    return warnings
