"""How well coefficients from before a batch foresee it, and which of its events they did not.

This costs one pass with first derivatives only, and a look at some rivals of some events.
"""

from typing import NamedTuple

import numpy as np

from remstream.assessment.rates import ROUNDING
from remstream.assessment.summaries import TOP
from remstream.covariates import name_of
from remstream.documents import Document
from remstream.engine.likelihood.controls import Box, seeded
from remstream.engine.likelihood.full_riskset import BatchLikelihood
from remstream.engine.likelihood.total import Likelihood
from remstream.events import Moment

RIVALS = 99
MOST_DRAWS = 1 << 14  # of rivals, for all the events of a batch
N_SURPRISES = 3


class BatchScores(NamedTuple):
    quality: Document
    """{"gain": log-likelihood per event over baseline only, "top_share": events in the top 5%}"""
    surprises: list[Document]
    """The least likely events, the least likely first."""


def score(likelihood: Likelihood, beta: np.ndarray, baseline_only: np.ndarray) -> BatchScores:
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
    return BatchScores(
        {"gain": gain if np.isfinite(gain) else None, "top_share": top_share},
        sorted(surprises, key=lambda event: -event["log_loss"])[:N_SURPRISES],
    )


@np.errstate(all="ignore")
def _scores(part: BatchLikelihood, beta: np.ndarray, baseline_only: np.ndarray) -> BatchScores:
    summary, timeline = part.summary, part.batch.timeline
    if not summary.n_modelled:
        return BatchScores({}, [])
    log_rates = part.replay().of_events().predictor(beta)
    log_totals, weighed = part.step_rates(beta).log_total, timeline.mass > 0
    totals = np.exp(log_totals) if part.temporal else log_totals
    loglik = log_rates.sum() - timeline.mass[weighed] @ totals[weighed]
    gain = loglik - summary.null_loglik(baseline_only[0] if part.temporal else None)
    quality = {
        "gain": float(gain / summary.n_modelled),
        "top_share": _top_share(part, beta, log_rates),
    }
    # An estimated total may fall short of the event's own rate.
    log_losses = np.maximum(log_totals[timeline.event_steps] - log_rates, 0)
    return BatchScores(quality, _surprises(part, log_losses))


def _top_share(part: BatchLikelihood, beta: np.ndarray, log_rates: np.ndarray) -> float:
    """The share of events that rank in the top 5% of rivals drawn evenly from their risk sets.

    Equal rates share the places. Of a long batch, only every so many events are ranked.
    """
    batch, box = part.batch, Box(part.batch)
    n_draws = round(RIVALS * box.draws_per_hit[batch.timeline.event_steps].max())
    ranked = slice(None, None, 1 + len(log_rates) * n_draws // MOST_DRAWS)
    steps = np.repeat(batch.timeline.event_steps[ranked], n_draws)
    draws = seeded(batch.model.seed, batch.history.n_events * MOST_DRAWS + np.arange(len(steps)))
    types = np.resize(batch.risk.types, len(steps))
    rows = part.replay().statistics(steps, *box.draw(steps, draws), types)
    at_risk = rows.at_risk.reshape(-1, n_draws)
    leads = rows.predictor(beta).reshape(-1, n_draws) - log_rates[ranked, None]
    above = (at_risk & (leads > ROUNDING)).sum(axis=1)
    level = 1 + (at_risk & (np.abs(leads) <= ROUNDING)).sum(axis=1)  # the event itself, too
    return float(np.clip((TOP * (1 + at_risk.sum(axis=1)) - above) / level, 0, 1).mean())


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
