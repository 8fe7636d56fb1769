"""Maximises  loglik(β) − ½ β'Qβ + q'β  by Newton's method, or says why there is no maximum.

1. Start from the better of a given point and the baseline-only model.
2. Climb rough likelihoods, made of a growing share of the steps.
3. Climb the full one, until the next step is tiny and the curvature has stopped changing.

A likelihood that rises for ever also has ever smaller steps, counted in standard errors. It gives
itself away by its curvature, which falls by a factor e with each of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood import Likelihood
from remstream.engine.sums import Sums

TOLERANCE = 1e-4  # of the last step, in standard errors; taking that step squares the error
ROUGH_TOLERANCE = 1.0
MOST_PASSES = 80
FIRST_REACH = 4.0  # the most that a first step may change an event's log rate
SINGULAR_BELOW = 1e-10

Normal = tuple[np.ndarray, np.ndarray]
"""A normal prior as Q, its precision, and q = Q × its mean."""


class Point(NamedTuple):
    beta: np.ndarray
    sums: Sums  # of the data alone
    value: float  # with the prior, like the rest
    gradient: np.ndarray
    curvature: np.ndarray
    root: np.ndarray  # (P, rank): root @ root.T inverts the curvature where it has any
    flat: np.ndarray  # (P,): the coefficients that are part of a direction without curvature

    @property
    def step(self) -> np.ndarray:
        return self.root @ (self.root.T @ self.gradient)

    @property
    def distance(self) -> float:
        """The length of the next step, in standard errors."""
        return float(np.linalg.norm(self.root.T @ self.gradient))


class Optimum(NamedTuple):
    point: Point | None  # where the last pass was made; None if every one overflowed
    settled: bool  # whether the search ended of itself
    endless: np.ndarray  # (P, n): directions in which the likelihood rises for ever

    @property
    def converged(self) -> bool:
        if self.point is None or not self.settled:
            return False
        return not self.endless.size and not self.point.flat.any()


class Newton:
    def __init__(
        self,
        likelihood: Likelihood,
        prior: Normal | None = None,
        on_pass: Callable[[np.ndarray], None] = lambda beta: None,
    ) -> None:
        self.likelihood, self.prior, self.on_pass = likelihood, prior, on_pass
        self.nowhere = np.zeros((likelihood.count, 0))

    def maximise(self, start: np.ndarray | None = None, proper: bool = False) -> Optimum:
        """`proper` says that the prior alone ensures a maximum, and that `start` is near it."""
        summary = self.likelihood.summary
        cold = self.likelihood.baseline_only(summary.n_modelled, summary.volume)
        shares = self._shares()
        point = None if start is None else self._visit(start, shares[0])
        if point is None or not proper:
            point = _better(point, self._visit(cold, shares[0]))
        for share, finer in zip(shares, shares[1:], strict=False):
            rough = self._climb(point, share, ROUGH_TOLERANCE, trusting=True)
            beta = rough.point.beta + rough.point.step if rough.point and rough.settled else cold
            point = self._visit(beta, finer) or self._visit(cold, finer)
        optimum = self._climb(point, 1.0, TOLERANCE, proper)
        if not optimum.converged and not optimum.endless.size and (start is not None or shares[1:]):
            # From a bad start, a few dyads can carry all the weight and hide the other terms.
            return self._climb(self._visit(cold, 1.0), 1.0, TOLERANCE, proper)
        return optimum

    def _shares(self) -> list[float]:
        summary = self.likelihood.summary
        fewest = max(48, 2 * self.likelihood.count)
        shares = [s for s in (1 / 256, 1 / 16) if s * summary.n_steps >= fewest * 0.7]
        return [*shares, 1.0] if summary.seconds > 0.005 else [1.0]

    def _visit(self, beta: np.ndarray, share: float) -> Point | None:
        sums = self.likelihood.evaluate(beta, share)
        if self.prior is None:
            beta, sums = self.likelihood.with_best_baseline(beta, sums)
        if not sums.finite:
            return None
        value, gradient, curvature, size = sums
        if self.prior is not None:
            precision, shift = self.prior
            pull = shift - precision @ beta
            value += float(beta @ (pull + shift)) / 2
            gradient, curvature = gradient + pull, curvature + precision
            size = size + np.diag(precision)
        scale = np.sqrt(np.where(size > 1e-290, size, np.inf))
        values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
        curved = values > SINGULAR_BELOW
        root = vectors[:, curved] / np.sqrt(values[curved]) / scale[:, None]
        flat = np.linalg.norm(vectors[:, ~curved], axis=1) > 1e-4
        return Point(beta, sums, value, gradient, curvature, root, flat)

    def _climb(
        self, point: Point | None, share: float, tolerance: float, trusting: bool
    ) -> Optimum:
        """If `trusting`, a short step is taken as proof of a maximum."""
        if point is None:
            return Optimum(None, False, self.nowhere)
        reach, shrink, steady = FIRST_REACH, 1.0, trusting
        rows = self.likelihood.summary.rows
        if not self.likelihood.design.temporal:
            rows = rows - rows.mean(axis=1, keepdims=True)
        for _ in range(MOST_PASSES if share == 1 else MOST_PASSES // 4):
            self.on_pass(point.beta)
            if steady and point.distance < tolerance:
                return Optimum(point, True, self.nowhere)
            step = point.step
            length = float(np.abs(step @ rows).max(initial=0))
            fraction = shrink * min(1.0, reach / length) if length else shrink
            after = self._visit(point.beta + fraction * step, share)
            if after is None or after.value < point.value - 1e-6 - 1e-12 * abs(point.value):
                shrink, reach = shrink / 4, FIRST_REACH
                continue
            if not trusting:
                kept, directions = np.linalg.eigh(point.root.T @ after.curvature @ point.root)
                steady = fraction == 1 and bool((kept > 0.8).all())
                if point.distance < 0.01 and (kept < 0.6).any():
                    return Optimum(after, True, point.root @ directions[:, kept < 0.8])
            reach *= 2 if fraction < 1 and shrink == 1 else 1
            point, shrink = after, min(1.0, shrink * 4)
        return Optimum(point, False, self.nowhere)


def _better(first: Point | None, second: Point | None) -> Point | None:
    return max(filter(None, (first, second)), key=lambda point: point.value, default=None)
