"""Dynamic pooling: a Kalman filter over the batches' quadratics, and its smoother.

The coefficients take a normal step before each batch, with a variance in proportion to the batch's
events. A batch counts for its information over the dispersion. dynamic_steps.py learns both.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.estimation.quadratic import Quadratic, covariance_of
from remstream.results import BatchEstimates
from remstream.streaming.changes import EVENTS_PER_COEFFICIENT
from remstream.streaming.dynamic_steps import Steps

# A batch is wild if it would move a typical event's log rate further, or raise the overall one by
# more: a rate that is too high predicts far worse than one too low.
WILD_MOVE, WILD_RISE = 3.0, 2.0
# A change is believed after so many wild batches in a row, if they hold about so many events.
DOUBTED_BATCHES, DOUBTED_EVENTS = 4, 800
SET_ASIDE = (
    "This batch would move the rates twentyfold, or raise them sevenfold, so it is set aside. Such "
    f"a change is believed after {DOUBTED_BATCHES} batches and {DOUBTED_EVENTS} events."
)
REPORTED_EVENTS = 1_000

Take = Callable[[Quadratic], Quadratic]
"""Given a prior, a batch's quadratic at the mode of its likelihood × that prior."""


class Dynamics(NamedTuple):
    """What dynamic pooling keeps of one side, beside its filtered likelihood."""

    steps: Steps
    gathered: Quadratic  # of the events that `steps` has not yet learnt from
    n_gathered: int
    n_wild: int  # how many of the latest batches were wild, in a row
    n_set_aside: int  # in all

    @classmethod
    def first(
        cls, quadratic: Quadratic, prior: Quadratic, n_events: int
    ) -> tuple["Dynamics", np.ndarray]:
        """The state after the first batch, and that batch's motion."""
        steps = Steps.first(prior + quadratic, max(n_events, 1))
        covariance = covariance_of((prior + quadratic).information)
        nothing = Quadratic.zero(len(covariance))
        return cls(steps, nothing, 0, 0, 0), np.array([covariance, nothing.information])

    def after(
        self,
        likelihood: Quadratic,
        prior: Quadratic,
        n_events: int,
        take: Take,
        temporal: bool = True,
    ) -> tuple["Dynamics", Quadratic, np.ndarray]:
        """Pools one batch. Returns the state, the filtered likelihood and the batch's motion.

        The motion, (2, P, P), is the filtered covariance and the smoother's gain.
        """
        steps, before = self.steps, (prior + likelihood).moments()[0]
        expected = _loosened(likelihood, steps.covariance(n_events))
        taken = take((prior + expected).times(steps.dispersion))
        mode = (prior + expected + taken.times(1 / steps.dispersion)).moments()[0]
        learnt, jump = self._learnt(taken, n_events, mode)

        dispersion = learnt.steps.dispersion
        earlier = likelihood.times(steps.dispersion / dispersion)
        predicted = _loosened(earlier, learnt.steps.covariance(n_events) + jump)
        if jump.any() or (learnt.steps.chosen > steps.chosen + 1).any():  # the mode is elsewhere
            taken = take((prior + predicted).times(dispersion))
        filtered = predicted + taken.times(1 / dispersion)

        move = (prior + filtered).moments()[0] - before
        wild = steps.length(move) > WILD_MOVE or (temporal and steps.rise(move) > WILD_RISE)
        has_lasted = self.n_wild >= max(DOUBTED_BATCHES, DOUBTED_EVENTS / max(n_events, 1))
        if wild and not has_lasted:
            skipped = self._replace(n_wild=self.n_wild + 1, n_set_aside=self.n_set_aside + 1)
            return skipped, expected, _motion(prior, likelihood, expected, expected)
        learnt = learnt._replace(n_wild=self.n_wild + 1 if wild else 0)
        return learnt, filtered, _motion(prior, earlier, predicted, filtered)

    def to_dict(self, names: list[str]) -> Document:
        step_sd = np.sqrt(np.diag(self.steps.covariance(REPORTED_EVENTS)))
        return {
            "step_sd": dict(zip(names, step_sd.tolist(), strict=True)),
            "dispersion": self.steps.dispersion,
            "n_set_aside": self.n_set_aside,
        }

    def _learnt(
        self, taken: Quadratic, n_events: int, mode: np.ndarray
    ) -> tuple["Dynamics", np.ndarray]:
        """The state with a batch added, and the covariance of the jump that it shows."""
        gathered, n_gathered = self.gathered + taken, self.n_gathered + n_events
        nothing = Quadratic.zero(len(mode))
        if n_gathered < EVENTS_PER_COEFFICIENT * len(mode):
            return self._replace(gathered=gathered, n_gathered=n_gathered), nothing.information
        steps, jump = self.steps.after(gathered, n_gathered, mode)
        return self._replace(steps=steps, gathered=nothing, n_gathered=0), jump


def smoothed(records: Sequence[BatchEstimates]) -> list[np.ndarray | None]:
    """Each batch's estimates and standard errors, (2, P), in the light of the later ones too.

    `records` is any consecutive run of one side's. Those that the filter did not take give None.
    This is the smoother of Rauch, Tung and Striebel.
    """
    outcomes: list[np.ndarray | None] = []
    later = None
    for record in reversed(records):
        if record.motion is None or record.pooled is None:
            outcomes.append(None)
            continue
        estimate, covariance = record.pooled[0], record.motion[0]
        if later is not None:
            later_estimate, later_covariance, gain = later
            estimate = estimate + gain @ (later_estimate - estimate)
            covariance = covariance - gain @ covariance + gain @ later_covariance @ gain.T
        later = estimate, covariance, record.motion[1]
        outcomes.append(np.array([estimate, np.sqrt(np.diag(covariance))]))
    return outcomes[::-1]


def _loosened(known: Quadratic, step: np.ndarray) -> Quadratic:
    """What is known after a step with this covariance. The information may be singular."""
    if not step.any():
        return known
    diagonal = np.diag(known.information)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    units = np.outer(scale, scale)
    information = known.information / units
    kept = np.linalg.inv(np.eye(len(step)) + information @ (step * units))
    information = kept @ information
    shift = kept @ (known.shift / scale) * scale
    return Quadratic((information + information.T) / 2 * units, shift)


def _motion(
    prior: Quadratic, earlier: Quadratic, predicted: Quadratic, filtered: Quadratic
) -> np.ndarray:
    gain = covariance_of((prior + earlier).information) @ (prior + predicted).information
    return np.array([covariance_of((prior + filtered).information), gain])
