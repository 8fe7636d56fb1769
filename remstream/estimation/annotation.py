"""What every result says of its model and data, however the estimates were made."""

from itertools import compress

from remstream.covariates.summary import summarize
from remstream.documents import Document
from remstream.history import NEVER, History
from remstream.model.curves import spline_curves
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.results import Estimates


def annotate(estimates: Estimates, model: Model, design: Design) -> Estimates:
    """Adds the model's warnings, sample size and spline curves. The covariance must be final."""
    estimates.sample = model.sample
    estimates.warnings[:0] = model.warnings
    if estimates.names:
        estimates.curves = spline_curves(design, estimates.estimate, estimates.covariance) or None
    return estimates


def data_of(model: Model, history: History) -> Document:
    """A result's field "data", for the events of a history."""
    acted = list(compress(history.roster, (history.debut != NEVER).tolist()))
    return summarize(model.covariates, acted, history.start, history.last)
