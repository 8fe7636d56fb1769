"""What every result says of its model and data, however the estimates were made."""

import re
from itertools import compress

from remstream.covariates.summary import summarize
from remstream.documents import Document
from remstream.history import NEVER, History
from remstream.model.curves import spline_curves
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.results import Estimates

FELL_BACK_ON_GROWING = (
    "No actors were declared, so the risk set is 'growing': actors are at risk only after their "
    "first event, and events with a newcomer are not modelled. A fit of the same events puts all "
    "actors at risk from the start, and its estimates may be far from these. For one model in "
    "both, give the actors, or riskset='growing' (--riskset growing)."
)
_LENGTH_WITH_UNIT = re.compile(r"""['"][\d.]+ *[a-z]+['"]""")


def annotate(estimates: Estimates, model: Model, design: Design) -> Estimates:
    """Adds the model's warnings, sample size and spline curves. The covariance must be final."""
    estimates.sample = model.sample
    estimates.warnings[:0] = model.warnings
    if estimates.names:
        estimates.curves = spline_curves(design, estimates.estimate, estimates.covariance) or None
    return estimates


def describe(estimates: Estimates, model: Model, design: Design, data: Document) -> None:
    """Adds what was read, who was at risk, and what the coefficients stand for."""
    estimates.data = data | {"riskset": model.riskset_name}
    if model.growing and model.riskset is None:
        estimates.warnings.append(FELL_BACK_ON_GROWING)
    if estimates.names:
        estimates.labels = labels_of(model, design, data)
        estimates.definitions = definitions_of(model, design)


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
