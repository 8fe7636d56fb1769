"""Picks the cheapest exact way of choosing dyads, and says what a pass will cost."""

from typing import NamedTuple

import numpy as np

from remstream.engine.program import Compiled, Level, Program
from remstream.engine.replay.riskset import RiskSet
from remstream.kernels import replay
from remstream.kernels.network import DyadIndex, State
from remstream.kernels.statistics import BLOCK
from remstream.terms.catalogue import Of, Statistic

STRATEGIES = {
    (False, False): "every dyad",
    (True, False): "changed dyads",
    (False, True): "dyads with a history",
    (True, True): "changed dyads with a history",
}


class Strategy(NamedTuple):
    incremental: bool  # whether a step revisits only the lines of the actors that changed
    product: bool  # whether a background stands in for the dyads without a history
    seconds: float = 0.0  # roughly, for one full pass on one core

    @property
    def name(self) -> str:
        return STRATEGIES[self.incremental, self.product]


class Classes(NamedTuple):
    of_actor: np.ndarray
    examples: np.ndarray
    values: dict[Statistic, np.ndarray]  # for each pair of classes, once a batch has looked


def find_classes(compiled: Compiled, state: State, updates: replay.StateChanges) -> Classes | None:
    """Groups actors by the attributes that terms compare. None if those are many, or change."""
    rows = [row for row, _, of, *_ in compiled.layout.actors.each("attribute") if of is Of.BOTH]
    if not rows:
        return Classes(np.zeros(state.actors.shape[1] - 1, np.int64), np.zeros(1, np.int64), {})
    if np.isin(updates.changes[:, replay.ACTOR_ROW], rows).any():
        return None
    _, examples, of_actor = np.unique(
        state.actors[rows, :-1], axis=1, return_index=True, return_inverse=True
    )
    return Classes(of_actor.ravel(), examples, {}) if len(examples) ** 2 <= BLOCK else None


def usable_strategies(
    compiled: Compiled,
    program: Program,
    n_scales: int,
    risk: RiskSet,
    index: DyadIndex,
    updates: replay.StateChanges,
    classes: Classes | None,
) -> list[Strategy]:
    """Every exact way to sum this program's columns, cheapest first."""
    n_actors, n_steps = risk.n_actors, risk.n_steps
    per_dyad = 1e-9 * (10 + 1.7 * program.width + 0.07 * program.width**2)
    per_step = 2e-6 * n_steps
    if risk.side != "tie":
        return [Strategy(False, False, per_step + per_dyad * n_actors * n_steps)]
    half = 1 if risk.model.directed else 0.5
    events = risk.timeline.events
    marked = 4 * len(events.time) * n_actors * (Level.SHIFT in program.levels)
    # Steps at which every dyad's rate changes must be made afresh in any way.
    n_afresh = n_scales + int((updates.clock[1:] != updates.clock[:-1]).any(axis=1).sum())
    if compiled.restless:
        n_afresh = n_steps
    visits = 8 if compiled.expires else 4

    def ways(product: bool, lines: np.ndarray, overhead: float) -> list[Strategy]:
        changed = visits * float(lines[events.sender].sum() + lines[events.receiver].sum())
        dyads = {False: n_steps * float(lines.sum())}
        if n_afresh < n_steps:
            dyads[True] = n_afresh * float(lines.sum()) + changed
        return [
            Strategy(
                incremental, product, per_step + per_dyad * ((count + marked) * half + overhead)
            )
            for incremental, count in dyads.items()
        ]

    tracked = np.diff(index.start)
    found = ways(False, np.full(n_actors, n_actors) if risk.listed is None else tracked, 0)
    if classes is not None and risk.listed is None and Level.ANYTHING not in program.levels:
        overhead = n_steps * (40 + 3 * len(classes.examples) ** 2) + 2 * n_afresh * n_actors
        found += ways(True, 1.15 * tracked, overhead)
    return sorted(found, key=lambda way: way.seconds)
