"""The catalogue of terms: what each reads, where it makes sense, and what it means."""

from enum import Enum, Flag, auto
from typing import NamedTuple

from remstream.terms.memory import Memory


class Family(Enum):
    """What a term is computed from. engine/recipes.py turns each family into instructions."""

    COUNT = auto()
    DEGREE = auto()
    PATHS = auto()
    SHIFT = auto()
    RANK = auto()
    RECENCY = auto()
    ATTRIBUTE = auto()
    TIE = auto()
    CALENDAR = auto()


class Of(Enum):
    """Whose value a term takes."""

    DYAD = auto()
    REVERSE = auto()  # the dyad from the receiver to the sender
    SENDER = auto()
    RECEIVER = auto()
    BOTH = auto()  # the two actors' values, combined
    NOBODY = auto()


class NetworkKind(Flag):
    DIRECTED = auto()
    UNDIRECTED = auto()
    TWO_MODE = auto()


DIRECTED = NetworkKind.DIRECTED
ONE_WAY = NetworkKind.DIRECTED | NetworkKind.TWO_MODE
ANY = ONE_WAY | NetworkKind.UNDIRECTED


class Term(NamedTuple):
    family: Family
    of: Of
    detail: str  # which degree, path, shift or combination
    networks: NetworkKind
    meaning: str  # completes "Events are likelier, if positive, ..."


def _family(family: Family, **terms: tuple[Of, str, NetworkKind, str]) -> dict[str, Term]:
    return {name: Term(family, *fields) for name, fields in terms.items()}


# fmt: off
TERMS = _family(
    Family.COUNT,
    inertia=(Of.DYAD, "", ANY, "the more often this pair has interacted this way before"),
    reciprocity=(Of.REVERSE, "", DIRECTED, "the more the receiver has sent to the sender"),
) | _family(
    Family.DEGREE,
    indegreeSender=(Of.SENDER, "in", DIRECTED, "the more the sender has received"),
    outdegreeSender=(Of.SENDER, "out", ONE_WAY, "the more the sender has sent"),
    totaldegreeSender=(Of.SENDER, "total", ONE_WAY, "the more the sender has sent and received"),
    indegreeReceiver=(Of.RECEIVER, "in", ONE_WAY, "the more the receiver has received"),
    outdegreeReceiver=(Of.RECEIVER, "out", DIRECTED, "the more the receiver has sent"),
    totaldegreeReceiver=(
        Of.RECEIVER, "total", ONE_WAY, "the more the receiver has sent and received"),
    totaldegreeDyad=(Of.BOTH, "sum", ANY, "the more active the two have been together"),
    degreeMin=(Of.BOTH, "min", ANY, "the more active the quieter of the two has been"),
    degreeMax=(Of.BOTH, "max", ANY, "the more active the busier of the two has been"),
    degreeDiff=(Of.BOTH, "distance", ANY, "the more the two differ in past activity"),
) | _family(
    Family.PATHS,
    otp=(Of.DYAD, "chain", DIRECTED,
         "the more the sender has sent to others who sent to the receiver"),
    itp=(Of.REVERSE, "chain", DIRECTED,
         "the more the receiver has sent to others who sent to the sender"),
    osp=(Of.DYAD, "shared receiver", DIRECTED, "the more the two have sent to the same others"),
    isp=(Of.DYAD, "shared sender", DIRECTED, "the more the two have heard from the same others"),
    sp=(Of.DYAD, "chain", NetworkKind.UNDIRECTED, "the more partners the two have shared"),
    fourCycle=(Of.DYAD, "four-cycle", NetworkKind.TWO_MODE,
               "the more other senders with the same tastes have chosen this receiver"),
) | _family(
    Family.SHIFT,
    psABAB=(Of.DYAD, "AB", ANY, "when they repeat the previous event"),
    psABBA=(Of.DYAD, "BA", DIRECTED, "when they answer the previous event"),
    psABAY=(Of.DYAD, "AY", ANY, "when the previous sender turns to someone else"),
    psABBY=(Of.DYAD, "BY", DIRECTED, "when the previous receiver turns to someone else"),
    psABXA=(Of.DYAD, "XA", DIRECTED, "when someone else turns to the previous sender"),
    psABXB=(Of.DYAD, "XB", ONE_WAY, "when someone else turns to the previous receiver"),
    psABXY=(Of.DYAD, "XY", ONE_WAY, "between two actors who had no part in the previous event"),
) | _family(
    Family.RANK,
    rrankSend=(Of.DYAD, "out", ONE_WAY, "towards those the sender wrote to most lately"),
    rrankReceive=(Of.DYAD, "in", DIRECTED, "towards those the sender heard from most lately"),
) | _family(
    Family.RECENCY,
    recencyContinue=(Of.DYAD, "", ANY, "the more recently this pair interacted this way"),
    recencySendSender=(Of.SENDER, "out", ONE_WAY, "the more recently the sender sent"),
    recencySendReceiver=(Of.RECEIVER, "out", DIRECTED, "the more recently the receiver sent"),
    recencyReceiveSender=(Of.SENDER, "in", DIRECTED, "the more recently the sender received"),
    recencyReceiveReceiver=(
        Of.RECEIVER, "in", ONE_WAY, "the more recently the receiver received"),
) | _family(
    Family.ATTRIBUTE,
    send=(Of.SENDER, "", ONE_WAY, "the higher the sender's {}"),
    receive=(Of.RECEIVER, "", ONE_WAY, "the higher the receiver's {}"),
    same=(Of.BOTH, "same", ANY, "between actors of the same {}"),
    difference=(Of.BOTH, "distance", ANY, "the more the two differ in {}"),
    average=(Of.BOTH, "average", ANY, "the higher the two actors' average {}"),
    minimum=(Of.BOTH, "min", ANY, "the higher the lower {} of the two"),
    maximum=(Of.BOTH, "max", ANY, "the higher the higher {} of the two"),
) | _family(
    Family.TIE,
    tie=(Of.DYAD, "", ANY, "the higher the pair's {}"),
) | _family(
    Family.CALENDAR,
    weekend=(Of.NOBODY, "weekend", ANY, "on Saturdays and Sundays"),
    hour=(Of.NOBODY, "hour", ANY, "from {}"),
)
# fmt: on

REMEMBERING = (Family.COUNT, Family.DEGREE, Family.PATHS)


class Statistic(NamedTuple):
    """A term with all its options settled: one number per dyad and time."""

    name: str
    scaling: str = "none"
    memory: Memory = Memory()
    unique: bool = False
    attribute: str = ""
    level: str | None = None  # the category that a dummy stands for
    absolute: bool = True
    hours: tuple[int, int] = (0, 0)

    @property
    def term(self) -> Term:
        return TERMS[self.name]

    @property
    def label(self) -> str:
        """The name that remstats gives it."""
        hours = "{}_{}".format(*self.hours) if self.name == "hour" else ""
        parts = [self.name + ".unique" * self.unique, self.attribute, self.level, hours]
        return "_".join(part for part in parts if part)

    @property
    def never_negative(self) -> bool:
        signed = self.term.family in (Family.ATTRIBUTE, Family.TIE) and self.level is None
        comparison = self.term.detail in ("same", "distance") and self.absolute
        return self.scaling != "std" and (comparison or not signed)

    @property
    def meaning(self) -> str:
        if self.level is not None:
            role = "sender" if self.term.of is Of.SENDER else "receiver"
            text = f"when the {role}'s {self.attribute} is {self.level}"
        elif not self.absolute:
            text = f"the more the sender's {self.attribute} exceeds the receiver's"
        else:
            text = self.term.meaning.format(self.attribute or "{}:00 to {}:00".format(*self.hours))
        scalings = {
            "std": "per standard deviation",
            "prop": "as a share",
            "log1p": "on a log scale",
        }
        unique = "each partner counted once" * self.unique
        notes = [
            note for note in (unique, self.memory.describe(), scalings.get(self.scaling)) if note
        ]
        return f"{text} ({', '.join(notes)})" if notes else text
