"""Fits a sequence, and says which events are likeliest to come next."""

from typing import Any

from remstream.assessment.forecasting import Forecaster, checked_candidates, checked_question
from remstream.assessment.results import Prediction
from remstream.assessment.subjects import read_sequence, require_fitting
from remstream.fitting import fit
from remstream.history import History
from remstream.model.model import Model
from remstream.progress import Progress, silent
from remstream.results import Result


def predict(
    events: Any,
    model: Model | None = None,
    *,
    top: int = 10,
    sender: Any = None,
    at: Any = None,
    candidates: Any = None,
    estimates: Result | None = None,
    progress: Progress = silent,
    **options: Any,
) -> Prediction:
    """Fits a model, and lists the likeliest next events or scores given ones.

    The next events are those of a time point right after the last one, whose events are in the
    history and are the previous events of shifts.

    Parameters
    ----------
    events : path, pandas or polars frame, or list of dicts
    model : Model, optional
        By default that of `suggest`.
    top : int, default 10
        How many events to list, at most 10,000.
    sender : str, optional
        List this actor's events only. The total rate and the probabilities are then its own.
    at : number or date-time, optional
        Read windows, recency, attributes and the calendar at this later time.
    candidates : path, frame or list of dicts, optional
        Rows of time, sender and receiver. In place of the likeliest events, give the rate,
        probability and rank of each, on the events before its time. Without times they come next.
    estimates : Estimates or ActorEstimates, optional
        A fit of this model, to use in place of a new one.
    progress : callable, optional
        Called with what is being done, how much of it is done, and the total if known.
    **options
        For `fit`, such as `prior`, or `batch_size` with ``pooling="dynamic"``.

    Returns
    -------
    Prediction

    Raises
    ------
    InputError
        If the events or an option cannot be used.
    EstimationError
        If the events do not determine every coefficient.

    Examples
    --------
    >>> from remstream import Model, predict, simulate
    >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> events = simulate(model, [-2, 2], 300, seed=1)
    >>> (reply,) = predict(events, model, top=1).events
    >>> (reply["receiver"], reply["sender"]) == events.row(-1)[1:]
    True
    >>> asked = [{"time": 1000, "sender": reply["sender"], "receiver": reply["receiver"]}]
    >>> predict(events, model, candidates=asked).events[0]["rank"]
    1.0
    """
    events, model, resolved, _, end = read_sequence(events, model, estimates=estimates)
    history = History().after(events, resolved, end)
    # The question is checked before the fit, which may be long.
    if candidates is None:
        checked_question(resolved, history, top, sender, at)
    else:
        candidates = checked_candidates(resolved, history, candidates, sender, at)
    if estimates is None:
        estimates = fit(events, model, progress=progress, **options)
    else:
        require_fitting(estimates, resolved, options)
    progress("Predicting", 0, None)
    forecaster = Forecaster(resolved, history, estimates)
    if candidates is None:
        return forecaster.predict(top, sender, at)
    return forecaster.score(candidates, [events], progress)
