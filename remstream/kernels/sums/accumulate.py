"""Turns each step's moments M = Σ exp(η) x x′ into its share of the likelihood.

With Z and g the total rate and its gradient, which are in M's first column, a step adds

    temporal:  Δ Z,      Δ g,      Δ M
    ordinal:   n log Z,  n g / Z,  n (M / Z − g g′ / Z²).
"""

import math
from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import inner, kernel
from remstream.kernels.sums.sweep import Expansion


class Totals(NamedTuple):
    rate: np.ndarray  # (1,): the sum of Δ Z, or of n log Z
    expected: np.ndarray  # (P,): its gradient
    information: np.ndarray  # (P, P): its Hessian
    size: np.ndarray  # (P,): the Hessian's diagonal before any mean is taken off


class Weighting(NamedTuple):
    """How the moments of some steps count."""

    steps: np.ndarray
    masses: np.ndarray  # waiting times, or counts of events
    temporal: bool
    with_information: bool
    masks: np.ndarray  # (types, P): 1 where a coefficient applies to the candidates of a type


@inner
def _expand_rows(
    raw: np.ndarray, expansion: Expansion, weights: np.ndarray, mask: np.ndarray, out: np.ndarray
) -> None:
    """Fills `out` (P, width) with the moments of scaled statistics against raw columns."""
    for row in range(len(raw)):
        for column in range(row):
            raw[column, row] = raw[row, column]
    for row in range(len(out)):
        for column in range(len(raw)):
            out[row, column] = 0.0
    for entry in range(len(weights)):
        coefficient = expansion.coefficients[entry]
        target, source = out[coefficient], raw[expansion.columns[entry]]
        weight = weights[entry] * mask[coefficient]
        for column in range(len(raw)):
            target[column] += weight * source[column]


@kernel
def accumulate(
    moments: np.ndarray,
    weighting: Weighting,
    expansion: Expansion,
    scratch: np.ndarray,
    first: np.ndarray,
    totals: Totals,
) -> None:
    """`moments` is (types, steps, width, width). `scratch` is (P, width) and `first` (P,)."""
    steps, masses, temporal, with_information, masks = weighting
    for i in range(len(steps)):
        weights = expansion.weights[min(steps[i], len(expansion.weights) - 1)]
        total = 0.0
        for layer in range(len(masks)):
            total += moments[layer, i, 0, 0]
        factor = masses[i] if temporal else masses[i] / total
        totals.rate[0] += masses[i] * (total if temporal else math.log(total))

        for row in range(len(first)):
            first[row] = 0.0
        for layer in range(len(masks)):
            _expand_rows(moments[layer, i], expansion, weights, masks[layer], scratch)
            for row in range(len(first)):
                first[row] += scratch[row, 0]
            if with_information:
                for entry in range(len(weights)):
                    row, column = expansion.coefficients[entry], expansion.columns[entry]
                    weight = factor * weights[entry] * masks[layer, row]
                    totals.size[row] += weight * scratch[row, column]
                    for other in range(row + 1):
                        totals.information[row, other] += weight * scratch[other, column]
        for row in range(len(first)):
            totals.expected[row] += factor * first[row]
            if with_information and not temporal:
                for other in range(row + 1):
                    totals.information[row, other] -= factor * first[row] * (first[other] / total)
