"""Fits a whole sequence: exactly, or in pooled batches."""

from concurrent.futures import Executor
from typing import Any

from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import EstimationError, InputError
from remstream.estimation.mle import fit_events
from remstream.estimation.prior import Prior
from remstream.events import Events, Moment
from remstream.model.model import Model, whole_number
from remstream.progress import Progress, silent
from remstream.reading import parse_time
from remstream.results import Result
from remstream.streaming.stream import Stream


def fit(
    events: Any,
    model: Model,
    *,
    batch_size: int | None = None,
    pooling: str = "fixed",
    prior: Prior | dict[str, Any] | None = None,
    discount: float = 1.0,
    quality: bool = False,
    end: Any = None,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Result:
    """Fits `model` to `events`: a path, a pandas or polars frame, or a list of dicts.

    Without `batch_size` this is the exact fit, whose passes an `executor` can share out. With it,
    the events go through a Stream that takes `pooling`, `prior`, `discount` and `quality`. `end`
    is the end of observation, if that is after the last event.
    """
    events = model.read(events)
    if not len(events):
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    model, ending = model.resolved(events), _ending(end, events, model)
    if batch_size is None:
        if pooling != "fixed" or prior is not None or discount != 1:
            raise InputError("pooling, prior and discount apply to batches. Give a batch size too.")
        result = fit_events(events, model, ending, executor, progress)
    else:
        if executor is not None:
            raise InputError("An executor serves the exact fit only. Leave out the batch size.")
        stream = Stream(model, pooling=pooling, prior=prior, discount=discount, quality=quality)
        size = whole_number("batch_size", batch_size, 1, 2**62)
        result = _pooled(events, stream, size, ending, progress)
    for estimates in result.sides.values():
        estimates.warnings[:0] = events.warnings
    return result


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
        return None
    moment, last = parse_time(end, timezone=model.timezone), events.moment(-1)
    if model.ordinal:
        raise InputError("An ordinal model ignores time, so it takes no end of observation.")
    if moment.dated != last.dated or moment < last:
        raise InputError(
            f"The end of observation is {moment.plain()}; expected a time of the events' kind, "
            f"not before the last of them at {last.plain()}."
        )
    return moment
