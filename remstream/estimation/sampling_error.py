"""What a sample of controls adds to the standard errors, and what users must be told of it."""

from dataclasses import replace
from operator import methodcaller
from typing import TYPE_CHECKING

import numpy as np

from remstream.engine.likelihood.sampled.error import SamplingError
from remstream.results import Estimates

if TYPE_CHECKING:  # it loads numba, which reading a stream does not need
    from remstream.engine.likelihood.total import Likelihood

TOLERATED = 0.5  # of the exact fit's standard error; a sampling error of more earns a warning
LOGISTIC_FORM = (
    "This stream began with an earlier form of sampling, a logistic regression of events against "
    "controls. Those batches stay pooled, and unless the model is right they can hold the "
    "estimates many standard errors from the exact fit. Send the events to a new stream, or refit."
)


def sampling_error_of(likelihood: "Likelihood", beta: np.ndarray) -> SamplingError | None:
    """That of the score at `beta`, for one more pass; None without a sample."""
    if not likelihood.sampled:
        return None
    return sum(likelihood.each(methodcaller("sampling_error", beta)), SamplingError.zero(len(beta)))


def with_sampling_error(
    estimates: Estimates, covariance: np.ndarray, error: SamplingError | None
) -> Estimates:
    """Widens the model's `covariance`. The sandwiches hold the sampling variance already."""
    if error is None:
        return estimates
    added = error.of_estimate(covariance)
    sampling_se = np.sqrt(np.maximum(np.diag(added), 0))
    ratios, warnings = sampling_se / np.sqrt(np.diag(covariance)), list(estimates.warnings)
    if ratios.max(initial=0) > TOLERATED:
        worst = int(ratios.argmax())
        warnings.append(
            "A few controls carry much of the sum over the risk set, so the sampling error of "
            f"{estimates.names[worst]} is about {ratios[worst]:.1f} times the exact fit's standard "
            "error. The standard errors allow for that, but only roughly. Use many more controls "
            "(sample, --sample), or scaling='log1p' for counts, or fit without a sample."
        )
    known = estimates.standard_errors
    if known:
        known = known | {"model": {"se": np.sqrt(np.diag(covariance + added)).tolist(), "df": None}}
    return replace(
        estimates,
        covariance=covariance + added if estimates.se_type == "model" else estimates.covariance,
        standard_errors=known,
        sampling_se=sampling_se.tolist(),
        warnings=warnings,
    )
