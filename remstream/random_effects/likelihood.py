"""The log-likelihood in the P coefficients and the Q actor effects, summed over spells.

`parameters` are the coefficients and then the effects. An ordinal model is taken in its Poisson
form: each step has an intercept of its own, which makes its expected events the observed ones.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.derivatives import Summary
from remstream.estimation.quadratic import Quadratic
from remstream.kernels.sums.actor_sums import add_by_index
from remstream.random_effects.members import EffectsLayout
from remstream.random_effects.spells import Spells

WIDEST_RANGE = 1e6  # of the total rates in one period; running sums over more lose digits
MULTIPLIED_AT_ONCE = 1 << 13  # spells, so that the weighted copy stays in cache


class JointSums(NamedTuple):
    """The log-likelihood, its gradient and the blocks of its information."""

    loglik: float
    score: np.ndarray  # (P + Q,)
    fixed: np.ndarray  # (P, P)
    cross: np.ndarray  # (Q, P)
    effects: np.ndarray  # (Q, Q), with an ordinal model's intercepts held still
    overlap: np.ndarray | None  # (Q, Q): what those intercepts take away from `effects`


class _Expected(NamedTuple):
    """What one period expects."""

    spells: Spells
    counts: np.ndarray  # (n,): each spell's expected events
    deduction: float  # Σ Δ Z, or Σ n log Z


class _OrdinalPeriod(NamedTuple):
    spells: Spells
    rates: np.ndarray  # (n,), divided by exp(level)
    level: float
    by_step: np.ndarray  # (K, 1 + P): the sums of the rates, and of rates × statistics

    @property
    def weights(self) -> np.ndarray:
        """(K,): what turns a rate into expected events."""
        return self.spells.masses / self.by_step[:, 0]

    def expected(self) -> _Expected:
        deduction = self.spells.masses @ (np.log(self.by_step[:, 0]) + self.level)
        counts = self.rates * self.spells.summed_over_steps(self.weights)
        return _Expected(self.spells, counts, float(deduction))


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    periods: Iterable[Spells]  # iterated once for each pass
    members: EffectsLayout
    summary: Summary
    temporal: bool
    on_pass: Callable[[], None] = lambda: None

    @property
    def n_coefficients(self) -> int:
        return len(self.summary.observed)

    @np.errstate(all="ignore")
    def evaluate(self, parameters: np.ndarray) -> JointSums | None:
        """None if the rates overflow."""
        self.on_pass()
        count, n_effects = self.n_coefficients, len(self.members.names)
        observed = np.append(self.summary.observed, self.members.n_events)
        loglik = float(observed @ parameters) + self.summary.offset
        moments, by_effect = np.zeros((1 + count,) * 2), np.zeros((n_effects, 1 + count))
        effects = np.zeros((n_effects, n_effects))
        overlap = None if self.temporal else np.zeros((count + n_effects,) * 2)
        for period in self._periods_at(parameters):
            if isinstance(period, _OrdinalPeriod):
                means = self._step_means(period) * np.sqrt(period.spells.masses)[:, None]
                overlap += means.T @ means
                period = period.expected()
            spells, counts, deduction = period
            loglik -= deduction
            moments += _moments(counts, spells.values)
            for own in spells.effects:
                add_by_index(by_effect, own, counts, spells.values)
            if len(spells.effects) == 2:
                pairs = spells.effects[0] * n_effects + spells.effects[1]
                add_by_index(effects.reshape(-1, 1), pairs, counts, spells.values)
        if not np.isfinite(loglik + moments.sum()):
            return None
        effects = effects + effects.T
        np.fill_diagonal(effects, by_effect[:, 0])
        score = observed - np.append(moments[0, 1:], by_effect[:, 0])
        fixed, cross = moments[1:, 1:], by_effect[:, 1:]
        if overlap is not None:
            fixed, cross = fixed - overlap[:count, :count], cross - overlap[count:, :count]
            overlap = overlap[count:, count:]
        return JointSums(loglik, score, fixed, cross, effects, overlap)

    def trace_gradient(self, parameters: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The gradient of the trace of `matrix` (Q, Q) times `JointSums.effects`."""
        self.on_pass()
        fixed, by_effect = np.zeros(1 + self.n_coefficients), np.zeros((len(matrix), 1))
        diagonal = matrix.diagonal().copy()
        for period in self._periods_at(parameters):
            spells = period.spells
            leverage = diagonal[spells.effects].sum(axis=0)
            if len(spells.effects) == 2:
                leverage += 2 * matrix[spells.effects[0], spells.effects[1]]
            if isinstance(period, _OrdinalPeriod):
                # A step's expected events are fixed, so only leverage above its mean counts.
                total = _sums_by_step(spells, period.rates * leverage, 1)[:, 0]
                mean = spells.summed_over_steps(period.weights * total / period.by_step[:, 0])
                weights = period.expected().counts * leverage - period.rates * mean
            else:
                weights = period.counts * leverage
            fixed += weights @ spells.values
            for own in spells.effects:
                add_by_index(by_effect, own, weights, spells.values)
        return np.append(fixed[1:], by_effect)

    @np.errstate(all="ignore")
    def by_member(self, parameters: np.ndarray) -> "tuple[JointLikelihood, Quadratic] | None":
        """A temporal likelihood with one spell for each member, and a quadratic to add to it.

        The spell has the member's expected events and mean statistics, and the quadratic holds the
        spread around those means. The two are exact for any effects, and to second order in the
        coefficients. None if the rates overflow.
        """
        self.on_pass()
        width = 1 + self.n_coefficients
        sums, moments = np.zeros((len(self.members), width)), np.zeros((width, width))
        for spells in self.periods:
            counts = self._temporal(spells, parameters).counts
            add_by_index(sums, spells.member, counts, spells.values)
            moments += _moments(counts, spells.values)
        if not np.isfinite(moments.sum()):
            return None
        member = np.flatnonzero(sums[:, 0] > 0)
        counts, zeros = sums[member, 0], np.zeros(len(member), np.int64)
        effects, means = self.members.effects.take(member, axis=1), sums[member] / counts[:, None]
        merged = Spells(np.ones(1), member, effects, zeros, zeros + 1, means, zeros * 0.0)
        merged = replace(merged, offset=np.log(counts) - self._predictor(merged, parameters))
        spread = (moments - _moments(counts, means))[1:, 1:]
        around = Quadratic(spread, spread @ parameters[: self.n_coefficients])
        return replace(self, periods=[merged], on_pass=lambda: None), around

    def _predictor(self, spells: Spells, parameters: np.ndarray) -> np.ndarray:
        beta, effects = np.split(parameters, [self.n_coefficients])
        eta = spells.values @ np.append(0.0, beta) + spells.offset
        for own in spells.effects:
            eta += effects[own]
        return eta

    def _periods_at(self, parameters: np.ndarray) -> Iterator[_Expected | _OrdinalPeriod]:
        for spells in self.periods:
            if self.temporal:
                yield self._temporal(spells, parameters)
            else:
                yield from self._ordinal(spells, parameters)

    def _temporal(self, spells: Spells, parameters: np.ndarray) -> _Expected:
        counts = np.exp(self._predictor(spells, parameters)) * spells.lengths
        return _Expected(spells, counts, float(counts.sum()))

    def _ordinal(self, spells: Spells, parameters: np.ndarray) -> Iterator[_OrdinalPeriod]:
        eta = self._predictor(spells, parameters)
        level, n_steps = float(eta.max()), len(spells.masses)
        rates = np.exp(eta - level)
        by_step = _sums_by_step(spells, rates, spells.values.shape[1])
        if n_steps > 1 and by_step[:, 0].max() > WIDEST_RANGE * by_step[:, 0].min():
            yield from self._ordinal(spells.between(0, n_steps // 2), parameters)
            yield from self._ordinal(spells.between(n_steps // 2, n_steps), parameters)
        else:
            yield _OrdinalPeriod(spells, rates, level, by_step)

    def _step_means(self, period: _OrdinalPeriod) -> np.ndarray:
        """(K, P + Q): the mean statistics at each step, and each effect's share of the rate."""
        spells, n_effects = period.spells, len(self.members.names)
        changes = np.zeros((len(spells.masses) + 1, n_effects))
        for steps, rates in ((spells.first, period.rates), (spells.stop, -period.rates)):
            for own in spells.effects:
                add_by_index(changes.reshape(-1, 1), steps * n_effects + own, rates, spells.values)
        sums = np.hstack([period.by_step[:, 1:], np.cumsum(changes[:-1], axis=0)])
        return sums / period.by_step[:, :1]


def _sums_by_step(spells: Spells, weights: np.ndarray, width: int) -> np.ndarray:
    """(K, width): the weighted sum of the first columns of the spells that cover each step."""
    changes = np.zeros((len(spells.masses) + 1, width))
    add_by_index(changes, spells.first, weights, spells.values)
    add_by_index(changes, spells.stop, -weights, spells.values)
    return np.cumsum(changes[:-1], axis=0)


def _moments(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    total = np.zeros((values.shape[1],) * 2)
    for begin in range(0, len(weights), MULTIPLIED_AT_ONCE):
        some = slice(begin, begin + MULTIPLIED_AT_ONCE)
        total += values[some].T @ (values[some] * weights[some, None])
    return total
