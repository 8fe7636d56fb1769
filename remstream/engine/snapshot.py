"""The statistics of chosen dyads at a time, given the history up to it."""

from dataclasses import dataclass

import numpy as np

from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.replay.prepared_batch import prepare_at
from remstream.engine.replay.reader import Rows
from remstream.engine.replay.riskset import RiskSet
from remstream.engine.replay.timeline import timeline_at
from remstream.events import Moment
from remstream.history import History
from remstream.model.design import Design
from remstream.model.model import Model


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a time point after the history's last would see. Actors are positions in the roster."""

    part: BatchLikelihood

    @classmethod
    def of(
        cls,
        model: Model,
        design: Design,
        history: History,
        at: Moment | None = None,
        senders: np.ndarray | None = None,
    ) -> "Snapshot":
        """`at` is not before the last event, and is that event's time by default.

        A model of the receiver's choice has a risk set for each of the rising `senders`, by
        default for every actor.
        """
        at = at or history.last
        assert at is not None, "a snapshot needs a history"
        history = history.with_declared_actors(model)
        if design.risk_set.senders_compete:
            senders = np.zeros(0, np.int64)
        elif senders is None:
            senders = np.arange(len(history.roster))
        ones, log = np.ones(max(len(senders), 1)), history.recent
        timeline = timeline_at(log, at.time * ones, np.nextafter(at.remainder * ones, 1), senders)
        return cls(BatchLikelihood.of(prepare_at(model, design, history, log, timeline)))

    @property
    def risk(self) -> RiskSet:
        """Its `members`, `types` and `roster` say what can be asked about."""
        return self.part.batch.risk

    def statistics(
        self, senders: np.ndarray, receivers: np.ndarray, types: np.ndarray | None = None
    ) -> Rows:
        """In a model of the receiver's choice, `senders` must not fall."""
        steps = np.searchsorted(self.part.batch.timeline.choosers, senders)
        return self.part.replay().statistics(steps, senders, receivers, types)
