"""What charts and tables are made from: the JSON documents of one side of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from remstream.documents import Document

DRAWN_BATCHES = 200
"""About one for each pixel of a small chart."""

RECENT_BATCHES = 10  # whose most surprising events are listed
DRIFT_ALPHA = 0.05
MARKED = ("sequential", "waiting")  # the statuses of a batch that had no estimate of its own
HEADINGS = {
    "sender": "Senders: who acts next",
    "receiver": "Receivers: whom they choose",
    "start": "Starts: which dyad starts next",
    "end": "Ends: which running event ends next",
}


@dataclass
class Side:
    """The estimates of one side, with whatever else is known of them."""

    name: str  # "tie", or one of HEADINGS
    estimates: Document
    history: list[Document] = field(default_factory=list)  # with "total_events"; may skip batches
    meanings: Mapping[str, str] = field(default_factory=dict)
    exact: Document | None = None
    recent: list[Document] = field(default_factory=list)  # the latest batches, none skipped

    @property
    def heading(self) -> str | None:
        return HEADINGS.get(self.name)

    @property
    def coefficients(self) -> list[Document]:
        return self.estimates["coefficients"]

    @property
    def smooth(self) -> dict[str, Document]:
        """The smooth curve of each coefficient that is part of one. Those are not shown singly."""
        curves = [each for each in self.estimates.get("curves", []) if each.get("n_unpenalised")]
        return {name: curve for curve in curves for name in curve["coefficients"]}

    def by_term(self, rows: Sequence[Document]) -> list[Document]:
        """The coefficients' rows, with one row in place of those of each smooth curve."""
        smooth, terms = self.smooth, {}
        for row in rows:
            if curve := smooth.get(row["name"]):
                row = {key: curve.get(key) for key in ("name", "term", "edf", "p")}
            terms[row["name"]] = row
        return list(terms.values())

    @property
    def networks(self) -> list[Document]:
        return self.estimates.get("networks", [])

    @property
    def warnings(self) -> list[str]:
        return self.estimates.get("warnings", [])

    @property
    def is_pooled(self) -> bool:
        """Whether these are a stream's estimates, rather than one fit of all events."""
        if "kind" in self.estimates:
            return self.estimates["kind"] == "pooled"
        return self.estimates.get("pooling", "exact") != "exact"  # as older databases hold them

    @property
    def catching_up(self) -> bool:
        """Whether exact pooling is further from the exact fit than its tolerance."""
        distance = self.estimates.get("distance")
        return distance is not None and distance > self.estimates["tolerance"]

    @property
    def random_effects(self) -> Document:
        return self.estimates.get("random_effects") or {}

    @property
    def changes(self) -> list[Document]:
        """The latest flags on batches at which effects jumped, oldest first."""
        return self.estimates.get("changes", {}).get("latest", [])

    @property
    def surprises(self) -> list[Document]:
        """The least likely events of the latest batches, the newest batch first."""
        return [
            event | {"batch": batch["batch"]}
            for batch in reversed(self.recent)
            for event in batch.get("surprises") or []
        ]

    @property
    def thinned(self) -> bool:
        return bool(self.history) and len(self.history) < self.history[-1]["batch"]

    @property
    def marked(self) -> list[Document]:
        return [batch for batch in self.history if batch["status"] in MARKED]

    @property
    def drift(self) -> Document | None:
        return self.estimates.get("drift")

    @property
    def drifts(self) -> bool:
        return self.drift is not None and self.drift["p"] < DRIFT_ALPHA

    @property
    def percent(self) -> str:
        return f"{100 * self.estimates['level']:g}%"

    def label(self, text: str) -> str:
        """Tells apart what both sides of a model have."""
        return f"{self.name} · {text}" if self.heading else text


def split(document: Document) -> dict[str, Document]:
    """The documents of each side, whichever way the model is oriented."""
    sides = {name: document[name] for name in HEADINGS if isinstance(document.get(name), dict)}
    return sides or {"tie": document}


def by_name(document: Document | None) -> dict[str, Document]:
    """The coefficients for which the document has an estimate."""
    rows = document["coefficients"] if document else []
    return {row["name"]: row for row in rows if row["estimate"] is not None}


def sides_of(result: Any, level: float = 0.95, exact: Any = None) -> list[Side]:
    """The sides of any result of the library, beside those of its `exact` fit."""
    exact_sides = {} if exact is None else split(exact.to_dict(level))
    sides = []
    for name, part in getattr(result, "sides", {"tie": result}).items():
        estimates = part.to_dict(level)
        names = [row["name"] for row in estimates["coefficients"]]
        meanings = dict(zip(names, getattr(part, "meanings", []), strict=False))
        batches = getattr(part, "history", [])
        history = _thinned(batches, level)
        recent = [batch.to_dict(level) for batch in batches[-RECENT_BATCHES:]]
        sides.append(Side(name, estimates, history, meanings, exact_sides.get(name), recent))
    return sides


def _thinned(batches: Sequence[Any], level: float) -> list[Document]:
    """Evenly spaced batches, and marked ones, which are rare enough to fall between them."""
    totals = list(accumulate(batch.n_events for batch in batches))
    marked = [i for i, batch in enumerate(batches) if batch.status in MARKED]
    kept = _spaced(range(len(batches)), DRAWN_BATCHES) | _spaced(marked, DRAWN_BATCHES // 4)
    return [batches[i].to_dict(level) | {"total_events": totals[i]} for i in sorted(kept)]


def _spaced(positions: Sequence[int], most: int) -> set[int]:
    if len(positions) <= most:
        return set(positions)
    return {positions[step * (len(positions) - 1) // (most - 1)] for step in range(most)}
