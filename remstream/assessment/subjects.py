"""Checks the events and the fit that are to be assessed."""

from typing import Any

import numpy as np

from remstream.errors import EstimationError, InputError
from remstream.estimation.annotation import definitions_of
from remstream.estimation.breaks import resolved
from remstream.events import Events
from remstream.model.model import Model, require_model, whole_number
from remstream.results import ActorEstimates, Estimates, differing_definition


def read_sequence(source: Any, model: Model) -> tuple[Events, Model]:
    """The events, and the model with the actors, dyads and types that it leaves to them."""
    require_model(model)
    events = model.read(source)
    if not len(events):
        raise InputError("There are no events. Expected rows of time, sender and receiver.")
    return events, resolved(model, events)


def require_fitting(estimates: Any, model: Model, fit_options: dict[str, Any]) -> None:
    """Refuses given estimates that are not of this model, or that come with options for a fit."""
    if not isinstance(estimates, Estimates | ActorEstimates):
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


def first_held_out(events: Events, holdout: int | None) -> int:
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
