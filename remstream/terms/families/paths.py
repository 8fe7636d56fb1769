"""Triads and four-cycles: paths between the two actors, each as strong as its weakest leg.

With combine='product', a path is as strong as the product of its legs.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from remstream.errors import InputError
from remstream.kernels import codes
from remstream.terms.arguments import Arguments
from remstream.terms.families.counts import OnWeights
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

    product: bool = False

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
        return ["unique", "scaling", "memory", "memory_value", "active", "combine"]

    @classmethod
    def read(cls, name: str, given: Arguments, setting: Setting) -> list[Statistic]:
        combine = given.get("combine") or "min"
        if combine not in ("min", "product"):
            raise InputError(f"combine is {combine!r}; expected 'min' or 'product'.")
        return cls(name, given.scaling(), product=combine == "product").remembering(given, setting)

    def emit(self, out: Writer, target: int) -> None:
        layout, shape = out.layout, self.term.detail
        network, power = self.network(layout), shape.legs if self.product else 1
        fields = self.unique, self.product, *shape
        if layout.keeps_paths:
            sums = layout.dyads("paths", network.dyad_row, *fields)
            layout.unlinked_rows.add(sums)
            layout.decays(network, dyad_row=sums, power=power)
            layout.path_rule(network.dyad_row, sums, *fields)
            out.emit(self.of.read, target, sums)
        else:
            rule = layout.path_rule(network.dyad_row, NO_ROW, *fields)
            # The kernel counts paths before it runs any other instruction.
            out.instructions.insert(0, (codes.PATHS, target, rule, self.of is Of.REVERSE))
        for _ in range(power):
            self.decay(out, target)

    @property
    def stem(self) -> str:
        return super().stem + (".product" if self.product else "")

    @property
    def notes(self) -> list[str | None]:
        return ["multiplying the legs" if self.product else None, *super().notes]

    @property
    def acts_at_a_distance(self) -> bool:
        return self.term.detail.legs > 2
