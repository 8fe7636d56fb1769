"""Fits a whole sequence: exactly, or in pooled batches."""

from concurrent.futures import Executor
from typing import Any

from remstream.covariates.summary import data_warnings, summarize_events
from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import EstimationError, InputError
from remstream.estimation.annotation import describe, look_ahead_warnings
from remstream.estimation.breaks import resolved
from remstream.estimation.mle import FitOptions, fit_events
from remstream.estimation.prior import Prior
from remstream.events import Events, Moment
from remstream.history import last_end
from remstream.model.model import Model, require_model, whole_number
from remstream.progress import Progress, silent
from remstream.random_effects.fitting import fit_with_effects, has_random_effects
from remstream.reading import parse_time
from remstream.results import Result
from remstream.streaming.changes import USUAL_FALSE_ALARM_RATE
from remstream.streaming.stream import Stream
from remstream.suggestion import suggested


def fit(
    events: Any,
    model: Model | None = None,
    *,
    batch_size: int | None = None,
    pooling: str = "fixed",
    prior: Prior | dict[str, Any] | None = None,
    se: str = "model",
    blocks: int | None = None,
    tolerance: float | None = None,
    discount: float = 1.0,
    half_life: float | str | None = None,
    half_life_events: float | None = None,
    false_alarm_rate: float = USUAL_FALSE_ALARM_RATE,
    quality: bool = False,
    end: Any = None,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Result:
    """Fits a model to a sequence of events: exactly, or in batches that a stream pools.

    Parameters
    ----------
    events : path, pandas or polars frame, or list of dicts
        Rows of time, sender and receiver.
    model : Model, optional
        By default that of `suggest`.
    batch_size : int, optional
        Cuts the events into batches for a `Stream`. Without it, this is the exact fit.
    prior : Prior or dict, optional
        With one, an exact fit gives the posterior mode, and `loglik` leaves the prior out.
    se : {"model", "robust", "blocks"}
        "robust" allows for a wrong model at each time point, and "blocks" also for bursts and
        drift. With batches they need exact pooling.
    blocks : int, optional
        How many blocks of consecutive time points `se="blocks"` compares; 30 by default.
    pooling, tolerance, discount, half_life, half_life_events, false_alarm_rate, quality
        For batches: see `Stream`.
    end : number or date-time, optional
        The end of observation, if that is after the last event.
    executor : concurrent.futures.Executor, optional
        Shares out the passes of an exact fit.
    progress : callable, optional
        Called with what is being done, how much of it is done, and the total if known.

    Returns
    -------
    Estimates, ActorEstimates or DurationEstimates
        The second for an actor-oriented model, and the third for one with an `end_formula`.

    Raises
    ------
    InputError
        If the events or an option cannot be used.
    EstimationError
        If the events do not determine every coefficient.

    Examples
    --------
    >>> from remstream import Model, fit, simulate
    >>> model = Model("~ psABBA()", actors=list("abcde"))
    >>> events = simulate(model, [-3, 1.5], 2000, seed=1)
    >>> result = fit(events, model, se="blocks")
    >>> result.names, result.df
    (['baseline', 'psABBA'], 29)
    >>> bool(abs(result.estimate[1] - 1.5) < 3 * result.se[1])
    True
    """
    if model is None:
        events, model = suggested(events, {})
    require_model(model)
    events = model.read(events)
    if not len(events):
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    looking_ahead = look_ahead_warnings(model, events)
    model, ending = resolved(model, events), _ending(end, events, model)
    for_batches: dict[str, Any] = {
        "pooling": pooling,
        "tolerance": tolerance,
        "discount": discount,
        "half_life": half_life,
        "half_life_events": half_life_events,
        "false_alarm_rate": false_alarm_rate,
    }
    doubts = [*events.warnings, *data_warnings(model.covariates, events), *looking_ahead]
    try:
        if batch_size is None:
            _refuse_without_batches(for_batches)
            options = FitOptions.checked(prior, se, blocks)
            exact = fit_with_effects if has_random_effects(model) else fit_events
            result = exact(events, model, ending, executor, progress, options)
        elif executor is not None:
            raise InputError("An executor serves the exact fit only. Leave out the batch size.")
        else:
            size = whole_number("batch_size", batch_size, 1, 2**62)
            stream = Stream(
                model, prior=prior, se=se, blocks=blocks, quality=quality, **for_batches
            )
            result = _pooled(events, stream, size, ending, progress)
    except EstimationError as error:
        # Misread events are a common reason for a fit to fail.
        raise EstimationError(" ".join([str(error), *doubts]), error.terms) from None
    if quality and batch_size is None:
        doubts.append("quality scores batches, so it was not used. Give a batch size too.")
    data = summarize_events(model.covariates, events)
    for side, estimates in result.sides.items():
        describe(estimates, model, model.designs[side], data)
        estimates.warnings = list(dict.fromkeys([*doubts, *estimates.warnings]))
    return result


def _refuse_without_batches(options: dict[str, Any]) -> None:
    harmless = {
        "pooling": ("fixed", "exact"),
        "discount": (1,),
        "false_alarm_rate": (USUAL_FALSE_ALARM_RATE,),
    }
    if given := [key for key, value in options.items() if value not in harmless.get(key, (None,))]:
        verb = "applies" if len(given) == 1 else "apply"
        raise InputError(f"{' and '.join(given)} {verb} to batches. Give a batch size too.")


def _pooled(
    events: Events, stream: Stream, size: int, end: Moment | None, progress: Progress
) -> Result:
    warm_up(progress)
    for batch in events.batches(size):
        progress("Fitting batches", stream.n_events, len(events))
        is_last = stream.n_events + len(batch) == len(events)
        stream.pool_batch(batch, end if is_last else None, silent)
    result = stream.estimates()
    for estimates in result.sides.values():
        if estimates.reason:
            raise EstimationError(estimates.reason)
    return result


def _ending(end: Any, events: Events, model: Model) -> Moment | None:
    if end is None:
        return last_end(events) if model.has_durations else None
    moment, last = parse_time(end, timezone=model.timezone), events.moment(-1)
    if model.ordinal:
        raise InputError("An ordinal model ignores time, so it takes no end of observation.")
    if moment.dated != last.dated or moment < last:
        raise InputError(
            f"The end of observation is {moment.plain()}; expected a time of the events' kind, "
            f"not before the last of them at {last.plain()}."
        )
    return moment
