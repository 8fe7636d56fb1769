"""The changes of state that come from users' tables, and not from events."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remstream.engine.replay.riskset import RiskSet
from remstream.kernels import codes
from remstream.terms.state_layout import NO_ROW, StateLayout


class TableChanges(NamedTuple):
    """Changes of one row, each of which holds from its time."""

    operation: int
    dyad_row: int
    actor_row: int
    times: np.ndarray
    senders: np.ndarray
    receivers: np.ndarray  # for an actor's row, the senders again
    values: np.ndarray


def table_changes(layout: StateLayout, risk: RiskSet) -> Iterator[TableChanges]:
    """Those of the attributes of actors and of dyads."""
    covariates = risk.model.covariates
    for row, statistic in layout.actor_attributes.items():
        times, actors, values, _ = risk.on_roster(statistic.changes(covariates))
        yield TableChanges(codes.SET_SENDER, NO_ROW, row, times, actors, actors, values)
    for row, statistic in layout.tie_attributes.items():
        times, dyads, values, _ = risk.on_roster(statistic.changes(covariates))
        yield TableChanges(codes.SET_DYAD, row, NO_ROW, times, dyads[:, 0], dyads[:, 1], values)
