"""Chooses the breaks and knots that a formula leaves out, and writes them into it."""

from dataclasses import replace

import numpy as np

from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.errors import InputError
from remstream.events import Events, Moment
from remstream.history import History, pack
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.terms.catalogue import N_KNOTS, N_PERIODS
from remstream.terms.families.expressions import Expression, SplineColumn
from remstream.terms.families.levels import USUAL_LENGTHS, Age, Period
from remstream.terms.memory import time_unit
from remstream.terms.statistic import Statistic


def resolved(model: Model, events: Events) -> Model:
    """The model with all that it leaves open taken from the events of a whole sequence."""
    return with_breaks(model.resolved(events), events)


def with_breaks(model: Model, events: Events, lasting: bool = False) -> Model:
    """The model with breaks and knots in all its curves.

    `lasting` ones are for a stream of which these are the first events. They reach far beyond them,
    and the coefficients stay as many as the model had.
    """
    for side, design in model.designs.items():
        chosen = {
            place: _argument(column, model, design, events, lasting)
            for place, column in design.unsettled.items()
        }
        model = model.with_breaks(side, chosen) if chosen else model
    return model


def _argument(
    column: Statistic, model: Model, design: Design, events: Events, lasting: bool
) -> str:
    if isinstance(column, SplineColumn):
        return f"knots=c({', '.join(_knots(column, model, design, events))})"
    if isinstance(column, Period):
        breaks = _lasting_times(events) if lasting else _times(events)
    else:
        lengths = _durations(events) if isinstance(column, Age) else repeat_waits(events)
        breaks = lengths_for(lengths, events.dated, lasting)
    return f"breaks=c({', '.join(breaks)})"


def repeat_waits(events: Events) -> np.ndarray:
    """The times between a pair's events, in either direction; if those are few, between any."""
    pairs = pack(*np.sort([events.sender, events.receiver], axis=0))
    order = np.argsort(pairs, kind="stable")
    waits = np.diff(events.time[order])[np.diff(pairs[order]) == 0]
    return waits if np.count_nonzero(waits) > len(USUAL_LENGTHS) else np.diff(events.time)


def _durations(events: Events) -> np.ndarray:
    assert events.end is not None
    lengths = (events.end - events.time)[np.isfinite(events.end)]
    return lengths if lengths.any() else np.diff(events.time)


def lengths_for(observed: np.ndarray, dated: bool, lasting: bool = False) -> list[str]:
    """Round lengths at even ratios, from the shortest to the longest 2% of those observed."""
    if dated and lasting:
        return list(map(repr, USUAL_LENGTHS))
    observed = observed[observed > 0]
    low, high = np.quantile(observed, [0.02, 0.98]) if len(observed) else (1.0, 1.0)
    lengths = np.geomspace(low, 1e6 * low if lasting else high, len(USUAL_LENGTHS))
    written: dict[float, str] = {}
    for length in lengths:
        units = [unit for unit in ("s", "min", "h", "d") if time_unit(unit)[1] <= max(length, 1)]
        unit, size = (units[-1], time_unit(units[-1])[1]) if dated else ("", 1.0)
        count = float(f"{length / size:.1g}")
        between = (observed > max(written, default=0)) & (observed <= count * size)
        if lasting or (between.any() and count * size < observed.max()):  # no level is empty
            written[count * size] = f"'{count:g}{unit}'" if dated else f"{count:g}"
    return list(written.values()) or [f"'{high:g}s'" if dated else f"{high:g}"]


def _times(events: Events) -> list[str]:
    """Periods with about as many events each."""
    shares = np.arange(1, len(USUAL_LENGTHS) + 1) / (len(USUAL_LENGTHS) + 1)
    times = np.unique(np.quantile(events.time, shares, method="lower"))
    times = times[(times > events.time[0]) & (times < events.time[-1])]
    if not len(times):
        raise InputError("There are too few time points to cut into periods. Remove time().")
    return [repr(Moment(float(time), 0.0, events.dated).plain()) for time in times]


def _lasting_times(events: Events) -> list[str]:
    """Periods that grow by half each, from half these events' span or, with dates, from a day."""
    first = 86400.0 if events.dated else float(np.ptp(events.time)) / 2 or 1.0
    times = events.time[0] + first * 1.5 ** np.arange(N_PERIODS - 1)
    times = np.round(times) if events.dated else times
    return [repr(Moment(float(time), 0.0, events.dated).plain()) for time in times]


def _knots(column: SplineColumn, model: Model, design: Design, events: Events) -> list[str]:
    """Quantiles of the distinct values that the argument has at the events."""
    argument = Expression("I", tree=column.argument)
    alone = replace(design, temporal=False, coefficients=((argument,),), offsets=(), unsettled={})
    part = make_batch_likelihood(Batch(model, alone, History(), events), among=0)
    values = np.unique(part.replay().of_events().values) if part else np.zeros(1)
    if len(values) < 2:
        values = values[0] + np.arange(2)
    knots = np.quantile(values, np.linspace(0, 1, N_KNOTS))
    digits = next(n for n in range(3, 18) if len({f"{knot:.{n}g}" for knot in knots}) == N_KNOTS)
    return [f"{knot:.{digits}g}" for knot in knots]
