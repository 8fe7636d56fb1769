"""Recency ranks: one over the receiver's place among the sender's partners, latest first."""

from dataclasses import dataclass
from typing import ClassVar

from remstream.kernels import codes
from remstream.terms.state_layout import NO_ROW, UpdateRule, Value
from remstream.terms.statistic import DIRECTED, ONE_WAY, Of, Statistic, Term, Writer

# A dyad's three rows: its latest time point, and its rank among those sent and those received.
LATEST, SENT, RECEIVED = range(3)


@dataclass(frozen=True)
class Rank(Statistic):
    """`detail` is the row that holds the rank."""

    TERMS: ClassVar = {
        "rrankSend": Term(Of.DYAD, ONE_WAY, "towards those the sender wrote to most lately", SENT),
        "rrankReceive": Term(
            Of.DYAD, DIRECTED, "towards those the sender heard from most lately", RECEIVED
        ),
    }

    def emit(self, out: Writer, target: int) -> None:
        row = out.layout.dyads("ranks", self.type, count=3)
        out.layout.on_event(UpdateRule(codes.PROMOTE, row, NO_ROW, Value.TIME_POINT, self.type))
        out.emit(codes.DYAD, target, row + self.term.detail)
        out.emit(codes.INVERT, target)
