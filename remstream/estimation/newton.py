"""Newton's method with bounded steps, on any concave function.

Under separation, as with a shift that never occurs, the function has no maximum. Its steps still
shrink when counted in standard errors, but its curvature falls by a factor e with each of them. So
a maximum is accepted only when the step is short and the curvature steady.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives
from remstream.estimation.quadratic import Quadratic

TOLERANCE = 5e-4  # of the last step, in standard errors; taking that step squares the error
MOST_PASSES = 60
FIRST_STEP_LIMIT = 4.0  # the most that a first step may change an event's log rate
SINGULAR_BELOW = 1e-10
STEADY_ABOVE, FALLING_BELOW = 0.8, 0.6  # of the curvature that one step keeps


class Point(NamedTuple):
    beta: np.ndarray
    sums: Derivatives  # of the data alone
    value: float  # with the prior, like the rest
    gradient: np.ndarray
    curvature: np.ndarray
    root: np.ndarray  # (P, rank): root @ root.T inverts the curvature where it has any
    flat: np.ndarray  # (P,): the coefficients that are part of a direction without curvature

    @classmethod
    def at(cls, beta: np.ndarray, sums: Derivatives, prior: Quadratic | None) -> "Point | None":
        """None if the sums overflowed."""
        if not sums.finite:
            return None
        value, gradient, curvature, size = sums
        if prior is not None:
            precision, shift = prior
            pull = shift - precision @ beta
            value += float(beta @ (pull + shift)) / 2
            gradient, curvature = gradient + pull, curvature + precision
            size = size + precision.diagonal()
        scale = np.sqrt(np.where(size > 1e-290, size, np.inf))
        values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        curved = values > SINGULAR_BELOW
        root = vectors[:, curved] / np.sqrt(values[curved]) / scale[:, None]
        flat = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-8
        return cls(beta, sums, value, gradient, curvature, root, flat)

    @property
    def step(self) -> np.ndarray:
        return self.root @ (self.gradient @ self.root)

    @property
    def distance(self) -> float:
        """The length of the next step, in standard errors."""
        return float(np.linalg.norm(self.gradient @ self.root))

    def relative(self, matrix: np.ndarray) -> float:
        """The largest share that a matrix is of the curvature, in any direction."""
        return float(np.abs(np.linalg.eigvalsh(self.root.T @ matrix @ self.root)).max())


Visit = Callable[[np.ndarray], Point | None]


class Optimum(NamedTuple):
    point: Point | None  # where the last pass was made; None if it overflowed
    settled: bool = True  # False if the passes ran out
    unbounded: np.ndarray | None = None  # (P, n): directions in which it has no maximum

    @property
    def converged(self) -> bool:
        if self.point is None or not self.settled:
            return False
        return self.unbounded is None and not self.point.flat.any()


def newton(
    visit: Visit, point: Point | None, rows: np.ndarray, tolerance: float, trusting: bool
) -> Optimum:
    """`rows` (P, n) are events' statistics, which bound the steps.

    If `trusting`, a step shorter than `tolerance` is proof enough of a maximum.
    """
    if point is None:
        return Optimum(None, settled=False)
    step_limit, shrink, steady = FIRST_STEP_LIMIT, 1.0, trusting
    for _ in range(MOST_PASSES):
        if steady and point.distance < tolerance:
            return Optimum(point)
        step = point.step
        length = float(np.abs(step @ rows).max(initial=0))
        fraction = shrink * min(1.0, step_limit / length) if length else shrink
        after = visit(point.beta + fraction * step)
        if after is None or after.value < point.value - 1e-6 - 1e-12 * abs(point.value):
            shrink, step_limit = shrink / 4, FIRST_STEP_LIMIT
            continue
        if not trusting:
            kept, directions = np.linalg.eigh(point.root.T @ after.curvature @ point.root)
            steady = fraction == 1 and bool((kept > STEADY_ABOVE).all())
            if point.distance < 0.01 and (kept < FALLING_BELOW).any():
                return Optimum(after, unbounded=point.root @ directions[:, kept < STEADY_ABOVE])
        if fraction < 1 and shrink == 1:  # the limit held back a step that went well
            step_limit *= 2
        point, shrink = after, min(1.0, shrink * 4)
    return Optimum(point, settled=False)
