"""How well coefficients from before a batch foresee it, and which of its events they did not.

This costs one pass with first derivatives only, and a look at some rivals of some events.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from remstream.arrays import group_positions
from remstream.covariates import name_of
from remstream.documents import Document
from remstream.engine.likelihood.controls import Box, BoxAndLinks, mix, seeded
from remstream.engine.likelihood.full_riskset import AFFORDABLE_SECONDS, BatchLikelihood
from remstream.engine.likelihood.total import Likelihood
from remstream.events import Moment
from remstream.kernels.codes import RATE_ONLY

RIVALS = 99
TOP = 0.05
FEWEST_RANKED = 50
SECONDS_PER_VALUE = 5e-8
ROWS_AT_ONCE = 1 << 15
N_SURPRISES = 3
# A sampled model estimates every event's total rate roughly, and then that of a few with care.
ROUGH_DRAWS, N_CANDIDATES, CAREFUL_DRAWS = 20, 12, 1_000


class Scores(NamedTuple):
    quality: Document
    """{"gain": log-likelihood per event over baseline only, "top_share": events in the top 5%}"""
    surprises: list[Document]
    """The least likely events, the least likely first."""


def score(likelihood: Likelihood, beta: np.ndarray, baseline_only: np.ndarray) -> Scores:
    """Scores a batch that has modelled events."""
    parts = list(
        likelihood.each(lambda part: (part.summary.n_modelled, _scores(part, beta, baseline_only)))
    )
    total = likelihood.summary.n_modelled
    gain, top_share = (
        sum(count * scores.quality[key] for count, scores in parts if count) / total
        for key in ("gain", "top_share")
    )
    surprises = [event for _, scores in parts for event in scores.surprises]
    return Scores(
        {"gain": gain if np.isfinite(gain) else None, "top_share": top_share},
        sorted(surprises, key=lambda event: -event["log_loss"])[:N_SURPRISES],
    )


@np.errstate(all="ignore")
def _scores(part: BatchLikelihood, beta: np.ndarray, baseline_only: np.ndarray) -> Scores:
    summary, timeline = part.summary, part.batch.timeline
    if not summary.n_modelled:
        return Scores({}, [])
    log_rates = part.replay().of_events().predictor(beta)
    if part.batch.model.sample:
        gain = part.evaluate(beta, order=RATE_ONLY).loglik - part.evaluate(baseline_only).loglik
        log_losses = _estimated_log_losses(part, beta, log_rates)
    else:
        log_totals, weighed = _log_totals(part, beta), timeline.mass > 0
        totals = np.exp(log_totals) if part.temporal else log_totals
        loglik = log_rates.sum() - timeline.mass[weighed] @ totals[weighed]
        gain = loglik - summary.null_loglik(baseline_only[0] if part.temporal else None)
        log_losses = log_totals[timeline.event_steps] - log_rates
    quality = {
        "gain": float(gain / summary.n_modelled),
        "top_share": _top_share(part, beta, log_rates),
    }
    return Scores(quality, _surprises(part, log_losses))


def _log_totals(part: BatchLikelihood, beta: np.ndarray) -> np.ndarray:
    """log Z at each step; infinite if the quick sum fails and the plain one would take too long."""
    plain = next(each for each in part.exact.strategies if not each.factorised)
    if (
        plain.seconds > AFFORDABLE_SECONDS
        and part.evaluate(beta, order=RATE_ONLY).loglik == -np.inf
    ):
        return np.full(part.batch.n_steps, np.inf)
    return part.step_rates(beta).log_total


class _Rivals(NamedTuple):
    """Members of the risk set, drawn at random for some events."""

    event: np.ndarray  # whose rival each is: a position among the events asked about
    log_rates: np.ndarray
    at_risk: np.ndarray
    is_the_event: np.ndarray  # whether the draw hit the event's own dyad
    log_chance: np.ndarray  # of hitting it, in all the draws for that event


def _rivals(
    part: BatchLikelihood, beta: np.ndarray, box: Box, events: np.ndarray, n_hits: int
) -> Iterator[_Rivals]:
    """About `n_hits` rivals at risk for each of the rising `events`."""
    batch, timeline, replay = part.batch, part.batch.timeline, part.replay()
    n_draws = np.round(n_hits * box.draws_per_hit * len(batch.risk.types)).astype(int)
    n_draws = n_draws[timeline.event_steps[events]]
    states = seeded(batch.model.seed, batch.history.n_events + timeline.event_rows[events])
    at_once = max(1, ROWS_AT_ONCE // max(n_draws.max(), 1))
    for begin in range(0, len(events), at_once):
        local, place = group_positions(n_draws[begin : begin + at_once])
        which = local + begin
        steps, draws = timeline.event_steps[events[which]], mix(states[which], place)
        senders, receivers = box.draw(steps, draws)
        types = batch.risk.types[mix(draws, 1) % np.uint64(len(batch.risk.types))]
        rows = replay.statistics(steps, senders, receivers, types)
        own = timeline.events.part(events[which])
        same = (senders == own.sender) & (receivers == own.receiver)
        if not batch.model.directed:
            same |= (senders == own.receiver) & (receivers == own.sender)
        elif not batch.risk.kind.receivers_compete:
            same = senders == own.sender
        chance = n_draws[which] * box.chance(steps, senders, receivers)
        yield _Rivals(which, rows.predictor(beta), rows.at_risk, same, np.log(chance))


def _top_share(part: BatchLikelihood, beta: np.ndarray, log_rates: np.ndarray) -> float:
    """The share of events that rank in the top 5% of their rivals. Equal rates share the places."""
    affordable = part.summary.seconds / 3 / (SECONDS_PER_VALUE * RIVALS * len(beta))
    stride = max(1, int(len(log_rates) / max(affordable, FEWEST_RANKED)))
    events = np.arange(0, len(log_rates), stride)
    # Each event is level with itself.
    above, level, everyone = np.zeros(len(events)), np.ones(len(events)), np.ones(len(events))
    for rivals in _rivals(part, beta, Box(part.batch), events, RIVALS):
        lead = rivals.log_rates - log_rates[events[rivals.event]]
        above += np.bincount(rivals.event, rivals.at_risk & (lead > 1e-9), len(events))
        level += np.bincount(rivals.event, rivals.at_risk & (np.abs(lead) <= 1e-9), len(events))
        everyone += np.bincount(rivals.event, rivals.at_risk, len(events))
    return float(np.clip((TOP * everyone - above) / level, 0, 1).mean())


def _estimated_log_losses(
    part: BatchLikelihood, beta: np.ndarray, log_rates: np.ndarray
) -> np.ndarray:
    """−log p of the events that look least likely, by importance sampling; NaN for the others."""
    box = BoxAndLinks(part.batch) if part.batch.risk.of_dyads else Box(part.batch)

    def estimate(events: np.ndarray, n_hits: int) -> np.ndarray:
        odds_against = np.zeros(len(events))
        for rivals in _rivals(part, beta, box, events, n_hits):
            odds = np.exp(rivals.log_rates - log_rates[events[rivals.event]] - rivals.log_chance)
            counted = rivals.at_risk & ~rivals.is_the_event
            odds_against += np.bincount(rivals.event[counted], odds[counted], len(events))
        return np.log1p(odds_against)

    rough = estimate(np.arange(len(log_rates)), ROUGH_DRAWS)
    candidates = np.sort(np.argsort(-rough, kind="stable")[:N_CANDIDATES])
    log_losses = np.full(len(log_rates), np.nan)
    log_losses[candidates] = estimate(candidates, CAREFUL_DRAWS)
    return log_losses


def _surprises(part: BatchLikelihood, log_losses: np.ndarray) -> list[Document]:
    batch, model, events = part.batch, part.batch.model, part.batch.timeline.events
    known = np.flatnonzero(np.isfinite(log_losses))
    keys, surprises = list(batch.history.roster), []
    for i in known[np.argsort(-log_losses[known], kind="stable")[:N_SURPRISES]]:
        moment = Moment(float(events.time[i]), float(events.remainder[i]), batch.history.dated)
        event: Document = {
            "time": moment.plain(),
            "sender": name_of(keys[events.sender[i]], model.two_mode),
            "receiver": name_of(keys[events.receiver[i]], model.two_mode),
        }
        if model.types:
            event["type"] = model.types[events.type[i]]
        event |= {"probability": float(np.exp(-log_losses[i])), "log_loss": float(log_losses[i])}
        surprises.append(event | {"estimated": True} if model.sample else event)
    return surprises
