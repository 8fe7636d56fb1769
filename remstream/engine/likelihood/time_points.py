"""A likelihood's results for each step and each time point, before they are summed away."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from remstream.engine.replay.timeline import Timeline


class StepRates(NamedTuple):
    """The risk set at each step of a timeline."""

    log_total: np.ndarray  # (K,): log Z
    mean: np.ndarray  # (K, P): the statistics' mean, each member weighted by its rate


class TimePoints(NamedTuple):
    """One entry for each modelled time point, and for an end of observation."""

    number: np.ndarray  # (T,): counts the sequence's time points from 1, and rises
    time: np.ndarray
    n_events: np.ndarray  # the modelled ones
    total_rate: np.ndarray  # Z as its events see it; for a choice of receivers, the last event
    expected: np.ndarray  # Σ Δ Z over the wait for it; in an ordinal model, its events
    score: np.ndarray  # (T, P), the wait included

    @classmethod
    def of(
        cls, timeline: Timeline, rates: StepRates, observed: np.ndarray, temporal: bool
    ) -> "TimePoints":
        """`observed` (P, n) holds the statistics of the timeline's events."""
        with np.errstate(over="ignore"):
            total = np.exp(rates.log_total)
        expected = timeline.mass * total if temporal else timeline.mass
        score = -expected[:, None] * rates.mean
        np.add.at(score, timeline.event_steps, observed.T)
        counts = np.bincount(timeline.event_steps, minlength=len(total))
        steps = cls(timeline.point, timeline.time, counts, total, expected, score)
        return cls.joined([steps if temporal else cls(*(column[counts > 0] for column in steps))])

    @classmethod
    def joined(cls, parts: Iterable["TimePoints"]) -> "TimePoints":
        """Adds up the entries that belong to one time point, as when a cut divides it."""
        rows = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(rows.number, kind="stable")
        rows = cls(*(column[order] for column in rows))
        first = np.flatnonzero(np.diff(rows.number, prepend=-1))
        last = np.append(first[1:], len(order)) - 1
        n_events, expected, score = (
            np.add.reduceat(each, first) for each in (rows.n_events, rows.expected, rows.score)
        )
        return cls(
            rows.number[first], rows.time[first], n_events, rows.total_rate[last], expected, score
        )
