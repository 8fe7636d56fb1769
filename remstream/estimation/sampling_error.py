"""What a sample of controls adds to the standard errors, and what users must be told of it."""

from dataclasses import replace

import numpy as np

from remstream.results import Estimates

TOLERATED = 0.5  # of the exact fit's standard error; a sampling error of more earns a warning
LOGISTIC_FORM = (
    "This stream began with an earlier form of sampling, a logistic regression of events against "
    "controls. Those batches stay pooled, and unless the model is right they can hold the "
    "estimates many standard errors from the exact fit. Send the events to a new stream, or refit."
)


def sampling_covariance(covariance: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
    """Of the estimate over samples, from the model's covariance and the score's `noise`."""
    return np.zeros_like(covariance) if noise is None else covariance @ noise @ covariance


def with_sampling_error(
    estimates: Estimates, covariance: np.ndarray, noise: np.ndarray | None
) -> Estimates:
    """Widens the model's `covariance`. The sandwiches hold the sampling error already."""
    if noise is None:
        return estimates
    added = sampling_covariance(covariance, noise)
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
