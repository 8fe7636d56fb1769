"""Degrees: the row and column sums of the remembered network."""

from dataclasses import dataclass
from typing import ClassVar

from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.families.counts import OnWeights
from remstream.terms.statistic import ANY, DIRECTED, ONE_WAY, Of, Setting, Statistic, Term, Writer


@dataclass(frozen=True)
class Degree(OnWeights):
    """`detail` says which degree of one actor, or how the two actors' total degrees combine."""

    # fmt: off
    TERMS: ClassVar = {
        "indegreeSender": Term(Of.SENDER, DIRECTED, "the more the sender has received", "in"),
        "outdegreeSender": Term(Of.SENDER, ONE_WAY, "the more the sender has sent", "out"),
        "totaldegreeSender": Term(
            Of.SENDER, ONE_WAY, "the more the sender has sent and received", "total"),
        "indegreeReceiver": Term(Of.RECEIVER, ONE_WAY, "the more the receiver has received", "in"),
        "outdegreeReceiver": Term(Of.RECEIVER, DIRECTED, "the more the receiver has sent", "out"),
        "totaldegreeReceiver": Term(
            Of.RECEIVER, ONE_WAY, "the more the receiver has sent and received", "total"),
        "totaldegreeDyad": Term(
            Of.BOTH, ANY, "the more active the two have been together", codes.ADD),
        "degreeMin": Term(
            Of.BOTH, ANY, "the more active the quieter of the two has been", codes.MINIMUM),
        "degreeMax": Term(
            Of.BOTH, ANY, "the more active the busier of the two has been", codes.MAXIMUM),
        "degreeDiff": Term(
            Of.BOTH, ANY, "the more the two differ in past activity", codes.DISTANCE),
    }
    # fmt: on

    @classmethod
    def parameters(cls, name: str) -> list[str]:
        return ["scaling", "memory", "memory_value", "unique", "active"]

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        return cls(name, given.scaling(has_share=True)).remembering(given, setting)

    def emit(self, out: Writer, target: int) -> None:
        first_row = self.network(out.layout).actor_row
        sent = first_row + (codes.PARTNERS_OUT if self.unique else codes.WEIGHT_OUT)
        received = first_row + (codes.PARTNERS_IN if self.unique else codes.WEIGHT_IN)

        def degree(whose: int, which: str, into: int) -> None:
            out.emit(whose, into, received if which == "in" else sent)
            if which == "total" and out.directed:
                out.combine(codes.ADD, into, whose, received)

        if self.of is Of.BOTH:
            degree(codes.SENDER, "total", target)
            with out.spare() as other:
                degree(codes.RECEIVER, "total", other)
                out.emit(self.term.detail, target, target, other)
        else:
            degree(self.of.read, self.term.detail, target)
        if self.scaling != "prop":
            self.decay(out, target)
            return
        out.combine(codes.SHARE, target, codes.EVERYONE, sent)
        # An undirected event is remembered in both directions, which doubles everyone's sum.
        doubled = 1 if out.directed else 2
        out.multiply(target, doubled / 2 if self.name.startswith("total") else doubled)

    @property
    def acts_at_a_distance(self) -> bool:
        return self.scaling == "prop"
