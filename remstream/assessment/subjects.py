"""Checks the events and the fit that are to be assessed."""

import re
from typing import Any, NamedTuple

import numpy as np

from remstream.errors import EstimationError, InputError
from remstream.estimation.annotation import definitions_of
from remstream.estimation.breaks import with_breaks
from remstream.events import Events, Moment
from remstream.history import last_end
from remstream.model.model import Model, require_model, whole_number
from remstream.results import Estimates, TwoSided, differing_definition
from remstream.suggestion import suggested

_BREAKS = re.compile(r",? *(breaks|knots)=c\([^()]*\)|\s")


class Subject(NamedTuple):
    """The events to be assessed, and their model."""

    events: Events
    given: Model
    model: Model  # with its actors, dyads, types and breaks
    start: int  # the position of the first held-out event; 0 if none is
    end: Moment | None  # the last start or end, if events last

    @property
    def n_held_out(self) -> int:
        return len(self.events) - self.start if self.start else 0


def read_sequence(
    source: Any, model: Model | None, holdout: int | None = None, estimates: Any = None
) -> Subject:
    """Reads the events, and settles all that the model leaves open. None is the suggested model.

    Actors and types come from all events. Breaks and knots are those of any `estimates`, or else
    come from the events before those held out.
    """
    if model is None:
        source, model = suggested(source, {}, holdout=holdout)
    require_model(model)
    events = model.read(source)
    if not len(events):
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    start, fitted = _first_held_out(events, holdout), getattr(estimates, "sides", {})
    for side, design in model.designs.items():
        document, key = model.to_dict(), design.risk_set.formula
        theirs = getattr(fitted.get(side), "formula", None) or ""
        if design.unsettled and _BREAKS.sub("", theirs) == _BREAKS.sub("", document[key]):
            model = Model.from_dict(document | {key: theirs})
    resolved = with_breaks(model.resolved(events), events[:start] if start else events)
    return Subject(
        events, model, resolved, start, last_end(events) if model.has_durations else None
    )


def require_fitting(estimates: Any, model: Model, fit_options: dict[str, Any]) -> None:
    """Refuses given estimates that are not of this model, or that come with options for a fit."""
    if not isinstance(estimates, Estimates | TwoSided):
        raise InputError(
            f"estimates is a {type(estimates).__name__}; expected a result of fit or a stream."
        )
    if fit_options:
        raise InputError(
            f"With estimates given nothing is fitted, so leave out {' and '.join(fit_options)}."
        )
    for each in estimates.sides.values():
        if each.reason:
            raise EstimationError(f"There are no estimates yet. {each.reason}")

    def terms(names: list[str], random: Any) -> list[str]:
        return [*names, *(f"(1 | {who})" for who in sorted(random or ()))]

    found = {side: terms(each.names, each.random_effects) for side, each in estimates.sides.items()}
    wanted = {side: terms(design.names, design.random) for side, design in model.designs.items()}
    if found != wanted:
        raise InputError(f"The estimates are of {found}; expected those of the model, {wanted}.")
    for side, each in estimates.sides.items():
        definitions = definitions_of(model, model.designs[side])
        if difference := differing_definition(each.definitions, definitions):
            raise InputError(
                f"In the estimates, {difference}, as in the model. Give the model that was fitted."
            )


def _first_held_out(events: Events, holdout: int | None) -> int:
    """The position of the first event to be scored. A time point is held out whole."""
    if holdout is None:
        return 0
    count = whole_number("holdout", holdout, 1, max(len(events) - 1, 1))
    start = int(np.flatnonzero(events.opens_time_point()[: len(events) - count + 1])[-1])
    if not start:
        raise InputError(
            f"holdout is {holdout}, which leaves no time point to fit. Hold out fewer."
        )
    return start
