"""Reads many networks, gives each its model, and gathers their warnings."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from remstream.covariates.summary import data_warnings
from remstream.errors import InputError
from remstream.estimation.annotation import look_ahead_warnings
from remstream.events import Events
from remstream.model.model import Model
from remstream.multilevel.meta_analysis import first_few
from remstream.multilevel.splitting import Split
from remstream.reading import read_events, read_networks

MOST_PARTIAL_WARNINGS = 10  # of those that hold for only some networks


class NetworkInput(NamedTuple):
    events: Events
    model: Model


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Makes errors in the input say which network they are about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"Network {name!r}: {error}", error.problems) from None


def read_sequences(source: Any, model: Model, by: str) -> dict[str, Events]:
    if not isinstance(source, Mapping) or by in source:  # the latter is a dict of columns
        return read_networks(source, by, **model.read_options)
    sequences = {}
    for name, each in source.items():
        with naming(str(name)):
            events = sequences[str(name)] = read_events(each, **model.read_options)
            if not len(events):
                raise InputError("It has no events. Leave it out.")
    return sequences


def common_model(model: Model, networks: Mapping[str, Events], by: str) -> Model:
    """The model with the same coefficients for all networks: the largest sets breaks and knots."""
    from remstream.estimation.breaks import with_breaks  # loads numba

    model = _with_common_coefficients(model, list(networks.values()))
    if not any(design.unsettled for design in model.designs.values()):
        return model
    name = max(networks, key=lambda name: len(networks[name]))
    events, own = network_input(name, Split(model, networks, by))
    return model.with_formulas(with_breaks(own, events).formulas)


def _with_common_coefficients(model: Model, sequences: Sequence[Events]) -> Model:
    """The model with its types, and the hours of hour(), taken from all networks together."""
    if not (model.uses_types or model.uses_calendar):
        return model
    if model.origin is None and model.burn_in is None:
        # No network's first time point is modelled. Moved to the start, they all count as one.
        earliest = min(each.time[0] for each in sequences)
        sequences = [
            replace(each, time=np.where(each.time == each.time[0], earliest, each.time))
            for each in sequences
        ]
    return model.with_coefficients_for(Events.concat(sequences).sorted())


def network_input(name: str, split: Split) -> NetworkInput:
    with naming(name):
        model = split.model_of(name)
        events = model.read(split.networks[name])
        events = replace(events, warnings=(*events.warnings, *look_ahead_warnings(model, events)))
        return NetworkInput(events, model.resolved(events) if len(events) else model)


def input_warnings(model: Model, networks: Mapping[str, NetworkInput], by: str) -> list[str]:
    """Each warning once, with the networks that it holds for unless it does for all."""
    holders, signs = defaultdict(list), []
    for name, (events, own) in networks.items():
        for text in dict.fromkeys([*events.warnings, *own.covariates.warnings(by)]):
            holders[text].append(name)
        signs.append(data_warnings(own.covariates, events))
    warnings = [text for text, names in holders.items() if len(names) == len(networks)]
    # Among many small networks, some show a sign of misreading by chance.
    warnings += [text for text in signs[0] if all(text in each for each in signs)]
    about_tables = model.covariates.warnings()
    warnings += [text for text in model.warnings if text not in about_tables]

    partial = [(text, names) for text, names in holders.items() if len(names) < len(networks)]
    for text, names in partial[:MOST_PARTIAL_WARNINGS]:
        noun = "Networks" if len(names) > 1 else "Network"
        warnings.append(f"{noun} {first_few(names)}: {text}")
    if rest := [name for _, names in partial[MOST_PARTIAL_WARNINGS:] for name in names]:
        warnings.append(
            f"There are more warnings on {first_few(list(dict.fromkeys(rest)))}. To see those of a "
            "network, fit it on its own."
        )
    return warnings
