"""Each event's exact rank, log loss and residuals under fitted coefficients."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from remstream.assessment.rates import ROUNDING, Rates, RateTable, as_fitted, rate_of
from remstream.assessment.subjects import Subject
from remstream.assessment.summaries import EventScores
from remstream.covariates import name_of
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.total import MOST_HOURS, Batch, make_batch_likelihood
from remstream.engine.replay.prepared_batch import PreparedBatch
from remstream.engine.threads import in_parallel, stretches
from remstream.errors import InputError, TooLargeError
from remstream.events import Events, Moment
from remstream.history import History
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.progress import Progress
from remstream.results import Estimates

EVENTS_AT_ONCE = 4_000  # an early part tracks fewer dyads than the whole sequence would
SECONDS_PER_VALUE = 1e-8
SAMPLED = (
    "This model is too large to sum exactly, so its Schoenfeld and waiting-time residuals come "
    "from its sample of controls. Ranks and log losses are exact."
)
OVERFLOWED = (
    "The fitted rates overflow at some events, whose Schoenfeld residuals are given as 0. Use "
    "scaling='log1p' for counts that keep growing."
)


class Standings(NamedTuple):
    """Where n members stand in their risk sets."""

    n_above: np.ndarray  # (n,): how many members have a higher rate
    n_level: np.ndarray  # and the same rate, itself included
    highest: np.ndarray  # the greatest η of its risk set
    log_total: np.ndarray  # log Z

    @property
    def rank(self) -> np.ndarray:
        return self.n_above + (self.n_level + 1) / 2


def standings(
    part: BatchLikelihood,
    beta: np.ndarray,
    steps: np.ndarray,
    log_rates: np.ndarray,
    report: Callable[[float], None] = lambda share: None,
    n_parts: float = 1,
) -> Standings:
    """Ranks each η in the risk set of its step. Steps must not fall.

    `report` is told what share is done, and `n_parts` counts the like parts still to be ranked.
    """
    distinct, n_steps = np.unique(steps), part.batch.n_steps
    n_values = len(distinct) * Rates(part, beta).n_read(distinct[-1:]) * (len(beta) + 2)
    if (hours := n_parts * n_values * SECONDS_PER_VALUE / 3600) > MOST_HOURS:
        raise TooLargeError(
            f"Ranking these events among {part.batch.risk.n_actors:,} actors would take about "
            f"{hours:,.0f} core-hours, and the limit is {MOST_HOURS}. Score fewer, as with "
            "--holdout 1000 (holdout=1000)."
        )
    n_above, n_not_below = np.zeros((2, len(steps)))
    highest, log_total = np.full((2, n_steps), -np.inf)
    first = np.searchsorted(steps, np.arange(n_steps + 1)).tolist()

    def cover(stretch: slice) -> None:
        """Threads share the arrays, but never a step."""
        for piece in Rates(part, beta).pieces(distinct[stretch]):
            at = piece.steps
            for row, step in enumerate(at.tolist()):
                for i in range(first[step], first[step + 1]):
                    n_above[i] += piece.n_above(row, log_rates[i] + ROUNDING)
                    n_not_below[i] += piece.n_above(row, log_rates[i] - ROUNDING)
            log_total[at] = np.logaddexp(log_total[at], piece.log_totals)
            if isinstance(piece, RateTable):
                highest[at] = np.maximum(highest[at], piece.log_rates.max(axis=1, initial=-np.inf))
            else:
                highest[at] = piece.best(1, highest[at[0]])[1].max(initial=highest[at[0]])
            if stretch.start == 0:
                report(np.searchsorted(distinct, at[0]) / stretch.stop)

    in_parallel(cover, stretches(len(distinct), n_values * SECONDS_PER_VALUE))
    return Standings(n_above, n_not_below - n_above, highest[steps], log_total[steps])


def score_events(
    subject: Subject, side: str, estimates: Estimates, progress: Progress
) -> EventScores:
    """Scores one side's modelled events, or those of them that are held out."""
    model, start, scored, columns, waits, caveats = subject.model, subject.start, [], [], [], []
    beta, design, n_events = estimates.estimate, model.designs[side], len(subject.events) - start

    def report(done: int, size: int, share: float) -> None:
        progress("Ranking the events", done + share * size, n_events)

    for history, some, end in _parts(subject):
        done = history.n_events - start
        report(done, len(some), 0)
        part = as_fitted(model, side, estimates, partial(_prepare, history, some, end))
        if part is None:
            continue
        timeline, sums = part.batch.timeline, part.step_rates(beta)
        waits.append((timeline.point, timeline.mass * rate_of(sums.log_total)))
        if not len(steps := timeline.event_steps):
            continue
        rows = part.replay().of_events()
        log_rates, n_parts = rows.predictor(beta), (n_events - done) / len(some)
        found = standings(part, beta, steps, log_rates, partial(report, done, len(some)), n_parts)
        in_range = np.isfinite(sums.log_total[steps]) & np.isfinite(sums.mean[steps]).all(axis=1)
        caveats += [SAMPLED] if part.batch.model.samples(design) else []
        caveats += [] if in_range.all() else [OVERFLOWED]
        scored.append(_as_events(part.batch) if model.has_durations else some[timeline.event_rows])
        columns.append(
            (
                timeline.events.point,
                found.rank,
                np.round(part.batch.sizes[steps]).astype(np.int64),
                found.log_total - log_rates,
                np.where(in_range[:, None], rows.values.T - sums.mean[steps], 0.0),
                np.exp(found.highest - found.log_total),
                (found.n_above == 0) / found.n_level,
            )
        )
    if not columns:
        raise InputError("None of the events to be scored is modelled. Hold out more of them.")
    points, rank, n_at_risk, log_loss, residuals, top, hit = map(
        np.concatenate, zip(*columns, strict=True)
    )
    events, terms = Events.concat(scored), slice(1 if design.temporal else 0, None)
    return EventScores(
        events=events,
        rows=np.searchsorted(subject.events.time, events.time),
        points=points,
        rank=rank,
        n_at_risk=n_at_risk,
        log_loss=log_loss,
        top_probability=top,
        top_hit=hit,
        wait_residual=_wait_residuals(points, waits) if design.temporal else None,
        terms=design.names[terms],
        schoenfeld=residuals[:, terms],
        caveats=list(dict.fromkeys(caveats)),
    )


def _parts(subject: Subject) -> Iterator[tuple[History, Events, Moment | None]]:
    """The events to be scored, each part with the history before it and any end of observation."""
    events, _, model, start, end = subject
    history = History().after(events[:start], model) if start else History()
    for some in events[start:].batches(EVENTS_AT_ONCE):
        yield history, some, end if history.n_events + len(some) == len(events) else None
        history = history.after(some, model)


def _prepare(
    history: History, events: Events, end: Moment | None, model: Model, design: Design
) -> BatchLikelihood | None:
    return make_batch_likelihood(Batch(model, design, history, events, end))


def _as_events(batch: PreparedBatch) -> Events:
    """The batch's modelled starts or ends, each at its own time."""
    log, model = batch.timeline.events, batch.model
    names = [name_of(key, model.two_mode) for key in batch.history.roster]
    columns = log.time, log.remainder, log.sender, log.receiver, log.weight, log.point
    typed: dict[str, Any] = {"type": log.type, "types": model.types} if model.types else {}
    return Events(*columns, names, batch.history.dated, **typed)


def _wait_residuals(points: np.ndarray, waits: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """∫ Z dt since the modelled event before. `waits` has each step's time point and Δ Z."""
    step_points, expected = map(np.concatenate, zip(*waits, strict=True))
    distinct, of_event = np.unique(points, return_inverse=True)
    return np.bincount(np.searchsorted(distinct, step_points), expected)[of_event]
