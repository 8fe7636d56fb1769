"""What every result says of its model and data, however the estimates were made."""

import re
from itertools import compress

import numpy as np

from remstream.covariates.summary import summarize
from remstream.documents import Document
from remstream.events import Events
from remstream.history import NEVER, History, pack
from remstream.model.curves import fitted_curves
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.results import Estimates

FELL_BACK_ON_GROWING = (
    "No actors were declared, so the risk set is 'growing': actors are at risk only after their "
    "first event, and events with a newcomer are not modelled. A fit of the same events puts all "
    "actors at risk from the start, and its estimates may be far from these. For one model in "
    "both, give the actors, or riskset='growing' (--riskset growing)."
)
FROM_ACTIVE_DYADS = (
    "The active risk set holds only dyads that are sure to have an event, and many have just one. "
    "That look-ahead lowers inertia and its like, by several standard errors even in pure noise. "
    "Use the full risk set, or list the dyads that could have occurred."
)
FROM_SPARSE_ACTORS = (
    "The actors were taken from the events, and many occur only once. Putting them at risk before "
    "that event looks ahead, and can lower the effects of degrees even in pure noise. List all "
    "who could have acted under actors, or use riskset='growing' (--riskset growing)."
)
_LENGTH_WITH_UNIT = re.compile(r"""['"][\d.]+ *[a-z]+['"]""")


def annotate(estimates: Estimates, model: Model, design: Design) -> Estimates:
    """Adds the model's warnings, sample size and fitted curves. The covariance must be final."""
    estimates.sample = model.sample
    estimates.warnings[:0] = model.warnings
    if estimates.names:
        estimates.curves = fitted_curves(design, estimates.estimate, estimates.covariance) or None
    return estimates


def describe(estimates: Estimates, model: Model, design: Design, data: Document) -> None:
    """Adds what was read, who was at risk, and what the coefficients stand for."""
    estimates.data = data | {"riskset": model.riskset_name}
    if model.growing and model.riskset is None:
        estimates.warnings.append(FELL_BACK_ON_GROWING)
    if estimates.names:
        estimates.formula = model.to_dict(tables=False)[design.risk_set.formula]
        estimates.labels = labels_of(model, design, data)
        estimates.definitions = definitions_of(model, design)


def look_ahead_warnings(model: Model, events: Events) -> list[str]:
    """Warns where taking the risk set from these events, as the model would, may fake an effect.

    Each member is then sure of one event, and those without any are left out. By Good and Turing's
    rule these were due about as many events as there are members with just one. On noise, that
    number over √events is about the z of a count.
    """
    senders, receivers = events.sender, events.receiver + model.two_mode * len(events.names)
    if model.riskset == "active":
        ends = (senders, receivers) if model.directed else np.sort([senders, receivers], axis=0)
        members, warning = pack(*ends), FROM_ACTIVE_DYADS
    elif model.growing and model.riskset != "growing":
        members, warning = np.concatenate([senders, receivers]), FROM_SPARSE_ACTORS
    else:
        return []
    n_once = np.count_nonzero(np.unique(members, return_counts=True)[1] == 1)
    reads_the_past = any(each.FROM_EVENTS for each in model.statistics)
    return [warning] if reads_the_past and n_once > 2 * np.sqrt(len(events)) else []


def labels_of(model: Model, design: Design, data: Document) -> list[str]:
    """Plain times may count anything, so labels name a unit only if the user has."""
    dated = isinstance(data["start"], str)
    has_unit = dated or model.unit_seconds != 1 or _LENGTH_WITH_UNIT.search(repr(model))
    return design.labels(model.unit_seconds if has_unit else None)


def definitions_of(model: Model, design: Design) -> dict[str, str]:
    """What must agree for one model's coefficients to serve another. Who is at risk need not."""
    terms = (":".join(each.definition for each in factors) for factors in design.coefficients)
    definitions = dict(zip(design.names, terms, strict=True)) | {
        "the offset": " + ".join(sorted(each.definition for each in design.offsets)) or "none",
        "the network": "directed" if model.directed else "undirected",
    }
    if design.temporal or any(s.follows_clock or s.memory.decays for s in design.statistics):
        definitions["the unit of time"] = model.to_dict(tables=False)["time_unit"]
    return definitions


def data_of(model: Model, history: History) -> Document:
    """A result's field "data", for the events of a history."""
    acted = list(compress(history.roster, (history.debut != NEVER).tolist()))
    return summarize(model.covariates, acted, history.start, history.last)
