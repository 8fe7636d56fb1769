"""Inertia and reciprocity: the remembered weight of a dyad's own events."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.memory import Memory
from remstream.terms.state_layout import StateLayout, Times, UpdateRule, Value
from remstream.terms.statistic import (
    ANY,
    DIRECTED,
    DependsOn,
    NetworkKind,
    Of,
    Setting,
    Statistic,
    Term,
    Writer,
)


class Weights(NamedTuple):
    """Where the remembered network A is kept."""

    dyad_row: int  # A itself; the next row counts its events
    actor_row: int  # the first of its six rows of sums; see kernels/codes.py


def remembered(layout: StateLayout, memory: Memory, event_type: str | None) -> Weights:
    """The state behind counts, degrees and paths."""
    dyad_row = layout.dyads("weights", memory, event_type, count=2)
    actor_row = layout.actors("degrees", memory, event_type, count=6)
    layout.on_event(
        UpdateRule(codes.ADD_WEIGHT, dyad_row, actor_row, Value.WEIGHT, event_type, memory)
    )
    layout.decays(memory, dyad_row=dyad_row)
    layout.decays(memory, actor_row=actor_row + codes.WEIGHT_OUT)
    layout.decays(memory, actor_row=actor_row + codes.WEIGHT_IN)
    return Weights(dyad_row, actor_row)


@dataclass(frozen=True)
class OnWeights(Statistic):
    """A statistic of A or, if `unique`, of A > 0."""

    unique: bool = False

    @property
    def weights_memory(self) -> Memory:
        """Decay never quite forgets, so it leaves the same partners as full memory."""
        return Memory() if self.unique and self.memory.decays else self.memory

    @property
    def stem(self) -> str:
        return f"{self.name}.unique" if self.unique else self.name

    @property
    def notes(self) -> list[str | None]:
        return ["each partner counted once" if self.unique else None, *super().notes]


def _even_share(times: Times) -> np.ndarray:
    return 1 / np.maximum(times.n_receivers, 1)


@dataclass(frozen=True)
class Count(Statistic):
    """`detail` is the sender's sum of which 'prop' takes a share."""

    TERMS: ClassVar = {
        "inertia": Term(
            Of.DYAD,
            ANY,
            "the more often this pair has interacted this way before",
            codes.WEIGHT_OUT,
        ),
        "reciprocity": Term(
            Of.REVERSE, DIRECTED, "the more the receiver has sent to the sender", codes.WEIGHT_IN
        ),
    }

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        return ["scaling", "memory", "memory_value"]

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        scaling = given.scaling(has_share=setting.network is not NetworkKind.UNDIRECTED)
        return [cls(name, scaling, memory=given.memory(setting.memory, setting.unit_seconds))]

    def emit(self, out: Writer, target: int) -> None:
        weights = remembered(out.layout, self.memory, self.type)
        out.emit(self.of.read, target, weights.dyad_row)
        if self.scaling != "prop":
            out.decay(target, self.memory)
            return
        with out.spare() as whole:
            out.emit(codes.SENDER, whole, weights.actor_row + self.term.detail)
            out.emit(codes.SHARE, target, target, whole, out.layout.timer(_even_share))

    @property
    def depends_on(self) -> DependsOn:
        return DependsOn.ANYTHING if self.scaling == "prop" else DependsOn.HISTORY
