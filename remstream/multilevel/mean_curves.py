"""Smooth curves in a multilevel fit.

Each network enters with its likelihood alone, and one penalty acts on the mean curve. Had each
brought a penalty of its own, the mean would be smoothed once for every network.
"""

from dataclasses import replace

from remstream.estimation.quadratic import Quadratic
from remstream.estimation.smoothing import Smoothness
from remstream.model.design import Design
from remstream.multilevel import marginal
from remstream.multilevel.network_likelihoods import StackedLikelihoods

N_ROUNDS = 3  # Σ and the λ hardly depend on each other


def with_smooth_means(
    stacked: StackedLikelihoods, design: Design, random_names: list[str]
) -> StackedLikelihoods:
    """Chooses Σ and the λ in turn, both by REML."""
    smoothness, random = Smoothness(design), stacked.varying(random_names)
    lambdas = smoothness.first_lambdas
    stacked = replace(stacked, penalty=smoothness.penalty(lambdas).information)
    stacked.require_estimable()
    for _ in range(N_ROUNDS):
        peak = marginal.maximise(stacked, random, restricted=True)
        of_means = Quadratic.taken_at(peak.mean, peak.pulls.sum(axis=0), peak.weights.sum(axis=0))
        lambdas = smoothness.chosen(of_means, lambdas)
        stacked = replace(stacked, penalty=smoothness.penalty(lambdas).information)
    return stacked
