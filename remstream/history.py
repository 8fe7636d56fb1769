"""The past of a sequence, as much of it as a model's statistics need.

Old events are summed into one entry per dyad. Events stay whole while a window still holds them,
and for the last two time points: the next batch may continue the last, and then needs the one
before it for shifts and decay. A History never changes; `after` gives a new one.

An event with a duration is two entries: its start, and its end, which is what enters the history.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from remstream.covariates import MODES, key_of, name_of
from remstream.errors import InputError, Problem, TooLargeError
from remstream.events import Events, Moment
from remstream.limits import MAX_ACTORS
from remstream.model.model import Model

PACE_POINTS = 128
"""How many past time points set the pace at which a sampled model draws its controls."""
NEVER = np.iinfo(np.int64).max


class Log(NamedTuple):
    """Events with actors as positions in the roster, and time points numbered from 1."""

    time: np.ndarray
    remainder: np.ndarray
    sender: np.ndarray
    receiver: np.ndarray
    weight: np.ndarray
    point: np.ndarray
    type: np.ndarray  # positions in the model's types; 0 if it has none
    is_start: np.ndarray  # of an event with a duration

    def __add__(self, other: "Log") -> "Log":  # type: ignore[override]
        return Log(*map(np.concatenate, zip(self, other, strict=True)))

    def part(self, which: slice | np.ndarray) -> "Log":
        return Log(*(column[which] for column in self))

    def reversed(self) -> "Log":
        return self._replace(sender=self.receiver, receiver=self.sender)

    def by_dyad_and_type(self) -> np.ndarray:
        """The order that brings each dyad's entries of one type together, and keeps theirs."""
        return np.lexsort((self.type, pack(self.sender, self.receiver)))


class DyadTotals(NamedTuple):
    """One entry for each dyad and type with old events, in the order of `dyad`."""

    dyad: np.ndarray  # (E,): see pack
    weights: np.ndarray  # (memories, E): summed, then decayed by each of `half_lives` in turn
    time: np.ndarray  # (E,): of the dyad's latest old event, at which `weights` are measured
    remainder: np.ndarray  # (E,)
    point: np.ndarray  # (E,)
    debut: np.ndarray  # (E,): the time point of its first event
    debut_time: np.ndarray  # (E,)
    type: np.ndarray  # (E,)
    n_events: np.ndarray  # (E,): how many it sums


def pack(senders: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """One sortable integer per dyad."""
    return senders.astype(np.int64) << 32 | receivers


def unpack(dyads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return dyads >> 32, dyads & 0xFFFFFFFF


def rounding_of(times: np.ndarray, age: float) -> np.ndarray:
    """How far times + age can be from what the decimal numbers add up to."""
    return 2 * np.spacing(np.abs(times) + age)


def half_lives(model: Model) -> list[float]:
    """The half-life behind each row of DyadTotals.weights; full memory's is infinite."""
    return sorted({np.inf} | {s.memory.half_life for s in model.statistics}, reverse=True)


_REALS, _WHOLES = np.empty(0), np.empty(0, np.int64)
_NO_TOTALS = DyadTotals(
    _WHOLES, np.empty((1, 0)), _REALS, _REALS, _WHOLES, _WHOLES, _REALS, _WHOLES, _WHOLES
)
NO_EVENTS = Log(_REALS, _REALS, _WHOLES, _WHOLES, _REALS, _WHOLES, _WHOLES, np.empty(0, bool))


@dataclass(frozen=True, eq=False)
class History:
    roster: dict[str, int] = field(default_factory=dict)  # actors' keys, in the order met
    debut: np.ndarray = field(default_factory=_WHOLES.copy)  # each one's first time point, or NEVER
    totals: DyadTotals = _NO_TOTALS
    recent: Log = NO_EVENTS  # with the starts of all events that run during it
    unended: Log = NO_EVENTS  # the ends that lie ahead; an unknown one has an infinite time
    n_events: int = 0
    start: Moment | None = None  # of the first event
    logistic_sample: bool = False  # a sampled stream saved in format 1 carries on in that form

    @property
    def last(self) -> Moment | None:
        if self.start is None:
            return None
        return Moment(
            float(self.recent.time[-1]), float(self.recent.remainder[-1]), self.start.dated
        )

    @property
    def dated(self) -> bool:
        return self.start is not None and self.start.dated

    def until(self, at: Moment) -> "History":
        """This history with the known ends up to `at` among its recent events."""
        ends = self.unended.part(np.lexsort((self.unended.remainder, self.unended.time)))
        count = np.searchsorted(ends.time, at.time, "right")
        come, ahead = ends.part(slice(count)), ends.part(slice(count, None))
        points = self.recent.point[-1] + np.cumsum(np.diff(come.time, prepend=-np.inf) > 0)
        return replace(self, recent=self.recent + come._replace(point=points), unended=ahead)

    def old_events(self, model: Model, half_life: float = np.inf, first: bool = False) -> Log:
        """The totals as events, each at its latest time with its decayed weight, or its `first`."""
        totals = self.totals
        if not len(totals.dyad):
            return NO_EVENTS
        weights, ended = totals.weights[half_lives(model).index(half_life)], totals.point < 0
        time, point = (totals.debut_time, totals.debut) if first else (totals.time, totals.point)
        return Log(time, totals.remainder, *unpack(totals.dyad), weights, point, totals.type, ended)

    def running(self, model: Model) -> Events:
        """The events that have started and not ended, as if they had started at the last time."""
        unended, last = self.unended, self.last or Moment(0.0)
        ones = np.ones(len(unended.time))
        names, actors = np.unique(
            [name_of(key, model.two_mode) for key in self.roster], return_inverse=True
        )
        return Events(
            last.time * ones,
            last.remainder * ones,
            actors[unended.sender].astype(np.int32),
            actors[unended.receiver].astype(np.int32),
            unended.weight,
            row=np.zeros(len(ones), np.int64),
            names=names.tolist(),
            dated=last.dated,
            type=unended.type.astype(np.int32) if model.types else None,
            types=model.types or (),
            end=unended.time,
            end_remainder=unended.remainder,
        )

    def with_declared_actors(self, model: Model) -> "History":
        """This history with all the actors of the model's tables on its roster."""
        if model.covariates.keys.keys() <= self.roster.keys():
            return self
        roster = {key: i for i, key in enumerate(self.roster | model.covariates.keys)}
        debut = np.concatenate([self.debut, np.full(len(roster) - len(self.debut), NEVER)])
        return replace(self, roster=roster, debut=debut)

    def follow(self, events: Events) -> Events:
        """Refuses events that do not come next."""
        last = self.last
        if last is None:
            return events
        if events.dated != last.dated:
            this, that = ("a date", "numbers") if events.dated else ("a number", "dates")
            message = f"the time is {this}, but earlier events have {that}"
            remedy = "Use one kind of time throughout."
            raise InputError.of([Problem(int(events.row[0]), "time", message, remedy)])
        if late := late_problems(events, last):
            raise InputError.of(late)
        return events

    def meet(
        self, events: Events, model: Model, until: Moment | None = None
    ) -> tuple["History", Log]:
        """This history with the actors of `events` on its roster, and the events as a Log.

        With durations, the Log has all ends up to the last of the events, or up to `until`.
        """
        roster = self.with_declared_actors(model).roster
        # Reading senders and receivers in turn keeps the roster's order the same under any cut.
        # A code is twice the name's position, plus 1 for a receiver.
        ends = np.column_stack([events.sender * 2, events.receiver * 2 + 1]).ravel()
        codes, first, inverse = np.unique(ends, return_index=True, return_inverse=True)
        keys = [key_of(events.names[c // 2], MODES[c % 2], model.two_mode) for c in codes.tolist()]
        if not all(key in roster for key in keys):
            roster = dict(roster)
            for index in np.argsort(first).tolist():
                roster.setdefault(keys[index], len(roster))
        if len(roster) > MAX_ACTORS:
            raise TooLargeError(f"There are more than {MAX_ACTORS:,} actors.")
        actors = np.array([roster[key] for key in keys], np.int64)
        sender, receiver = actors[inverse].reshape(-1, 2).T
        if not model.directed:
            sender, receiver = np.minimum(sender, receiver), np.maximum(sender, receiver)

        types, is_start = model.type_codes(events), np.zeros(len(events), bool)
        log = Log(
            events.time, events.remainder, sender, receiver, events.weight, types, types, is_start
        )
        unended = self.unended
        if model.has_durations:
            log, unended = _starts_and_ends(log, events, unended, until or events.moment(-1))
        opens = (np.diff(log.time) != 0) | (np.diff(log.remainder) != 0)
        continues = Moment(log.time[0], log.remainder[0], events.dated) == self.last
        first_point = (self.recent.point[-1] if self.n_events else 0) + (not continues)
        log = log._replace(point=first_point + np.append(0, np.cumsum(opens)))
        debut = np.concatenate([self.debut, np.full(len(roster) - len(self.debut), NEVER)])
        for actors in (log.sender, log.receiver):
            np.minimum.at(debut, actors, log.point)
        start = self.start or events.moment(0)
        return replace(self, roster=roster, debut=debut, start=start, unended=unended), log

    def after(self, events: Events, model: Model, until: Moment | None = None) -> "History":
        """This history with `events` taken in, and whatever has grown old added to the totals."""
        met, new = self.meet(events, model, until)
        log = self.recent + new
        tick = model.tick(events.dated)
        horizon = tick * max((age for s in model.statistics for age in s.memory.limits), default=0)
        is_young = log.time + horizon + rounding_of(log.time, horizon) >= log.time[-1]
        kept_points = np.unique(log.point[~log.is_start])[
            -(PACE_POINTS + 2 if model.sample else 2) :
        ]
        is_old = ~is_young & (log.point < (kept_points[0] if len(kept_points) else 0))
        old = log.part(is_old & ~log.is_start)
        if model.has_durations:  # a start is kept as long as its end
            order = log.by_dyad_and_type()
            following = np.append(_same_dyad_and_type(log.part(order)) & is_old[order[1:]], False)
            is_old[order] &= ~log.is_start[order] | following
        lives = np.array(half_lives(model))[:, None] * tick
        return replace(
            met,
            totals=_add_to_totals(self.totals, old, lives) if len(old.time) else self.totals,
            recent=log.part(~is_old),
            n_events=self.n_events + len(events),
        )


def _same_dyad_and_type(log: Log) -> np.ndarray:
    """For each entry after the first: whether it has those of the one before it."""
    return (np.diff(pack(log.sender, log.receiver)) == 0) & (np.diff(log.type) == 0)


def _starts_and_ends(rows: Log, events: Events, unended: Log, until: Moment) -> tuple[Log, Log]:
    """The starts and ends up to `until` in time order, and the ends that still lie ahead."""
    assert events.end is not None and events.end_remainder is not None
    is_stop = (events.end == events.time) & (events.end_remainder == events.remainder)
    ends = unended + rows._replace(time=events.end, remainder=events.end_remainder)
    # A stop gives its time to the event before it in its dyad, whose end was unknown.
    order = ends.by_dyad_and_type()
    ends, stops = ends.part(order), np.append(np.zeros(len(unended.time), bool), is_stop)[order]
    for column in (ends.time, ends.remainder):
        column[np.flatnonzero(stops) - 1] = column[stops]
    ends = ends.part(~stops)
    has_come = (ends.time < until.time) | (
        (ends.time == until.time) & (ends.remainder <= until.remainder)
    )
    log = rows._replace(is_start=~is_stop).part(~is_stop) + ends.part(has_come)
    return log.part(np.lexsort((log.remainder, log.time))), ends.part(~has_come)


def last_end(events: Events) -> Moment:
    """The last start or end, at which observation is taken to stop."""
    assert events.end is not None and events.end_remainder is not None
    known = np.isfinite(events.end)
    ends = zip(events.end[known].tolist(), events.end_remainder[known].tolist(), strict=True)
    time, remainder = max([events.moment(-1)[:2], *ends])
    return Moment(time, remainder, events.dated)


def late_problems(
    events: Events, last: Moment, remedy: str = "Send batches in time order."
) -> list[Problem]:
    """One problem for each event that is older than `last`, the end of the last batch."""
    return [
        Problem(
            int(events.row[i]),
            "time",
            f"the time {events.moment(i).plain()} is older than the last batch, "
            f"which ends at {last.plain()}",
            remedy,
        )
        for i in np.flatnonzero(events.before(last)).tolist()
    ]


def _add_to_totals(totals: DyadTotals, old: Log, lives: np.ndarray) -> DyadTotals:
    """Merges events into the entries; `lives` holds the half-lives as a column."""
    dyads = np.concatenate([totals.dyad, pack(old.sender, old.receiver)])
    types = np.concatenate([totals.type, old.type])
    # Both sorts are stable, and so leave the events of each entry in time order.
    order = np.lexsort((types, dyads)) if types.any() else np.argsort(dyads, kind="stable")
    dyads, types = dyads[order], types[order]
    time, remainder, point = (
        np.concatenate([getattr(totals, column), getattr(old, column)])[order]
        for column in ("time", "remainder", "point")
    )
    shape = len(lives), len(totals.dyad)
    weights = np.hstack([totals.weights.reshape(shape), np.tile(old.weight, (len(lives), 1))])
    last = np.append(np.flatnonzero(np.diff(dyads) | np.diff(types)), len(dyads) - 1)
    counts = np.diff(last, prepend=-1)
    first, own_last = last - counts + 1, np.repeat(last, counts)
    ages = (time[own_last] - time) + (remainder[own_last] - remainder)
    summed = np.add.reduceat(weights[:, order] * np.exp2(-ages / lives), first, axis=1)
    debut = np.concatenate([totals.debut, old.point])[order[first]]
    debut_time = np.concatenate([totals.debut_time, old.time])[order[first]]
    n_events = np.concatenate([totals.n_events, np.ones(len(old.time), np.int64)])
    n_events = np.add.reduceat(n_events[order], first)
    return DyadTotals(
        dyads[last],
        summed,
        time[last],
        remainder[last],
        point[last],
        debut,
        debut_time,
        types[last],
        n_events,
    )
