"""Turns each step's raw moments into its share of the likelihood."""

import math
from typing import NamedTuple

import numpy as np

from remstream.kernels.jit import kernel
from remstream.kernels.sweep import Expansion


class Totals(NamedTuple):
    rate: np.ndarray  # (1,): the sum of Δ Z, or of n log Z
    expected: np.ndarray  # (P,): its gradient
    information: np.ndarray  # (P, P): its Hessian
    size: np.ndarray  # (P,): the Hessian's diagonal before any mean is taken off


@kernel
def accumulate(
    moments: np.ndarray,
    steps: np.ndarray,
    masses: np.ndarray,
    expansion: Expansion,
    temporal: bool,
    scratch: np.ndarray,
    totals: Totals,
) -> None:
    """`masses` are waiting times or counts of events. `scratch` is (P, width)."""
    coefficients, columns, all_weights = expansion
    n_coefficients, width = scratch.shape
    for i in range(len(steps)):
        raw, weights = moments[i], all_weights[min(steps[i], len(all_weights) - 1)]
        for row in range(width):
            for column in range(row):
                raw[column, row] = raw[row, column]
        for row in range(n_coefficients):
            for column in range(width):
                scratch[row, column] = 0.0
        for entry in range(len(weights)):
            target, source = scratch[coefficients[entry]], raw[columns[entry]]
            for column in range(width):
                target[column] += weights[entry] * source[column]

        factor = masses[i] if temporal else masses[i] / raw[0, 0]
        totals.rate[0] += masses[i] * (raw[0, 0] if temporal else math.log(raw[0, 0]))
        for entry in range(len(weights)):
            weight, row, column = factor * weights[entry], coefficients[entry], columns[entry]
            totals.size[row] += weight * scratch[row, column]
            for other in range(row + 1):
                totals.information[row, other] += weight * scratch[other, column]
        for row in range(n_coefficients):
            totals.expected[row] += factor * scratch[row, 0]
            for other in range(0 if temporal else row + 1):
                product = factor * scratch[row, 0] * (scratch[other, 0] / raw[0, 0])
                totals.information[row, other] -= product
