"""What must be known of every risk set before any likelihood: 'std' scales, and finite values."""

import numpy as np

from remstream.engine.compilation import Scales, z_score
from remstream.engine.likelihood.riskset_sums import RiskSetSums
from remstream.engine.likelihood.strategy import strategies
from remstream.engine.program import Program
from remstream.engine.replay.prepared_batch import PreparedBatch, Replay
from remstream.engine.threads import in_parallel, stretches
from remstream.kernels.codes import SENDS, SPREAD
from remstream.kernels.sums.sweep import Expansion, LinearPredictor


def find_scales(batch: PreparedBatch) -> Scales:
    """Also puts them on the batch's clock, for arithmetic on 'std' terms."""
    compiled = batch.compiled
    if not compiled.standardised:
        return Scales(*np.zeros((2, 0, batch.n_steps)))
    totals, squares = _column_sums(batch, compiled.scaling)
    columns = [compiled.scaling.column_of(statistic) for statistic in compiled.standardised]
    scales = z_score(totals[0], totals[columns], squares[columns], len(batch.risk.types))
    compiled.note_scales(scales, batch.updates.clock)
    return scales


def require_finite(batch: PreparedBatch, scales: Scales) -> None:
    """Raises an error that names the first dyad and time at which an expression is not finite."""
    if not batch.compiled.checks:
        return
    failing = np.flatnonzero(_column_sums(batch, batch.compiled.checking)[0][1:].sum(axis=0) > 0.5)
    if not len(failing):
        return
    step, risk, replay = failing[0], batch.risk, Replay(batch, scales)
    senders = risk.having(SENDS) if risk.kind.senders_compete else [batch.timeline.choosers[step]]
    for sender in senders:  # reading a value that is not finite raises the error
        members = risk.members(sender)
        count = len(members[0])
        replay.statistics(np.full(count, step), *members, np.full(count, risk.types[0]))


def _column_sums(batch: PreparedBatch, program: Program) -> np.ndarray:
    """(2, columns, steps): the sum of each column over the risk set, and that of its square."""
    strategy, steps = strategies(batch, program)[0], np.arange(batch.n_steps)
    sums, nothing = RiskSetSums(batch, program, strategy), np.zeros(0, np.int64)
    equal_rates = LinearPredictor(Expansion(nothing, nothing, np.zeros((1, 0))), np.zeros(0), 0.0)
    out = np.zeros((2, program.width, batch.n_steps))

    def cover(stretch: slice) -> None:
        for part, moments in sums.moments(SPREAD, equal_rates, steps[stretch]):
            out[0, :, stretch][:, part] = moments[:, :, 0].T
            out[1, :, stretch][:, part] = moments.diagonal(axis1=1, axis2=2).T

    in_parallel(cover, stretches(batch.n_steps, strategy.seconds))
    return out
