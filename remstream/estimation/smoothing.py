"""Chooses how smooth each curve is.

Curve j has the penalty ½ λ_j β′S_j β. With H the information and β at the penalised maximum, the λ
maximise Laplace's approximation to the marginal likelihood, which is mgcv's REML:

    loglik(β) − ½ Σ λ_j β′S_j β + ½ Σ rank(S_j) log λ_j − ½ log det(H + Σ λ_j S_j).

Its slope in log λ_j is half of  edf_j − λ_j β′S_j β − c_j.  There edf_j is the effective number of
the curve's penalised coefficients, and c_j is what the log det gains as H follows β.
"""

from collections.abc import Callable

import numpy as np

from remstream.documents import Document
from remstream.engine.likelihood.total import Likelihood
from remstream.estimation.newton import (
    MOST_PASSES,
    THINNED_WITHIN,
    Objective,
    Optimum,
    Point,
    newton,
    search,
)
from remstream.estimation.quadratic import Quadratic, covariance_of
from remstream.model.design import Design

LEAST_EDF = 1e-4  # a curve with so few effective bends is a line, and its λ rises no further
MOST_UPDATES, FULL_MOVES = 500, 10
TILT_HOLDS_WITHIN = 0.1  # standard errors
SETTLED_WITHIN = 5e-4  # standard errors; the step of that length is still taken


class Smoothness:
    """The penalties of a design's smooth curves, at any λ."""

    def __init__(self, design: Design) -> None:
        self.curves, count = design.smooths, len(design.coefficients)
        # With β = basis @ γ, each curve's β′Sβ is the sum of squares of its own part of γ.
        self.basis, self.owns = np.eye(count), np.zeros((len(self.curves), count))
        for own, curve in zip(self.owns, self.curves, strict=True):
            values, vectors = np.linalg.eigh(curve.roughness)
            is_rough = np.arange(len(values)) >= curve.basis.n_unpenalised
            scales = np.sqrt(np.where(is_rough, values, 1.0))
            self.basis[np.ix_(curve.positions, curve.positions)] = vectors / scales
            own[curve.positions] = is_rough
        self.first_lambdas = np.ones(len(self.curves))

    def penalty(self, lambdas: np.ndarray) -> Quadratic:
        penalty = Quadratic.zero(len(self.basis))
        for curve, weight in zip(self.curves, lambdas, strict=True):
            penalty.information[np.ix_(curve.positions, curve.positions)] = weight * curve.roughness
        return penalty

    def lambdas_of(self, penalty: Quadratic) -> np.ndarray:
        weights = penalty.information.diagonal()
        return np.array(
            [weights[c.positions].sum() / (c.roughness.trace() or 1) for c in self.curves]
        )

    def best_penalty(self, known: Quadratic, last: Quadratic) -> Quadratic:
        """That of the `chosen` λ, sought from those of the last penalty."""
        return self.penalty(self.chosen(known, self.lambdas_of(last)))

    def chosen(
        self, known: Quadratic, lambdas: np.ndarray, tilt: np.ndarray | None = None
    ) -> np.ndarray:
        """The best λ if the log-likelihood and any prior were the quadratic `known`.

        `tilt` is the gradient in β of the log det, without which every c is 0. The updates are
        those of Wood and Fasiolo (2017): λ ← λ × edf / (λ β′Sβ + c).
        """
        tilt = np.zeros(len(self.basis)) if tilt is None else tilt
        information, shift = self.basis.T @ known.information @ self.basis, known.shift @ self.basis
        for _ in range(MOST_UPDATES):
            precisions = lambdas @ self.owns
            covariance = covariance_of(information + np.diag(precisions))
            gamma = covariance @ shift
            edf = self.owns @ (covariance * information).sum(axis=1)
            pulls = precisions * gamma
            c = -self.owns @ (pulls * (covariance @ (tilt @ self.basis)))
            with np.errstate(all="ignore"):
                ratios = (edf - np.minimum(c, 0)) / (self.owns @ (pulls * gamma) + np.maximum(c, 0))
            # The events may say nothing of a curve's bends.
            ratios = np.where(edf > LEAST_EDF**2, np.minimum(ratios, edf / LEAST_EDF), 1.0)
            lambdas = lambdas * ratios
            if np.abs(ratios - 1).max(initial=0) < LEAST_EDF:
                break
        return lambdas


def effective_sizes(
    design: Design, roughness: Quadratic, covariance: np.ndarray
) -> tuple[float, list[Document]]:
    """The whole model's effective number of coefficients, and each smooth curve's with its λ."""
    edf = 1 - (covariance * roughness.information).sum(axis=1)
    curves = zip(design.smooths, Smoothness(design).lambdas_of(roughness).tolist(), strict=True)
    return float(edf.sum()), [
        {"name": curve.name, "edf": float(edf[curve.positions].sum()), "lambda": weight}
        for curve, weight in curves
    ]


def search_smooth(
    likelihood: Likelihood,
    prior: Quadratic,
    start: np.ndarray | None = None,
    on_pass: Callable[[np.ndarray], None] = lambda beta: None,
) -> Optimum:
    """The penalised maximum. The λ are chosen anew on the quadratic between passes."""
    smoothness, tilt, tilted_at = Smoothness(likelihood.design), None, None
    lambdas = smoothness.first_lambdas
    optimum = search(
        likelihood, prior + smoothness.penalty(lambdas), start, on_pass, THINNED_WITHIN
    )
    for turn in range(MOST_PASSES):
        if (point := optimum.point) is None or not optimum.converged:
            return optimum
        # The tilt changes slowly, so it is taken again only after a move of some size.
        moved = np.inf if tilted_at is None else point.length_of(point.beta - tilted_at)
        best = smoothness.chosen(point.quadratic + prior, lambdas, tilt)
        # With few events the choices can alternate. Ever shorter moves then settle between them.
        lambdas = lambdas * (best / lambdas) ** min(1.0, 2.0 ** (FULL_MOVES - turn))
        objective = Objective(likelihood, prior + smoothness.penalty(lambdas), on_pass)
        point = Point.at(point.beta, point.sums, objective.penalty)
        assert point is not None
        if point.distance < 1 and moved > TILT_HOLDS_WITHIN:
            tilt, tilted_at = _tilt(objective, smoothness, lambdas, point), point.beta
            optimum = Optimum(point)
        elif point.distance < SETTLED_WITHIN:
            return newton(objective, point)
        else:
            optimum = newton(objective, point, point.distance / 2)
    return optimum._replace(settled=False)


def _tilt(
    objective: Objective, smoothness: Smoothness, lambdas: np.ndarray, point: Point
) -> np.ndarray:
    """The gradient of log det(H + penalty) along the directions in which the λ move β.

    Each direction takes a pass, a little way off. It is spared where c could hardly move β.
    """
    likelihood, covariance = objective.likelihood, point.root @ point.root.T
    directions, slopes = [], []
    for own in np.diag(lambdas):
        move = covariance @ smoothness.penalty(own).information @ point.beta
        length = point.length_of(move)
        if length * likelihood.largest_change(move) > SETTLED_WITHIN:
            objective.on_pass(point.beta)
            directions.append(0.01 * move / length)
            moved = likelihood.evaluate(point.beta + directions[-1])
            slopes.append((covariance * (moved.information - point.sums.information)).sum())
    if not directions:
        return np.zeros(likelihood.count)
    along = np.array(directions) @ point.curvature
    return np.asarray(np.linalg.lstsq(along @ np.transpose(directions), slopes, 1e-3)[0] @ along)
