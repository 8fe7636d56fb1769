"""Estimates the exact likelihood from a sample of each risk set.

Each step's total rate Z becomes Σ exp(η) / (n p) over n controls, each drawn with chance p. That is
unbiased whether or not the model is right, and so is a temporal likelihood, which is linear in Z.

The controls come in two independent halves, which give the estimates Z₁ and Z₂ and whose
difference measures the sampling error. An ordinal likelihood needs log Z, which the log of an
estimate understates. The jackknife, 2 log Z − (log Z₁ + log Z₂) / 2, removes that bias's main term.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from remstream.engine.likelihood.derivatives import Derivatives
from remstream.engine.likelihood.full_riskset import BatchLikelihood, thinned
from remstream.engine.likelihood.sampled.error import SamplingError
from remstream.engine.likelihood.sampled.sample import Sample, SampleRows
from remstream.engine.likelihood.time_points import StepRates
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.codes import FULL
from remstream.kernels.sampling.draws import N_PARTS

KEPT_BYTES = 1 << 24  # a sample that fits is drawn once, and not in every pass
SECONDS_PER_VALUE = 5e-8

# How Z, Z₁ and Z₂ weigh the members that are summed in full, the first half and the second.
PART_WEIGHTS = np.array([[1.0, 1, 1], [1, 2, 0], [1, 0, 2]])
JACKKNIFE = np.array([2, -0.5, -0.5])  # of their logs

Outcome = TypeVar("Outcome")


class SetSums(NamedTuple):
    """Z, Z₁ and Z₂ for some sets, in units of each set's highest weighted rate."""

    log_unit: np.ndarray  # (sets,)
    rates: np.ndarray  # (n,): each control's, times its weight
    totals: np.ndarray  # (sets, 3)
    gradients: np.ndarray  # (P, sets, 3): of the totals, Σ rate × x

    @classmethod
    def of(cls, rows: SampleRows, beta: np.ndarray) -> "SetSums":
        starts = rows.bounds[::N_PARTS]
        predictor = np.einsum("p,pn->n", beta, rows.values) + rows.log_weights
        log_unit = _by_group(np.maximum, predictor, starts)
        log_unit[log_unit == -np.inf] = 0.0  # no control is at risk
        rates = np.exp(predictor - np.repeat(log_unit, np.diff(starts)))
        totals = _by_group(np.add, rates, rows.bounds).reshape(-1, N_PARTS)
        gradients = _by_group(np.add, rows.values * rates, rows.bounds).reshape(-1, *totals.shape)
        return cls(log_unit, rates, totals @ PART_WEIGHTS.T, gradients @ PART_WEIGHTS.T)

    @property
    def means(self) -> np.ndarray:
        """(P, sets, 3): the gradients of the totals' logs."""
        return np.asarray(self.gradients / np.where(self.totals > 0, self.totals, 1.0))


@dataclass(eq=False)
class SampledLikelihood(BatchLikelihood):
    _sample: Sample | None = field(default=None, init=False)
    _kept: list[SampleRows] | None = field(default=None, init=False)

    @classmethod
    def of(cls, batch: PreparedBatch) -> BatchLikelihood:
        part = super().of(batch)
        assert isinstance(part, SampledLikelihood)
        seconds = part.n_values * SECONDS_PER_VALUE
        part.summary = part.summary._replace(
            seconds=seconds,
            afresh_seconds=seconds,
        )
        return part

    @property
    def sample(self) -> Sample:
        if self._sample is None:  # not a cached_property, whose lock all instances share
            self._sample = Sample.of(self.batch)
        return self._sample

    @property
    def n_values(self) -> int:
        """How many statistics a pass reads."""
        return self.sample.n_rows * len(self.summary.observed)

    @property
    def masses(self) -> np.ndarray:
        """What multiplies each set's Z or log Z: its step's length, or 1 for an event."""
        return self.batch.timeline.mass if self.temporal else np.ones(self.summary.n_modelled)

    def evaluate(self, beta: np.ndarray, share: float = 1.0, order: int = FULL) -> Derivatives:
        chosen, masses = np.arange(len(self.masses)), self.masses
        if share < 1:
            chosen, masses = thinned(masses, share)
        terms = _temporal_terms if self.temporal else _ordinal_terms
        parts = self._map(lambda rows, sets: terms(rows, beta, masses[sets]), chosen)
        of_events = Derivatives.zero(len(beta))._replace(
            loglik=self._events_eta(beta),
            score=self.summary.observed,
            ways=("case-control sample",),
        )
        return sum(parts, of_events)

    @np.errstate(all="ignore")
    def sampling_error(self, beta: np.ndarray) -> SamplingError:
        """Of the score. Half the difference between the halves' scores has the whole's variance."""
        masses = self.masses

        def of_rows(rows: SampleRows, sets: slice) -> SamplingError:
            sums = SetSums.of(rows, beta)
            if self.temporal:
                scores = sums.gradients * _in_events(sums, masses[sets])[:, None]
                bias = np.zeros(len(beta))
            else:
                # With d = (Z₁ − Z₂) / 2Z, the jackknife adds d²/2 + d⁴/4 + … to log Z. What it
                # leaves is taken to be as large as all but the first of those terms.
                scores, (whole, first, second) = sums.means, sums.totals.T
                added = scores @ JACKKNIFE - scores[..., 0]
                bias = added @ ((first - second) / (2 * whole)) ** 2
            errors = (scores[..., 1] - scores[..., 2]) / 2
            return SamplingError(errors @ errors.T, bias)

        unseen = SamplingError(self._variance_of_missed(beta), np.zeros(len(beta)))
        return sum(self._map(of_rows, np.arange(len(masses))), unseen)

    def _variance_of_missed(self, beta: np.ndarray) -> np.ndarray:
        """The variance that comes from members which controls seldom reach.

        Two halves that both miss them agree. But events fall on them as often as their rates say.
        So an event whose member, as a control, would stand for c > 1 expected events adds c x x′.
        """
        events, steps = self.replay().of_events(), self.batch.timeline.event_steps
        log_rates, values = events.predictor(beta), events.values
        if self.temporal:
            expected = self.masses[steps] * np.exp(log_rates)
        else:
            log_total, mean = self.step_rates(beta)
            expected, values = np.exp(log_rates - log_total[steps]), values - mean[steps].T
        carried = expected * self.sample.weights_of_events()
        return np.asarray((values * np.where(carried > 1, carried, 0.0)) @ values.T)

    def step_rates(self, beta: np.ndarray) -> StepRates:
        """An ordinal model has no controls, and so a total rate of NaN, at steps without events."""

        def rates(rows: SampleRows, sets: slice) -> np.ndarray:
            sums = SetSums.of(rows, beta)
            logs = np.vstack([[sums.log_unit[:, None] + np.log(sums.totals)], sums.means])
            return logs[..., 0] if self.temporal else logs @ JACKKNIFE

        steps = self.sample.sets.steps
        by_set = np.hstack([np.zeros((1 + len(beta), 0)), *self._map(rates, np.arange(len(steps)))])
        bounds = np.searchsorted(steps, np.arange(self.batch.n_steps + 1))
        by_step = _by_group(np.add, by_set, bounds) / np.maximum(np.diff(bounds), 1)
        return StepRates(np.where(np.diff(bounds), by_step[0], np.nan), by_step[1:].T)

    def _map(
        self, task: Callable[[SampleRows, slice], Outcome], chosen: np.ndarray
    ) -> list[Outcome]:
        """Applies a task to the rows of the chosen sets, and to their positions among those."""

        @np.errstate(all="ignore")
        def apply(all_rows: Iterable[SampleRows], first: int) -> list[Outcome]:
            return [
                task(rows, slice(first + rows.sets.start, first + rows.sets.stop))
                for rows in all_rows
            ]

        sample, share = self.sample, len(chosen) / max(len(self.masses), 1)
        if share == 1 and 8 * self.n_values <= KEPT_BYTES:
            self._kept = self._kept or list(sample.rows(self.replay(), chosen))
            return apply(self._kept, 0)

        def cover(stretch: slice) -> list[Outcome]:
            return apply(sample.rows(self.replay(), chosen[stretch]), stretch.start)

        parts = in_parallel(cover, stretches(len(chosen), self.summary.seconds * share))
        return [outcome for part in parts for outcome in part]


def _in_events(sums: SetSums, masses: np.ndarray) -> np.ndarray:
    """The expected events that each set's unit of rate stands for."""
    return np.where(masses > 0, masses * np.exp(sums.log_unit), 0.0)


def _temporal_terms(rows: SampleRows, beta: np.ndarray, masses: np.ndarray) -> Derivatives:
    """− Σ Δ Z, and its derivatives."""
    sums = SetSums.of(rows, beta)
    scale = _in_events(sums, masses)
    expected = sums.rates * np.repeat(scale, np.diff(rows.bounds[::N_PARTS]))
    squares = (rows.values * expected) @ rows.values.T
    gradient = sums.gradients[..., 0] @ scale
    return Derivatives(-float(expected.sum()), -gradient, squares, np.diag(squares))


def _ordinal_terms(rows: SampleRows, beta: np.ndarray, masses: np.ndarray) -> Derivatives:
    """− Σ log Z by the jackknife, and its derivatives. Each log's curvature is E[x x′] − m m′."""
    sums = SetSums.of(rows, beta)
    factors = masses[:, None] * JACKKNIFE
    value = (factors * (sums.log_unit[:, None] + np.log(sums.totals))).sum()
    of_parts = (factors / sums.totals) @ PART_WEIGHTS
    weights = sums.rates * np.repeat(of_parts.ravel(), np.diff(rows.bounds))
    squares = (rows.values * weights) @ rows.values.T
    means, factors = sums.means.reshape(len(beta), -1), factors.ravel()
    information = squares - (means * factors) @ means.T
    return Derivatives(-float(value), -means @ factors, information, np.abs(np.diag(squares)))


def _by_group(operation: np.ufunc, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Reduces the last axis between each two bounds. An empty group gives 0."""
    filled = np.flatnonzero(np.diff(bounds))
    out = np.zeros((*values.shape[:-1], len(bounds) - 1))
    if len(filled):
        out[..., filled] = operation.reduceat(values, bounds[filled], axis=-1)
    return out
