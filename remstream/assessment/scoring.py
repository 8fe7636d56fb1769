"""Each event's exact rank, log loss and residuals under fitted coefficients."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from remstream.assessment.rates import (
    LARGEST_LOG_RATE,
    ROUNDING,
    Block,
    Members,
    Rates,
    RateSums,
    with_whole_risk_set,
)
from remstream.assessment.summaries import EventScores
from remstream.engine.compilation import compile_design
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.replay.prepared_batch import prepare_batch
from remstream.engine.replay.timeline import build_timeline
from remstream.engine.threads import in_parallel, stretches
from remstream.errors import InputError, TooLargeError
from remstream.events import Events
from remstream.history import History
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.progress import Progress
from remstream.results import Estimates

# An early part tracks fewer dyads than a late one, but each part replays the history anew.
MOST_PARTS = 32
FEWEST_EVENTS = 2_000
SECONDS_PER_VALUE = 1e-8
MOST_HOURS = 2
COMPARED_AT_ONCE = 1 << 18


class _PartScores(NamedTuple):
    rows: np.ndarray  # (n,): the events' positions in the sequence
    points: np.ndarray  # (n,): their time points
    rank: np.ndarray
    n_at_risk: np.ndarray
    log_loss: np.ndarray
    residuals: np.ndarray  # (n, P)
    step_points: np.ndarray  # (K,)
    expected: np.ndarray  # (K,): Δ Z


def score_events(
    events: Events,
    model: Model,
    design: Design,
    estimates: Estimates,
    start: int,
    progress: Progress,
) -> EventScores:
    """Scores the modelled events from position `start` on, at which a time point must begin."""
    parts, n_done, n_events = [], 0, len(events) - start

    def report(size: int, share: float) -> None:
        progress("Ranking the events", n_done + share * size, n_events)

    for history, some in _parts(events, model, start):
        report(len(some), 0)
        part = with_whole_risk_set(model, partial(_prepared, design, history, some))
        if part is not None:
            _refuse_if_too_slow(Rates(part, estimates), (n_events - n_done) / len(some))
            parts.append(_score_part(part, estimates, partial(report, len(some))))
        n_done += len(some)
    if not any(len(part.rows) for part in parts):
        raise InputError("None of the events to be scored is modelled. Hold out more of them.")
    whole = _PartScores(*map(np.concatenate, zip(*parts, strict=True)))
    terms = slice(1 if design.temporal else 0, None)
    return EventScores(
        whole.rows,
        whole.points,
        whole.rank,
        whole.n_at_risk,
        whole.log_loss,
        _wait_residuals(whole) if design.temporal else None,
        design.names[terms],
        whole.residuals[:, terms],
    )


def _parts(events: Events, model: Model, start: int) -> Iterator[tuple[History, Events]]:
    history = History().after(events[:start], model) if start else History()
    for some in events[start:].batches(max(FEWEST_EVENTS, (len(events) - start) // MOST_PARTS)):
        yield history, some
        history = history.after(some, model)


def _prepared(
    design: Design, history: History, events: Events, model: Model
) -> BatchLikelihood | None:
    """Like the likelihood of a fit, but it never draws controls."""
    met, new = history.meet(events, model)
    log = history.recent + new
    compiled = compile_design(design, model.directed, model.sample is not None)
    timeline = build_timeline(model, compiled, log, len(events), model.tick(events.dated), None)
    if not len(timeline.point if design.temporal else timeline.event_steps):
        return None
    return BatchLikelihood.of(prepare_batch(model, compiled, met, log, timeline))


def _seconds(rates: Rates) -> float:
    n_rows = len(rates.tracked.senders) if rates.grouped else rates.n_members
    return rates.batch.n_steps * n_rows * (len(rates.estimates.names) + 2) * SECONDS_PER_VALUE


def _refuse_if_too_slow(rates: Rates, n_parts_left: float) -> None:
    hours = _seconds(rates) * n_parts_left / 3600
    if hours > MOST_HOURS:
        raise TooLargeError(
            f"Ranking these events among {rates.risk.n_actors:,} actors would take about "
            f"{hours:,.0f} core-hours, and the limit is {MOST_HOURS}. Score only the last ones, as "
            "with --holdout 1000 (holdout=1000)."
        )


def _score_part(
    part: BatchLikelihood, estimates: Estimates, report: Callable[[float], None]
) -> _PartScores:
    batch, timeline = part.batch, part.batch.timeline
    log, event_steps = timeline.events, timeline.event_steps
    rates = Rates(part, estimates)
    happened = Members(*batch.risk.member_of(log.sender, log.receiver), log.type)
    values, log_rates = rates.of(event_steps, happened)

    steps = np.arange(batch.n_steps) if part.temporal else np.unique(event_steps)
    sums, rivals = RateSums(batch.n_steps, len(values)), _Rivals(event_steps, log_rates)

    def cover(stretch: slice) -> None:
        """Threads share `sums` and `rivals`, but never a step."""
        for block in Rates(part, estimates).blocks(steps[stretch]):
            sums.add(block)
            rivals.add(block)
            if stretch.start == 0:
                report(block.steps[0] / (steps[stretch.stop - 1] + 1))

    in_parallel(cover, stretches(len(steps), _seconds(rates)))
    expected = timeline.mass * np.exp(np.minimum(sums.log_total, LARGEST_LOG_RATE))
    return _PartScores(
        rows=batch.history.n_events + timeline.event_rows,
        points=log.point,
        rank=rivals.n_above + (rivals.n_level + 1) / 2,
        n_at_risk=np.round(batch.sizes[event_steps]).astype(np.int64),
        log_loss=sums.log_total[event_steps] - log_rates,
        residuals=values.T - sums.mean[event_steps],
        step_points=timeline.point,
        expected=expected,
    )


class _Rivals:
    """Counts the members whose rate is above each event's, and level with it (itself included)."""

    def __init__(self, event_steps: np.ndarray, log_rates: np.ndarray) -> None:
        self.event_steps, self.log_rates = event_steps, log_rates
        self.n_above, self.n_level = np.zeros((2, len(event_steps)))

    def add(self, block: Block) -> None:
        first, last = np.searchsorted(self.event_steps, [block.steps[0], block.steps[-1] + 1])
        at_once = max(1, COMPARED_AT_ONCE // max(block.log_rates.shape[1], 1))
        for begin in range(first, last, at_once):
            some = slice(begin, min(begin + at_once, last))
            lead = block.log_rates[np.searchsorted(block.steps, self.event_steps[some])]
            lead -= self.log_rates[some, None]
            above, not_below = (
                np.count_nonzero(which, axis=1) if block.counts is None else which @ block.counts
                for which in (lead > ROUNDING, lead >= -ROUNDING)
            )
            self.n_above[some] += above
            self.n_level[some] += not_below - above


def _wait_residuals(scores: _PartScores) -> np.ndarray:
    """Σ Δ Z since the modelled event before; events of other types only split that wait."""
    points, of_event = np.unique(scores.points, return_inverse=True)
    awaited = np.searchsorted(points, scores.step_points)
    return np.bincount(awaited, scores.expected)[of_event]
