"""The one optimiser: Newton's method on  loglik(β) − ½ β′Qβ + q′β.

The quadratic is the penalty: a prior, a stream's earlier batches, the roughness of smooth curves.

Under separation, as with a shift that never occurs, there is no maximum. The steps still shrink
when counted in standard errors, but the curvature falls by a factor e with each of them. So a
maximum is accepted only when the next step is short and the last has left the curvature steady.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.quadratic import Quadratic

LAST_STEP = 1e-3  # of the change in any event's log rate, and so in any part of the information
MOST_PASSES = 60
LONG_STEP = 4.0  # of the change in an event's log rate
SINGULAR_BELOW = 1e-10
THINNED_WITHIN = 2.0  # standard errors from a thinned likelihood's maximum


class Point(NamedTuple):
    """The objective at one β."""

    beta: np.ndarray
    sums: Derivatives  # of the data alone
    penalty: Quadratic
    value: float  # with the penalty, like the rest
    gradient: np.ndarray
    curvature: np.ndarray
    root: np.ndarray  # (P, rank): root @ root.T inverts the curvature where it has any
    flat: np.ndarray  # (P,): the coefficients that are part of a direction without curvature

    @classmethod
    def at(cls, beta: np.ndarray, sums: Derivatives, penalty: Quadratic) -> "Point | None":
        """None if the sums overflowed."""
        if not sums.finite:
            return None
        gradient = sums.score + penalty.shift - penalty.information @ beta
        curvature = sums.information + penalty.information
        size = sums.size + penalty.information.diagonal()
        scale = np.sqrt(np.where(size > 1e-290, size, np.inf))
        values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        values = np.abs(values)  # so that steps still climb where a jackknife is not concave
        curved = values > SINGULAR_BELOW
        root = vectors[:, curved] / np.sqrt(values[curved]) / scale[:, None]
        flat = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-8
        value = sums.loglik + penalty.value_at(beta)
        return cls(beta, sums, penalty, value, gradient, curvature, root, flat)

    @property
    def step(self) -> np.ndarray:
        return self.root @ (self.gradient @ self.root)

    @property
    def distance(self) -> float:
        """The length of the next step, in standard errors."""
        return float(np.linalg.norm(self.gradient @ self.root))

    def length_of(self, move: np.ndarray) -> float:
        """In standard errors."""
        return float(np.sqrt(np.abs(move @ self.curvature @ move)))

    def damped_step(self, information: np.ndarray) -> np.ndarray:
        """A step towards a maximum at which the data have this information.

        If O events were observed where E are expected, a log rate must rise by log(O / E), and
        Newton's step (O − E) / E overshoots. So where the curvature will grow by a factor w, take
        the logarithmic mean of the two curvatures, which is (w − 1) / log w times this one.
        """
        ahead = information + self.penalty.information
        growth, directions = np.linalg.eigh(self.root.T @ ahead @ self.root)
        excess, basis = np.maximum(growth - 1, 1e-9), self.root @ directions
        return np.asarray(basis @ (self.gradient @ basis * np.log1p(excess) / excess))

    @property
    def quadratic(self) -> Quadratic:
        """Of the data alone."""
        return Quadratic.taken_at(self.beta, self.sums.score, self.sums.information)


class Objective(NamedTuple):
    """What is maximised."""

    likelihood: Likelihood
    penalty: Quadratic
    on_pass: Callable[[np.ndarray], None]  # hears of each β that is tried
    share: float = 1.0  # of the steps that a pass sums

    def at(self, beta: np.ndarray) -> Point | None:
        """Makes one pass."""
        self.on_pass(beta)
        sums = self.likelihood.evaluate(beta, self.share)
        if not self.penalty.information[0].any():
            beta, sums = self.likelihood.with_best_baseline(beta, sums)
        return Point.at(beta, sums, self.penalty)


class Optimum(NamedTuple):
    point: Point | None  # where the last pass was made; None if it overflowed
    settled: bool = True  # False if the passes ran out
    unbounded: np.ndarray | None = None  # (P, n): directions in which it has no maximum

    @property
    def converged(self) -> bool:
        if self.point is None or not self.settled:
            return False
        return self.unbounded is None and not self.point.flat.any()


def search(
    likelihood: Likelihood,
    penalty: Quadratic | None = None,
    start: np.ndarray | None = None,
    on_pass: Callable[[np.ndarray], None] = lambda beta: None,
    within: float = 0.0,
) -> Optimum:
    """Finds the maximum, or with `within` a point so many standard errors from it.

    It starts from `start` unless the model without terms is better. Without one, it first maximises
    the likelihoods of a few of the steps, each of more than the last.
    """
    penalty = Quadratic.zero(likelihood.count) if penalty is None else penalty
    null, objective = likelihood.without_terms(), Objective(likelihood, penalty, on_pass)
    for share in likelihood.thinnings() if start is None else []:
        thinned = objective._replace(share=share)
        rough = newton(thinned, thinned.at(null if start is None else start), THINNED_WITHIN)
        start = rough.point.beta + rough.point.step if rough.point and rough.converged else None

    if start is not None and (point := objective.at(start)):
        baseline = null[0] if likelihood.design.temporal else None
        if point.value > likelihood.summary.null_loglik(baseline) + penalty.value_at(null):
            optimum = newton(objective, point, within)
            # From a bad start, a few dyads can carry all the weight and hide the other terms.
            if optimum.converged or optimum.unbounded is not None:
                return optimum
    return newton(objective, objective.at(null), within)


def newton(objective: Objective, point: Point | None, within: float = 0.0) -> Optimum:
    """Steps from `point` until it has converged, or is `within` so many standard errors."""
    if point is None:
        return Optimum(None, settled=False)
    likelihood, fraction = objective.likelihood, 1.0
    for _ in range(MOST_PASSES):
        if point.distance < within:
            return Optimum(point)
        is_long = likelihood.largest_change(point.step) > LONG_STEP
        step = point.damped_step(likelihood.event_information) if is_long else point.step
        after = objective.at(point.beta + fraction * step)
        if after is None or after.value < point.value - 1e-6 - 1e-12 * abs(point.value):
            fraction /= 4
            continue

        # The share of its curvature that each direction has kept.
        kept, directions = np.linalg.eigh(point.root.T @ after.curvature @ point.root)
        is_short = likelihood.largest_change(after.step) < LAST_STEP and after.distance < 0.1
        if is_short and fraction == 1 and (np.abs(kept - 1) < 0.2).all():
            return Optimum(after)
        if point.distance < 0.01 and (kept < 0.6).any():
            falling = point.root @ directions[:, kept < 0.8]
            is_free = (falling * (point.penalty.information @ falling)).sum(axis=0) < 1e-3
            if is_free.any():  # of the penalty, which would stop the fall
                return Optimum(after, unbounded=falling[:, is_free])
        point, fraction = after, min(1.0, fraction * 4)
    return Optimum(point, settled=False)
