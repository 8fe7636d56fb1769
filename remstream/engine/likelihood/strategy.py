"""Picks the cheapest exact way of summing over the risk set, and says what a pass will cost."""

from typing import NamedTuple

import numpy as np

from remstream.engine.program import Program
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.terms.statistic import DependsOn

_NAMES = {
    (False, False): "every dyad",
    (True, False): "changed dyads",
    (False, True): "dyads with a history",
    (True, True): "changed dyads with a history",
}
SECONDS_PER_STEP = 2e-6


class Strategy(NamedTuple):
    """Results call this their `way`."""

    incremental: bool  # whether a step revisits only the lines of the actors that changed
    factorised: bool  # whether a background stands in for the dyads without a history
    seconds: float = 0.0  # roughly, for one full pass on one core

    @property
    def name(self) -> str:
        return _NAMES[self.incremental, self.factorised]


def strategies(batch: PreparedBatch, program: Program, n_scales: int = 1) -> list[Strategy]:
    """Every exact way to sum this program's columns, cheapest first.

    `n_scales` counts the steps at which the columns' coefficients change.
    """
    risk, compiled, n_steps = batch.risk, batch.compiled, batch.n_steps
    per_dyad = 1e-9 * (10 + 1.7 * program.width + 0.07 * program.width**2)

    def seconds(n_dyads: float) -> float:
        return len(risk.types) * (SECONDS_PER_STEP * n_steps + per_dyad * n_dyads)

    if not risk.of_dyads:
        return [Strategy(False, False, seconds(risk.n_actors * n_steps))]
    # Steps at which every dyad's rate changes must be made afresh by any strategy.
    n_afresh = n_scales + int(batch.clock_changes.sum())
    if compiled.acts_at_a_distance:
        n_afresh = n_steps
    events = batch.log.part(slice(len(batch.history.recent.time), None))
    shift_dyads = 4 * len(events.time) * risk.n_actors if compiled.layout.marks_events else 0
    # A changed actor's row and column are taken out and put back; again when a window drops it.
    visits = 8 if any(s.memory.expires for s in batch.design.statistics) else 4
    share = 1 if batch.model.directed else 0.5

    def both(factorised: bool, line_lengths: np.ndarray, overhead: float) -> list[Strategy]:
        changed = visits * (line_lengths[events.sender].sum() + line_lengths[events.receiver].sum())
        n_dyads = {False: n_steps * float(line_lengths.sum())}
        if n_afresh < n_steps:
            n_dyads[True] = n_afresh * float(line_lengths.sum()) + float(changed)
        return [
            Strategy(incremental, factorised, seconds((count + shift_dyads) * share + overhead))
            for incremental, count in n_dyads.items()
        ]

    tracked = np.diff(batch.index.start)
    whole_lines = np.full(risk.n_actors, risk.n_actors)
    found = both(False, whole_lines if risk.listed is None else tracked, 0)
    if batch.classes and risk.listed is None and DependsOn.ANYTHING not in program.kinds:
        n_classes = len(batch.classes.examples)
        overhead = n_steps * (40 + 3 * n_classes**2) + 2 * n_afresh * risk.n_actors
        found += both(True, 1.15 * tracked, overhead)
    return sorted(found, key=lambda strategy: strategy.seconds)
