"""Maximises a temporal likelihood in about three passes, by climbing samples of its rows.

Each pass keeps a sample of its Poisson rows, which stands in for the whole while Newton's method
climbs it. The next pass is made at its maximum. Only the last pass needs the information.

A sample can lack the few rows whose rates explode further on. The pass that overshoots then keeps
them, and its own sample is climbed from the best point so far.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.spells.rows import RowPass, StandIn
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.newton import TOLERANCE, Optimum, Point, newton
from remstream.estimation.quadratic import Quadratic
from remstream.kernels.codes import FULL, GRADIENT

MOST_PASSES = 10
STEPS_PER_COEFFICIENT = 30  # whose lines give a rough start
ROUGH_TOLERANCE = 0.1  # of the climb between two passes, in standard errors
# Of the bound on the information's relative error; a standard error's is half that. Pooling needs
# more, as it reads a batch's quadratic tens of standard errors from where it was taken.
INFORMATION_TOLERANCE, TOLERANCE_FOR_POOLING = 1e-3, 1e-4
SAME_ROWS_WITHIN = 6.0  # standard errors; after a step this short, the last sample still fits
ROUGHNESS = 0.1  # by how much a pass that is not FULL may misjudge the log-likelihood, per √events


class _Climb(NamedTuple):
    stand_in: StandIn
    start: Point
    reached: Point
    is_full: bool

    @property
    def target(self) -> np.ndarray:
        return self.reached.beta + self.reached.step

    @property
    def change(self) -> float:
        """Of the information during the climb, as a share."""
        return self.start.relative(self.reached.curvature - self.start.curvature)

    def is_precise(self, tolerance: float) -> bool:
        sample_error = self.start.relative(self.stand_in.gap.information)
        return _is_precise(sample_error, self.change, self.start.distance, tolerance)

    def next_may_be_last(self, tolerance: float) -> bool:
        """Whether a FULL pass at the point reached is likely to be precise."""
        n_rows, count = np.count_nonzero(self.stand_in.rows.exposure), len(self.start.beta)
        sample_error, change = 1.5 * np.sqrt(count / n_rows), self.change
        left = sample_error * min(change, 1) / 3  # of this climb, for the next one to make
        return _is_precise(sample_error, left * change, left * self.start.distance, tolerance)


def _is_precise(sample_error: float, change: float, distance: float, tolerance: float) -> bool:
    """The information errs by about the sample's error at the pass × its change since then.

    That error grows evenly along the step, so the estimate is off by half of it × the distance.
    """
    error = sample_error * change
    return error < tolerance and error * distance / 2 < TOLERANCE


class StandInSearch:
    def __init__(
        self,
        likelihood: Likelihood,
        prior: Quadratic | None,
        on_pass: Callable[[np.ndarray], None],
        cold: np.ndarray,
        for_pooling: bool,
    ) -> None:
        """`cold` is the baseline-only model."""
        self.likelihood, self.prior, self.on_pass, self.cold = likelihood, prior, on_pass, cold
        self.tolerance = TOLERANCE_FOR_POOLING if for_pooling else INFORMATION_TOLERANCE

    def maximise(
        self, start: np.ndarray | None, proper: bool, is_close: bool = False
    ) -> Optimum | None:
        """A maximum, or None if this search cannot vouch for one. See CoarseToFine.maximise."""
        first = RowPass(self.cold if start is None else start, FULL if is_close else GRADIENT)
        for climb in self._climbs(first, proper):
            if climb.is_full and climb.is_precise(self.tolerance):
                return Optimum(climb.reached)
        return None

    def rough_start(self) -> np.ndarray | None:
        """Near the maximum of a few of the lines, or None if few would not do."""
        count, n_steps = self.likelihood.count, self.likelihood.summary.n_steps
        share = max(STEPS_PER_COEFFICIENT * count / n_steps, 1 / 64)
        if share > 1 / 4:
            return None
        noise = np.sqrt(count / share)  # so many standard errors lie between the two maxima anyway
        for climb in self._climbs(RowPass(self.cold, GRADIENT, share), proper=False):
            if climb.start.distance < 5 * noise:
                return climb.target
        return None

    def _climbs(self, asked: RowPass, proper: bool) -> Iterator[_Climb]:
        """Passes, each where the last one's sample led. They end when a sample has no maximum."""
        share, best = asked.share, None
        for _ in range(MOST_PASSES):
            self.on_pass(asked.beta)
            stand_in = self.likelihood.stand_in(asked)
            point = Point.at(asked.beta, stand_in.sums, self.prior) if stand_in.gap.finite else None
            if point is None or self._overshot(asked, point, best, proper):
                safe, stand_in = best.beta if best else self.cold, stand_in.alone()
                climb = self._climb(stand_in, self._visit(stand_in, safe), proper, is_full=False)
                nearer = safe + (asked.beta - safe) / 3
                asked = RowPass(climb.target if climb else nearer, GRADIENT, share)
                continue
            best = point
            climb = self._climb(stand_in, point, proper, asked.order == FULL)
            if climb is None:
                return
            yield climb

            is_last = share == 1 and climb.next_may_be_last(self.tolerance)
            asked = RowPass(
                beta=climb.target,
                order=FULL if is_last else GRADIENT,
                share=share,
                information=climb.reached.sums.information,
                reuse=is_last and point.distance < SAME_ROWS_WITHIN,
            )

    def _overshot(self, asked: RowPass, point: Point, best: Point | None, proper: bool) -> bool:
        """Whether a pass is worse than the best so far, or than the baseline-only model."""
        summary = self.likelihood.summary
        if best is not None:
            return point.value < best.value - ROUGHNESS * np.sqrt(summary.n_modelled / asked.share)
        is_guess = not proper and asked.beta is not self.cold
        return is_guess and point.sums.loglik < summary.null_loglik(self.cold[0])

    def _climb(
        self, stand_in: StandIn, point: Point | None, proper: bool, is_full: bool
    ) -> _Climb | None:
        """None if the sample has no maximum."""
        if point is None or point.flat.any():
            return None
        tolerance, trusting = (TOLERANCE, proper) if is_full else (ROUGH_TOLERANCE, True)
        visit, rows = partial(self._visit, stand_in), self.likelihood.summary.rows
        optimum = newton(visit, point, rows, tolerance, trusting)
        if optimum.point is None or not optimum.converged:
            return None
        return _Climb(stand_in, point, optimum.point, is_full)

    def _visit(self, stand_in: StandIn, beta: np.ndarray) -> Point | None:
        return Point.at(beta, stand_in.evaluate(beta), self.prior)
