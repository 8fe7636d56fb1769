"""Learns from a stream how fast its effects move.

Coefficients are strongly correlated, so steps are measured along axes on which one event has
information 1. In a temporal model the first axis is the overall log rate. On each axis, a row of
scalar Kalman filters follows the batches' estimates, one filter for each step size on a grid that
includes 0. Each has a posterior weight, by how well it has foreseen the batches.

Real batches scatter more than their standard errors allow. Each filter measures that dispersion,
so that scatter which does not last is not taken for movement.
"""

from typing import NamedTuple

import numpy as np

from remstream.estimation.quadratic import Quadratic

MEMORIES = np.append(np.inf, 2.0 ** np.arange(20, 3, -1))
"""The grid, as the number of events that a filter remembers."""
STEP_VARIANCES = MEMORIES[:, None] ** -2.0  # for each event, in units of the dispersion
FIT_KEPT = 0.98  # of the weight of a filter's earlier errors, with each new one
PRIOR_ERRORS = 4  # as if so many had been seen, without dispersion
QUANTILE = 0.8  # above the median, since too short a step costs more than too long a one
JUMP = 4.0  # an error of more standard deviations is a jump, and counts as this many
LEAST_SHARE = 0.1  # the newest events have at least this share in the axes
LEAST_INFORMATION = 0.5  # of the usual; with less, a burst's estimate would lie very far out


class Steps(NamedTuple):
    """G filters on each of P axes."""

    unit: np.ndarray  # (P, P): the information of one event, which sets the axes
    n_events: int
    levels: np.ndarray  # (G, P): each row's estimate, as coefficients
    variances: np.ndarray  # (G, P): on the axes, in units of the dispersion
    squares: np.ndarray  # (G, P): of the errors in their standard deviations, summed
    log_variances: np.ndarray  # (G, P): of the errors, summed
    n_errors: float  # discounted, like both sums
    chosen: np.ndarray  # (P,): the row in use on each axis

    @classmethod
    def first(cls, posterior: Quadratic, n_events: int) -> "Steps":
        levels = np.tile(posterior.moments()[0], (len(MEMORIES), 1))
        zeros, still = np.zeros(levels.shape), np.zeros(levels.shape[1], np.int64)
        unit = posterior.information / n_events
        return cls(unit, n_events, levels, zeros + 1 / n_events, zeros, zeros, 0.0, still)

    @property
    def dispersion(self) -> float:
        """How many times the model's variance the batches' estimates have."""
        return float(self._dispersions()[self.chosen, np.arange(len(self.chosen))].mean())

    def covariance(self, n_events: int) -> np.ndarray:
        """Of the coefficients' step over so many events."""
        variances = n_events * self.dispersion * STEP_VARIANCES[self.chosen, 0]
        from_axes = self._axes()[1]
        return (from_axes * variances) @ from_axes.T

    def length(self, move: np.ndarray) -> float:
        """By how much a move of the coefficients changes a typical event's log rate."""
        return float(np.sqrt(move @ self.unit @ move))

    def rise(self, move: np.ndarray) -> float:
        """By how much it raises a temporal model's overall log rate."""
        return float(self.unit[0] @ move / self.unit[0, 0])

    def after(
        self, quadratic: Quadratic, n_events: int, near: np.ndarray
    ) -> tuple["Steps", np.ndarray]:
        """Learns from events whose quadratic was taken `near` some coefficients.

        Also returns the covariance of the jump that they show, which is 0 if they show none.
        """
        to_axes, from_axes = self._axes()
        information = from_axes.T @ quadratic.information @ from_axes
        values, vectors = np.linalg.eigh(information)
        covariance = (vectors / np.maximum(values, LEAST_INFORMATION * n_events)) @ vectors.T
        score = from_axes.T @ (quadratic.shift - quadratic.information @ near)
        errors = to_axes @ near + covariance @ score - self.levels @ to_axes.T
        noise, variances = np.diag(covariance), self.variances + n_events * STEP_VARIANCES

        squares, dispersions = errors**2 / (variances + noise), self._dispersions()
        in_use = self.chosen, np.arange(len(self.chosen))
        jumped = (squares / dispersions)[in_use].max() > JUMP**2
        jump = errors[in_use] ** 2 if jumped else np.zeros(len(noise))
        if self.n_errors:
            squares = np.minimum(squares, JUMP**2 * dispersions)
        log_variances = np.log(variances + noise)

        variances = variances + jump / dispersions
        gains = variances / (variances + noise)
        # A long pause can have thousands of times the usual information, and must not set the axes.
        excess = max(1.0, values.mean() / n_events / 2)
        share = max(n_events / (self.n_events + n_events), LEAST_SHARE)
        learnt = self._replace(
            unit=(1 - share) * self.unit + share * quadratic.information / (n_events * excess),
            n_events=self.n_events + n_events,
            levels=self.levels + (gains * errors) @ from_axes.T,
            variances=gains * noise,
            squares=FIT_KEPT * self.squares + squares,
            log_variances=FIT_KEPT * self.log_variances + log_variances,
            n_errors=FIT_KEPT * self.n_errors + 1,
        )
        return learnt._replace(chosen=learnt._chosen_rows()), (from_axes * jump) @ from_axes.T

    def _axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that take coefficients to the axes, and back."""
        scale = np.sqrt(np.diag(self.unit))
        # The small addition keeps an axis for a term that recent events say nothing about.
        root = np.linalg.cholesky(self.unit / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
        return root.T * scale, np.linalg.inv(root.T) / scale[:, None]

    def _dispersions(self) -> np.ndarray:
        return np.maximum((self.squares + PRIOR_ERRORS) / (self.n_errors + PRIOR_ERRORS), 1.0)

    def _chosen_rows(self) -> np.ndarray:
        dispersions = self._dispersions()
        misfit = self.log_variances + (self.n_errors + PRIOR_ERRORS) * np.log(dispersions)
        misfit += (self.squares + PRIOR_ERRORS) / dispersions
        weights = np.exp((misfit.min(axis=0) - misfit) / 2)
        shares = np.cumsum(weights, axis=0) / weights.sum(axis=0)
        return np.asarray((shares >= QUANTILE).argmax(axis=0))
