"""Picks the cheapest exact way of summing over the risk set, and says what a pass will cost."""

from typing import NamedTuple

import numpy as np

from remstream.engine.program import Program
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.terms.statistic import DependsOn

SECONDS_PER_STEP = 2e-6


class Strategy(NamedTuple):
    """One way to sweep."""

    name: str  # results call it their `way`
    incremental: bool  # whether a step revisits only the lines of the actors that changed
    factorised: bool  # whether a background stands in for the dyads without a history
    seconds: float  # roughly, for one full pass on one core


def strategies(batch: PreparedBatch, program: Program, n_scales: int = 1) -> list[Strategy]:
    """Every exact way to sum this program's columns, cheapest first.

    `n_scales` counts the steps at which the columns' coefficients change.
    """
    risk, compiled, n_steps = batch.risk, batch.compiled, batch.n_steps
    per_dyad = 1e-9 * (10 + 1.7 * program.width + 0.07 * program.width**2)

    def seconds(n_dyads: float) -> float:
        return len(risk.types) * (SECONDS_PER_STEP * n_steps + per_dyad * n_dyads)

    if not risk.of_dyads:
        name = "every sender" if risk.kind.senders_compete else "every receiver"
        return [Strategy(name, False, False, seconds(risk.n_actors * n_steps))]
    # Steps at which every dyad's rate changes must be made afresh by any strategy.
    n_afresh = n_scales + int(batch.clock_changes.sum())
    if compiled.acts_at_a_distance:
        n_afresh = n_steps
    # Shifts are summed over the whole lines of the actors who had a part in the last events.
    per_point = len(batch.timeline.event_steps) / len(np.unique(batch.timeline.point))
    shift_dyads = 4 * per_point * n_steps * risk.n_actors if compiled.layout.marks_events else 0
    changed, share = batch.changed_actors[1], 1 if batch.model.directed else 0.5

    def both(factorised: bool, line_lengths: np.ndarray, overhead: float) -> list[Strategy]:
        def strategy(name: str, incremental: bool, n_dyads: float) -> Strategy:
            cost = seconds((n_dyads + shift_dyads) * share + overhead)
            return Strategy(name, incremental, factorised, cost)

        every, dyads = float(line_lengths.sum()), "dyads with a history" if factorised else "dyads"
        found = [strategy(dyads if factorised else "every dyad", False, n_steps * every)]
        if n_afresh < n_steps:  # a changed actor's row and column are taken out and put back
            revisited = 4 * float(line_lengths[changed].sum())
            found.append(strategy(f"changed {dyads}", True, n_afresh * every + revisited))
        return found

    tracked = np.diff(batch.index.start)
    whole_lines = np.full(risk.n_actors, risk.n_actors)
    found = both(False, whole_lines if risk.listed is None else tracked, 0)
    if batch.classes and risk.listed is None and DependsOn.ANYTHING not in program.kinds:
        n_classes = len(batch.classes.examples)
        overhead = n_steps * (40 + 3 * n_classes**2) + 2 * n_afresh * risk.n_actors
        found += both(True, 1.15 * tracked, overhead)
    return sorted(found, key=lambda strategy: strategy.seconds)
