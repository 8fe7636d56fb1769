"""Cuts a batch's time into steps, during each of which every statistic is constant.

A modelled time point is one step, or several if actors, attributes or the calendar change while
it is awaited. Its events belong to the last of them.
"""

from typing import NamedTuple

import numpy as np

from remstream.events import Moment
from remstream.history import Log
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.terms import calendar
from remstream.terms.catalogue import Family


class Timeline(NamedTuple):
    point: np.ndarray  # (K,): the time point that the step leads up to
    time: np.ndarray  # (K,): that point's time
    remainder: np.ndarray
    previous: np.ndarray  # (K,): the time of the point before it
    previous_remainder: np.ndarray
    outside: np.ndarray  # (K,): the time at which attributes, presence and calendar are read
    piece: np.ndarray  # (K,): how many steps of the same time point follow
    mass: np.ndarray  # (K,): the step's length in time units or, in an ordinal model, its events
    events: Log  # the modelled events
    event_steps: np.ndarray

    def after_point(self, points: np.ndarray) -> np.ndarray:
        """The first step that sees the events of these time points."""
        return np.searchsorted(self.point, points, "right")

    def from_time(self, times: np.ndarray) -> np.ndarray:
        """The first step that sees outside changes made at these times."""
        return np.searchsorted(self.outside, times)


def build_timeline(
    model: Model, design: Design, log: Log, n_new: int, tick: float, end: Moment | None
) -> Timeline:
    """`log` holds the history's recent events and then the batch's `n_new`."""
    points = log.part(np.flatnonzero(np.diff(log.point, prepend=0)))
    origin = model.origin or Moment(points.time[0], points.remainder[0])
    time = np.concatenate([[origin.time], points.time])
    remainder = np.concatenate([[origin.remainder], points.remainder])
    number = np.concatenate([[0], points.point])
    if end is not None and design.temporal:
        time, remainder = np.append(time, end.time), np.append(remainder, end.remainder)
        number = np.append(number, number[-1] + 1)

    first_point = max(log.point[-n_new], 1 if model.origin else 2)
    events = log.part(
        slice(max(len(log.time) - n_new, np.searchsorted(log.point, first_point)), None)
    )
    current = np.flatnonzero(number >= first_point)
    # Events that continue the last batch's time point have been waited for already.
    since = current - (number[current] > (log.point[-n_new - 1] if n_new < len(log.time) else 0))
    wait = (time[current] - time[since]) + (remainder[current] - remainder[since])
    owner, outside = np.arange(len(current)), time[current]

    if design.side == "receiver":  # each event is a choice of its own
        owner = events.point - first_point
        outside, mass = outside[owner], np.ones(len(owner))
        event_steps = np.arange(len(owner))
    else:
        if design.temporal and len(current):
            cuts = _outside_changes(model, design, time[since[0]], time[-1])
            if len(cuts):
                owner, outside, wait = _split(time[since], time[current], wait, cuts)
        event_steps = np.searchsorted(owner, events.point - first_point, "right") - 1
        counts = np.bincount(event_steps, minlength=len(owner)).astype(float)
        mass = wait / tick if design.temporal else counts
    piece = np.searchsorted(owner, owner, "right") - 1 - np.arange(len(owner))
    at = current[owner]
    return Timeline(
        number[at], time[at], remainder[at], time[at - 1], remainder[at - 1],
        outside, piece, mass, events, event_steps,
    )  # fmt: skip


def _outside_changes(model: Model, design: Design, start: float, end: float) -> np.ndarray:
    times = [model.covariates.absence.times]
    for statistic in design.statistics:
        if statistic.term.family is Family.ATTRIBUTE:
            times.append(
                model.covariates.actor_attribute(statistic.attribute, statistic.term.of).times
            )
        elif statistic.term.family is Family.TIE:
            times.append(model.covariates.tie_attribute(statistic.attribute).times)
    if dated := [s for s in design.statistics if s.term.family is Family.CALENDAR]:
        times.append(calendar.changes_between(dated, start, end, model.timezone))
    cuts = np.concatenate(times)
    return np.unique(cuts[(cuts > start) & (cuts <= end)])


def _split(
    starts: np.ndarray, ends: np.ndarray, waits: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Splits waits at the cuts. Returns each piece's wait, its outside time and its length."""
    owner = np.concatenate([np.arange(len(ends)), np.searchsorted(ends, cuts)])
    order = np.argsort(owner, kind="stable")
    owner, begin = owner[order], np.concatenate([starts, cuts])[order]
    last = np.diff(owner, append=-1) != 0
    rest = np.where(begin == starts[owner], waits[owner], ends[owner] - begin)
    return owner, np.where(last, ends[owner], begin), np.where(last, rest, np.diff(begin, append=0))
