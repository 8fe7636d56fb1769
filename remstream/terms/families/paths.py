"""Triads and four-cycles: paths between the two actors, each as strong as its weakest leg."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.families.counts import OnWeights, remembered
from remstream.terms.state_layout import NO_ROW
from remstream.terms.statistic import DIRECTED, NetworkKind, Of, Setting, Statistic, Term, Writer


class Shape(NamedTuple):
    sender_out: bool  # whether the sender's leg points away from it
    receiver_out: bool
    legs: int = 2


CHAIN = Shape(sender_out=True, receiver_out=False)
SHARED_RECEIVER = Shape(sender_out=True, receiver_out=True)
SHARED_SENDER = Shape(sender_out=False, receiver_out=False)
FOUR_CYCLE = Shape(sender_out=False, receiver_out=False, legs=3)


@dataclass(frozen=True)
class Paths(OnWeights):
    """`detail` is the paths' Shape."""

    # fmt: off
    TERMS: ClassVar = {
        "otp": Term(
            Of.DYAD, DIRECTED,
            "the more the sender has sent to others who sent to the receiver", CHAIN),
        "itp": Term(
            Of.REVERSE, DIRECTED,
            "the more the receiver has sent to others who sent to the sender", CHAIN),
        "osp": Term(
            Of.DYAD, DIRECTED, "the more the two have sent to the same others", SHARED_RECEIVER),
        "isp": Term(
            Of.DYAD, DIRECTED, "the more the two have heard from the same others", SHARED_SENDER),
        "sp": Term(Of.DYAD, NetworkKind.UNDIRECTED, "the more partners the two have shared", CHAIN),
        "fourCycle": Term(
            Of.DYAD, NetworkKind.TWO_MODE,
            "the more other senders with the same tastes have chosen this receiver", FOUR_CYCLE),
    }
    # fmt: on

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        return ["unique", "scaling", "memory", "memory_value"]

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        memory = given.memory(setting.memory, setting.unit_seconds)
        return [cls(name, given.scaling(), memory=memory, unique=given.truth("unique", False))]

    def emit(self, out: Writer, target: int) -> None:
        layout, memory, shape = out.layout, self.weights_memory, self.term.detail
        weights = remembered(layout, memory, self.type).dyad_row
        if layout.keeps_paths:
            sums = layout.dyads("paths", weights, shape, self.unique)
            layout.decays(memory, dyad_row=sums)
            layout.path_rule(weights, sums, self.unique, *shape)
            out.emit(self.of.read, target, sums)
        else:
            rule = layout.path_rule(weights, NO_ROW, self.unique, *shape)
            # The kernel counts paths before it runs any other instruction.
            out.instructions.insert(0, (codes.PATHS, target, rule, self.of is Of.REVERSE, -1))
        out.decay(target, memory)

    @property
    def needs_link(self) -> bool:
        return False

    @property
    def acts_at_a_distance(self) -> bool:
        return self.term.detail.legs > 2
