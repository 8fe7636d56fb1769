"""Moves small networks' quadratics to their posterior modes, where some network lacks a term.

A shift that never occurs is evidence of a low value, but the quadratic at the network's own
maximum, far out, has lost that, and the mean comes out too high. Networks in which it occurs only
a few times push the same way, since the more often it occurs the more weight they get.
"""

from collections.abc import Callable

import numpy as np

from remstream.errors import EstimationError, chosen
from remstream.estimation.quadratic import Guess, NetworkLikelihood, Quadratic, covariance_of
from remstream.multilevel.marginal import Marginal, maximise
from remstream.multilevel.network_likelihoods import Evidence, gather
from remstream.multilevel.settings import Settings

SMALL = 5
"""A network is retaken if it has at most this many times the events of one that lacks a term."""
MAX_ROUNDS = 20
SETTLED = 0.1  # in standard errors of the means
NEAR = 0.25  # in a network's posterior standard errors: its quadratic holds well that far away

Quadratics = dict[str, dict[str, NetworkLikelihood]]  # by network, then by side
Guesses = dict[str, dict[str, Guess]]  # likewise


def evidence_of(fits: Quadratics) -> dict[str, Evidence]:
    sides = next(iter(fits.values()))
    return {side: gather({name: fit[side] for name, fit in fits.items()}) for side in sides}


def retaken(
    own: Quadratics, settings: Settings, fit: Callable[[Guesses], Quadratics]
) -> dict[str, Evidence]:
    """Pools and refits in turn until the means settle. A side that lacks nothing stays as is."""
    evidence = evidence_of(own)
    small = {side: _small_networks(each) for side, each in evidence.items()}
    if not any(small.values()):
        return evidence
    fits = {name: dict(sides) for name, sides in own.items()}
    random = {side: each.varying(settings.random) for side, each in evidence.items()}

    def peaks_of(sides: dict[str, Evidence]) -> dict[str, Marginal]:
        restricted = settings.method != "ml"
        return {side: maximise(each, random[side], restricted) for side, each in sides.items()}

    peaks = peaks_of(evidence)
    asked: dict[
        tuple[str, str], Quadratic
    ] = {}  # the prior that each quadratic was last taken with
    for _ in range(MAX_ROUNDS):
        guesses: Guesses = {}
        for side, names in small.items():
            prior = _prior(peaks[side], random[side])
            for name in names:
                if guess := _guess(fits[name][side], prior, asked.get((name, side))):
                    guesses.setdefault(name, {})[side], asked[name, side] = guess, prior
        for name, sides in fit(guesses).items():
            fits[name] |= sides
        evidence = evidence_of(fits)
        before, peaks = peaks, peaks_of(evidence)
        moving = []
        for side, peak in peaks.items():
            steps = np.abs(peak.mean - before[side].mean) / np.sqrt(np.diag(peak.covariance))
            moving += chosen(evidence[side].names, steps > SETTLED)
        if not moving:
            return evidence
    raise EstimationError(
        f"The means of {', '.join(moving)} do not settle: too few networks can estimate them. "
        "Make them fixed, or remove them from the formula.",
        moving,
    )


def _small_networks(evidence: Evidence) -> list[str]:
    evidence.require_estimable()
    sizes = np.array(evidence.n_events)
    largest = sizes[evidence.flagged].max(initial=0)
    return chosen(evidence.networks, sizes <= SMALL * largest)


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
