"""The computed statistics as a table, for checking them or fitting elsewhere."""

from typing import Any

import numpy as np
import polars as pl

from remstream.covariates import name_of
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.engine.replay.prepared_batch import Replay
from remstream.errors import InputError, TooLargeError
from remstream.history import History
from remstream.kernels.network import RECEIVES
from remstream.model.model import Model, whole_number

MAX_VALUES = 100_000_000


def statistics(
    events: Any, model: Model, *, start: int = 0, stop: int | None = None, observed: bool = False
) -> pl.DataFrame:
    """The statistics of every dyad at risk during `events[start:stop]`, in time order.

    Rows with the same `step` share a risk set, `events` counts a dyad's events in it, and `wait`
    is its length in time units: a Poisson regression of `events` with offset log(`wait`) is the
    temporal model. With `observed`, there is one row for each event. An actor-oriented model's
    rows also have a `side`.
    """
    events = model.read(events)
    start = whole_number("start", start, 0, max(len(events) - 1, 0))
    stop = len(events) if stop is None else whole_number("stop", stop, start + 1, 2**62)
    if not len(events):
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    model = model.resolved(events)
    history = History().after(events[:start], model) if start else History()
    frames = []
    for side, design in model.designs.items():
        chunk = make_batch_likelihood(Batch(model, design, history, events[start:stop]), among=0)
        if chunk is None:
            raise InputError(
                "These events are all in the first time point, which only starts the clock. "
                "Choose a longer stretch, or give an origin."
            )
        frame = _frame(chunk, observed, events.dated)
        frames.append(
            frame if side == "tie" else frame.select(pl.lit(side).alias("side"), pl.all())
        )
    return pl.concat(frames, how="diagonal")


def _rows(chunk: BatchLikelihood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps, senders and receivers: a superset of the risk sets."""
    risk = chunk.batch.risk
    n_units = risk.n_actors if risk.side != "tie" else risk.n_actors**2
    n_units = n_units if risk.listed is None else min(n_units, len(risk.listed))
    if risk.n_steps * n_units * (len(chunk.summary.observed) + 4) > MAX_VALUES:
        raise TooLargeError(
            f"{risk.n_steps:,} time points of {n_units:,} rows each are too many to export. "
            "Choose a shorter stretch with start and stop, or only the observed dyads."
        )
    if risk.side == "receiver":
        receivers = np.flatnonzero(risk.roles & RECEIVES)
        steps = np.repeat(np.arange(risk.n_steps), len(receivers))
        return steps, risk.timeline.events.sender[steps], np.tile(receivers, risk.n_steps)
    senders, receivers = risk.units()
    steps = np.repeat(np.arange(risk.n_steps), len(senders))
    return steps, np.tile(senders, risk.n_steps), np.tile(receivers, risk.n_steps)


def _frame(chunk: BatchLikelihood, observed: bool, dated: bool) -> pl.DataFrame:
    batch, timeline = chunk.batch, chunk.batch.timeline
    alone = batch.design.side == "sender"
    events = timeline.events
    happened = timeline.event_steps, events.sender, events.sender if alone else events.receiver
    steps, senders, receivers = happened if observed else _rows(chunk)
    values, at_risk = chunk.look(Replay(batch), steps, senders, receivers)

    counts = np.ones(len(steps), np.int64)
    if not observed:
        shape = batch.risk.n_steps, batch.risk.n_actors, batch.risk.n_actors
        keys = [
            np.ravel_multi_index(
                (step, *(ends if batch.model.directed else np.sort(ends, 0))), shape
            )
            for step, *ends in (happened, (steps, senders, receivers))
        ]
        keys[0].sort()
        counts = keys[0].searchsorted(keys[1], "right") - keys[0].searchsorted(keys[1])
    names = pl.Series([name_of(key, batch.model.two_mode) for key in batch.risk.history.roster])
    time = pl.Series(timeline.time[steps])
    columns = {
        "step": steps + 1,
        "time": (time * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us", "UTC"))
        if dated
        else time,
        "sender": names.gather(senders),
        "receiver": None if alone else names.gather(receivers),
        "events": counts,
        "wait": timeline.mass[steps] if chunk.temporal else None,
    } | dict(zip(batch.design.names, values, strict=True))
    given = {name: column for name, column in columns.items() if column is not None}
    return pl.DataFrame(given).filter(at_risk)
