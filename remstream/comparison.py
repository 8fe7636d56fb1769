"""Fits several models to one sequence, and sets them side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from remstream.assessment.results import Comparison
from remstream.assessment.scoring import score_events
from remstream.assessment.subjects import Subject, read_sequence
from remstream.assessment.summaries import summary
from remstream.diagnostics import fit_unless_held_out
from remstream.documents import Document
from remstream.errors import EstimationError, InputError
from remstream.events import Events
from remstream.model.model import Model
from remstream.progress import Progress, silent

# Likelihoods can be compared only if these options agree. The others shape the terms.
DEFINING_THE_DATA = (
    *("directed", "ordinal", "two_mode", "time_unit", "origin", "burn_in", "dyads", "banned"),
    *("modelled_types", "riskset_by_type", "sample", "self_loops", "exclusive"),
)


def compare(
    events: Any,
    models: Mapping[str, Model] | Sequence[Model],
    *,
    holdout: int | None = None,
    ranks: bool = True,
    progress: Progress = silent,
    **options: Any,
) -> Comparison:
    """Fits several models to the same events, for one table of estimates, AIC, BIC and scores.

    Parameters
    ----------
    events : path, pandas or polars frame, or list of dicts
    models : list or dict of Model
        Two or more, by name or numbered from 1. They may differ in their terms and memory, but
        must model the same events over the same risk set.
    holdout : int, optional
        Leave so many of the last events out of the fits, and score only those.
    ranks : bool, default True
        Whether to add the scores of `diagnose`, which may take longer than the fits.
    progress : callable, optional
        Called with what is being done, how much of it is done, and the total if known.
    **options
        For `fit`, such as `se` or `prior`.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        If the models cannot be compared, or the events or an option cannot be used.
    EstimationError
        If the events do not determine every coefficient. The message names the model.

    Examples
    --------
    >>> from remstream import Model, compare, simulate
    >>> model = Model("~ psABBA()", actors=["ann", "bo", "cy"])
    >>> events = simulate(model, [-2, 2], 300, seed=1)
    >>> table = compare(events, {"habit": Model("~ inertia()"), "turns": model}).to_frame()
    >>> table.sort("aic")["name"].to_list()
    ['turns', 'habit']
    """
    named = _named(models)
    if holdout is not None and not ranks:
        raise InputError("Events are held out in order to rank them. Leave out holdout, or rank.")
    read = {name: read_sequence(events, model, holdout) for name, model in named.items()}
    _require_comparable(read)
    fits = {}
    rows: dict[str, list[Document]] = {}
    for name, subject in read.items():

        def report(label: str, done: float, total: float | None, name: str = name) -> None:
            progress(f"Model {name}: {label}", done, total)

        try:
            fits[name] = fit_unless_held_out(subject, report, options)
        except EstimationError as error:
            raise EstimationError(f"Model {name}: {error}", error.terms) from None
        for side, estimates in fits[name].sides.items():
            formula = subject.given.to_dict()[subject.model.designs[side].risk_set.formula]
            row = {"name": name, "formula": formula, "n_coefficients": len(estimates.names)}
            if estimates.edf is not None:
                row["edf"] = estimates.edf
            if estimates.loglik is not None:
                row |= {"loglik": estimates.loglik, "aic": estimates.aic, "bic": estimates.bic}
            if ranks:
                row |= summary(score_events(subject, side, estimates, report))
            rows.setdefault(side, []).append(row)
    for of_side in rows.values():
        _add_distances_from_the_best(of_side)
    return Comparison(fits, rows, subject.n_held_out)


def _named(models: Any) -> dict[str, Model]:
    if isinstance(models, Sequence):
        models = dict(enumerate(models, 1))
    named = (
        {str(name): each for name, each in models.items()} if isinstance(models, Mapping) else {}
    )
    if len(named) < 2 or not all(isinstance(each, Model) for each in named.values()):
        raise InputError("Expected two or more models to compare, in a list or in a dict by name.")
    return named


def _require_comparable(read: dict[str, Subject]) -> None:
    def facts(events: Events, model: Model) -> Document:
        options = model.to_dict()
        return {key: options.get(key) for key in DEFINING_THE_DATA} | {
            "sides": list(model.designs),
            "actors": set(model.covariates.keys),
            "entries and exits": _entries_and_exits(model),
            "types at risk": [design.risk_set.types for design in model.designs.values()],
            "riskset": model.growing,
            "seed": model.seed if model.sample else None,
            "number of events": len(events),
        }

    (first, expected), *others = (
        (name, facts(each.events, each.model)) for name, each in read.items()
    )
    for name, found in others:
        if differing := [key for key in expected if found[key] != expected[key]]:
            raise InputError(
                f"Models {first} and {name} differ in their {' and '.join(differing)}, so their "
                "likelihoods cannot be compared. Let them differ in their terms and memory only."
            )


def _entries_and_exits(model: Model) -> set[tuple[float, str, float]]:
    keys, absence = list(model.covariates.keys), model.covariates.absence
    actors = [keys[position] for position in absence.owners]
    return set(zip(absence.times.tolist(), actors, absence.values.tolist(), strict=True))


def _add_distances_from_the_best(rows: list[Document]) -> None:
    for criterion in [key for key in ("aic", "bic") if key in rows[0]]:
        best = min(row[criterion] for row in rows)
        for row in rows:
            row[f"delta_{criterion}"] = row[criterion] - best
