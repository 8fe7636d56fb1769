"""What falls due as events grow older, without any new event: windows, `since` and `age`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remstream.arrays import group_positions
from remstream.errors import TooLargeError
from remstream.history import History, Log, pack, rounding_of
from remstream.model.model import Model
from remstream.terms.state_layout import Rise, SinceRule, StateLayout

MAX_PATHS = 20_000_000


def due_times(times: np.ndarray, age: float, time_points: np.ndarray) -> np.ndarray:
    """When events reach an age. A time that misses a time point only by rounding becomes it."""
    due = times + age
    rounding = rounding_of(times, age)
    following = time_points[np.searchsorted(time_points[:-1], due - rounding)]
    return np.where(np.abs(following - due) <= rounding, following, due)


def window_dues(
    layout: StateLayout, model: Model, log: Log, tick: float, time_points: np.ndarray
) -> Iterator[np.ndarray]:
    """The times at which events enter or leave a window or an interval."""
    for rule in layout.update_rules:
        times = log.time[model.has_type(log.type, rule.type) & ~log.is_start]
        for age in rule.memory.limits:
            yield due_times(times, age * tick, time_points)


class LevelChanges(NamedTuple):
    """The changes of one row of levels, sorted by owner and then by time."""

    rule: SinceRule
    senders: np.ndarray
    receivers: np.ndarray  # for an actor's row, the senders again
    levels: np.ndarray
    points: np.ndarray  # the time point at which the count rose
    dues: np.ndarray  # the last time before the level holds; minus infinity for the first level


def level_changes(
    rule: SinceRule, model: Model, history: History, log: Log, time_points: np.ndarray
) -> LevelChanges:
    """Each rise sets level 0, and level k follows at the k-th break unless a new rise is sooner."""
    rises = rises_of(rule, model, history.old_events(model, first=rule.unique) + log)
    owners = pack(rises.sender, rises.receiver)
    order = np.lexsort((rises.point, owners))
    rises, is_last = rises.part(order), np.diff(owners[order], append=-1) != 0
    overtaken = np.where(is_last, time_points[-1], np.roll(rises.time, -1))
    if rule.rise is Rise.START:  # an event that has ended grows no older
        overtaken[~rises.is_start] = -np.inf
    tick = model.tick(history.dated)
    dues = [due_times(rises.time, age * tick, time_points) for age in rule.breaks]
    table = np.column_stack([np.full(len(order), -np.inf), *dues])
    which, levels = np.nonzero(table < overtaken[:, None])
    ends = rises.sender[which], rises.receiver[which]
    return LevelChanges(rule, *ends, levels, rises.point[which], table[which, levels])


def rises_of(rule: SinceRule, model: Model, log: Log) -> Log:
    """The moments at which the rule's count rises, each as an event of the dyad or actor."""
    if rule.rise is Rise.START:
        return log.part(model.is_modelled(log.type))
    log = log.part(model.has_type(log.type, rule.type) & ~log.is_start)
    if rule.unique:
        dyads = pack(log.sender, log.receiver)
        order = np.lexsort((log.point, dyads))
        log = log.part(order[np.diff(dyads[order], prepend=-1) != 0])
    if rule.rise is Rise.EVENT:
        return log
    if rule.rise is Rise.PATH:
        paths = _paths(log if model.directed else log + log.reversed(), rule.outward)
        return paths if model.directed else paths.part(paths.sender <= paths.receiver)
    sent, received = log._replace(receiver=log.sender), log._replace(sender=log.receiver)
    if rule.rise is Rise.EITHER:
        return sent + received
    return sent if rule.rise is Rise.SENT else received


def _paths(links: Log, outward: tuple[bool, bool]) -> Log:
    """Each path of two links, as an event between its ends at the time of the later link."""
    links = links.part(links.sender != links.receiver)
    # Turn each leg so that it leads from the middle actor to an end.
    first, second = (links.reversed() if out else links for out in outward)
    second = second.part(np.argsort(second.sender))
    begin, end = (np.searchsorted(second.sender, first.sender, side) for side in ("left", "right"))
    if (count := int((end - begin).sum())) > MAX_PATHS:
        raise TooLargeError(
            f"The time since a path formed must follow {count:,} paths here, and the limit is "
            f"{MAX_PATHS:,}. Count the paths instead, as in otp(unique=TRUE, scaling='log1p')."
        )
    left, place = group_positions(end - begin)
    right = begin[left] + place
    later = np.where(first.point[left] >= second.point[right], left, len(first.point) + right)
    paths = (first + second).part(later)
    return paths._replace(sender=first.receiver[left], receiver=second.receiver[right])
