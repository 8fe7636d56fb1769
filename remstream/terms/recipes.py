"""How each family of terms is computed, as instructions for kernels/statistics.py.

Everything but 'std' scaling happens here; that is applied to sums, not to single dyads.
"""

from collections.abc import Callable

from remstream.kernels import statistics as op
from remstream.kernels.network import MARKED_IN, MARKED_OUT
from remstream.kernels.paths import TARGET
from remstream.terms.catalogue import Family, Of, Statistic
from remstream.terms.memory import Memory
from remstream.terms.state_layout import StateLayout

Instruction = tuple[int, int, int, int, int]
SPARE, OTHER_SPARE = -1, -2  # the block's last two rows

_READS = {Of.DYAD: op.DYAD, Of.REVERSE: op.REVERSE, Of.SENDER: op.SENDER, Of.RECEIVER: op.RECEIVER}
_COMBINATIONS = {
    "sum": op.ADD,
    "average": op.ADD,
    "min": op.MINIMUM,
    "max": op.MAXIMUM,
    "distance": op.DISTANCE,
    "same": op.SAME,
}
# A shift to a third party: the previous events that the actor had in this role, less the one with
# the dyad's other actor.
_TURNS = {
    "AY": (op.SENDER, MARKED_OUT, op.DYAD),
    "BY": (op.SENDER, MARKED_IN, op.REVERSE),
    "XA": (op.RECEIVER, MARKED_OUT, op.REVERSE),
    "XB": (op.RECEIVER, MARKED_IN, op.DYAD),
}


class Writer:
    """Collects instructions, and the layout that they read."""

    def __init__(self, layout: StateLayout, directed: bool) -> None:
        self.layout = layout
        self.directed = directed
        self.instructions: list[Instruction] = []

    def emit(self, operation: int, target: int, a: int = 1, b: int = 1, c: int = -1) -> None:
        self.instructions.append((operation, target, a, b, c))

    def merge(self, combination: int, target: int, read: int, row: int) -> None:
        """Reads a row and combines the target with it."""
        self.emit(read, SPARE, row)
        self.emit(combination, target, target, SPARE)

    def fade(self, target: int, memory: Memory) -> None:
        if memory.decays:
            self.emit(op.SCALE, target, self.layout.clock("fade", memory), 0)

    def write(self, statistic: Statistic, target: int) -> None:
        _RECIPES[statistic.term.family](self, statistic, target)
        if statistic.scaling == "log1p":
            self.emit(op.LOG1P, target)


def _count(out: Writer, statistic: Statistic, target: int) -> None:
    out.emit(_READS[statistic.term.of], target, out.layout.weights(statistic.memory))
    if statistic.scaling == "prop":
        received = 2 * (statistic.term.of is Of.REVERSE)
        out.emit(op.SENDER, SPARE, out.layout.degrees(statistic.memory) + received)
        out.emit(op.DIVIDE, target, target, SPARE, out.layout.clock("even share"))
    else:
        out.fade(target, statistic.memory)


def _degree(out: Writer, statistic: Statistic, target: int) -> None:
    out.layout.weights(statistic.memory)
    sent, term = out.layout.degrees(statistic.memory), statistic.term

    def read(whose: int, into: int) -> None:
        out.emit(whose, into, sent + 2 * (term.detail == "in"))
        if term.detail not in ("in", "out") and out.directed:
            out.merge(op.ADD, into, whose, sent + 2)

    if term.of is Of.BOTH:
        read(op.SENDER, target)
        read(op.RECEIVER, OTHER_SPARE)
        out.emit(_COMBINATIONS[term.detail], target, target, OTHER_SPARE)
    else:
        read(_READS[term.of], target)
    if statistic.scaling == "prop":
        out.merge(op.DIVIDE, target, op.EVERYONE, sent)
        # An undirected event is remembered in both directions, which doubles the total.
        out.emit(op.SCALE, target, 1 if out.directed else 2, 1 + (term.detail in ("total", "sum")))
    else:
        out.fade(target, statistic.memory)


def _paths(out: Writer, statistic: Statistic, target: int) -> None:
    # Decay never quite forgets, so it leaves the same partners as full memory.
    memory = Memory() if statistic.unique and statistic.memory.decays else statistic.memory
    rule = out.layout.path_rule(memory, statistic.term.detail, statistic.unique)
    if out.layout.tracks_paths:
        out.emit(_READS[statistic.term.of], target, int(out.layout.rules[rule, TARGET]))
    else:
        out.instructions.insert(0, (op.PATHS, target, rule, statistic.term.of is Of.REVERSE, -1))
    out.fade(target, memory)


def _shift(out: Writer, statistic: Statistic, target: int) -> None:
    marked, shift = out.layout.cells("marked"), statistic.term.detail
    if shift in ("AB", "BA"):
        out.emit(op.DYAD if shift == "AB" else op.REVERSE, target, marked)
        return
    if shift == "XY":  # the previous events, less those of either actor
        out.layout.clock("has previous")
        out.emit(op.EVERYONE, target, MARKED_OUT)
        for read in (op.DYAD, op.REVERSE):
            out.merge(op.ADD, target, read, marked)
        for read, role, _ in _TURNS.values():
            out.merge(op.SUBTRACT, target, read, role)
    else:
        whose, role, together = _TURNS[shift]
        out.emit(whose, target, role)
        out.merge(op.SUBTRACT, target, together, marked)
        if not out.directed:
            out.merge(op.ADD, target, op.RECEIVER, MARKED_OUT)
            out.merge(op.SUBTRACT, target, op.DYAD, marked)
    out.emit(op.POSITIVE, target)


def _rank(out: Writer, statistic: Statistic, target: int) -> None:
    latest = out.layout.cells("rank", count=3)
    out.emit(op.DYAD, target, latest + (1 if statistic.term.detail == "out" else 2))
    out.emit(op.INVERT, target)


def _recency(out: Writer, statistic: Statistic, target: int) -> None:
    out.emit(_READS[statistic.term.of], target, out.layout.last_time(statistic.term.detail))
    out.emit(op.RECENCY, target, out.layout.clock("now"), 0)


def _attribute(out: Writer, statistic: Statistic, target: int) -> None:
    term = statistic.term
    # Standardising ignores a shift, and sums of squares keep more digits near 0.
    centred = statistic.scaling == "std" and term.detail != "same"
    row = out.layout.actors("attribute", statistic.attribute, term.of, statistic.level, centred)
    out.emit(_READS.get(term.of, op.SENDER), target, row)
    if term.of is Of.BOTH:
        combination = _COMBINATIONS[term.detail] if statistic.absolute else op.SUBTRACT
        out.merge(combination, target, op.RECEIVER, row)
    if term.detail == "average":
        out.emit(op.SCALE, target, 1, 2)


def _tie(out: Writer, statistic: Statistic, target: int) -> None:
    out.emit(op.DYAD, target, out.layout.cells("tie", statistic.attribute))


def _calendar(out: Writer, statistic: Statistic, target: int) -> None:
    out.emit(op.CLOCK, target, out.layout.clock("calendar", statistic))


_RECIPES: dict[Family, Callable[[Writer, Statistic, int], None]] = {
    Family.COUNT: _count,
    Family.DEGREE: _degree,
    Family.PATHS: _paths,
    Family.SHIFT: _shift,
    Family.RANK: _rank,
    Family.RECENCY: _recency,
    Family.ATTRIBUTE: _attribute,
    Family.TIE: _tie,
    Family.CALENDAR: _calendar,
}
