"""Moves small networks' quadratics to their posterior modes, where some network lacks a term.

A shift that never occurs is evidence of a low value, but the quadratic at the network's own
maximum, far out, has lost that, and the mean comes out too high. Networks in which it occurs only
a few times push the same way, since the more often it occurs the more weight they get.
"""

from collections.abc import Callable

import numpy as np

from remstream.errors import EstimationError, chosen
from remstream.estimation.quadratic import Guess, NetworkLikelihood, Quadratic, covariance_of
from remstream.model.model import Model
from remstream.multilevel.marginal import Marginal, maximise
from remstream.multilevel.network_likelihoods import StackedLikelihoods, stack
from remstream.multilevel.settings import MultilevelOptions

SMALL = 5
"""A network is refitted if it has at most this many times the events of one that lacks a term."""
MAX_ROUNDS = 20
SETTLED = 0.1  # in standard errors of the means
NEAR = 0.25  # in a network's posterior standard errors: its quadratic holds well that far away

Fits = dict[str, dict[str, NetworkLikelihood]]  # by network, then by side
Guesses = dict[str, dict[str, Guess]]  # likewise


def stacks_by_side(
    fits: Fits, model: Model, settings: MultilevelOptions
) -> dict[str, StackedLikelihoods]:
    stacked = {}
    for side, design in model.designs.items():
        stacked[side] = stack({name: fit[side] for name, fit in fits.items()})
        if design.smooths:
            from remstream.multilevel.mean_curves import with_smooth_means  # loads numba

            stacked[side] = with_smooth_means(stacked[side], design, settings.random)
    return stacked


def refit_until_settled(
    own: Fits,
    stacked: dict[str, StackedLikelihoods],
    model: Model,
    settings: MultilevelOptions,
    fit: Callable[[Guesses], Fits],
) -> dict[str, StackedLikelihoods]:
    """Estimates the means and refits in turn. A side that lacks no term stays as it is."""
    small = {side: _small_networks(each) for side, each in stacked.items()}
    if not any(small.values()):
        return stacked
    fits = {name: dict(sides) for name, sides in own.items()}
    random = {side: each.varying(settings.random) for side, each in stacked.items()}

    def peaks_of(sides: dict[str, StackedLikelihoods]) -> dict[str, Marginal]:
        restricted = settings.method != "ml"
        return {side: maximise(each, random[side], restricted) for side, each in sides.items()}

    peaks = peaks_of(stacked)
    last_priors: dict[tuple[str, str], Quadratic] = {}  # by network and side
    for _ in range(MAX_ROUNDS):
        guesses: Guesses = {}
        for side, names in small.items():
            prior = _prior(peaks[side], random[side])
            for name in names:
                if guess := _guess(fits[name][side], prior, last_priors.get((name, side))):
                    guesses.setdefault(name, {})[side] = guess
                    last_priors[name, side] = prior
        for name, sides in fit(guesses).items():
            fits[name] |= sides
        stacked = stacks_by_side(fits, model, settings)
        before, peaks = peaks, peaks_of(stacked)
        moving = []
        for side, peak in peaks.items():
            steps = np.abs(peak.mean - before[side].mean) / np.sqrt(np.diag(peak.covariance))
            moving += chosen(stacked[side].names, steps > SETTLED)
        if not moving:
            return stacked
    raise EstimationError(
        f"The means of {', '.join(moving)} do not settle: too few networks can estimate them. "
        "Make them fixed, or remove them from the formula.",
        moving,
    )


def _small_networks(stacked: StackedLikelihoods) -> list[str]:
    stacked.require_estimable()
    sizes = np.array(stacked.each("n_events"))
    largest = sizes[stacked.lacks_a_term].max(initial=0)
    # A sandwich holds only at the network's own maximum, so a network that has one keeps it.
    movable = np.array(stacked.each("se_type")) == "model"
    return chosen(stacked.networks, movable & (sizes <= SMALL * largest))


def _guess(known: NetworkLikelihood, prior: Quadratic, before: Quadratic | None) -> Guess | None:
    """None if the new prior leaves the mode near where the quadratic was taken."""

    def mode(given: Quadratic) -> np.ndarray:
        return (given + known.quadratic).moments()[0]

    if before is not None:
        move = mode(prior) - mode(before)
        if move @ (prior + known.quadratic).information @ move < NEAR**2:
            return None
    return Guess(prior, mode(prior), NEAR)


def _prior(peak: Marginal, random: np.ndarray) -> Quadratic:
    """What the fit expects of any network. The error in μ keeps it proper where Σ is singular."""
    covariance = peak.covariance.copy()
    covariance[np.ix_(random, random)] += peak.sigma
    precision = covariance_of(covariance)
    return Quadratic(precision, precision @ peak.mean)
