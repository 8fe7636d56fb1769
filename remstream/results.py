"""What fits and streams report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from remstream.documents import END, START, TIE, Document, coefficient_rows, curves_at, with_test

if TYPE_CHECKING:
    import plotly.graph_objects as go
    import polars as pl

_OPTIONAL_FIELDS = (
    "n_modelled",
    "formula",
    "labels",
    "reason",
    "loglik",
    "aic",
    "bic",
    "edf",
    "smooths",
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
    "changes",
    "dynamics",
    "sampling_se",
)


def _fields_given(result: object, names: tuple[str, ...]) -> Document:
    return {name: getattr(result, name) for name in names if getattr(result, name) is not None}


class Presentable:
    """Tables and charts for a result that has `to_dict`.

    A dataclass that inherits these needs `repr=False`.
    """

    @property
    def sides(self) -> dict[str, Any]:
        """This result under "tie", as an actor-oriented one has "sender" and "receiver"."""
        return {TIE: self}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from remstream import charts

        return charts.table_html(self)

    @property
    def coef(self) -> dict[str, float]:
        """The estimates by name. In a model with two sides, "sender.baseline" is such a name."""
        return {name: row["estimate"] for name, row in self._rows().items()}

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of `coef`, in its order. Two sides are taken as independent."""
        from scipy.linalg import block_diag  # slow to import

        return block_diag(*(each.covariance for each in self.sides.values()))

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The interval of each coefficient, named as in `coef`.

        Parameters
        ----------
        level : float

        Returns
        -------
        dict

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
        >>> lower, upper = result.conf_int()["psABBA"]
        >>> lower < result.coef["psABBA"] < upper
        True
        """
        return {name: (row["lower"], row["upper"]) for name, row in self._rows(level).items()}

    def summary(self, level: float = 0.95) -> str:
        """The table with its notes and warnings, as printing the result gives it.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        str

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> fit(simulate(model, [-3, 1.5], 300, seed=1), model).summary(level=0.9)
        Exact fit of 300 events (299 modelled)
        ...90% interval...
        """
        from remstream import charts

        return charts.formats.Text(charts.table_text(self, level))

    def _rows(self, level: float = 0.95) -> dict[str, Document]:
        return {
            row["name"] if side == TIE else f"{side}.{row['name']}": row
            for side, each in self.sides.items()
            for row in each.coefficients(level)
        }

    def to_frame(self, level: float = 0.95) -> "pl.DataFrame":
        """The table at full precision, with a row per coefficient.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        polars.DataFrame

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
        >>> result.to_frame()["name"].to_list()
        ['baseline', 'psABBA']
        """
        from remstream import charts

        return charts.table_frame(self, level)

    def plot(self, kind: str | None = None, **options: Any) -> "go.Figure":
        """A chart of the result.

        Parameters
        ----------
        kind : str, optional
            By default the one that suits the result.
        **options
            `remstream.charts.plot` lists the kinds and their options.

        Returns
        -------
        plotly.graph_objects.Figure

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
        >>> result.plot().layout.yaxis.ticktext
        ('psABBA',)
        """
        from remstream import charts

        return charts.plot(self, kind, **options)


@dataclass(eq=False, repr=False)
class Estimates(Presentable):
    """Coefficients and their covariance, from a fit or a stream.

    Attributes
    ----------
    names : list of str
        The P coefficients, in formula order. `labels` add what sets each apart, such as "inertia,
        last 5 min", and `meanings` has a plain sentence on each.
    estimate, covariance : numpy.ndarray
        Of shapes (P,) and (P, P). `coef` has the estimates by name, and `vcov` is the covariance.
    formula : str
        With the breaks and knots that were chosen.
    kind : {"exact", "sampled", "pooled"}
        One fit of all events; the same with sampled dyads; or a stream's batches.
    pooling : str
        A stream's rule. One fit of all events has "exact" too.
    n_events, n_batches : int
    n_modelled : int
        The events that are outcomes in the likelihood. The others only make the history.
    data : dict
        What was read: "n_actors", "n_dyads", "start" and "end"; and the "riskset", which is "full",
        "active", "growing" or, with `dyads`, "listed".
    warnings : list of str
    reason : str or None
        Why a stream has no estimates yet.
    se_type : {"model", "robust", "blocks"}
        Which standard errors `covariance` gives.
    df : int or None
        The degrees of freedom of Student's t, if intervals and tests use it.
    standard_errors : dict or None
        For each type that is known, its "se" and "df".
    loglik, aic, bic : float or None
        For one fit of all events. They leave any `prior` out.
    distance, tolerance : float or None
        For exact pooling: the estimated distance from the exact fit and its limit, in the model's
        standard errors.
    n_provisional : int or None
        The events that count provisionally.
    discounting : dict or None
        A stream's "discount", "half_life" or "half_life_events".
    drift : dict or None
        Cochran's test over the batches' own estimates: "q", "df", "p", "i2", "n_batches", and the
        same for each of the "coefficients".
    changes : dict or None
        The jumps that a stream has flagged: "n", "n_tests", "false_alarm_rate", "latest".
    dynamics : dict or None
        For dynamic pooling: how fast each effect moves.
    history : list of BatchEstimates
    sample : int or None
        The controls drawn for each event. `sampling_se` is their part in each standard error.
    random_effects : dict or None
        For each kind of actor effect, its "sd" and each actor's value under "effects".
    curves : list of dict or None
        The fitted curve of each spline and step function. `to_dict` adds its "edf" and "p".
    edf : float or None
        With `smooth()`: the model's effective number of coefficients, which AIC and BIC count.
    smooths : list of dict or None
        Each smooth curve's "name", its "edf", and the "lambda" of its penalty.
    way : str or None
        How the last pass summed the risk sets.

    Examples
    --------
    >>> from remstream import Model, fit, simulate
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
    >>> result.names, result.kind, result.n_events
    (['baseline', 'psABBA'], 'exact', 300)
    """

    names: list[str]
    estimate: np.ndarray
    covariance: np.ndarray
    n_events: int
    n_batches: int = 1
    pooling: str = "exact"
    warnings: list[str] = field(default_factory=list)
    reason: str | None = None
    loglik: float | None = None
    aic: float | None = None
    bic: float | None = None
    way: str | None = None
    drift: Document | None = None
    meanings: list[str] = field(default_factory=list)
    history: list["BatchEstimates"] = field(default_factory=list)
    kind: str = "exact"
    data: Document | None = None
    se_type: str = "model"
    df: int | None = None
    standard_errors: Document | None = None
    prior: Document | None = None
    distance: float | None = None
    tolerance: float | None = None
    n_provisional: int | None = None
    discounting: Document | None = None
    changes: Document | None = None
    dynamics: Document | None = None
    sample: int | None = None
    sampling_se: list[float] | None = None
    random_effects: Document | None = None
    curves: list[Document] | None = None
    edf: float | None = None
    smooths: list[Document] | None = None
    n_modelled: int | None = None
    formula: str | None = None
    labels: list[str] | None = None
    definitions: dict[str, str] = field(default_factory=dict)  # see `differing_definition`

    @property
    def se(self) -> np.ndarray:
        """The standard errors, of the type `se_type`."""
        return np.sqrt(np.diag(self.covariance))

    def coefficients(self, level: float = 0.95) -> list[Document]:
        """The table, with a row per coefficient.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        list of dict
            Each has "name", "estimate", "se", "lower", "upper", "z" and "p".

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
        >>> result.coefficients()[1]["p"] < 0.001
        True
        """
        return coefficient_rows(self.names, self.estimate, self.se, level, self.df)

    def to_dict(self, level: float = 0.95) -> Document:
        """The result as JSON values, as the command and the service give it.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        dict
            Fields that are None are left out.

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model)
        >>> result.to_dict(level=0.9)["level"]
        0.9
        """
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
            edf = {each["name"]: each["edf"] for each in self.smooths or []}
            tested = [with_test(each, edf.get(each["name"]), self.df) for each in self.curves]
            document["curves"] = curves_at(tested, level, self.df)
        return document


Side = TypeVar("Side")


@dataclass(eq=False, repr=False)
class TwoSided(Presentable, Generic[Side]):
    """The independent sides of a model: sender and receiver, or start and end."""

    sender: Side | None = None
    receiver: Side | None = None
    start: Side | None = None
    end: Side | None = None

    @property
    def sides(self) -> dict[str, Side]:
        """The sides that the model has, by name."""
        return _fields_given(self, ("sender", "receiver", START, END))

    def to_dict(self, level: float = 0.95) -> Document:
        """Each side's result as JSON values.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        dict

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> events = simulate(model, [-3, 1.5], 300, seed=1)
        >>> result = fit(events, Model(receiver_formula="~ inertia()"))
        >>> list(result.to_dict())
        ['receiver']
        """
        sides: dict[str, Any] = self.sides
        return {side: result.to_dict(level) for side, result in sides.items()}


class ActorEstimates(TwoSided[Estimates]):
    """The estimates of an actor-oriented model.

    Attributes
    ----------
    sender, receiver : Estimates or None
        None for a side without a formula.

    Examples
    --------
    >>> from remstream import Model, fit, simulate
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> events = simulate(model, [-3, 1.5], 300, seed=1)
    >>> result = fit(events, Model(receiver_formula="~ inertia()"))
    >>> result.sender, result.receiver.names
    (None, ['inertia'])
    """


class DurationEstimates(TwoSided[Estimates]):
    """The estimates of a model of events that last.

    Attributes
    ----------
    start, end : Estimates
        Of which dyads start an event, and of which running events end.

    Examples
    --------
    >>> from remstream import Model, fit, simulate
    >>> model = Model("~ 1", end_formula="~ age(breaks=2)", actors=list("abcde"))
    >>> events = simulate(model, {"start": [-3], "end": [-1, 0.5]}, 300, seed=1)
    >>> fit(events, model).end.names
    ['baseline', 'age_2_Inf']
    """


Result = Estimates | ActorEstimates | DurationEstimates


def result_of(sides: Mapping[str, Estimates]) -> Result:
    if TIE in sides:
        return sides[TIE]
    return DurationEstimates(**sides) if END in sides else ActorEstimates(**sides)


def differing_definition(found: Mapping[str, str], wanted: Mapping[str, str]) -> str | None:
    """Says how two models with the same names differ in what their coefficients mean, if they do.

    Each is given by what it defines: every term with its arguments, the unit of time, and so on.
    """
    for subject, definition in found.items():
        if wanted.get(subject, definition) != definition:
            return f"{subject} is {definition}; expected {wanted[subject]}"
    return None


@dataclass(eq=False)
class BatchEstimates:
    """What one batch did to one side of a stream.

    Attributes
    ----------
    batch : int
        Counts from 1.
    n_events : int
    start, end : float or str
        The times of its first and last event.
    status : {"pooled", "sequential", "provisional", "waiting"}
        It went in by the stream's rule; had no estimate of its own and took the sequential step;
        counts until a full batch has gathered; or waits for a first estimate to exist.
    names : list of str
    own, pooled : numpy.ndarray or None
        Estimates in the first row and standard errors in the second: of the batch alone, with any
        provisional events before it, and of the stream after it.
    df : int or None
        The degrees of freedom of `pooled`, for standard errors over blocks.
    smoothed : numpy.ndarray or None
        For dynamic pooling: the same two rows, with what later batches showed.
    note : str or None
        Why the batch has no estimate of its own.
    quality : dict or None
        How well the estimates before it foresaw it: "gain" and "top_share".
    surprises : list of dict or None
        Its least likely events, by those estimates.
    changes : dict or None
        The jump in effects that it shows, if any.

    Examples
    --------
    >>> from remstream import Model, fit, simulate
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model, batch_size=200)
    >>> [(batch.n_events, batch.status) for batch in result.history]
    [(200, 'pooled'), (100, 'pooled')]
    """

    batch: int
    n_events: int
    start: float | str
    end: float | str
    status: str
    names: list[str]
    own: np.ndarray | None
    pooled: np.ndarray | None
    note: str | None = None
    quality: Document | None = None
    changes: Document | None = None
    surprises: list[Document] | None = None
    df: int | None = None
    motion: np.ndarray | None = None  # (2, P, P): what dynamic pooling's smoother needs
    smoothed: np.ndarray | None = None

    def to_dict(self, level: float = 0.95) -> Document:
        """The batch as JSON values, as the service's history gives it.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        dict

        Examples
        --------
        >>> from remstream import Model, fit, simulate
        >>> model = Model("~ psABBA()", actors=list("abcde"))
        >>> result = fit(simulate(model, [-3, 1.5], 300, seed=1), model, batch_size=200)
        >>> result.history[0].to_dict()["batch"]
        1
        """

        def table(values: np.ndarray | None, df: int | None = None) -> Document:
            if values is None:
                return {"coefficients": []}
            return {"coefficients": coefficient_rows(self.names, values[0], values[1], level, df)}

        document = {
            "batch": self.batch,
            "n_events": self.n_events,
            "start": self.start,
            "end": self.end,
            "status": self.status,
            "own": None if self.own is None else table(self.own),
            "pooled": table(self.pooled, self.df),
            "note": self.note,
            "quality": self.quality,
        } | _fields_given(self, ("changes", "surprises"))
        if self.smoothed is not None:
            document["smoothed"] = table(self.smoothed)
        return document
