"""Sums rows of a Poisson regression that are held in memory.

A row is some statistics x and an exposure; it adds exposure × exp(β · x) × x x′ to the moments. A
temporal likelihood is a sum of such rows, one for each spell of each dyad.
"""

from typing import NamedTuple

import numpy as np

from remstream.kernels.codes import BLOCK, FULL
from remstream.kernels.jit import inner, kernel, whole
from remstream.kernels.state.statistics import fill
from remstream.kernels.sums.moments import PREDICTOR, RATE, WEIGHTED, Columns, add_products, predict
from remstream.kernels.sums.sweep import Expansion
from remstream.kernels.vector_math import exponentiate


class RowSums(NamedTuple):
    beta: np.ndarray  # (P,); the first statistic is the constant
    scratch: np.ndarray
    moments: np.ndarray  # (P + 2, P + 2), the lower triangle


class DrawnSpells(NamedTuple):
    """Some spells, to be summed exactly."""

    raw: np.ndarray  # (n, width): their raw columns
    starts: np.ndarray
    ends: np.ndarray
    masks: np.ndarray  # (n, P): 1 where a coefficient applies to the spell's type
    factors: np.ndarray  # how many spells each stands for


@inner
def set_expected(
    predictor: np.ndarray, exposure: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    """Each row's expected number of events. A row without exposure has none, whatever its rate."""
    exponentiate(predictor, out, spare)
    for i in range(len(predictor)):
        expected = out[i] * exposure[i]
        out[i] = expected if exposure[i] != 0 else 0.0


@inner
def _add_rows(values: np.ndarray, exposure: np.ndarray, sums: RowSums) -> None:
    count, beta, scratch = len(exposure), sums.beta, sums.scratch
    predictor = scratch[PREDICTOR][:count]
    fill(predictor, beta[0])
    predict(values, beta, whole(1), len(beta), predictor)
    set_expected(predictor, exposure, scratch[WEIGHTED], scratch[RATE])
    columns = Columns(whole(0), len(beta), whole(FULL))
    add_products(values, count, columns, 1.0, scratch, sums.moments)


@kernel
def sum_blocks(values: np.ndarray, exposure: np.ndarray, sums: RowSums) -> None:
    """`values` is (blocks, P + 2, BLOCK), and `exposure` (blocks, BLOCK)."""
    for block in range(len(values)):
        _add_rows(values[block], exposure[block], sums)


@kernel
def sum_step_by_step(
    spells: DrawnSpells, expansion: Expansion, masses: np.ndarray, block: np.ndarray, sums: RowSums
) -> None:
    """Gives each spell a row for every step. The expansion's weights are (entries, K) here.

    `block` has P + 3 rows, the last for the exposure.
    """
    coefficients, columns, weights = expansion
    exposure, filled = block[len(block) - 1], 0
    for spell in range(len(spells.raw)):
        start = spells.starts[spell]
        while start < spells.ends[spell]:
            count = min(spells.ends[spell] - start, BLOCK - filled)
            out, own_masses = exposure[filled : filled + count], masses[start:]
            for i in range(count):
                out[i] = spells.factors[spell] * own_masses[i]
            for entry in range(len(coefficients)):
                coefficient, own_weights = coefficients[entry], weights[entry][start:]
                is_first = entry == 0 or coefficients[entry - 1] != coefficient
                value = spells.raw[spell, columns[entry]] * spells.masks[spell, coefficient]
                out = block[coefficient][filled : filled + count]
                for i in range(count):
                    out[i] = own_weights[i] * value + (0.0 if is_first else out[i])
            start, filled = start + count, filled + count
            if filled == BLOCK:
                _add_rows(block, exposure, sums)
                filled = 0
    _add_rows(block, exposure[:filled], sums)
