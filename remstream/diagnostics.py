"""Fits a sequence, and says how well the fit explains it."""

import copy
from typing import Any

import numpy as np

from remstream.assessment import resemblance
from remstream.assessment.results import Diagnostics
from remstream.assessment.scoring import score_events
from remstream.assessment.subjects import Subject, read_sequence, require_fitting
from remstream.assessment.summaries import EventScores
from remstream.documents import Document, by_side
from remstream.errors import InputError
from remstream.events import Events
from remstream.fitting import fit
from remstream.model.model import Model, whole_number
from remstream.progress import Progress, silent
from remstream.results import Result
from remstream.simulation import simulate

MOST_SIMULATIONS = 10_000
NOTABLE_TIES = 0.01  # as a share of the events


def diagnose(
    events: Any,
    model: Model | None = None,
    *,
    holdout: int | None = None,
    simulations: int = 0,
    seed: int | None = None,
    estimates: Result | None = None,
    progress: Progress = silent,
    **options: Any,
) -> Diagnostics:
    """Fits a model, and gives each event's rank, log loss and residuals.

    Ranks and rates are those of the whole risk set, even if the fit was sampled.

    Parameters
    ----------
    events : path, pandas or polars frame, or list of dicts
    model : Model, optional
        By default that of `suggest`.
    holdout : int, optional
        Leave so many of the last events out of the fit, and score only those. By default all
        events are fitted and scored.
    simulations : int, default 0
        Draw so many sequences from the fit, and compare their degrees, reciprocity, triads and
        waits with the observed ones.
    seed : int, optional
        For the simulations; by default the model's.
    estimates : Estimates or ActorEstimates, optional
        A fit of this model, to use in place of a new one.
    progress : callable, optional
        Called with what is being done, how much of it is done, and the total if known.
    **options
        For `fit`, such as `se` or `prior`.

    Returns
    -------
    Diagnostics

    Raises
    ------
    InputError
        If the events or an option cannot be used.
    EstimationError
        If the events do not determine every coefficient.

    Examples
    --------
    >>> from remstream import Model, diagnose, simulate
    >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> found = diagnose(simulate(model, [-2, 2], 300, seed=1), model, holdout=100)
    >>> found.summary["n_events"], found.summary["median_rank"]
    (100, 1.0)
    """
    subject = read_sequence(events, model, holdout, estimates)
    events, model = subject.events, subject.model
    simulations = whole_number("simulations", simulations, 0, MOST_SIMULATIONS)
    seed = model.seed if seed is None else whole_number("seed", seed, 0, 2**63 - 1)
    simulator = _Simulator(events, model) if simulations else None
    if estimates is None:
        estimates = fit_unless_held_out(subject, progress, options)
    elif subject.start:
        raise InputError(
            "holdout needs a fit of its own. To score given estimates on later events only, give "
            "the model a burn_in."
        )
    else:
        require_fitting(estimates, model, options)
    scores = {
        side: score_events(subject, side, fitted, progress)
        for side, fitted in estimates.sides.items()
    }
    warnings = [text for each in scores.values() for text in each.caveats + _tie_warnings(each)]
    simulated = None
    if simulator is not None:
        simulated = simulator.compare(estimates, simulations, seed, warnings, progress)
    return Diagnostics(
        estimates, scores, subject.n_held_out, simulated, list(dict.fromkeys(warnings))
    )


def fit_unless_held_out(subject: Subject, progress: Progress, options: dict[str, Any]) -> Result:
    """Fits the events that are not held out, among the actors of all."""
    if not subject.start:
        return fit(subject.events, subject.given, progress=progress, **options)
    if options.get("end") is not None:
        raise InputError("With holdout the fit stops before the last events, so it takes no end.")
    seen = subject.events[: subject.start]
    end = seen.moment(-1) if subject.model.has_durations else None  # later ends are held out too
    return fit(seen, subject.model, progress=progress, **options | {"end": end})


def _tie_warnings(scores: EventScores) -> list[str]:
    share = 1 - scores.opens_time_point.mean()
    if scores.wait_residual is None or share < NOTABLE_TIES:
        return []
    return [
        f"{share:.0%} of the events have the time of the event before. The waiting-time residuals "
        "are exponential only if no times tie, and simulated times never do."
    ]


class _Simulator:
    """Draws sequences as long as the observed one, from its start and with no history."""

    def __init__(self, events: Events, model: Model) -> None:
        if model.growing:
            raise InputError(
                "A growing risk set does not say when actors arrive, so it cannot be simulated. "
                "Use the full risk set, with entry times if you know them."
            )
        if list(model.designs) == ["receiver"]:
            raise InputError("Simulating needs to know who acts. Add a sender formula.")
        self.events, self.model = events, copy.copy(model)
        self.n_starts = int(np.count_nonzero(events.time != events.end))  # a stop ends at its time
        self.model.origin = model.origin or events.moment(0)
        # A model that cannot be simulated is refused now, before the fit.
        no_effects = {who: 0 for design in model.designs.values() for who in design.random}
        simulate(
            self.model, by_side({side: {} for side in model.designs}), 1, random_effects=no_effects
        )

    def compare(
        self, fitted: Result, count: int, seed: int, warnings: list[str], progress: Progress
    ) -> Document | None:
        """Adds to `warnings` if simulations break down. If all do, there is no comparison."""
        model, n_events = self.model, self.n_starts
        coefficients = by_side({side: each.estimate for side, each in fitted.sides.items()})
        effects = {
            who: random["effects"]
            for each in fitted.sides.values()
            for who, random in (each.random_effects or {}).items()
        }
        drawn: list[resemblance.Features] = []
        failures: list[InputError] = []

        def report(label: str, done: float, total: float | None) -> None:
            progress(label, (len(drawn) + len(failures)) * n_events + done, count * n_events)

        for own_seed in np.random.SeedSequence(seed).generate_state(count, np.uint64).tolist():
            try:
                frame = simulate(
                    model,
                    coefficients,
                    n_events,
                    seed=own_seed,
                    random_effects=effects,
                    progress=report,
                )
            except InputError as error:
                failures.append(error)
            else:
                drawn.append(resemblance.features(model.read(frame), model))
        if failures:
            warnings.append(
                f"{len(failures):,} of {count:,} simulations broke down and are left out, which is "
                f"itself a sign of a poor model. {failures[0]}"
            )
        if not drawn:
            return None
        return resemblance.compared(resemblance.features(self.events, model), drawn)
