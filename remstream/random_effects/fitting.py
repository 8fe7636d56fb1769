"""Exact fits of models with actor random effects, alone and as networks of a multilevel fit."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.total import MOST_HOURS, Batch, Likelihood, held
from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import EstimationError, InputError, TooLargeError
from remstream.estimation.annotation import annotate
from remstream.estimation.identifiability import evident_failure
from remstream.estimation.mle import FitOptions, count_parameters, fit_side, maximum, quadratic_of
from remstream.estimation.prior import priors_by_side
from remstream.estimation.quadratic import Guess, NetworkLikelihood, Quadratic, covariance_of
from remstream.estimation.smoothing import SETTLED_WITHIN, Smoothness
from remstream.events import Events, Moment
from remstream.history import History
from remstream.model.model import Model
from remstream.progress import Progress, silent
from remstream.random_effects import laplace
from remstream.random_effects.likelihood import JointLikelihood
from remstream.random_effects.members import EffectsLayout
from remstream.random_effects.spells import SpellReader, Spells
from remstream.results import Estimates, Result, result_of

FIRST_VARIANCE = 0.25
HELD_BYTES = 500e6  # more spells than this are read anew in every pass
MERGING_PAYS_FROM = 10  # spells for each member
TEMPORAL_PASSES, ORDINAL_PASSES = 6, 25  # as a rule, over spells too many to hold
SECONDS_PER_NUMBER = 2e-8  # roughly, for each statistic of a reading
WEAK_PRIOR_SD = 10.0  # holds a network's inestimable coefficients in place


def has_random_effects(model: Model) -> bool:
    return any(design.random for design in model.designs.values())


def refuse_unsupported(model: Model, se: str) -> None:
    """Raises an error if the model has random effects and an option that they cannot have."""
    if not has_random_effects(model):
        return
    if model.sample is not None:
        raise InputError(
            "Actor random effects need every actor's whole risk set, so they cannot be fitted "
            "from sampled controls. Leave out sample (--sample), or the random effects."
        )
    if se != "model":
        raise InputError(
            f"se={se!r} takes time points or blocks as independent, but actor random effects are "
            "shared by all of them. Leave out se (--se), or the random effects."
        )


def fit_with_effects(
    events: Events,
    model: Model,
    end: Moment | None,
    executor: Executor | None,
    progress: Progress,
    options: FitOptions,
) -> Result:
    """The exact fit of a model that has random effects on at least one side."""
    refuse_unsupported(model, options.errors.se)
    if executor is not None:
        raise InputError(
            "Actor random effects are fitted on one machine. Leave out the executor (--scheduler)."
        )
    priors, sides = priors_by_side(options.prior, model.names), {}
    for side, design in model.designs.items():
        if design.random:
            likelihood = _without_effects(events, model, side, end, progress)
            estimates = _estimates(_fit(likelihood, priors[side], progress), len(events))
            estimates.prior = options.prior.to_dict() if options.prior else None
            sides[side] = annotate(estimates, model, design)
        else:
            sides[side] = fit_side(events, model, side, end, None, progress, options)
    return result_of(sides)


@dataclass(frozen=True, eq=False)
class NetworkWithEffects(NetworkLikelihood):
    random_effects: Document | None = None


def network_likelihoods(
    events: Events, model: Model, guesses: Mapping[str, Guess] | None, end: Moment | None
) -> dict[str, NetworkLikelihood]:
    """What a network says of each side's coefficients, with its actors' effects integrated out.

    With `guesses`, only their sides are taken, each at the mode under its prior.
    """
    known = {}
    for side in guesses or model.designs:
        likelihood = _without_effects(events, model, side, end, silent)
        take = _with_effects_integrated if likelihood.design.random else quadratic_of
        known[side] = take(likelihood, len(events), guesses[side] if guesses else None)
    return known


def _with_effects_integrated(
    likelihood: Likelihood, n_events: int, guess: Guess | None = None
) -> NetworkLikelihood:
    names = likelihood.design.names
    if not likelihood.summary.n_modelled:
        return NetworkLikelihood.empty(names, n_events)
    if guess is not None:
        _, _, solution, roughness = _fit(likelihood, guess.prior, silent)
        shift = solution.precision @ solution.parameters[: len(names)]
        known = Quadratic(solution.precision, shift) - guess.prior - roughness
        return NetworkLikelihood(names, known, n_events)

    # Effects have a proper prior, so the terms without an estimate are the same without them.
    inestimable = quadratic_of(likelihood, n_events).inestimable
    lacking = np.isin(names, inestimable)
    weak = Quadratic(np.diag(lacking / WEAK_PRIOR_SD**2), np.zeros(len(names)))
    try:
        fit = _fit(likelihood, weak, silent)
    except EstimationError:
        return NetworkLikelihood.empty(names, n_events)
    information, kept = np.zeros((len(names),) * 2), np.ix_(~lacking, ~lacking)
    information[kept] = covariance_of(covariance_of(fit.solution.precision)[kept])
    known = Quadratic(information, information @ fit.solution.parameters[: len(names)])
    known -= Quadratic(
        fit.roughness.information * np.outer(~lacking, ~lacking), fit.roughness.shift
    )
    n_modelled, effects = likelihood.summary.n_modelled, _effects(fit)
    return NetworkWithEffects(
        names, known, n_events, inestimable, n_modelled=n_modelled, random_effects=effects
    )


class _Fit(NamedTuple):
    part: BatchLikelihood
    members: EffectsLayout
    solution: laplace.Solution
    roughness: Quadratic  # the penalty of smooth curves, which its precision includes


def _without_effects(
    events: Events, model: Model, side: str, end: Moment | None, progress: Progress
) -> Likelihood:
    """In one batch, since each batch would start a spell for every member."""
    warm_up(progress)
    progress("Replaying the events", 0, None)
    design = model.designs[side]
    return Likelihood(design, False, held([Batch(model, design, History(), events, end)]))


def _fit(without_effects: Likelihood, prior: Quadratic, progress: Progress) -> _Fit:
    if not without_effects.summary.n_modelled and (error := evident_failure(without_effects)):
        raise error
    (reader,) = without_effects.each(_affordable_reader)
    passes = count(1)
    part, members, spells = reader.part, reader.members, _held(reader)

    def on_pass() -> None:
        progress("Fitting the random effects", next(passes), None)

    likelihood = JointLikelihood(spells or reader, members, part.summary, part.temporal, on_pass)
    few = spells and sum(len(each.member) for each in spells) < MERGING_PAYS_FROM * len(members)
    # The fit without effects is the start, and names the terms that have no estimate.
    progress("Fitting without the random effects", 0, None)
    start, design = maximum(without_effects, prior=prior), without_effects.design
    parameters = np.append(start.beta, np.zeros(len(members.names)))
    variances = np.full(len(members.roles), FIRST_VARIANCE)
    search = laplace.maximise if few or not part.temporal else laplace.maximise_by_member
    smoothness, roughness = Smoothness(design), start.penalty - prior
    lambdas = smoothness.first_lambdas
    for _ in range(laplace.MOST_STEPS):  # the smoothness of curves is chosen between searches
        try:
            solution = search(likelihood, prior + roughness, parameters, variances)
        except np.linalg.LinAlgError:
            break
        parameters, variances, precision, _ = solution
        known = Quadratic(precision, precision @ parameters[: len(precision)]) - roughness
        lambdas = smoothness.chosen(known, lambdas)
        move = (known + smoothness.penalty(lambdas)).moments()[0] - parameters[: len(precision)]
        if move @ precision @ move < SETTLED_WITHIN**2:
            return _Fit(part, members, solution, roughness)
        roughness = smoothness.penalty(lambdas)
    raise laplace.not_converged()


def _affordable_reader(part: BatchLikelihood) -> SpellReader:
    reader = SpellReader.of(part, EffectsLayout.of(part.batch))
    numbers = float(reader.visits.length.sum()) * (len(part.summary.observed) + 4)
    passes = TEMPORAL_PASSES if part.temporal else ORDINAL_PASSES
    hours = numbers * SECONDS_PER_NUMBER * passes / 3600
    if hours > MOST_HOURS:
        raise TooLargeError(
            f"This model is too large for actor random effects: with {part.batch.risk.n_actors:,} "
            f"actors it could take {hours:,.0f} core-hours, and the limit is {MOST_HOURS}. Terms "
            "that change every dyad at every event cost most: use scaling='log1p' in place of "
            "'std' and 'prop', and windows in place of decay and recency."
        )
    return reader


def _held(reader: SpellReader) -> list[Spells] | None:
    """All the spells, if they fit in memory."""
    periods, size = [], 0
    for spells in reader:
        periods.append(spells)
        size += spells.nbytes
        if size > HELD_BYTES:
            return None
    return periods


def _estimates(fit: _Fit, n_events: int) -> Estimates:
    design, solution = fit.part.batch.design, fit.solution
    estimates = Estimates(
        names=design.names,
        estimate=solution.parameters[: len(design.names)],
        covariance=covariance_of(solution.precision),
        n_events=n_events,
        n_modelled=fit.part.summary.n_modelled,
        loglik=solution.loglik,
        way="spells",
        meanings=design.meanings,
        random_effects=_effects(fit),
    )
    count_parameters(estimates, design, fit.roughness, len(solution.variances))
    return estimates


def _effects(fit: _Fit) -> Document:
    members, solution, document = fit.members, fit.solution, {}
    effects = solution.parameters[len(solution.precision) :]
    for (role, own), variance in zip(members.roles.items(), solution.variances, strict=True):
        sd, values = math.sqrt(variance), effects[own]
        if variance <= laplace.LEAST_VARIANCE:
            sd, values = 0.0, np.zeros(len(values))
        by_name = dict(sorted(zip(members.names[own], values.tolist(), strict=True)))
        document[role] = {"sd": sd, "effects": by_name}
    return document
