"""A network whose events are not known ahead, for simulation. Every dyad is tracked."""

from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import Scales, compile_design, z_score
from remstream.engine.replay.dyad_index import build_index
from remstream.engine.replay.live_changes import LiveScheduler
from remstream.engine.replay.reader import Reader, Rows
from remstream.engine.replay.riskset import risk_set
from remstream.events import Moment
from remstream.history import pack
from remstream.kernels.codes import EXCLUDED
from remstream.model.design import Design
from remstream.model.model import Model


class AtRisk(NamedTuple):
    """The members of a risk set, with their statistics."""

    senders: np.ndarray
    receivers: np.ndarray
    types: np.ndarray | None
    rows: Rows


class LiveNetwork:
    """One side's state, from before any event."""

    def __init__(self, model: Model, design: Design, start: Moment) -> None:
        compiled = compile_design(design, model.directed, False)
        risk = risk_set(model, design.risk_set, model.covariates.keys)
        dyads = pack(*np.divmod(np.arange(risk.n_actors**2), risk.n_actors))
        index, _, state = build_index(dyads, dyads[:0], risk, compiled.layout)
        if design.risk_set.of_ends:
            state.status[:] = EXCLUDED
        self.scheduler = LiveScheduler(compiled, risk, start)
        self._reader = Reader(
            compiled, risk, index, state, self.scheduler.changes_until(start.time)
        )
        self._reader.raw(*np.zeros((3, 1), np.int64))
        self._everyone, self._dated = risk.members(), start.dated

    def at_risk(self, now: float, sender: int | None = None, waiting: bool = False) -> AtRisk:
        """The risk set, or one sender's part of it, as an event at `now` sees it.

        If `waiting`, as it is just after `now`.
        """
        reader, compiled, types = self._reader, self._reader.compiled, self._reader.risk.types
        senders, receivers = self._everyone if sender is None else reader.risk.members(sender)
        reader.updates, reader.played = self.scheduler.changes_until(now, waiting), 0
        if not len(senders):
            reader.raw(*np.zeros((3, 1), np.int64))  # the changes must be applied all the same
        steps = np.zeros(len(senders), np.int64)
        raw, at_risk = reader.raw(steps, senders, receivers)
        if not at_risk.all():
            steps, senders, receivers = steps[at_risk], senders[at_risk], receivers[at_risk]
            raw, at_risk = raw[:, at_risk], at_risk[at_risk]
        if (row := compiled.layout.extra_receivers_row) is not None:  # here, all of them
            actor_rows = reader.state.actor_rows
            actor_rows[row] = np.bincount(senders, minlength=actor_rows.shape[1])
            raw = reader.raw(steps, senders, receivers)[0]

        spread = raw[[compiled.single.column_of(each) for each in compiled.standardised]]
        sums = len(senders), spread.sum(axis=1), np.einsum("sn,sn->s", spread, spread)
        scales = Scales(*(each[:, None] for each in z_score(*sums, len(types))))
        if compiled.layout.scales:  # arithmetic on 'std' terms can be done only now
            compiled.note_scales(scales, self.scheduler.clock)
            raw = reader.raw(steps, senders, receivers)[0]
        if failure := reader.first_not_finite(raw, at_risk):
            written, i = failure
            raise reader.not_finite_error(
                written, senders[i], receivers[i], Moment(now, 0.0, self._dated)
            )
        if not compiled.design.risk_set.types:
            return AtRisk(senders, receivers, None, reader.scaled(raw, at_risk, scales, None))
        each_type = np.repeat(types, len(senders))
        senders, receivers, raw, at_risk = (
            np.tile(each, len(types)) for each in (senders, receivers, raw, at_risk)
        )
        return AtRisk(senders, receivers, each_type, reader.scaled(raw, at_risk, scales, each_type))
