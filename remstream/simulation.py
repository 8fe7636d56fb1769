"""Draws events from a model.

Rates are constant between events, as the likelihood assumes. Statistics that move with the clock
(recency, windows) are held at the previous event's time while the next is awaited, and read at the
new time to choose its dyad. Attributes, presence and the calendar change exactly when they are due.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from remstream.covariates import name_of
from remstream.documents import TIE
from remstream.engine.likelihood.warmup import warm_up
from remstream.engine.replay.live import LiveNetwork
from remstream.errors import InputError, TooLargeError
from remstream.estimation.prior import per_coefficient
from remstream.model.design import Design
from remstream.model.model import Model, whole_number
from remstream.progress import Progress, silent

MAX_SIMULATED_ACTORS = 2_000


class _Side:
    def __init__(self, model: Model, design: Design, beta: np.ndarray, dated: bool) -> None:
        start = model.origin.time if model.origin else 0.0
        self.network, self.beta = LiveNetwork(model, design, start, model.tick(dated)), beta

    def look(self, now: float, sender: int | None = None) -> float:
        """Works out the rates, and returns the log of their sum."""
        self.senders, self.receivers, statistics = self.network.statistics(now, sender)
        if not len(self.senders):
            return -math.inf
        predictor = np.einsum("p,pn->n", self.beta, statistics)
        top = predictor.max()
        self.cumulative = np.cumsum(np.exp(predictor - top))
        return float(top + math.log(self.cumulative[-1]))

    def choose(self, rng: np.random.Generator, now: float) -> tuple[int, int]:
        if not len(self.senders):
            raise InputError(f"No dyad is at risk at time {now:g}. Check entries, exits and dyads.")
        index = np.searchsorted(self.cumulative, rng.random() * self.cumulative[-1], "right")
        return int(self.senders[index]), int(self.receivers[index])

    def next_time(self, rng: np.random.Generator, now: float) -> float:
        """Waits for the next event, and leaves the rates as they are then."""
        while True:
            log_rate = self.look(now)
            wait = rng.exponential() * math.exp(-log_rate) if log_rate > -700 else math.inf
            then, change = now + wait * self.network.tick, self.network.next_outside_change
            if then < change or change == math.inf:
                break
            now = change
        if then == math.inf:
            raise InputError(
                f"After time {now:g} no event can occur. Check exits and coefficients."
            )
        if log_rate > math.log(self.network.tick) - math.log(100 * math.ulp(now)):
            raise InputError(
                f"The rates explode: by time {now:g} events come too fast to tell apart. "
                "Use smaller coefficients, or scaling='std' or 'log1p'."
            )
        then = max(then, math.nextafter(now, math.inf))
        if self.network.follows_time:
            self.look(then)
        return then


def simulate(
    model: Model,
    coefficients: Any,
    n_events: int,
    *,
    seed: int | None = None,
    progress: Progress = silent,
) -> pl.DataFrame:
    """Draws `n_events` events among the model's actors, from its origin or time 0.

    `coefficients` is a list in formula order, or a mapping from names in which those left out are
    0. An actor-oriented model takes one of these under "sender" and one under "receiver"; a side
    without a formula chooses evenly. An ordinal model's times count 1, 2, 3, ...
    """
    n_events = whole_number("n_events", n_events, 1, 10**9)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0, 2**128))
    dated = model.origin is not None and model.origin.dated
    _check(model, dated)
    warm_up(progress)
    sides = [_Side(model, design, beta, dated) for design, beta in _sides(model, coefficients)]
    now, times, dyads = sides[0].network.start, [], []
    for index in range(n_events):
        if index % 256 == 0:
            progress("Simulating", index, n_events)
        if model.ordinal:
            now += model.tick(dated)
            sides[0].look(now)
        else:
            now = sides[0].next_time(rng, now)
        dyad = sides[0].choose(rng, now)
        for choice in sides[1:]:
            choice.look(now, dyad[0])
            dyad = choice.choose(rng, now)
        for side in sides:
            side.network.record(now, *dyad)
        times.append(now)
        dyads.append(dyad)
    names = pl.Series([name_of(key, model.two_mode) for key in model.covariates.keys])
    senders, receivers = np.array(dyads).T
    time = pl.Series(times)
    if dated:
        time = (time * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us", "UTC"))
    return pl.DataFrame({"time": time, "sender": names[senders], "receiver": names[receivers]})


def _check(model: Model, dated: bool) -> None:
    model.covariates.refuse_conflicts()
    if len(model.covariates.keys) < 2:
        raise InputError("Simulating needs a model with at least two actors. Give them.")
    if len(model.covariates.keys) > MAX_SIMULATED_ACTORS:
        raise TooLargeError(
            f"Simulating visits every dyad for every event, and takes at most "
            f"{MAX_SIMULATED_ACTORS:,} actors; the model has {len(model.covariates.keys):,}."
        )
    if model.riskset == "active":
        raise InputError("The active risk set comes from events. To simulate, list the dyads.")
    if model.covariates.dated - {dated} or (model.uses_calendar and not dated):
        raise InputError(
            "To simulate with calendar terms or dated tables, give a date as origin; with tables "
            "whose times are numbers, give a number or none."
        )


def _sides(model: Model, coefficients: Any) -> list[tuple[Design, np.ndarray]]:
    """The side that says when and who, then the receiver's choice if there is one."""
    if TIE in model.designs or (len(model.designs) == 1 and not _by_side(coefficients)):
        coefficients = dict.fromkeys(model.designs, coefficients)
    if not isinstance(coefficients, Mapping) or set(coefficients) != set(model.designs):
        raise InputError(f"Give coefficients under each of {' and '.join(model.designs)}.")
    sides = {}
    for side, design in model.designs.items():
        given, names = coefficients[side], design.names
        beta = per_coefficient("list of coefficients", given, names, names, 0.0)
        if not np.isfinite(beta).all() or (
            not isinstance(given, Mapping) and np.size(given) != len(names)
        ):
            raise InputError(f"Expected a finite coefficient for each of {', '.join(names)}.")
        sides[side] = design, beta
    order = [TIE] if TIE in sides else ["sender", "receiver"]
    return [sides.get(side, (Design(side, False, ()), np.zeros(0))) for side in order]


def _by_side(coefficients: Any) -> bool:
    return isinstance(coefficients, Mapping) and bool({"sender", "receiver"} & set(coefficients))
