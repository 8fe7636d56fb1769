"""Inertia and reciprocity: the remembered weight of a dyad's own events."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from remstream.errors import InputError
from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.memory import Memory
from remstream.terms.state_layout import Clock, StateLayout, UpdateRule, Value
from remstream.terms.statistic import (
    ANY,
    DIRECTED,
    ONE_MODE,
    DependsOn,
    NetworkKind,
    Of,
    Setting,
    Statistic,
    Term,
    Writer,
)


@dataclass(frozen=True)
class OnWeights(Statistic):
    """A statistic of A; if `unique`, of A > 0; if `active`, of the running events."""

    unique: bool = False
    active: bool = False

    def remembering(self, given: Arguments, setting: Setting) -> list[Statistic]:
        """This statistic with the arguments that say which network it is made from."""
        unique = given.truth("unique", False)
        if not given.truth("active", False):
            memory = given.memory(setting.memory, setting.unit_seconds)
            return [replace(self, memory=memory, unique=unique)]
        if not setting.has_durations:
            raise InputError("active=TRUE counts running events, and so needs an end_formula.")
        if given.memory(Memory(), setting.unit_seconds) != Memory():
            raise InputError("active=TRUE counts what is running now, and so takes no memory.")
        return [replace(self, unique=True, active=True)]

    def network(self, layout: StateLayout) -> UpdateRule:
        """The rule that keeps A in its dyad row, and the sums of A from its actor row on."""
        # Decay never quite forgets, so it leaves the same partners as full memory.
        memory = Memory() if self.unique and self.memory.decays else self.memory
        value = Value.RUNNING if self.active else Value.WEIGHT
        key = value, self.type, memory, memory.decays and self.scaling == "std"
        dyad_row = layout.dyads("weights", *key, count=2)
        actor_row = layout.actors("degrees", *key, count=6)
        rule = UpdateRule(codes.ADD_WEIGHT, dyad_row, actor_row, *key)
        layout.on_event(rule)
        layout.decays(rule, dyad_row=dyad_row)
        layout.decays(rule, actor_row=actor_row + codes.WEIGHT_OUT)
        layout.decays(rule, actor_row=actor_row + codes.WEIGHT_IN)
        return rule

    def decay(self, out: Writer, target: int) -> None:
        rule = self.network(out.layout)
        if rule.memory.decays:
            out.emit(codes.SCALE, target, out.layout.decay_column(rule))

    @property
    def stem(self) -> str:
        return self.name + (".active" if self.active else ".unique" if self.unique else "")

    @property
    def notes(self) -> list[str | None]:
        if self.active:
            return ["counting only the events that are running", *super().notes]
        return ["each partner counted once" if self.unique else None, *super().notes]


def _n_receivers(clock: Clock) -> np.ndarray:
    return clock.n_receivers


@dataclass(frozen=True)
class Count(OnWeights):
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
        return ["scaling", "memory", "memory_value", "active"]

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        scaling = given.scaling(has_share=setting.network is not NetworkKind.UNDIRECTED)
        return cls(name, scaling).remembering(given, setting)

    def emit(self, out: Writer, target: int) -> None:
        layout, network = out.layout, self.network(out.layout)
        out.emit(self.of.read, target, network.dyad_row)
        if self.unique:
            out.emit(codes.POSITIVE, target)
        if self.scaling != "prop":
            self.decay(out, target)
            return
        layout.extra_receivers_row = layout.actors("extra receivers")
        with out.spare() as whole, out.spare() as even:
            offset = codes.PARTNERS_OUT if self.unique else 0
            out.emit(codes.SENDER, whole, network.actor_row + self.term.detail + offset)
            out.emit(codes.SHARE, target, target, whole)
            # Where the whole is 0, each of the sender's receivers at risk has an even share.
            out.constant(even, 0.0)
            out.emit(codes.SAME, whole, whole, even)
            out.emit(codes.CLOCK, even, layout.timer(_n_receivers))
            out.combine(codes.ADD, even, codes.SENDER, layout.extra_receivers_row)
            out.emit(codes.SHARE, even, whole, even)
            out.emit(codes.ADD, target, target, even)

    @property
    def depends_on(self) -> DependsOn:
        return DependsOn.ANYTHING if self.scaling == "prop" else DependsOn.HISTORY


@dataclass(frozen=True)
class Loop(Statistic):
    FROM_EVENTS: ClassVar = False
    TERMS: ClassVar = {"loop": Term(Of.DYAD, ONE_MODE, "from an actor to itself")}

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        if not setting.self_loops:
            raise InputError("loop() needs loops at risk. Set self_loops=True (--self-loops).")
        return super().read(name, given, setting)

    def emit(self, out: Writer, target: int) -> None:
        out.layout.loop_row = out.layout.dyads("loops")
        out.layout.unlinked_rows.add(out.layout.loop_row)
        out.emit(codes.DYAD, target, out.layout.loop_row)
