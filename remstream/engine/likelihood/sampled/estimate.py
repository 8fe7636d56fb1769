"""Estimates the exact likelihood from a sample of each risk set.

Each step's total rate Z becomes Σ exp(η) / (n p) over n controls, each drawn with chance p. That is
unbiased whether or not the model is right, and so is a temporal likelihood, which is linear in Z.

The controls come in two independent halves, whose difference measures the sampling error. An
ordinal likelihood needs log Z, which the log of an estimate understates by about d² / 2, where d is
that difference over Z. Adding d² / 2 − d⁴ / 4 mends this, and levels off where d is large.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from remstream.engine.likelihood.derivatives import EXACT, Approximation, Derivatives
from remstream.engine.likelihood.full_riskset import BatchLikelihood, thinned
from remstream.engine.likelihood.sampled.sample import Sample, SampleRows
from remstream.engine.likelihood.time_points import StepRates
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.codes import FULL
from remstream.kernels.sampling.draws import N_PARTS

KEPT_BYTES = 1 << 24  # a pass whose rows fit keeps them for the next over the same sets
ROUGH_PASSES_PAY_FROM = 500_000  # statistics in a pass; a rough one must draw its own rows first
SECONDS_PER_VALUE = 5e-8
HEAVY_CONTROL = 1.0  # one that adds more expected events than this is seldom drawn
SAME_NOISE_WITHIN = 0.2  # of any event's log rate

Outcome = TypeVar("Outcome")


class SetSums(NamedTuple):
    """What the controls say of the risk sets of some sets, at one value of the coefficients."""

    log_total: np.ndarray  # (sets,): log Z
    mean: np.ndarray  # (P, sets): the statistics' mean, each member weighted by its rate
    shares: np.ndarray  # (n,): each control's share of its set's Z
    gap: np.ndarray  # (sets,): the first half's share of Z less the second's
    mean_gap: np.ndarray  # (P, sets): likewise for their parts of `mean`

    @classmethod
    def of(cls, rows: SampleRows, beta: np.ndarray) -> "SetSums":
        starts = rows.bounds[::N_PARTS]
        sizes = np.diff(starts)
        predictor = np.einsum("p,pn->n", beta, rows.values) + rows.log_weights
        highest = _by_group(np.maximum, predictor, starts)
        highest[highest == -np.inf] = 0.0  # no control is at risk
        shares = np.exp(predictor - np.repeat(highest, sizes))
        total = _by_group(np.add, shares, starts)
        shares /= np.repeat(np.maximum(total, 1.0), sizes)
        parts = _by_group(np.add, shares, rows.bounds)
        means = _by_group(np.add, rows.values * shares, rows.bounds)
        certain, first, second = (means[:, part::N_PARTS] for part in range(N_PARTS))
        gap = parts[1::N_PARTS] - parts[2::N_PARTS]
        return cls(highest + np.log(total), certain + first + second, shares, gap, first - second)

    @property
    def gap_slope(self) -> np.ndarray:
        """The gradient of `gap`, which is also the sampling error of `mean`."""
        return np.asarray(self.mean_gap - self.gap * self.mean)

    def of_log(self) -> tuple[np.ndarray, np.ndarray]:
        """log Z with the correction for its bias, and the gradient of that."""
        gap = self.gap
        return self.log_total + gap**2 / 2 - gap**4 / 4, self.mean + (gap - gap**3) * self.gap_slope


class Terms(NamedTuple):
    """The sums over risk sets that a likelihood takes off, and their derivatives."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    size: np.ndarray
    noise: np.ndarray  # (P, P): the sampling variance of `gradient`


class LastPass(NamedTuple):
    beta: np.ndarray
    noise: np.ndarray
    rates: np.ndarray  # (1 + P, events): log Z and the mean statistics; ordinal models only


@dataclass(eq=False)
class SampledLikelihood(BatchLikelihood):
    _sample: Sample | None = field(default=None, init=False)
    _last: LastPass | None = field(default=None, init=False)
    _kept: dict[bytes, list[SampleRows]] = field(default_factory=dict, init=False)  # by their sets

    @classmethod
    def of(cls, batch: PreparedBatch) -> BatchLikelihood:
        part = super().of(batch)
        assert isinstance(part, SampledLikelihood)
        seconds = part.n_values * SECONDS_PER_VALUE
        part.summary = part.summary._replace(
            seconds=seconds,
            frozen_seconds=seconds,
            afresh_seconds=seconds,
            way="case-control sample",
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

    def evaluate(
        self, beta: np.ndarray, approximation: Approximation = EXACT, order: int = FULL
    ) -> Derivatives:
        masses = self.batch.timeline.mass if self.temporal else np.ones(self.summary.n_modelled)
        chosen = np.arange(len(masses))
        is_rough = approximation.share < 1 and self.n_values > ROUGH_PASSES_PAY_FROM
        if is_rough:
            chosen, masses = thinned(masses, approximation.share)
        terms_of = _temporal_terms if self.temporal else _ordinal_terms
        rates = np.empty((1 + len(beta), 0 if self.temporal else len(chosen)))

        def terms(rows: SampleRows, sets: slice) -> Terms:
            sums = SetSums.of(rows, beta)
            if not self.temporal:
                rates[0, sets], rates[1:, sets] = sums.log_total, sums.mean
            return terms_of(rows, sums, masses[sets])

        nothing = Terms(*Derivatives.zero(len(beta)), np.zeros((len(beta), len(beta))))
        total = Terms._make(map(sum, zip(nothing, *self._each_block(terms, chosen), strict=True)))
        if not is_rough:
            self._last = LastPass(beta.copy(), total.noise, rates)
        loglik = float(beta @ self.summary.observed) + self.summary.offset - total.value
        score = self.summary.observed - total.gradient
        return Derivatives(loglik, score, total.curvature, total.size)

    @np.errstate(all="ignore")
    def noise(self, beta: np.ndarray) -> np.ndarray:
        """The sampling variance of the score. The last pass gives it, if that was near `beta`."""
        move = np.inf if self._last is None else (beta - self._last.beta) @ self.summary.rows
        if np.abs(move).max(initial=0) > SAME_NOISE_WITHIN:
            self.evaluate(beta)
        assert self._last is not None
        return np.asarray(self._last.noise + self._noise_of_missed(self._last))

    def _noise_of_missed(self, last: LastPass) -> np.ndarray:
        """The variance that comes from members which controls seldom reach.

        Two halves that both miss them agree. But events fall on them as often as their rates say,
        and each such event shows how much one control like it would add to the sum.
        """
        events, timeline = self.replay().of_events(), self.batch.timeline
        log_rates, values = events.predictor(last.beta), events.values
        if self.temporal:
            expected = timeline.mass[timeline.event_steps] * np.exp(log_rates)
        else:
            expected, values = np.exp(log_rates - last.rates[0]), values - last.rates[1:]
        carried = expected * self.sample.weights_of_events()
        return gram(values, np.where(carried > HEAVY_CONTROL, carried, 0.0))

    def step_rates(self, beta: np.ndarray) -> StepRates:
        """An ordinal model has no controls, and so a total rate of NaN, at steps without events."""

        def rates(rows: SampleRows, sets: slice) -> np.ndarray:
            sums = SetSums.of(rows, beta)
            return np.vstack((sums.log_total, sums.mean) if self.temporal else sums.of_log())

        steps = self.sample.sets.steps
        blocks = self._each_block(rates, np.arange(len(steps)))
        by_set = np.hstack([np.zeros((1 + len(beta), 0)), *blocks])
        bounds = np.searchsorted(steps, np.arange(self.batch.n_steps + 1))
        by_step = _by_group(np.add, by_set, bounds) / np.maximum(np.diff(bounds), 1)
        return StepRates(np.where(np.diff(bounds), by_step[0], np.nan), by_step[1:].T)

    def _each_block(
        self, task: Callable[[SampleRows, slice], Outcome], chosen: np.ndarray
    ) -> list[Outcome]:
        """Applies a task to the rows of the chosen sets, and to their positions among those."""

        @np.errstate(all="ignore")
        def apply(blocks: Iterable[SampleRows], first: int) -> list[Outcome]:
            return [
                task(rows, slice(first + rows.sets.start, first + rows.sets.stop))
                for rows in blocks
            ]

        sample = self.sample
        if 8 * self.n_values * len(chosen) <= KEPT_BYTES * len(sample.sets.steps):
            key = chosen.tobytes()
            if key not in self._kept:
                self._kept[key] = list(sample.rows(self.replay(), chosen))
            return apply(self._kept[key], 0)

        def cover(stretch: slice) -> list[Outcome]:
            return apply(sample.rows(self.replay(), chosen[stretch]), stretch.start)

        seconds = self.summary.seconds * len(chosen) / len(sample.sets.steps)
        parts = in_parallel(cover, stretches(len(chosen), seconds))
        return [outcome for part in parts for outcome in part]


def _temporal_terms(rows: SampleRows, sums: SetSums, masses: np.ndarray) -> Terms:
    expected = np.where(masses > 0, masses * np.exp(sums.log_total), 0.0)
    weights = sums.shares * np.repeat(expected, np.diff(rows.bounds[::N_PARTS]))
    curvature, errors = gram(rows.values, weights), sums.mean_gap * expected
    gradient = sums.mean @ expected
    return Terms(float(expected.sum()), gradient, curvature, np.diag(curvature), errors @ errors.T)


def _ordinal_terms(rows: SampleRows, sums: SetSums, masses: np.ndarray) -> Terms:
    gap, slope = sums.gap, sums.gap_slope
    log_total, mean = sums.of_log()
    # The correction's derivatives in `gap`. The first moves weight from one half to the other.
    first, second = gap - gap**3, 1 - 3 * gap**2
    factors = masses[:, None] * (1 + first[:, None] * (np.array([0, 1, -1]) - gap[:, None]))
    squares = gram(rows.values, sums.shares * np.repeat(factors.ravel(), np.diff(rows.bounds)))
    crossed = (mean - sums.mean / 2) * masses @ sums.mean.T
    curvature = squares - crossed - crossed.T + (slope * masses * second) @ slope.T
    noise = (slope * masses) @ slope.T
    return Terms(float(masses @ log_total), mean @ masses, curvature, np.diag(squares), noise)


def gram(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = values * np.sqrt(weights)
    return scaled @ scaled.T


def _by_group(operation: np.ufunc, values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Reduces the last axis between each two bounds. An empty group gives 0."""
    filled = np.flatnonzero(np.diff(bounds))
    out = np.zeros((*values.shape[:-1], len(bounds) - 1))
    if len(filled):
        out[..., filled] = operation.reduceat(values, bounds[filled], axis=-1)
    return out
