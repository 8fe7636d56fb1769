"""What competes for each event: dyads, senders, or the receivers of a given sender."""

from typing import NamedTuple

from remstream.documents import END, START, TIE


class RiskSetKind(NamedTuple):
    """engine/replay/riskset.py says who belongs to each kind, and when."""

    side: str
    senders_compete: bool
    receivers_compete: bool
    types: tuple[str, ...] = ()  # each dyad is at risk once for each of these, if there are any
    loops: bool = False  # whether an actor is at risk with itself

    @property
    def of_ends(self) -> bool:
        return self.side == END

    @property
    def formula(self) -> str:
        """The option of a model that holds this side's formula."""
        return "formula" if self.side in (TIE, START) else f"{self.side}_formula"

    @property
    def member(self) -> str:
        """One of its members, in words."""
        return "pair" if self.receivers_compete else "actor"


DYADS = RiskSetKind(TIE, senders_compete=True, receivers_compete=True)
SENDERS = RiskSetKind("sender", senders_compete=True, receivers_compete=False)
RECEIVERS = RiskSetKind("receiver", senders_compete=False, receivers_compete=True)
STARTS, ENDS = DYADS._replace(side=START), DYADS._replace(side=END)
BY_SIDE = {kind.side: kind for kind in (DYADS, SENDERS, RECEIVERS, STARTS, ENDS)}
