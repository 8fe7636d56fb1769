"""Maximises a temporal likelihood in about three passes, by climbing samples of its rows.

Each pass keeps a sample of its Poisson rows, which stands in for the whole while Newton's method
climbs it. The next pass is made at its maximum. Only the last pass needs the information.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.spells.rows import StandIn
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.newton import TOLERANCE, Optimum, Point, newton
from remstream.estimation.quadratic import Quadratic
from remstream.kernels.codes import FULL, GRADIENT

MOST_PASSES = 14
ROUGH_TOLERANCE = 0.1  # of the climb between two passes, in standard errors
INFORMATION_TOLERANCE = 3e-4  # of the bound on the information's relative error
FULL_PASS_WITHIN = 6.0  # standard errors; after a step this short, the next will be tiny
ROUGHNESS = 0.1  # by how much a pass that is not FULL may misjudge the log-likelihood, per √events


class _Pass(NamedTuple):
    point: Point
    stand_in: StandIn
    is_full: bool


class StandInSearch:
    def __init__(
        self, likelihood: Likelihood, prior: Quadratic | None, on_pass: Callable[[np.ndarray], None]
    ) -> None:
        self.likelihood, self.prior, self.on_pass = likelihood, prior, on_pass

    def maximise(self, start: np.ndarray | None, cold: np.ndarray, proper: bool) -> Optimum | None:
        """A maximum, or None if this search cannot vouch for one. See CoarseToFine.maximise."""
        summary = self.likelihood.summary
        last = None if start is None else self._pass(start, GRADIENT)
        if last is None or (not proper and last.point.sums.loglik < summary.null_loglik(cold[0])):
            last = self._pass(cold, GRADIENT)
        n_passes = 1
        while last is not None and n_passes < MOST_PASSES:
            optimum = self._climb(last, proper)
            if optimum.point is None or not optimum.converged:
                return None
            if last.is_full and _is_precise(last, optimum.point):
                return optimum
            step = optimum.point.beta + optimum.point.step - last.point.beta
            order = FULL if last.point.distance < FULL_PASS_WITHIN else GRADIENT
            least_value = last.point.value - ROUGHNESS * np.sqrt(summary.n_modelled)
            origin, last = last.point.beta, None
            while last is None and n_passes < MOST_PASSES:
                last, n_passes = self._pass(origin + step, order), n_passes + 1
                if last is None or last.point.value < least_value:
                    # The sample lacked rows that matter so far out.
                    last, step, order = None, step / 3, GRADIENT
        return None

    def _pass(self, beta: np.ndarray, order: int) -> _Pass | None:
        """None if the rates overflow, or some direction has no curvature."""
        self.on_pass(beta)
        stand_in = self.likelihood.stand_in(beta, order, reuse=order == FULL)
        point = Point.at(beta, stand_in.sums, self.prior) if stand_in.gap.finite else None
        return None if point is None or point.flat.any() else _Pass(point, stand_in, order == FULL)

    def _climb(self, last: _Pass, proper: bool) -> Optimum:
        def visit(beta: np.ndarray) -> Point | None:
            return Point.at(beta, last.stand_in.evaluate(beta), self.prior)

        rows = self.likelihood.summary.rows
        if last.is_full:
            return newton(visit, last.point, rows, TOLERANCE, trusting=proper)
        return newton(visit, last.point, rows, ROUGH_TOLERANCE, trusting=True)


def _is_precise(last: _Pass, reached: Point) -> bool:
    """The information errs by about the sample's error at the pass × its change since then."""
    at_pass = last.point
    sample_error = at_pass.relative(last.stand_in.gap.information)
    error = sample_error * at_pass.relative(reached.curvature - at_pass.curvature)
    return error < INFORMATION_TOLERANCE and error * at_pass.distance < TOLERANCE
