"""Finds the variances of the actor effects, as lme4's glmer does with nAGQ=0.

With D the effects' variances and H their information, the variances maximise

    loglik(β, u) + log prior(β) − ½ u′D⁻¹u − ½ log det(I + D H),

where β and u are at the maximum of the first three terms. Newton's method finds that mode. Fisher
scoring with the exact gradient moves the variances, and secants correct it near the end.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from remstream.errors import EstimationError
from remstream.estimation.newton import LONG_STEP
from remstream.estimation.quadratic import Quadratic, covariance_of
from remstream.random_effects.curvature import EffectsCurvature, JointCurvature
from remstream.random_effects.likelihood import JointLikelihood, JointSums

LEAST_VARIANCE = 1e-10  # stands for 0
MOST_STEPS, MOST_HALVINGS = 100, 30
# Of the steps that are left, in standard errors:
MODE_TOLERANCE, VARIANCE_TOLERANCE, COEFFICIENT_TOLERANCE = 1e-4, 3e-4, 1e-3


class Solution(NamedTuple):
    parameters: np.ndarray  # (P + Q,)
    variances: np.ndarray  # one for each role
    precision: np.ndarray  # (P, P), with the prior
    loglik: float  # Laplace's approximation, without the prior


class _Point(NamedTuple):
    parameters: np.ndarray
    sums: JointSums


class _Profile(NamedTuple):
    """The objective at some variances, with the coefficients and effects at their mode."""

    solution: Solution
    last: _Point  # a last short step away from the mode
    value: float
    gradient: np.ndarray  # in the variances
    information: np.ndarray  # Fisher's, as if H were constant


def not_converged() -> EstimationError:
    return EstimationError(
        "The actor random effects did not converge. Rescale large counts with scaling='log1p', "
        "remove a random effect, or give a prior.",
        [],
    )


def _no_worse(value: float, before: float) -> bool:
    return value >= before - 1e-6 - 1e-12 * abs(before)


@dataclass(frozen=True, eq=False)
class _Objective:
    likelihood: JointLikelihood
    prior: Quadratic
    centre: np.ndarray  # (P,): the log-prior counts from here, which keeps its digits

    def log_prior(self, parameters: np.ndarray) -> float:
        gap = parameters[: len(self.centre)] - self.centre
        return float(gap @ (self.prior.shift - self.prior.information @ (self.centre + gap / 2)))

    def point(self, parameters: np.ndarray) -> _Point | None:
        sums = self.likelihood.evaluate(parameters)
        return None if sums is None else _Point(parameters, sums)

    def penalised(self, point: _Point, precisions: np.ndarray) -> float:
        effects = point.parameters[len(self.centre) :]
        penalty = float(precisions @ effects**2) / 2
        return point.sums.loglik + self.log_prior(point.parameters) - penalty

    def mode(
        self, point: _Point, precisions: np.ndarray
    ) -> tuple[_Point, np.ndarray, np.ndarray, JointCurvature]:
        """The last point of Newton's method, with the gradient, step and curvature there."""
        prior, n_unrelated = self.prior, self.likelihood.members.n_unrelated
        for _ in range(MOST_STEPS):
            beta, effects = np.split(point.parameters, [len(self.centre)])
            pull = np.append(prior.shift - prior.information @ beta, -precisions * effects)
            gradient = point.sums.score + pull
            curvature = JointCurvature.of(point.sums, prior.information, precisions, n_unrelated)
            if not (curvature.precision.diagonal() > 0).all():
                break
            step = curvature.solve(gradient)
            if abs(gradient @ step) < MODE_TOLERANCE**2:
                return point, gradient, step, curvature
            point = self._advance(point, step, precisions)
        raise not_converged()

    def _advance(self, point: _Point, step: np.ndarray, precisions: np.ndarray) -> _Point:
        count, before = len(self.centre), self.penalised(point, precisions)
        step = step * _allowed_share(self.likelihood, step[:count])
        for _ in range(MOST_HALVINGS):
            # Newton's step multiplies a rate by exp(x) where 1 + x is needed.
            moves = np.where(step[count:] > 1, np.log1p(np.abs(step[count:])), step[count:])
            after = self.point(point.parameters + np.append(step[:count], moves))
            if after is not None and _no_worse(self.penalised(after, precisions), before):
                return after
            step = step / 2
        raise not_converged()

    def profile(self, start: _Point, variances: np.ndarray) -> _Profile:
        members, count = self.likelihood.members, len(self.centre)
        precisions = members.for_each_effect(1 / variances)
        point, gradient, step, curvature = self.mode(start, precisions)
        held = curvature.effects
        if point.sums.overlap is not None:
            held = EffectsCurvature.of(point.sums.effects, precisions, members.n_unrelated)
        covariance = held.inverse()
        slope = self.likelihood.trace_gradient(point.parameters, covariance)  # of the log det
        log_det = held.log_determinant() - np.log(precisions).sum() + slope @ step
        value = self.penalised(point, precisions) + (gradient @ step - log_det) / 2
        parameters = point.parameters + step

        # A variance also acts on the log det by moving the mode, and with it H.
        scores = precisions * parameters[count:]
        moved = precisions * curvature.solve(slope)[count:]
        weights = covariance  # becomes (D + H⁻¹)⁻¹, in place since it may be large
        weights *= -precisions
        weights *= precisions[:, None]
        np.fill_diagonal(weights, weights.diagonal() + precisions)
        by_effect = scores * (scores - moved) - weights.diagonal()
        information = members.summed_by_role(members.summed_by_role(weights**2).T) / 2

        loglik = value - self.log_prior(parameters)
        solution = Solution(parameters, variances, curvature.precision, float(loglik))
        return _Profile(solution, point, value, members.summed_by_role(by_effect) / 2, information)


def _allowed_share(likelihood: JointLikelihood, step: np.ndarray) -> float:
    """How much of a step in the coefficients changes no event's log rate too far."""
    changes = step @ likelihood.summary.rows
    length = np.abs(changes).max() if likelihood.temporal else np.ptp(changes)
    return LONG_STEP / max(float(length), LONG_STEP)


def maximise(
    likelihood: JointLikelihood, prior: Quadratic, parameters: np.ndarray, variances: np.ndarray
) -> Solution:
    """Searches from these parameters and variances. Raises an error unless it converges."""
    objective = _Objective(likelihood, prior, parameters[: likelihood.n_coefficients])
    start = objective.point(parameters)
    if start is None:
        raise not_converged()
    current = objective.profile(start, variances)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_STEPS):
        variances, step = current.solution.variances, _scoring_step(current, secants[-2:])
        if current.gradient @ step < VARIANCE_TOLERANCE**2:
            return current.solution
        for _ in range(MOST_HALVINGS):
            tried = np.clip(variances + step, LEAST_VARIANCE, 10 * variances + 1)
            after = objective.profile(current.last, tried)
            if _no_worse(after.value, current.value):
                break
            step = step / 2
        else:
            break
        secants.append((tried - variances, current.gradient - after.gradient))
        current = after
    raise not_converged()


def _scoring_step(profile: _Profile, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Recent steps of under a standard error correct Fisher's information, by the BFGS rule."""
    information = profile.information
    for step, fall in secants:
        expected = information @ step
        if step @ expected < 1 and step @ fall > 0.05 * (step @ expected):
            gained = np.outer(fall, fall) / (step @ fall)
            information = information + gained - np.outer(expected, expected) / (step @ expected)
    free = (profile.solution.variances > LEAST_VARIANCE) | (profile.gradient > 0)
    information = information[np.ix_(free, free)]
    # The ridge is for senders who each have one receiver, whose two variances are confounded.
    inverse = covariance_of(information + 1e-8 * np.diag(information.diagonal()))
    step = np.zeros(len(free))
    step[free] = inverse @ profile.gradient[free]
    return step


def maximise_by_member(
    likelihood: JointLikelihood, prior: Quadratic, parameters: np.ndarray, variances: np.ndarray
) -> Solution:
    """The same for a temporal model, in few passes: the effects and variances need none."""
    count, merged = likelihood.n_coefficients, likelihood.by_member(parameters)
    for _ in range(MOST_STEPS):
        if merged is None:
            break
        solution = maximise(merged[0], prior + merged[1], parameters, variances)
        step, variances = solution.parameters - parameters, solution.variances
        if step[:count] @ solution.precision @ step[:count] < COEFFICIENT_TOLERANCE**2:
            return solution
        precisions = likelihood.members.for_each_effect(1 / variances)
        centre, before = parameters[:count], merged[0]
        step *= _allowed_share(likelihood, step[:count])
        floor = _penalised_at(_Objective(before, prior, centre), parameters, precisions)
        for _ in range(MOST_HALVINGS):
            merged = likelihood.by_member(parameters + step)
            if merged is not None:
                objective = _Objective(merged[0], prior, centre)
                if _no_worse(_penalised_at(objective, parameters + step, precisions), floor):
                    break
            step /= 2
        else:
            break
        parameters = parameters + step
    raise not_converged()


def _penalised_at(objective: _Objective, parameters: np.ndarray, precisions: np.ndarray) -> float:
    point = objective.point(parameters)
    return -np.inf if point is None else objective.penalised(point, precisions)
