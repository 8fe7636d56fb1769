"""What fits and streams report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from remstream.documents import TIE, Document, coefficient_rows, curves_at

if TYPE_CHECKING:
    import plotly.graph_objects as go
    import polars as pl

_OPTIONAL_FIELDS = (
    "reason",
    "loglik",
    "aic",
    "bic",
    "way",
    "drift",
    "data",
    "sample",
    "random_effects",
    "df",
    "standard_errors",
    "distance",
    "tolerance",
    "n_provisional",
    "prior",
    "discounting",
)


def _fields_given(result: object, names: tuple[str, ...]) -> Document:
    return {name: getattr(result, name) for name in names if getattr(result, name) is not None}


class Presentable:
    """Tables and charts for a result that has `to_dict`, and `sides` if it is actor-oriented.

    A dataclass that inherits these needs `repr=False`.
    """

    def __repr__(self) -> str:
        from remstream import charts

        return charts.table_text(self)

    def _repr_html_(self) -> str:
        from remstream import charts

        return charts.table_html(self)

    def to_frame(self, level: float = 0.95) -> "pl.DataFrame":
        """The table at full precision, with a row per coefficient."""
        from remstream import charts

        return charts.table_frame(self, level)

    def plot(self, kind: str | None = None, **options: Any) -> "go.Figure":
        """A plotly figure; `remstream.charts.plot` lists the kinds and options."""
        from remstream import charts

        return charts.plot(self, kind, **options)


@dataclass(eq=False, repr=False)
class Estimates(Presentable):
    """Coefficients and their covariance. With nothing to report yet, `reason` says why."""

    names: list[str]
    estimate: np.ndarray  # (P,)
    covariance: np.ndarray  # (P, P)
    n_events: int
    n_batches: int = 1
    pooling: str = "exact"
    warnings: list[str] = field(default_factory=list)
    reason: str | None = None
    loglik: float | None = None  # exact fits only, like aic and bic
    aic: float | None = None
    bic: float | None = None
    way: str | None = None  # how the engine chose dyads
    drift: Document | None = None
    """{"q", "df", "p", "i2", "n_batches", "coefficients": [{"name", "q", "df", "p", "i2"}]}"""
    meanings: list[str] = field(default_factory=list)  # a plain sentence on each coefficient
    history: list["BatchEstimates"] = field(default_factory=list)
    kind: str = "exact"
    """Is "exact" or "sampled" for one fit of all events, "pooled" for a stream's batches."""
    data: Document | None = None  # {"n_actors", "n_dyads", "start", "end"}
    sample: int | None = None
    random_effects: Document | None = None
    se_type: str = "model"
    df: int | None = None  # of Student's t for intervals and tests; None for the normal
    standard_errors: Document | None = None
    """{type: {"se": [...], "df"}} for every type that is known, if there are several."""
    distance: float | None = None  # exact pooling: from the exact fit, in standard errors
    tolerance: float | None = None
    n_provisional: int | None = None
    prior: Document | None = None
    curves: list[Document] | None = None
    discounting: Document | None = None  # one of "discount", "half_life" and "half_life_events"

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def sides(self) -> dict[str, "Estimates"]:
        return {TIE: self}

    def coefficients(self, level: float = 0.95) -> list[Document]:
        return coefficient_rows(self.names, self.estimate, self.se, level, self.df)

    def to_dict(self, level: float = 0.95) -> Document:
        document = {
            "n_events": self.n_events,
            "n_batches": self.n_batches,
            "kind": self.kind,
            "pooling": self.pooling,
            "se_type": self.se_type,
            "level": level,
            "coefficients": self.coefficients(level),
            "covariance": self.covariance.tolist(),
            "warnings": list(self.warnings),
        } | _fields_given(self, _OPTIONAL_FIELDS)
        if self.curves:
            document["curves"] = curves_at(self.curves, level, self.df)
        return document


Side = TypeVar("Side")


@dataclass(eq=False, repr=False)
class TwoSided(Presentable, Generic[Side]):
    """The two independent sides of an actor-oriented model; either may be absent."""

    sender: Side | None = None
    receiver: Side | None = None

    @property
    def sides(self) -> dict[str, Side]:
        both = {"sender": self.sender, "receiver": self.receiver}
        return {side: result for side, result in both.items() if result is not None}

    def to_dict(self, level: float = 0.95) -> Document:
        sides: dict[str, Any] = self.sides
        return {side: result.to_dict(level) for side, result in sides.items()}


class ActorEstimates(TwoSided[Estimates]):
    """The estimates of an actor-oriented model."""


Result = Estimates | ActorEstimates


def result_of(sides: Mapping[str, Estimates]) -> Result:
    return sides[TIE] if TIE in sides else ActorEstimates(**sides)


@dataclass(eq=False)
class BatchEstimates:
    """What one batch did to one side of a stream.

    `status` is "pooled"; "sequential" if the batch had no estimate of its own and took the
    sequential step in place of the stream's rule; or "waiting" if its events wait for the next.
    """

    batch: int  # counts from 1
    n_events: int
    start: float | str  # Moment.plain() of the first and last event
    end: float | str
    status: str
    names: list[str]
    own: np.ndarray | None  # (2, P): estimates and standard errors of the batch alone
    pooled: np.ndarray | None  # (2, P): those of the stream after it
    note: str | None = None  # why the batch has no estimate of its own
    quality: Document | None = None
    """{"gain": log-likelihood per event over baseline only, "top_share": events in the top 5%}"""
    changes: Document | None = None  # the jump in effects that this batch shows, if any
    surprises: list[Document] | None = None  # its least likely events, scored before pooling

    def to_dict(self, level: float = 0.95) -> Document:
        def table(values: np.ndarray | None) -> list[Document]:
            if values is None:
                return []
            return coefficient_rows(self.names, values[0], values[1], level)

        return {
            "batch": self.batch,
            "n_events": self.n_events,
            "start": self.start,
            "end": self.end,
            "status": self.status,
            "own": None if self.own is None else {"coefficients": table(self.own)},
            "pooled": {"coefficients": table(self.pooled)},
            "note": self.note,
            "quality": self.quality,
        } | _fields_given(self, ("changes", "surprises"))
