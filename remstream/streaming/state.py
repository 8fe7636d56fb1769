"""What a stream knows: of one side's coefficients, and in all."""

from typing import NamedTuple

import numpy as np

from remstream.engine.likelihood.sampled.error import SamplingError
from remstream.estimation.quadratic import NetworkLikelihood, Quadratic
from remstream.events import Events
from remstream.history import History
from remstream.model.design import Design
from remstream.results import BatchEstimates
from remstream.streaming.changes import Watch
from remstream.streaming.drift import Drift
from remstream.streaming.dynamic import Dynamics
from remstream.streaming.exact.blocks import Block
from remstream.streaming.exact.staleness import Errors, Leverage
from remstream.streaming.options import USUAL_TOLERANCE, StreamOptions
from remstream.streaming.track_record import TrackRecord

SE_TOLERANCE = 0.035  # the share by which exact pooling's standard errors may be off
IN_BURN_IN = "The events so far lie in the burn-in, and only make the history."


class Rule(NamedTuple):
    """How a stream pools one side."""

    options: StreamOptions
    prior: Quadratic

    @property
    def tolerance(self) -> float:
        return self.options.tolerance or USUAL_TOLERANCE

    @property
    def se_tolerance(self) -> float:
        return SE_TOLERANCE * self.tolerance / USUAL_TOLERANCE


class WaitingEvents(NamedTuple):
    """Events not yet pooled by the rule: they are provisional, or gave no first estimate."""

    history: History  # before them
    events: Events
    reason: str
    known: NetworkLikelihood | None  # what they said at the last attempt, if too many to ask again


class PooledState(NamedTuple):
    likelihood: Quadratic  # of the pooled batches, without the prior
    drift: Drift
    watch: Watch
    n_modelled: float = 0.0  # with `exposure`, the baseline-only model; both are discounted
    exposure: float = 0.0
    way: str | None = None
    waiting: WaitingEvents | None = None
    provisional: Quadratic | None = None  # of the waiting events; exact pooling has them in blocks
    n_own: float = 0.0  # batches pooled at their own estimate, discounted
    blocks: list[Block] = []  # noqa: RUF012 (never changed in place); they sum to `likelihood`
    leverage: Leverage | None = None
    n_retaken: int = 0  # blocks, since the last batch
    dynamics: Dynamics | None = None
    sampling_error: SamplingError | None = None
    n_outcomes: int | None = 0  # `n_modelled` without discounts; old formats may not tell
    n_provisional_outcomes: int = 0  # the modelled events behind `provisional`
    roughness: Quadratic | None = None  # the penalty on smooth curves, at the latest λ
    track_record: TrackRecord = TrackRecord()

    @classmethod
    def none(cls, count: int) -> "PooledState":
        return cls(Quadratic.zero(count), Drift.none(count), Watch.none(count))

    @property
    def started(self) -> bool:
        """Whether a batch has been pooled by the stream's rule."""
        return self.way is not None

    @property
    def has_estimates(self) -> bool:
        return self.started or self.provisional is not None

    @property
    def total(self) -> Quadratic:
        """What all events say, the provisional ones too."""
        return self.likelihood if self.provisional is None else self.likelihood + self.provisional

    @property
    def n_all_outcomes(self) -> int | None:
        """How many events `total` models."""
        if self.n_outcomes is None or self.provisional is None:
            return self.n_outcomes
        return self.n_outcomes + self.n_provisional_outcomes

    def penalty(self, rule: Rule) -> Quadratic:
        """All that is not data: the prior, and the roughness of smooth curves."""
        return rule.prior if self.roughness is None else rule.prior + self.roughness

    def moments(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and the model's covariance."""
        return (self.penalty(rule) + self.total).moments()

    def with_best_smoothness(self, rule: Rule, design: Design) -> "PooledState":
        """Chooses each curve's λ anew, by REML on the pooled quadratic."""
        if self.roughness is None:
            return self
        from remstream.estimation.smoothing import Smoothness  # loads numba

        known = rule.prior + self.total
        return self._replace(roughness=Smoothness(design).best_penalty(known, self.roughness))

    def errors(self, rule: Rule) -> Errors:
        assert self.leverage is not None
        return Errors.at(self.blocks, self.leverage, *self.moments(rule))

    def caught_up(self, rule: Rule) -> bool:
        if not self.blocks:
            return True
        errors = self.errors(rule)
        return bool(
            errors.estimate.sum() <= rule.tolerance and errors.se.sum() <= rule.se_tolerance
        )


class StreamState(NamedTuple):
    history: History
    posteriors: dict[str, PooledState]
    records: dict[str, list[BatchEstimates]]
    n_batches: int
    events: list[Events]  # all so far, if exact pooling has no other source of them
    formulas: dict[str, str] | None = None  # by side, if the stream has chosen breaks or knots
    n_older_batches: int = 0  # those taken by a release that put newcomers at risk
