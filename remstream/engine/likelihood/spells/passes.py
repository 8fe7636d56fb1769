"""Passes over one batch's spells that keep some rows, made as precise as they are asked to be."""

from collections.abc import Callable

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives, Summary
from remstream.engine.likelihood.spells.correction import correct
from remstream.engine.likelihood.spells.integral import Integral, Sampling
from remstream.engine.likelihood.spells.rows import KeptRows, RowPass, derivatives, sample_size
from remstream.kernels.codes import FULL

SCORE_TOLERANCE = 4e-4  # of a corrected pass's error, in standard errors
GREAT_EFFORT = 6  # of a correction; that is still much cheaper than another pass
WILD_DRIFT = 3.0  # 'std' scales move so far in a sequence's first batch, and seldom in another


class RowPasses:
    def __init__(self, integral: Integral, summary: Summary, sweep_seconds: float) -> None:
        self.integral, self.summary, self.sweep_seconds = integral, summary, sweep_seconds
        self._reusable: KeptRows | None = None  # the rows of the last pass, unless it was FULL

    def make(
        self, asked: RowPass, n_parts: float, sweep: Callable[[np.ndarray], Derivatives]
    ) -> tuple[Derivatives, KeptRows]:
        """The whole likelihood is `n_parts` times as long. `sweep` is the last resort."""
        integral, summary, beta, order = self.integral, self.summary, asked.beta, asked.order
        reused, is_wild = self._reusable if asked.reuse else None, integral.total_drift > WILD_DRIFT
        n_kept = sample_size(integral.n_rows, n_parts / 2 if is_wild else n_parts)
        while True:
            sampling = Sampling(0 if reused else n_kept, asked.share, asked.sizes(summary))
            moments, kept = integral.sum(beta, order, summary, sampling)
            kept = reused or kept
            self._reusable = None if order == FULL else kept
            sums = derivatives(moments, beta, summary, order)
            needs_correction = order == FULL or (is_wild and asked.share == 1)
            if not needs_correction or integral.is_exact or not sums.finite:
                return sums, kept

            information = sums.information
            if is_wild and asked.information is not None and n_parts > 4:
                information = asked.information / 4  # it may take half of what all parts may
            for effort in (GREAT_EFFORT,) if is_wild else (1, GREAT_EFFORT):
                correction = correct(integral, beta, kept, effort)
                if order != FULL or correction.error_in_se(information) < SCORE_TOLERANCE:
                    return derivatives(moments + correction.moments, beta, summary, order), kept
            integral = integral.cut_at(integral.drift_between_cuts / 3)
            reused, n_kept = None, 2 * n_kept
            if 2 * integral.seconds > self.sweep_seconds:
                return sweep(beta), kept
