"""What `predict`, `diagnose` and `compare` return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from remstream.assessment import summaries, views
from remstream.assessment.summaries import EventScores
from remstream.charts import diagnostics
from remstream.documents import TIE, Document, by_side
from remstream.events import time_column
from remstream.results import Result

if TYPE_CHECKING:
    import plotly.graph_objects as go
    import polars as pl


@dataclass(eq=False, repr=False)
class Prediction:
    """The likeliest next events, or the scores of candidates. Printing it gives a table.

    Attributes
    ----------
    events : list of dict
        Each has "sender", "receiver" and "probability"; "rate" unless the model is ordinal; and
        "type" if the risk set is by type. A model of senders alone has None as receiver.
        Candidates also have "time", "rank", "receiver_probability" and "receiver_rank".
    total_rate : float or None
        The rate of any event, or of any event of the sender asked about, per time unit.
    at : float, str or None
        The time at which the statistics were read. Candidates have their own.
    n_events : int
        How many events came before.
    for_sender : str or None
        The sender asked about.
    time_unit : str or None
        That of the rates, if the times are dates.
    warnings : list of str
        Those of the fit.
    ends, total_end_rate
        If events last: the same of the running events that end next. `events` are then starts.

    Examples
    --------
    >>> from remstream import Model, predict, simulate
    >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> prediction = predict(simulate(model, [-2, 2], 300, seed=1), model)
    >>> round(sum(event["probability"] for event in prediction.events), 6)
    1.0
    """

    events: list[Document]
    total_rate: float | None
    at: float | str | None
    n_events: int
    for_sender: str | None = None
    time_unit: str | None = None
    warnings: list[str] = field(default_factory=list)
    ends: list[Document] | None = None
    total_end_rate: float | None = None

    def to_dict(self) -> Document:
        """The prediction as JSON.

        Returns
        -------
        dict
            The attributes, without those that are None.

        Examples
        --------
        >>> from remstream import Model, predict, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"], ordinal=True)
        >>> list(predict(simulate(model, [2], 300, seed=1), model).to_dict())
        ['events', 'at', 'n_events', 'warnings']
        """
        return {name: value for name, value in vars(self).items() if value is not None}

    def to_frame(self) -> "pl.DataFrame":
        """The events as a table.

        Returns
        -------
        polars.DataFrame

        Examples
        --------
        >>> from remstream import Model, predict, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
        >>> predict(simulate(model, [-2, 2], 300, seed=1), model).to_frame().columns
        ['sender', 'receiver', 'rate', 'probability']
        """
        import polars as pl

        return pl.DataFrame(self.events, infer_schema_length=None)

    def __repr__(self) -> str:
        return views.with_warnings(views.prediction_text(self.to_dict()), self.warnings)


@dataclass(eq=False, repr=False)
class Diagnostics:
    """How well a fitted model explains its events. Printing it gives the estimates and a summary.

    Attributes
    ----------
    estimates : Estimates or ActorEstimates
        The fit that was scored.
    n_held_out : int
        How many of the last events were left out of the fit, and scored alone; 0 if all are scored.
    simulated : dict or None
        The observed sequence beside simulated ones, if any were asked for.
    warnings : list of str
        On reading these diagnostics. The fit has its own.

    Examples
    --------
    >>> from remstream import Model, diagnose, simulate
    >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> found = diagnose(simulate(model, [-2, 2], 300, seed=1), model)
    >>> found.summary["mean_log_loss"] < found.summary["chance_log_loss"]
    True
    """

    estimates: Result
    _scores: dict[str, EventScores]
    n_held_out: int = 0
    simulated: Document | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def summary(self) -> Document:
        """Mean log loss, mean reciprocal rank, recall and more; by side if actor-oriented."""
        return by_side({side: summaries.summary(each) for side, each in self._scores.items()})

    def to_dict(self, level: float = 0.95, events: bool = True) -> Document:
        """The diagnostics as JSON.

        Parameters
        ----------
        level : float, default 0.95
            That of the estimates' intervals.
        events : bool, default True
            Whether to list every event's scores.

        Returns
        -------
        dict
            "events", "summary", "estimates" and the points of the charts, under "sender" and
            "receiver" if the model is actor-oriented; and "warnings" and "simulated".

        Examples
        --------
        >>> from remstream import Model, diagnose, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
        >>> document = diagnose(simulate(model, [-2, 2], 300, seed=1), model).to_dict()
        >>> list(document["events"][0]["schoenfeld"])
        ['psABBA']
        """
        sides = {}
        for side, scores in self._scores.items():
            listed = {"events": self._rows(scores)} if events else {}
            sides[side] = listed | {
                "summary": summaries.summary(scores),
                "estimates": self.estimates.sides[side].to_dict(level),
                "recall_curve": summaries.recall_curve(scores),
                "calibration": summaries.calibration(scores),
                "wait_quantiles": summaries.wait_quantiles(scores),
                "over_time": summaries.over_time(scores),
            }
        return by_side(sides) | {
            "n_held_out": self.n_held_out,
            "simulated": self.simulated,
            "warnings": list(self.warnings),
        }

    def to_frame(self) -> "pl.DataFrame":
        """Every event's scores as a table.

        Returns
        -------
        polars.DataFrame
            With a column "schoenfeld_NAME" for each term, and "side" if actor-oriented.

        Examples
        --------
        >>> from remstream import Model, diagnose, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"], ordinal=True)
        >>> diagnose(simulate(model, [2], 300, seed=1), model).to_frame().columns[-4:]
        ['rank', 'n_at_risk', 'log_loss', 'schoenfeld_psABBA']
        """
        import polars as pl

        frames = []
        for side, scores in self._scores.items():
            time = time_column(scores.events.time, scores.events.dated)
            columns: dict[str, Any] = {} if side == TIE else {"side": [side] * len(time)}
            columns |= {"time": time} | self._columns(scores)
            for term, residuals in zip(scores.terms, scores.schoenfeld.T, strict=True):
                columns[f"schoenfeld_{term}"] = residuals
            frames.append(pl.DataFrame(columns))
        return pl.concat(frames, how="diagonal")

    def plot(self, kind: str = "residuals") -> "go.Figure":
        """Draws one of the report's charts.

        Parameters
        ----------
        kind : {"residuals", "recall", "calibration", "waits", "simulated"}
            Residuals over time; the recall curve; how often the top prediction came true; the Q-Q
            plot of waiting times; or the observed distributions among the simulated ones.

        Returns
        -------
        plotly.graph_objects.Figure

        Examples
        --------
        >>> from remstream import Model, diagnose, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
        >>> figure = diagnose(simulate(model, [-2, 2], 300, seed=1), model).plot("recall")
        >>> [trace.name for trace in figure.data]
        ['Chance', 'Model']
        """
        import plotly.graph_objects as go

        return go.Figure(diagnostics.chart(self.to_dict(events=False), kind))

    def report_html(self, title: str = "remstream", level: float = 0.95) -> str:
        """Writes every chart and table as a page that needs no other file and no network.

        Parameters
        ----------
        title : str, default "remstream"
        level : float, default 0.95
            That of the estimates' intervals.

        Returns
        -------
        str

        Examples
        --------
        >>> from remstream import Model, diagnose, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
        >>> "Q-Q" in diagnose(simulate(model, [-2, 2], 300, seed=1), model).report_html("Mail")
        True
        """
        return views.diagnostics_page(
            self.to_dict(level, events=False), self.estimates, title, level
        )

    def __repr__(self) -> str:
        document = self.to_dict(events=False)
        text = views.diagnostics_text(document)
        return views.with_warnings(text, views.diagnostics_warnings(document))

    def _columns(self, scores: EventScores) -> dict[str, list[Any]]:
        events = scores.events
        names = np.array(events.names, object)
        columns = {"sender": names[events.sender], "receiver": names[events.receiver]}
        if events.type is not None:
            columns["type"] = np.array(events.types, object)[events.type]
        columns |= {"rank": scores.rank, "n_at_risk": scores.n_at_risk, "log_loss": scores.log_loss}
        if scores.wait_residual is not None:
            columns["wait_residual"] = scores.wait_residual
        return {name: column.tolist() for name, column in columns.items()}

    def _rows(self, scores: EventScores) -> list[Document]:
        columns = {"time": [scores.events.moment(i).plain() for i in range(len(scores.events))]}
        residuals = [
            dict(zip(scores.terms, row, strict=True)) for row in scores.schoenfeld.tolist()
        ]
        whole = columns | self._columns(scores) | {"schoenfeld": residuals}
        return [dict(zip(whole, row, strict=True)) for row in zip(*whole.values(), strict=True)]


@dataclass(eq=False, repr=False)
class Comparison:
    """Several models of the same events. Printing it gives one table, a column for each model.

    Attributes
    ----------
    estimates : dict of Estimates or ActorEstimates
        Each model's fit, by its name.
    n_held_out : int
        How many of the last events were left out of the fits, and scored alone.

    Examples
    --------
    >>> from remstream import Model, compare, simulate
    >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> events = simulate(model, [-2, 2], 300, seed=1)
    >>> found = compare(events, {"even": Model("~ 1"), "turns": model})
    >>> found.estimates["turns"].names
    ['baseline', 'psABBA']
    """

    estimates: dict[str, Result]
    _rows: dict[str, list[Document]]  # by side, one for each model
    n_held_out: int = 0

    def to_dict(self, level: float = 0.95) -> Document:
        """The comparison as JSON.

        Parameters
        ----------
        level : float, default 0.95
            That of the estimates' intervals.

        Returns
        -------
        dict
            Under "models", the rows of `to_frame`, each with its "estimates". Those of
            actor-oriented models stand under "sender" and "receiver".

        Examples
        --------
        >>> from remstream import Model, compare, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
        >>> found = compare(simulate(model, [-2, 2], 300, seed=1), [Model("~ 1"), model])
        >>> [row["formula"] for row in found.to_dict()["models"]]
        ['~ 1', '~ psABBA()']
        """
        sides = {
            side: {
                "models": [
                    row | {"estimates": self.estimates[row["name"]].sides[side].to_dict(level)}
                    for row in rows
                ]
            }
            for side, rows in self._rows.items()
        }
        return by_side(sides) | {"n_held_out": self.n_held_out}

    def to_frame(self) -> "pl.DataFrame":
        """A table with one row for each model, and for each side if they are actor-oriented.

        Returns
        -------
        polars.DataFrame
            `name`, `formula`, `n_coefficients`, `loglik`, `aic`, `bic`, their distances from the
            best as `delta_aic` and `delta_bic`, and the summary of the diagnostics.

        Examples
        --------
        >>> from remstream import Model, compare, simulate
        >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
        >>> found = compare(simulate(model, [-2, 2], 300, seed=1), [Model("~ 1"), model])
        >>> found.to_frame().sort("aic")["formula"][0]
        '~ psABBA()'
        """
        import polars as pl

        return pl.DataFrame(
            row if side == TIE else {"side": side} | row
            for side, rows in self._rows.items()
            for row in rows
        )

    def __repr__(self) -> str:
        document = self.to_dict()
        text = views.comparison_text(document)
        return views.with_warnings(text, views.comparison_warnings(document))
