"""Recency: 1 / (1 + the time since a dyad last occurred, or an actor last sent or received)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from remstream.kernels import codes
from remstream.terms.state_layout import NO_ROW, Clock, UpdateRule, Value
from remstream.terms.statistic import ANY, DIRECTED, ONE_WAY, Of, Statistic, Term, Writer


def _now(clock: Clock) -> np.ndarray:
    return clock.elapsed


@dataclass(frozen=True)
class Recency(Statistic):
    """`detail` is the update that notes an event's time: on its dyad, sender or receiver."""

    # fmt: off
    TERMS: ClassVar = {
        "recencyContinue": Term(
            Of.DYAD, ANY, "the more recently this pair interacted this way", codes.SET_DYAD),
        "recencySendSender": Term(
            Of.SENDER, ONE_WAY, "the more recently the sender sent", codes.SET_SENDER),
        "recencySendReceiver": Term(
            Of.RECEIVER, DIRECTED, "the more recently the receiver sent", codes.SET_SENDER),
        "recencyReceiveSender": Term(
            Of.SENDER, DIRECTED, "the more recently the sender received", codes.SET_RECEIVER),
        "recencyReceiveReceiver": Term(
            Of.RECEIVER, ONE_WAY, "the more recently the receiver received", codes.SET_RECEIVER),
    }
    # fmt: on

    def emit(self, out: Writer, target: int) -> None:
        layout, update = out.layout, self.term.detail
        if self.of is Of.DYAD:
            row = layout.dyads("last time", self.type, blank=-math.inf)
            layout.on_event(UpdateRule(update, row, NO_ROW, Value.TIME, self.type))
        else:
            row = layout.actors("last time", update, self.type, blank=-math.inf)
            layout.on_event(UpdateRule(update, NO_ROW, row, Value.TIME, self.type))
        out.emit(self.of.read, target, row)
        out.emit(codes.RECENCY, target, layout.timer(_now))

    @property
    def follows_clock(self) -> bool:
        return True
