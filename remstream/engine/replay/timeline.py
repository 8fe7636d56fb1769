"""Cuts a batch's time into steps, during each of which every statistic is constant.

A modelled time point is one step, or several if anything changes while it is awaited. Its events
belong to the last of them. A change from a table or the calendar holds from its time on. A change
that falls due as events age holds just after its time: an event at that time sees the old value.
"""

from typing import NamedTuple

import numpy as np

from remstream.engine.compilation import CompiledDesign
from remstream.events import Moment
from remstream.history import History, Log
from remstream.model.model import Model
from remstream.terms.families.calendar import changes_between
from remstream.terms.state_layout import StateLayout


class Timeline(NamedTuple):
    point: np.ndarray  # (K,): the time point that the step leads up to
    time: np.ndarray  # (K,): that point's time
    remainder: np.ndarray
    previous: np.ndarray  # (K,): the time of the point before it
    previous_remainder: np.ndarray
    outside: np.ndarray  # (K,): the time at which attributes, presence and calendar are read
    until: np.ndarray  # (K,): when the step ends
    piece: np.ndarray  # (K,): how many steps of the same time point follow
    mass: np.ndarray  # (K,): the step's length in time units or, in an ordinal model, its events
    events: Log  # the modelled events
    event_steps: np.ndarray
    event_rows: np.ndarray  # their positions among the batch's entries of the log
    choosers: np.ndarray  # (K,), or empty: the sender whose receiver is being chosen

    def after_point(self, points: np.ndarray) -> np.ndarray:
        """The first step that sees the events of these time points."""
        return np.searchsorted(self.point, points, "right")

    def from_time(self, times: np.ndarray) -> np.ndarray:
        """The first step that sees outside changes made at these times."""
        return np.searchsorted(self.outside, times)


def build_timeline(
    model: Model,
    compiled: CompiledDesign,
    history: History,
    log: Log,
    end: Moment | None,
    dues: np.ndarray,
) -> Timeline:
    """`log` holds the history's recent events and then the batch's. Waits are split at `dues`."""
    design, n_old, tick = compiled.design, len(history.recent.time), model.tick(history.dated)
    number, time, remainder = _time_points(model, log, end if design.temporal else None)
    first_point = max(log.point[n_old], _first_modelled(model, number, time, remainder))
    is_outcome = (log.point >= first_point) & model.is_modelled(log.type)
    if model.has_durations:
        is_outcome &= log.is_start != design.risk_set.of_ends
    if model.growing:  # a newcomer was not at risk
        is_outcome &= np.maximum(history.debut[log.sender], history.debut[log.receiver]) < log.point
    rows = np.flatnonzero(is_outcome[n_old:])
    events = log.part(n_old + rows)

    current = np.flatnonzero(number >= first_point)
    # Events that continue the last batch's time point have been waited for already.
    is_new = number[current] > (log.point[n_old - 1] if n_old else 0)
    since = np.where(is_new, current - 1, current)
    start, start_remainder = time[since], remainder[since]
    if model.burn_in is not None and len(current):
        start[0], start_remainder[0] = max((start[0], start_remainder[0]), model.burn_in[:2])
    wait = (time[current] - start) + (remainder[current] - start_remainder)

    # Each step belongs to one of the `current` time points, its owner.
    owner, outside, choosers = np.arange(len(current)), time[current], events.sender[:0]
    until = outside
    if not design.risk_set.senders_compete:  # each event is a choice of its own
        owner, choosers = events.point - first_point, events.sender
        outside = until = outside[owner]
        event_steps = np.arange(len(owner))
    else:
        if design.temporal and len(current):
            cuts = outside_changes(model, compiled.layout, start[0], time[-1])
            dues = dues[(dues > start[0]) & (dues < time[-1])]
            if len(cuts := np.union1d(cuts, dues[~np.isin(dues, time)])):
                owner, outside, until, wait = _split(start, time[current], wait, cuts)
        event_steps = np.searchsorted(owner, events.point - first_point, "right") - 1
    counts = np.bincount(event_steps, minlength=len(owner)).astype(float)
    at = current[owner]
    return Timeline(
        point=number[at],
        time=time[at],
        remainder=remainder[at],
        previous=time[at - 1],
        previous_remainder=remainder[at - 1],
        outside=outside,
        until=until,
        piece=np.searchsorted(owner, owner, "right") - 1 - np.arange(len(owner)),
        mass=wait / tick if design.temporal else counts,
        events=events,
        event_steps=event_steps,
        event_rows=rows,
        choosers=choosers,
    )


def timeline_at(
    log: Log, times: np.ndarray, remainders: np.ndarray, choosers: np.ndarray
) -> Timeline:
    """A step without events at each of these rising times, which sees the log before it."""
    # Complex numbers sort by their real part first, as moments do by their time.
    n_before = np.searchsorted(log.time + 1j * log.remainder, times + 1j * remainders)
    latest, nothing = np.maximum(n_before - 1, 0), np.zeros(0, np.int64)
    return Timeline(
        point=log.point[latest] + (n_before > 0),
        time=times,
        remainder=remainders,
        previous=log.time[latest],
        previous_remainder=log.remainder[latest],
        outside=times,
        until=times,
        piece=np.zeros(len(times), np.int64),
        mass=np.ones(len(times)),
        events=log.part(nothing),
        event_steps=nothing,
        event_rows=nothing,
        choosers=choosers,
    )


def _time_points(model: Model, log: Log, end: Moment | None) -> tuple[np.ndarray, ...]:
    """The number, time and remainder of the origin, of the log's time points, and of the end."""
    points = log.part(np.flatnonzero(np.diff(log.point, prepend=0)))
    origin = model.origin or Moment(points.time[0], points.remainder[0])
    if model.origin is None and model.burn_in is not None:
        origin = min(origin, model.burn_in)
    columns = [
        np.append(0, points.point),
        np.append(origin.time, points.time),
        np.append(origin.remainder, points.remainder),
    ]
    if end is None:
        return tuple(columns)
    return tuple(map(np.append, columns, (points.point[-1] + 1, end.time, end.remainder)))


def _first_modelled(
    model: Model, number: np.ndarray, time: np.ndarray, remainder: np.ndarray
) -> int:
    """The number of the first time point that does more than start the clock or the history."""
    if model.burn_in is None:
        return 1 if model.origin else 2
    limit = model.burn_in
    burnt = (time < limit.time) | ((time == limit.time) & (remainder <= limit.remainder))
    return int(number[burnt].max(initial=0)) + 1


def outside_changes(model: Model, layout: StateLayout, start: float, end: float) -> np.ndarray:
    """When presence, attributes or the calendar change, after `start` and up to `end`."""
    covariates = model.covariates
    tabled = [*layout.actor_attributes.values(), *layout.tie_attributes.values()]
    times = [covariates.absence.times, covariates.dyad_absence.times]
    times += [statistic.changes(covariates).times for statistic in tabled]
    if layout.calendar:
        times.append(changes_between(layout.calendar.values(), start, end, model.timezone))
    cuts = np.concatenate(times)
    return np.unique(cuts[(cuts > start) & (cuts <= end)])


def _split(
    starts: np.ndarray, ends: np.ndarray, waits: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Splits waits at the cuts. Returns each piece's wait, outside time, end and length."""
    owner = np.concatenate([np.arange(len(ends)), np.searchsorted(ends, cuts)])
    order = np.argsort(owner, kind="stable")
    owner, begin = owner[order], np.concatenate([starts, cuts])[order]
    last = np.diff(owner, append=-1) != 0
    rest = np.where(begin == starts[owner], waits[owner], ends[owner] - begin)
    until = np.where(last, ends[owner], np.roll(begin, -1))
    return owner, np.where(last, until, begin), until, np.where(last, rest, until - begin)
