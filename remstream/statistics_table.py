"""The computed statistics as a table, for checking them or fitting elsewhere."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from remstream.covariates import name_of
from remstream.documents import TIE
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.total import Batch, make_batch_likelihood
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.errors import InputError, TooLargeError
from remstream.estimation.breaks import resolved
from remstream.events import time_column
from remstream.history import History
from remstream.kernels.codes import RECEIVES
from remstream.model.model import Model, require_model, whole_number

MAX_VALUES = 100_000_000


def statistics(
    events: Any, model: Model, *, start: int = 0, stop: int | None = None, observed: bool = False
) -> pl.DataFrame:
    """The statistics of every dyad at risk, in time order.

    A Poisson regression of `events` on these columns, with the offset log(`wait`), is the temporal
    model.

    Parameters
    ----------
    events : path, frame or list of dict
        The whole sequence.
    model : Model
    start, stop : int, optional
        Give rows for ``events[start:stop]`` only. Earlier events still make the history.
    observed : bool, default False
        Give one row for each modelled event, and none for the other dyads.

    Returns
    -------
    polars.DataFrame
        `step`, `time`, `sender`, `receiver`, `events`, `wait`, and a column for each coefficient.
        Rows with the same `step` share a risk set, `events` counts a dyad's events in it, and
        `wait` is its length in time units. Where the model has them, there are also `side`, `type`
        and `offset`.

    Examples
    --------
    >>> import remstream
    >>> events = [{"time": t, "sender": "ann", "receiver": "bo"} for t in (1, 2, 4)]
    >>> table = remstream.statistics(events, remstream.Model("~ inertia()"), observed=True)
    >>> table.select("time", "wait", "inertia").rows()
    [(2.0, 1.0, 1.0), (4.0, 2.0, 2.0)]
    """
    require_model(model)
    events = model.read(events)
    start = whole_number("start", start, 0, max(len(events) - 1, 0))
    stop = len(events) if stop is None else whole_number("stop", stop, start + 1, 2**62)
    if not len(events):
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    model = resolved(model, events)
    history = History().after(events[:start], model) if start else History()
    frames = []
    for side, design in model.designs.items():
        part = make_batch_likelihood(Batch(model, design, history, events[start:stop]), among=0)
        if part is None:
            raise InputError(
                "These events are all in the first time point, which only starts the clock, or in "
                "the burn-in. Choose a longer stretch, or give an origin."
            )
        frame = _frame(part, observed)
        frames.append(frame if side == TIE else frame.select(pl.lit(side).alias("side"), pl.all()))
    return pl.concat(frames, how="diagonal")


class _Members(NamedTuple):
    steps: np.ndarray
    senders: np.ndarray
    receivers: np.ndarray
    types: np.ndarray


def _all_members(batch: PreparedBatch) -> _Members:
    """A superset of each step's risk set."""
    risk, n_types = batch.risk, len(batch.risk.types)
    n_members = risk.n_actors**2 if risk.of_dyads else risk.n_actors
    n_members = n_types * (n_members if risk.listed is None else min(n_members, len(risk.listed)))
    if batch.n_steps * n_members * (len(batch.design.coefficients) + 4) > MAX_VALUES:
        raise TooLargeError(
            f"{batch.n_steps:,} time points of {n_members:,} rows each are too many to export. "
            "Choose a shorter stretch with start and stop, or only the observed dyads."
        )
    if risk.kind.senders_compete:
        senders, receivers = (np.repeat(each, n_types) for each in risk.members())
        steps = np.repeat(np.arange(batch.n_steps), len(senders))
        senders = np.tile(senders, batch.n_steps)
    else:
        receivers = risk.having(RECEIVES)
        steps = np.repeat(np.arange(batch.n_steps), len(receivers))
        senders = batch.timeline.choosers[steps]
    return _Members(
        steps, senders, np.tile(receivers, batch.n_steps), np.resize(risk.types, len(steps))
    )


def _count_events(batch: PreparedBatch, events: _Members, members: _Members) -> np.ndarray:
    risk = batch.risk

    def keys(of: _Members) -> np.ndarray:
        ends = (
            (of.senders, of.receivers)
            if batch.model.directed
            else np.sort([of.senders, of.receivers], axis=0)
        )
        layers = np.searchsorted(risk.types, of.types) if risk.kind.types else 0
        shape = batch.n_steps, risk.n_actors, risk.n_actors, len(risk.types)
        return np.ravel_multi_index((of.steps, ends[0], ends[1], layers), shape)

    happened, asked = np.sort(keys(events)), keys(members)
    return happened.searchsorted(asked, "right") - happened.searchsorted(asked)


def _frame(part: BatchLikelihood, observed: bool) -> pl.DataFrame:
    batch, timeline, design = part.batch, part.batch.timeline, part.batch.design
    log = timeline.events
    events = _Members(
        timeline.event_steps, *batch.risk.member_of(log.sender, log.receiver), log.type
    )
    members = events if observed else _all_members(batch)
    rows = part.replay().statistics(*members)

    names = pl.Series([name_of(key, batch.model.two_mode) for key in batch.history.roster])
    time = time_column(timeline.time[members.steps], batch.history.dated)
    columns: dict[str, Any] = {
        "step": members.steps + 1,
        "time": time,
        "sender": names.gather(members.senders),
    }
    if design.risk_set.receivers_compete:
        columns["receiver"] = names.gather(members.receivers)
    if design.risk_set.types or (observed and batch.model.types):
        columns["type"] = pl.Series(batch.model.types).gather(members.types)
    columns["events"] = (
        np.ones(len(time), np.int64) if observed else _count_events(batch, events, members)
    )
    if design.temporal:
        columns["wait"] = timeline.mass[members.steps]
    if design.offsets:
        columns["offset"] = rows.offset
    return pl.DataFrame(columns | dict(zip(design.names, rows.values, strict=True))).filter(
        rows.at_risk
    )
