"""Participation shifts: how a dyad follows on an event A→B of the previous time point.

The state marks the previous time point's dyads, and counts each actor's marks as A and as B.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from remstream.kernels import codes
from remstream.terms.families.counts import Loop
from remstream.terms.state_layout import Clock, StateLayout, UpdateRule, Value
from remstream.terms.statistic import ANY, DIRECTED, ONE_WAY, DependsOn, Of, Statistic, Term, Writer

AS_A, AS_B = 0, 1  # the actors' two rows of marks

# A turn to or from a third party is the actor's marks in one role, less the mark that it shares
# with the dyad's other actor.
_TURNS = {
    "AY": (codes.SENDER, AS_A, codes.DYAD),
    "BY": (codes.SENDER, AS_B, codes.REVERSE),
    "XA": (codes.RECEIVER, AS_A, codes.REVERSE),
    "XB": (codes.RECEIVER, AS_B, codes.DYAD),
}


def _marks(
    layout: StateLayout, event_type: str | None, loops_only: bool = False
) -> tuple[int, int]:
    """The dyads' row of marks, and the first of the actors' two."""
    dyad_row = layout.dyads("marks", event_type, loops_only)
    if event_type is None and not loops_only:
        actor_row = codes.MARKED_OUT
    else:
        actor_row = layout.actors("marks", event_type, loops_only, count=2)
    rule = UpdateRule(codes.MARK, dyad_row, actor_row, Value.MARK, event_type)
    layout.on_event(rule._replace(loops_only=loops_only))
    return dyad_row, actor_row


def _zero_for_loops(out: Writer, target: int) -> None:
    if out.layout.loops:
        with out.spare() as lost:
            out.emit(codes.MULTIPLY, lost, target, out.row_of(Loop("loop")))
            out.emit(codes.SUBTRACT, target, target, lost)


def _has_previous(clock: Clock) -> np.ndarray:
    return clock.has_previous


@dataclass(frozen=True)
class Shift(Statistic):
    """The letters after psAB are the next sender and receiver, or the next sender alone."""

    reads_marks: ClassVar = True
    # fmt: off
    TERMS: ClassVar = {
        "psABAB": Term(Of.DYAD, ANY, "when they repeat the previous event"),
        "psABBA": Term(Of.DYAD, DIRECTED, "when they answer the previous event"),
        "psABAY": Term(Of.DYAD, ANY, "when the previous sender turns to someone else"),
        "psABBY": Term(Of.DYAD, DIRECTED, "when the previous receiver turns to someone else"),
        "psABXA": Term(Of.DYAD, DIRECTED, "when someone else turns to the previous sender"),
        "psABXB": Term(Of.DYAD, ONE_WAY, "when someone else turns to the previous receiver"),
        "psABXY": Term(
            Of.DYAD, ONE_WAY, "between two actors who had no part in the previous event"),
        "psABA": Term(Of.SENDER, ONE_WAY, "when the previous sender acts again"),
        "psABB": Term(Of.SENDER, DIRECTED, "when the previous receiver acts next"),
        "psABX": Term(Of.SENDER, ONE_WAY, "when the sender had no part in the previous event"),
    }
    # fmt: on

    @property
    def letters(self) -> str:
        return self.name.removeprefix("psAB")

    @property
    def of_outsiders(self) -> bool:
        return self.letters in ("X", "XY")

    def emit(self, out: Writer, target: int) -> None:
        _marks(out.layout, None)  # the sums set apart the actors of all events, whatever their type
        dyad_row, actor_row = _marks(out.layout, self.type)
        if self.letters in ("AB", "BA"):
            out.emit(codes.DYAD if self.letters == "AB" else codes.REVERSE, target, dyad_row)
            return
        if self.of_outsiders:
            out.layout.timer(_has_previous)  # so that the sums start afresh once there are marks
            out.emit(codes.EVERYONE, target, actor_row + AS_A)

        if self.letters in ("A", "B"):
            out.emit(codes.SENDER, target, actor_row + (AS_A if self.letters == "A" else AS_B))
        elif self.letters == "X":  # there are marks, and none is the sender's
            with out.spare() as own, out.spare() as zero:
                self._count_marks(out, own, codes.SENDER)
                out.constant(zero, 0.0)
                out.emit(codes.SAME, own, own, zero)
                out.emit(codes.MULTIPLY, target, target, own)
        elif self.letters == "XY":  # all marks, less either actor's; a mark of both counts once
            with out.spare() as receivers:
                self._count_marks(out, receivers, codes.RECEIVER)
                for read in (codes.DYAD, codes.REVERSE):
                    out.combine(codes.SUBTRACT, receivers, read, dyad_row)
                _zero_for_loops(out, receivers)
                out.emit(codes.SUBTRACT, target, target, receivers)
            with out.spare() as senders:
                self._count_marks(out, senders, codes.SENDER)
                out.emit(codes.SUBTRACT, target, target, senders)
        else:
            whose, role, together = _TURNS[self.letters]
            out.emit(whose, target, actor_row + role)
            out.combine(codes.SUBTRACT, target, together, dyad_row)
            if out.directed:
                _zero_for_loops(out, target)  # an actor is no third party to itself
            else:
                out.combine(codes.ADD, target, codes.RECEIVER, actor_row + AS_A)
                out.combine(codes.SUBTRACT, target, codes.DYAD, dyad_row)
        out.emit(codes.POSITIVE, target)

    def _count_marks(self, out: Writer, target: int, whose: int) -> None:
        """How many marks the sender or the receiver is part of."""
        actor_row = _marks(out.layout, self.type)[1]
        out.emit(whose, target, actor_row + AS_A)
        out.combine(codes.ADD, target, whose, actor_row + AS_B)
        if out.layout.loops:
            out.combine(codes.SUBTRACT, target, whose, _marks(out.layout, self.type, True)[1])

    @property
    def depends_on(self) -> DependsOn:
        return DependsOn.ANYTHING if self.of_outsiders else DependsOn.SHIFT

    @property
    def needs_history(self) -> bool:
        return self.letters in ("AB", "BA")

    @property
    def acts_at_a_distance(self) -> bool:
        """Outsiders' values follow whether the previous time point had an event of the type."""
        return self.of_outsiders and self.type is not None
