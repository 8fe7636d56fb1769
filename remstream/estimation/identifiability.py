"""Names the terms that a likelihood cannot estimate, and says why."""

import numpy as np

from remstream.engine.likelihood.total import Likelihood
from remstream.errors import EstimationError, chosen
from remstream.estimation.newton import SINGULAR_BELOW, Optimum
from remstream.model.smooths import curves_of, is_smooth
from remstream.terms.families.levels import Since

_ADVICE = "Remove or rescale these terms, use more events, or give a prior."


def _error(findings: dict[str, list[str]], names: list[str]) -> EstimationError:
    sentences = [text.format(", ".join(terms)) for text, terms in findings.items() if terms]
    terms = [name for name in names if any(name in found for found in findings.values())]
    if any(name.startswith("hour_") for name in terms):
        sentences.append(
            "In place of hour(), write spans that all have events, such as hour(9, 17)."
        )
    if any(name.startswith(("since_", "time_", "age_")) for name in terms):
        sentences.append("For levels without events, use fewer breaks or put smooth() around them.")
    return EstimationError(" ".join([*sentences, _ADVICE]), terms)


def evident_failure(likelihood: Likelihood) -> EstimationError | None:
    """What rules out a maximum before any pass is made."""
    design, summary = likelihood.design, likelihood.summary
    is_free = np.array([not any(map(is_smooth, factors)) for factors in design.coefficients])
    if summary.n_modelled < max(is_free.sum(), 1):
        return EstimationError(
            f"Too few events to estimate {', '.join(design.names)}: {summary.n_modelled} modelled, "
            f"for {likelihood.count} coefficients. (Without an origin, the first time point only "
            "starts the clock.)",
            design.names,
        )
    unsigned = [all(s.never_negative for s in factors) for factors in design.coefficients]
    if never := chosen(design.names, (summary.observed == 0) & unsigned & is_free):
        return _error({"No finite estimate for {}: 0 at every event.": never}, design.names)
    for curve in curves_of(design.coefficients):
        n_in_levels = summary.observed[curve.positions].sum()
        if (
            isinstance(curve.basis, Since)
            and not curve.others
            and n_in_levels == summary.n_modelled
        ):
            return EstimationError(
                f"No finite estimate for {curve.name}: its levels are compared with a count that "
                "has never risen, and no modelled event has such a count. Give a prior, or remove "
                "the term.",
                [design.names[position] for position in curve.positions],
            )
    return None


def explain_failure(likelihood: Likelihood, optimum: Optimum) -> EstimationError:
    """Why a search did not converge."""
    names, point = likelihood.design.names, optimum.point
    if point is None:
        return _error({"The rates overflow with {}.": names}, names)
    constant = point.flat & (np.diag(point.curvature) <= SINGULAR_BELOW * point.sums.size)
    findings = {
        "No estimate for {}: no variation over the risk set.": chosen(names, constant),
        "Collinear terms: {}.": chosen(names, point.flat & ~constant),
    }
    # Weigh each part of a direction by its statistic's usual size, which β = 0 shows.
    moves = optimum.unbounded if optimum.settled else point.step[:, None]
    if moves is not None:
        usual = np.sqrt(likelihood.evaluate(np.zeros(likelihood.count)).size)
        parts = np.abs(moves) * usual[:, None]
        moving = chosen(names, (parts > 0.02 * parts.max(axis=0)).any(axis=1))
        if optimum.settled:
            findings["No finite estimate for {}: the likelihood rises without end."] = moving
        else:
            findings["The fit did not converge in {}."] = moving or names
    return _error(findings, names)
