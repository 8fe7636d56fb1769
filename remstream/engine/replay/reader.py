"""Reads the statistics of chosen dyads, while moving forward in time."""

from typing import NamedTuple

import numpy as np

from remstream.covariates import name_of
from remstream.engine.compilation import CompiledDesign, Scales
from remstream.engine.replay.riskset import RiskSet
from remstream.errors import InputError
from remstream.events import Moment
from remstream.kernels.state.network import DyadIndex, State
from remstream.kernels.state.replay import StateChanges
from remstream.kernels.state.statistics import Dyads, Queries, observe


class Rows(NamedTuple):
    """The statistics of n members of a risk set."""

    values: np.ndarray  # (P, n), scaled, in the coefficients' order
    offset: np.ndarray | float  # (n,), or 0 if the formula has none
    at_risk: np.ndarray  # (n,); the values of the others mean nothing

    def predictor(self, beta: np.ndarray) -> np.ndarray:
        """η, the log of each one's rate."""
        return np.einsum("p,pn->n", beta, self.values) + self.offset


class Reader:
    """Holds a state, and applies changes to it as far as each question needs."""

    def __init__(
        self,
        compiled: CompiledDesign,
        risk: RiskSet,
        index: DyadIndex,
        state: State,
        updates: StateChanges,
    ) -> None:
        self.compiled, self.risk, self.index = compiled, risk, index
        self.state, self.updates, self.played = state, updates, 0
        self._tile = compiled.single.new_tile()

    def raw(
        self, steps: np.ndarray, senders: np.ndarray, receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the program `single`, and which dyads are at risk. Steps never go back."""
        program, count = self.compiled.single, len(steps)
        dyads = Dyads(
            senders.astype(np.uint32), receivers.astype(np.uint32), np.empty(count, np.uint32)
        )
        queries = Queries(
            np.ascontiguousarray(steps, np.int64),
            dyads,
            np.empty(count, bool),
            np.empty((program.width, count)),
        )
        self.played = observe(
            self.index,
            self.state,
            self.updates,
            self.played,
            program.instructions,
            queries,
            self._tile,
        )
        return queries.values, queries.at_risk

    def scaled(
        self, raw: np.ndarray, at_risk: np.ndarray, scales: Scales, types: np.ndarray | None
    ) -> Rows:
        design, layers = self.compiled.design, None
        if design.risk_set.types:
            assert types is not None, "a risk set by type needs each member's type"
            layers = np.searchsorted(self.risk.types, types)
        values, count = self.compiled.scaled(raw, scales, layers), len(design.coefficients)
        return Rows(values[:count], values[count:].sum(axis=0) if design.offsets else 0.0, at_risk)

    def first_not_finite(self, raw: np.ndarray, at_risk: np.ndarray) -> tuple[str, int] | None:
        """An expression that is not finite for a dyad at risk, and that dyad's position."""
        for check in self.compiled.checks:
            failing = np.flatnonzero((raw[self.compiled.single.column_of(check)] > 0) & at_risk)
            if len(failing):
                return check.written, int(failing[0])
        return None

    def not_finite_error(
        self, written: str, sender: int, receiver: int, when: Moment
    ) -> InputError:
        keys, model = list(self.risk.roster), self.risk.model
        first, second = (name_of(keys[actor], model.two_mode) for actor in (sender, receiver))
        who = (
            f"the dyad from {first!r} to {second!r}"
            if sender != receiver
            else f"the sender {first!r}"
        )
        return InputError(
            f"{written} is not finite for {who} at time {when.plain()}. It must be for all that "
            "are at risk: guard it, as in log1p(x) or log(pmax(x, 1))."
        )
