"""The exact fit: Newton's method on the summed likelihoods of all batches."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from itertools import count
from typing import Any

import numpy as np

from remstream.documents import Document
from remstream.engine.likelihood.total import Batch, Likelihood, held, remade
from remstream.engine.likelihood.warmup import warm_up
from remstream.errors import EstimationError
from remstream.estimation.coarse_to_fine import CoarseToFine
from remstream.estimation.identifiability import evident_failure, explain_failure
from remstream.estimation.newton import Point
from remstream.estimation.quadratic import Guess, NetworkLikelihood, Quadratic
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
) -> Point:
    """The last point of a search that found a finite and unique maximum."""
    if error := evident_failure(likelihood):
        raise error
    optimum = CoarseToFine(likelihood, on_pass=on_pass).maximise(start)
    if optimum.point is None or not optimum.converged:
        raise explain_failure(likelihood, optimum)
    return optimum.point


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
    parts = events.blocks(math.ceil(len(events) / n_parts))
    batches = list(_batches(model, design, parts, history or History()))
    batches[-1] = batches[-1]._replace(end=end)
    each = remade(lambda: batches, executor) if executor else held(batches)
    return Likelihood(design, model.sample is not None, each)


def _batches(
    model: Model, design: Design, parts: Iterable[Events], history: History
) -> Iterator[Batch]:
    previous = None
    for events in filter(len, parts):
        if previous is not None:
            history = history.after(previous, model)
        previous = history.follow(events)
        yield Batch(model, design, history, previous)


def _estimates(model: Model, likelihood: Likelihood, point: Point, n_events: int) -> Estimates:
    loglik = point.value + point.distance**2 / 2
    return Estimates(
        names=likelihood.design.names,
        estimate=point.beta + point.step,
        covariance=point.root @ point.root.T,
        n_events=n_events,
        loglik=loglik,
        aic=2 * likelihood.count - 2 * loglik,
        bic=likelihood.count * math.log(likelihood.summary.n_modelled) - 2 * loglik,
        way=likelihood.summary.way,
        meanings=likelihood.design.meanings,
        kind="sampled" if model.sample else "exact",
        sample=model.sample,
    )


def fit_events(
    events: Events, model: Model, end: Moment | None, executor: Executor | None, progress: Progress
) -> Result:
    warm_up(progress)
    sides, passes = {}, count(1)
    for side, design in model.designs.items():
        progress("Replaying the events", 0, None)
        likelihood = likelihood_of(model, design, events, end=end, executor=executor)
        point = maximum(likelihood, on_pass=lambda _: progress("Fitting", next(passes), None))
        sides[side] = _estimates(model, likelihood, point, len(events))
    return result_of(sides)


def fit_chunks(
    chunks: Callable[[], Iterable[Events]],
    model: Model,
    *,
    start: Document | None = None,
    checkpoint: Callable[[Document], None] = lambda state: None,
    progress: Progress = silent,
) -> Result:
    """The exact fit of events too many to hold: `chunks` gives them anew for each pass.

    What `checkpoint` last received can be given back as `start` after an interruption.
    """
    warm_up(progress)
    state, passes, n_events = dict(start or {}), count(1), 0

    def counted() -> Iterator[Events]:
        nonlocal n_events
        label, n_events = f"Pass {next(passes)}", 0
        for events in chunks():
            yield events
            n_events += len(events)
            progress(label, n_events, None)

    def fit_side(design: Design) -> Estimates:
        def note(beta: np.ndarray) -> None:
            state[design.side] = beta.tolist()
            checkpoint(dict(state))

        each = remade(lambda: _batches(model, design, counted(), History()))
        likelihood = Likelihood(design, model.sample is not None, each)
        guess = np.array(state[design.side]) if design.side in state else None
        return _estimates(model, likelihood, maximum(likelihood, guess, note), n_events)

    return result_of({side: fit_side(design) for side, design in model.designs.items()})


def quadratic(
    events: Any, model: Model, *, guesses: Mapping[str, Guess] | None = None
) -> dict[str, NetworkLikelihood]:
    """What one network knows of each side's coefficients, even if it cannot estimate them all.

    With `guesses`, only their sides are taken, each close to its posterior mode.
    """
    warm_up()
    events = model.read(events)
    sides = guesses or model.designs
    if not len(events):
        return {side: NetworkLikelihood.empty(model.names[side]) for side in sides}
    model = model.resolved(events)
    return {
        side: quadratic_of(
            likelihood_of(model, model.designs[side], events),
            len(events),
            guesses[side] if guesses else None,
        )
        for side in sides
    }


def quadratic_of(
    likelihood: Likelihood, n_events: int, guess: Guess | None = None
) -> NetworkLikelihood:
    names = likelihood.design.names
    if not likelihood.summary.n_modelled:
        return NetworkLikelihood.empty(names, n_events)
    if guess is None:
        optimum = CoarseToFine(likelihood).maximise()
    else:
        optimum = CoarseToFine(likelihood, guess.prior).approach(guess.mode, guess.within)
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
    return NetworkLikelihood(names, taken, n_events, failure.terms if failure else [])
