"""Draws events from a model.

Rates are constant until the next event or the next change that is due, as the likelihood assumes.
A wait that outlasts such a change is drawn anew from there.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from remstream.covariates import name_of
from remstream.documents import END, START, TIE
from remstream.engine.likelihood.warmup import warm_up
from remstream.engine.replay.live import LiveNetwork
from remstream.errors import InputError, TooLargeError
from remstream.estimation.prior import per_coefficient
from remstream.events import Moment, time_column
from remstream.model.design import Design
from remstream.model.model import Model, require_model, whole_number
from remstream.model.risk_sets import BY_SIDE
from remstream.progress import Progress, silent

MAX_SIMULATED_ACTORS = 2_000


class _LiveRates:
    """The rates of one side of a model. `effects` holds each actor's as sender and as receiver."""

    def __init__(
        self, network: LiveNetwork, design: Design, beta: np.ndarray, effects: dict[str, np.ndarray]
    ) -> None:
        self.network, self.scheduler, self.beta = network, network.scheduler, beta
        self.effects = {who: effects[who] for who in design.random}

    def set_rates(self, now: float, sender: int | None = None, waiting: bool = False) -> float:
        """Works out the rates, and returns the log of their sum."""
        self.members = members = self.network.at_risk(now, sender, waiting)
        if not len(members.senders):
            return -math.inf
        predictor = members.rows.predictor(self.beta)
        for who, effects in self.effects.items():
            if who != "receiver":
                predictor += effects[members.senders]
            if who != "sender":
                predictor += effects[members.receivers]
        top = predictor.max()
        self.cumulative = np.cumsum(np.exp(predictor - top))
        return float(top + math.log(self.cumulative[-1]))

    def choose(self, rng: np.random.Generator, now: float) -> tuple[int, int, int | None]:
        """A sender, a receiver and, if the risk set is by type, a type."""
        senders, receivers, types, _ = self.members
        if not len(senders):
            raise InputError(f"No dyad is at risk at time {now:g}. Check entries, exits and dyads.")
        i = np.searchsorted(self.cumulative, rng.random() * self.cumulative[-1], "right")
        return int(senders[i]), int(receivers[i]), None if types is None else int(types[i])


def _next_time(
    sides: list[_LiveRates], rng: np.random.Generator, now: float
) -> tuple[float, _LiveRates]:
    """Waits for the first event of any of these sides, and leaves its rates as they are then."""
    tick = sides[0].scheduler.tick
    while True:
        log_rates = [side.set_rates(now, waiting=True) for side in sides]
        waits = [
            rng.exponential() * math.exp(-log) if log > -700 else math.inf for log in log_rates
        ]
        then = now + min(waits) * tick
        change = min(side.scheduler.next_change(now) for side in sides)
        if then < change or change == math.inf:
            break
        now = change
    if then == math.inf:
        raise InputError(f"After time {now:g} no event can occur. Check exits and coefficients.")
    if max(log_rates) > math.log(tick) - math.log(100 * math.ulp(now)):
        raise InputError(
            f"The rates explode: by time {now:g} events come too fast to tell apart. "
            "Use smaller coefficients, or scaling='std' or 'log1p'."
        )
    then, side = max(then, math.nextafter(now, math.inf)), sides[waits.index(min(waits))]
    if side.scheduler.looks_ahead:  # remstats reads windows and recency when the wait has ended
        side.set_rates(then)
    return then, side


def simulate(
    model: Model,
    coefficients: Any,
    n_events: int,
    *,
    seed: int | None = None,
    random_effects: Mapping[str, Any] | None = None,
    progress: Progress = silent,
) -> pl.DataFrame:
    """Draws events among the model's actors, from its origin or from time 0.

    Parameters
    ----------
    model : Model
        With its actors, at most 2,000, and with its types if it uses any.
    coefficients : list or dict
        In formula order, or by name with 0 for those left out. An actor-oriented model takes one of
        these under "sender" and one under "receiver"; a side without a formula chooses evenly. A
        model of durations takes one under "start" and one under "end".
    n_events : int
    seed : int, optional
        The same seed gives the same events.
    random_effects : dict, optional
        For each of the formula's "sender", "receiver" or "actor": the standard deviation with which
        to draw the effects, or a dict of effects by actor.
    progress : callable, optional
        Called with a label, the events drawn, and their total.

    Returns
    -------
    polars.DataFrame
        `time`, `sender`, `receiver` and, if the model has types, `type`. An ordinal model's times
        count 1, 2, 3, ... Unless the risk set is by type, types are drawn evenly. With durations
        there is `end` too, which is empty for the events that run when the last one starts.

    Examples
    --------
    >>> import remstream
    >>> model = remstream.Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> events = remstream.simulate(model, {"baseline": -2, "psABBA": 1.5}, 100, seed=1)
    >>> events.columns, len(events)
    (['time', 'sender', 'receiver'], 100)
    """
    require_model(model)
    n_events = whole_number("n_events", n_events, 1, 10**9)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0, 2**128))
    start = model.origin or Moment(0.0)
    _check(model, start.dated)
    effects = _actor_effects(model, random_effects or {}, rng)
    warm_up(progress)
    sides = [
        _LiveRates(LiveNetwork(model, design, start), design, beta, effects)
        for design, beta in _sides(model, coefficients)
    ]
    competing, choices = (sides, []) if model.has_durations else (sides[:1], sides[1:])
    now, times, drawn = start.time, [], list[tuple[int, int, int]]()
    ends, running = np.full(n_events, np.nan), {}
    while len(drawn) < n_events:
        if len(drawn) % 256 == 0:
            progress("Simulating", len(drawn), n_events)
        if model.ordinal:
            now, first = now + model.tick(start.dated), sides[0]
            first.set_rates(now)
        else:
            now, first = _next_time(competing, rng, now)
        sender, receiver, event_type = first.choose(rng, now)
        for choice in choices:
            choice.set_rates(now, sender)
            receiver = choice.choose(rng, now)[1]
        is_new = first is sides[0]
        if is_new:
            if event_type is None:
                event_type = int(rng.integers(len(model.types))) if model.types else 0
            running[sender, receiver] = len(drawn)
            times.append(now)
            drawn.append((sender, receiver, event_type))
        else:
            ends[running[sender, receiver]] = now
            event_type = drawn[running[sender, receiver]][-1]
        for side in sides:
            side.scheduler.record(
                now, (sender, receiver), event_type, is_new and model.has_durations
            )
    frame = _frame(model, times, np.array(drawn), start.dated)
    if not model.has_durations:
        return frame
    column = time_column(np.nan_to_num(ends), start.dated)
    return frame.with_columns(end=column.set(pl.Series(np.isnan(ends)), None))


def _frame(model: Model, times: list[float], drawn: np.ndarray, dated: bool) -> pl.DataFrame:
    names = pl.Series([name_of(key, model.two_mode) for key in model.covariates.keys])
    senders, receivers, types = drawn.T
    time = time_column(times, dated)
    frame = pl.DataFrame({"time": time, "sender": names[senders], "receiver": names[receivers]})
    return frame.with_columns(type=pl.Series(model.types)[types]) if model.types else frame


def _actor_effects(
    model: Model, given: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    wanted = [who for design in model.designs.values() for who in design.random]
    if not isinstance(given, Mapping) or set(given) != set(wanted):
        example = dict.fromkeys(wanted, 0.5)
        raise InputError(
            f"random_effects is {given!r}; expected a standard deviation, or the effects by actor, "
            f"for just the formula's random effects, as in {example}."
        )
    names = [name_of(key, model.two_mode) for key in model.covariates.keys]
    effects = {}
    for who in wanted:
        spread = given[who]
        if isinstance(spread, int | float) and 0 <= spread < math.inf:
            effects[who] = rng.normal(0, spread, len(names))
        elif isinstance(spread, Mapping) and set(spread) <= set(names):
            effects[who] = per_coefficient(f"{who} effects", spread, names, names, 0.0)
        else:
            raise InputError(
                f"The random effect of the {who} is {spread!r}; expected a standard deviation of 0 "
                "or more, or effects by the names of the model's actors."
            )
    return effects


def _check(model: Model, dated: bool) -> None:
    model.covariates.refuse_conflicts()
    if len(model.covariates.keys) < 2:
        raise InputError("Simulating needs a model with at least two actors. Give them.")
    if len(model.covariates.keys) > MAX_SIMULATED_ACTORS:
        raise TooLargeError(
            f"Simulating visits every dyad for every event, and takes at most "
            f"{MAX_SIMULATED_ACTORS:,} actors; the model has {len(model.covariates.keys):,}."
        )
    if model.uses_types and model.types is None:
        raise InputError("Simulating a model with event types needs their names. Give types.")
    if model.modelled_types not in (None, model.types):
        raise InputError(
            "The model does not say when events of its other types occur, so it cannot be "
            "simulated. Leave out modelled_types."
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
    order = [TIE] if TIE in sides else [START, END] if END in sides else ["sender", "receiver"]
    for side in order:  # one without a formula has no coefficients, and so chooses evenly
        sides.setdefault(side, (Design(BY_SIDE[side], False, ()), np.zeros(0)))
    return [sides[side] for side in order]


def _by_side(coefficients: Any) -> bool:
    return isinstance(coefficients, Mapping) and bool({"sender", "receiver"} & set(coefficients))
