"""The exact fit: Newton's method on the summed likelihoods of all batches."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from remstream.documents import TIE, Document
from remstream.engine.likelihood.derivatives import Derivatives
from remstream.engine.likelihood.total import USUAL_PASSES, Batch, Likelihood, held, remade
from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import EstimationError
from remstream.estimation.annotation import annotate, data_of, describe
from remstream.estimation.breaks import resolved
from remstream.estimation.identifiability import evident_failure, explain_failure
from remstream.estimation.newton import Optimum, Point, search
from remstream.estimation.prior import Prior, as_prior, priors_by_side
from remstream.estimation.quadratic import Guess, NetworkLikelihood, Quadratic
from remstream.estimation.sampling_error import sampling_error_of, with_sampling_error
from remstream.estimation.sandwich import (
    ErrorChoice,
    Meat,
    meats_of_time_points,
    with_covariance,
    with_errors,
)
from remstream.estimation.smoothing import effective_sizes, search_smooth
from remstream.events import Events, Moment
from remstream.history import History
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.progress import Progress, silent
from remstream.results import Estimates, Result, result_of

# More chunks let the early ones track fewer dyads, but each holds a copy of the history.
MOST_PARTS = 16
FEWEST_EVENTS = 2_000


def maximum(
    likelihood: Likelihood,
    start: np.ndarray | None = None,
    on_pass: Callable[[np.ndarray], None] = lambda beta: None,
    prior: Quadratic | None = None,
    roughness: Quadratic | None = None,
) -> Point:
    """The last point of a search that found a finite and unique maximum, or posterior mode.

    With smooth curves, its penalty has their roughness at the best λ, unless that is given.
    """
    has_prior = prior is not None and prior.information.any()
    if not (has_prior and likelihood.summary.n_modelled) and (error := evident_failure(likelihood)):
        raise error
    if roughness is None:
        optimum = _search(likelihood, prior, start, on_pass)
    else:
        optimum = search(likelihood, prior + roughness if prior else roughness, start, on_pass)
    if optimum.point is None or not optimum.converged:
        raise explain_failure(likelihood, optimum)
    return optimum.point


def _search(
    likelihood: Likelihood,
    prior: Quadratic | None = None,
    start: np.ndarray | None = None,
    on_pass: Callable[[np.ndarray], None] = lambda beta: None,
) -> Optimum:
    find = search_smooth if likelihood.design.smooths else search
    return find(likelihood, prior or Quadratic.zero(likelihood.count), start, on_pass)


def likelihood_of(
    model: Model,
    design: Design,
    events: Events,
    history: History | None = None,
    end: Moment | None = None,
    executor: Executor | None = None,
) -> Likelihood:
    # A power of two, since cores come in those.
    n_parts = min(MOST_PARTS, 1 << (len(events) // (2 * FEWEST_EVENTS)).bit_length())
    parts = events.chunks(math.ceil(len(events) / n_parts))
    batches = list(_batches(model, design, parts, history or History()))
    batches[-1] = batches[-1]._replace(end=end)
    each = remade(lambda: batches, executor) if executor else held(batches)
    return Likelihood(design, model.samples(design), each)


def _batches(
    model: Model, design: Design, parts: Iterable[Events], history: History
) -> Iterator[Batch]:
    previous = None
    for events in filter(len, parts):
        if previous is not None:
            history = history.after(previous, model)
        previous = history.follow(events)
        yield Batch(model, design, history, previous)


class FitOptions(NamedTuple):
    """What users can ask of an exact fit."""

    prior: Prior | None = None
    errors: ErrorChoice = ErrorChoice()

    @classmethod
    def checked(cls, prior: Any, se: Any, blocks: Any) -> "FitOptions":
        return cls(as_prior(prior), ErrorChoice.checked(se, blocks))


def _estimates(
    model: Model,
    likelihood: Likelihood,
    point: Point,
    n_events: int,
    options: FitOptions,
    ended: bool = False,
) -> Estimates:
    """The result of a search that ended at `point`. `ended` tells of an end of observation."""
    design, loglik = likelihood.design, point.sums.loglik_after(point.step)
    estimates = Estimates(
        names=design.names,
        estimate=point.beta + point.step,
        covariance=point.root @ point.root.T,
        n_events=n_events,
        n_modelled=likelihood.summary.n_modelled,
        loglik=loglik,
        way=point.sums.way,
        meanings=design.meanings,
        kind="sampled" if likelihood.sampled else "exact",
        prior=options.prior.to_dict() if options.prior else None,
    )
    covariance, prior = (
        estimates.covariance,
        priors_by_side(options.prior, model.names)[design.side],
    )
    count_parameters(estimates, design, point.penalty - prior)
    if options.errors.se != "model":
        meats = _meats(likelihood, estimates.estimate, options.errors.blocks, ended)
        estimates = with_errors(estimates, meats, options.errors.se, point.penalty)
    error = sampling_error_of(likelihood, estimates.estimate)
    estimates = with_sampling_error(estimates, covariance, error)
    return annotate(estimates, model, design)


def count_parameters(
    estimates: Estimates, design: Design, roughness: Quadratic, n_variances: int = 0
) -> None:
    """Sets AIC and BIC, and with smooth curves the effective numbers of coefficients."""
    assert estimates.loglik is not None and estimates.n_modelled is not None
    if design.smooths:
        estimates.edf, estimates.smooths = effective_sizes(design, roughness, estimates.covariance)
    n_parameters = (estimates.edf or len(estimates.names)) + n_variances
    estimates.aic = 2 * n_parameters - 2 * estimates.loglik
    estimates.bic = n_parameters * math.log(estimates.n_modelled) - 2 * estimates.loglik


def _meats(likelihood: Likelihood, beta: np.ndarray, blocks: int, ended: bool) -> dict[str, Meat]:
    """Costs one pass. The wait for an end of observation is no time point of its own."""
    scores = likelihood.time_points(beta).score
    n_points = len(scores) - int(ended and likelihood.design.temporal)
    return meats_of_time_points(scores, blocks, n_points)


class _ReportingLikelihood(Likelihood):
    """Reports each pass, with the work done and expected in units of one exact pass."""

    def __init__(self, likelihood: Likelihood, label: str, progress: Progress) -> None:
        super().__init__(likelihood.design, likelihood.sampled, likelihood.each)
        self.label, self.progress, self.n_passes, self.done = label, progress, 0, 0.0

    def evaluate(self, beta: np.ndarray, share: float = 1.0, *more: Any) -> Derivatives:
        self.n_passes += 1
        expected = max(USUAL_PASSES, math.ceil(self.done + share))
        self.progress(f"{self.label}, pass {self.n_passes}", self.done, expected)
        self.done += share
        return super().evaluate(beta, share, *more)


def fit_events(
    events: Events,
    model: Model,
    end: Moment | None,
    executor: Executor | None,
    progress: Progress,
    options: FitOptions = FitOptions(),  # noqa: B008 (it never changes)
) -> Result:
    sides = {
        side: fit_side(events, model, side, end, executor, progress, options)
        for side in model.designs
    }
    return result_of(sides)


def fit_side(
    events: Events,
    model: Model,
    side: str,
    end: Moment | None,
    executor: Executor | None,
    progress: Progress,
    options: FitOptions,
) -> Estimates:
    prior = priors_by_side(options.prior, model.names)[side]
    warm_up(progress)
    progress("Replaying the events", 0, None)
    likelihood = likelihood_of(model, model.designs[side], events, end=end, executor=executor)
    label = "Fitting" if side == TIE else f"Fitting the {side}s"
    point = maximum(_ReportingLikelihood(likelihood, label, progress), prior=prior)
    return _estimates(model, likelihood, point, len(events), options, end is not None)


def fit_chunks(
    chunks: Callable[[], Iterable[Events]],
    model: Model,
    *,
    prior: Prior | Document | None = None,
    se: str = "model",
    blocks: int | None = None,
    n_events: int | None = None,
    start: Document | None = None,
    checkpoint: Callable[[Document], None] = lambda state: None,
    progress: Progress = silent,
) -> Result:
    """The exact fit of events too many to hold: `chunks` gives them anew for each pass.

    What `checkpoint` last received can be given back as `start` after an interruption.
    `n_events`, if known, lets `progress` tell the first pass's total too.
    """
    assert not any(design.random for design in model.designs.values())
    options = FitOptions.checked(prior, se, blocks)
    priors = priors_by_side(options.prior, model.names)
    warm_up(progress)
    state, passes = dict(start or {}), count(1)

    last: Batch | None = None

    def batches(design: Design) -> Iterator[Batch]:
        nonlocal n_events, last
        label, done = f"Pass {next(passes)}", 0
        for last in _batches(model, design, chunks(), History()):
            yield last
            done += len(last.events)
            progress(label, done, n_events)
        n_events = done

    def fit_design(design: Design) -> Estimates:
        def note(beta: np.ndarray) -> None:
            state[design.side] = beta.tolist()
            checkpoint(dict(state))

        likelihood = Likelihood(design, model.samples(design), remade(lambda: batches(design)))
        guess = np.array(state[design.side]) if design.side in state else None
        point = maximum(likelihood, guess, note, priors[design.side])
        estimates = _estimates(model, likelihood, point, n_events or 0, options)
        assert last is not None
        seen = last.history.after(last.events, model)
        describe(estimates, model, design, data_of(model, seen))
        return estimates

    return result_of({side: fit_design(design) for side, design in model.designs.items()})


def quadratic(
    events: Any,
    model: Model,
    *,
    guesses: Mapping[str, Guess] | None = None,
    errors: ErrorChoice = ErrorChoice(),  # noqa: B008 (it never changes)
    end: Moment | None = None,
) -> dict[str, NetworkLikelihood]:
    """What one network knows of each side's coefficients, even if it cannot estimate them all.

    With `guesses`, only their sides are taken, each close to its posterior mode. Otherwise a side
    that estimates every coefficient has the covariance that `errors` asks for, and says so.
    """
    warm_up()
    events = model.read(events)
    sides = guesses or model.designs
    if not len(events):
        return {side: NetworkLikelihood.empty(model.names[side]) for side in sides}
    model, known = resolved(model, events), {}
    for side in sides:
        likelihood = likelihood_of(model, model.designs[side], events, end=end)
        known[side] = quadratic_of(likelihood, len(events), guesses[side] if guesses else None)
        if errors.se != "model" and not guesses and not known[side].inestimable:
            meats = _meats(likelihood, known[side].quadratic.moments()[0], errors.blocks, False)
            known[side] = with_covariance(known[side], meats, errors.se)
    return known


def quadratic_of(
    likelihood: Likelihood, n_events: int, guess: Guess | None = None
) -> NetworkLikelihood:
    names = likelihood.design.names
    if not likelihood.summary.n_modelled:
        return NetworkLikelihood.empty(names, n_events)
    if guess is None:
        optimum = _search(likelihood)
    else:
        optimum = search(likelihood, guess.prior, guess.mode, within=guess.within)
    point = optimum.point
    if point is None or not optimum.settled:
        return NetworkLikelihood.empty(names, n_events)
    information, score = point.sums.information, point.sums.score
    if optimum.unbounded is not None and guess is None:
        # What little curvature is left along an unbounded direction says nothing: take it out.
        along = information @ optimum.unbounded
        removed = along @ np.linalg.pinv(optimum.unbounded.T @ along)
        information, score = (
            information - removed @ along.T,
            score - removed @ optimum.unbounded.T @ score,
        )
    failure: EstimationError | None = (
        None if optimum.converged else explain_failure(likelihood, optimum)
    )
    taken = Quadratic.taken_at(point.beta, score, information)
    lacking, n_modelled = failure.terms if failure else [], likelihood.summary.n_modelled
    return NetworkLikelihood(names, taken, n_events, lacking, n_modelled=n_modelled)
