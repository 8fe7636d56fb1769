"""Maximises  loglik(β) − ½ β'Qβ + q'β  in as few exact passes as it can.

A costly sum over spells goes to stand_ins.py. Any other likelihood, or a failure there, goes on:

1. Start from the better of a given point and the baseline-only model.
2. Climb rough likelihoods, each finer than the last.
3. Make an exact pass, the anchor, and climb a rough likelihood corrected to agree with it there.
4. If that fails, or the work is too small for shortcuts, climb the exact likelihood.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from remstream.engine.likelihood.derivatives import EXACT, NEARLY_EXACT, Approximation, Derivatives
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.newton import STEADY_ABOVE, TOLERANCE, Optimum, Point, newton
from remstream.estimation.quadratic import Quadratic
from remstream.estimation.stand_ins import StandInSearch

CURVATURE_TOLERANCE = 5e-4  # of the bound on a polished information's relative error
FAR_TOLERANCE, ROUGH_TOLERANCE, LAST_ROUGH_TOLERANCE = 15.0, 2.5, 1.0
MOST_ANCHORS = 5
STEPS_PER_COEFFICIENT = 15  # with more, a rough likelihood's maximum is often close
DEAREST_POLISH = 0.35  # of an exact pass; it takes two or three rough ones to spare one


class CoarseToFine:
    def __init__(
        self,
        likelihood: Likelihood,
        prior: Quadratic | None = None,
        on_pass: Callable[[np.ndarray], None] = lambda beta: None,
        for_pooling: bool = True,
    ) -> None:
        """`on_pass` hears of each point tried. `for_pooling` asks for more precision."""
        self.for_pooling = for_pooling
        self.likelihood, self.prior, self.on_pass = likelihood, prior, on_pass
        rows = likelihood.summary.rows
        self.rows = rows if likelihood.design.temporal or not rows.size else rows - rows[:, :1]

    def maximise(self, start: np.ndarray | None = None, proper: bool = False) -> Optimum:
        """`proper` says that the prior alone ensures a maximum, and that `start` is near it."""
        likelihood, summary = self.likelihood, self.likelihood.summary
        cold = likelihood.baseline_only(summary.n_modelled, summary.exposure)
        if likelihood.design.temporal and summary.offset:
            cold[0] -= summary.offset / summary.n_modelled
        if not likelihood.keeps_rows:
            return self._coarse_to_fine(EXACT, start, cold, proper)
        search = StandInSearch(likelihood, self.prior, self.on_pass, cold, self.for_pooling)
        guess, is_close = self._rough_start(search, cold) if start is None else (start, False)
        if found := search.maximise(guess, proper, is_close):
            return found
        # Whole passes find the way, or show why there is no maximum; they need not be precise.
        near = self._coarse_to_fine(NEARLY_EXACT, start, cold, proper)
        if near.point is None or not near.converged:
            return near
        start = near.point.beta + near.point.step
        return search.maximise(start, True) or self._coarse_to_fine(EXACT, start, cold, proper)

    def _rough_start(
        self, search: StandInSearch, cold: np.ndarray
    ) -> tuple[np.ndarray | None, bool]:
        """A rough likelihood's maximum, and whether that may be so close that one pass will do."""
        shortcuts, summary = self.likelihood.shortcuts(), self.likelihood.summary
        share = shortcuts[0].share if shortcuts else np.inf
        if share * summary.afresh_seconds > summary.integral_seconds / 2:
            return search.rough_start(), False
        rough = partial(self._visit, Approximation(share))
        is_close = share * summary.n_steps > STEPS_PER_COEFFICIENT * self.likelihood.count
        tolerance = ROUGH_TOLERANCE if is_close else FAR_TOLERANCE
        optimum = newton(rough, rough(cold), self.rows, tolerance, trusting=True)
        if optimum.point is None or not optimum.converged:
            return None, False
        return optimum.point.beta + optimum.point.step, is_close

    def _coarse_to_fine(
        self, finest: Approximation, start: np.ndarray | None, cold: np.ndarray, proper: bool
    ) -> Optimum:
        shortcuts = self.likelihood.shortcuts() if finest is EXACT else []
        visits = [partial(self._visit, approximation) for approximation in (*shortcuts, finest)]
        exact = visits[-1]
        point = None if start is None else visits[0](start)
        null = self.likelihood.summary.null_loglik(
            cold[0] if self.likelihood.design.temporal else None
        )
        if point is None or not (proper or point.sums.loglik > null):
            starts = filter(None, (point, visits[0](cold)))
            point = max(starts, key=lambda each: each.value, default=None)
        for rough, finer in pairwise(visits):
            tolerance = LAST_ROUGH_TOLERANCE if finer is exact else ROUGH_TOLERANCE
            reached, settled, _ = newton(rough, point, self.rows, tolerance, trusting=True)
            point = finer(reached.beta + reached.step) if reached and settled else None
            point = point or finer(cold)
        if shortcuts and (polished := self._polish(shortcuts, point, proper)):
            return polished
        optimum = newton(exact, point, self.rows, TOLERANCE, proper)
        if not optimum.converged and optimum.unbounded is None and (shortcuts or start is not None):
            # From a bad start, a few dyads can carry all the weight and hide the other terms.
            return newton(exact, exact(cold), self.rows, TOLERANCE, proper)
        return optimum

    def approach(self, start: np.ndarray, tolerance: float) -> Optimum:
        """Comes within `tolerance` standard errors of a maximum that the prior ensures."""
        exact = partial(self._visit, NEARLY_EXACT)
        optimum = newton(exact, exact(start), self.rows, tolerance, trusting=True)
        return optimum if optimum.converged else self.maximise()

    def _evaluate(self, approximation: Approximation, beta: np.ndarray) -> Derivatives:
        self.on_pass(beta)
        return self.likelihood.evaluate(beta, approximation)

    def _visit(self, approximation: Approximation, beta: np.ndarray) -> Point | None:
        sums = self._evaluate(approximation, beta)
        if self.prior is None:
            beta, sums = self.likelihood.with_best_baseline(beta, sums)
        return Point.at(beta, sums, self.prior)

    def _polish(
        self, shortcuts: list[Approximation], anchor: Point | None, proper: bool
    ) -> Optimum | None:
        """A maximum, or None. `anchor` is an exact pass, and moves on while it is too far off."""
        helpers = shortcuts[-2:] if shortcuts[-1].share == 1 else shortcuts[-1:]
        helpers = [each for each in helpers if self.likelihood.cost(each) < DEAREST_POLISH]
        for _ in range(MOST_ANCHORS if helpers else 0):
            for approximation in helpers:
                if anchor is None or anchor.flat.any():
                    return None
                point, error = self._climb_corrected(approximation, anchor, proper)
                if point is None:
                    return None
                if point.distance < TOLERANCE and error < CURVATURE_TOLERANCE:
                    return Optimum(point)
            assert point is not None
            anchor = self._visit(EXACT, point.beta + point.step)
            if anchor and anchor.distance < TOLERANCE and not anchor.flat.any():
                change = anchor.relative(anchor.curvature - point.curvature)
                return Optimum(anchor) if change < 1 - STEADY_ABOVE else None
        return None

    def _climb_corrected(
        self, approximation: Approximation, anchor: Point, proper: bool
    ) -> tuple[Point | None, float]:
        """The point reached, and about the largest relative error of its information.

        That is how wrong the rough information was at the anchor × how much it has changed since.
        """
        rough = self._evaluate(approximation, anchor.beta)
        if not rough.finite:
            return None, np.inf
        gap = anchor.sums - rough
        rough_error, distance = anchor.relative(gap.information), anchor.distance

        def visit(beta: np.ndarray) -> Point | None:
            sums = self._evaluate(approximation, beta) + gap.moved(beta - anchor.beta)
            return Point.at(beta, sums, self.prior)

        # Climbing further than the rough likelihood can be trusted would be wasted.
        tolerance = max(TOLERANCE, min(0.05 * rough_error * distance, 0.3) * distance)
        reached = newton(visit, anchor, self.rows, tolerance, proper)
        if reached.point is None or not reached.converged:
            return None, np.inf
        change = anchor.relative(reached.point.curvature - anchor.curvature)
        # A few steps can match the curvature by luck, and still miss how it changes.
        luck = 0.0
        if approximation.share < 1:
            luck = 10 / (approximation.share * self.likelihood.summary.n_steps)
        return reached.point, max(rough_error, luck) * change
