"""Turns one side's state into the estimates and warnings that users see."""

import math
from dataclasses import replace

import numpy as np

from remstream.covariates.summary import dyad_warnings
from remstream.documents import Document
from remstream.estimation.annotation import data_of
from remstream.estimation.quadratic import NetworkLikelihood
from remstream.estimation.sampling_error import LOGISTIC_FORM, with_sampling_error
from remstream.estimation.sandwich import with_covariance, with_errors
from remstream.history import History, unpack
from remstream.model.design import Design
from remstream.model.model import Model
from remstream.results import BatchEstimates, Estimates
from remstream.streaming.dynamic import smoothed
from remstream.streaming.exact.blocks import meats_of_blocks
from remstream.streaming.state import IN_BURN_IN, PooledState, Rule, StreamState

FEWEST_DYADS_JUDGED = 100  # a young stream's few dyads show any pattern by chance


def older_rules(model: Model, state: StreamState) -> list[str]:
    """Warns of the rules that a stream has kept from its start, and says how to move on."""
    warnings = [LOGISTIC_FORM] if model.sample and state.history.logistic_sample else []
    if model.timing_matters and model.timing == "remstats":
        warnings.append(
            "A stream keeps the timing that it began with. To move on, send its events to a new "
            'stream, or in the service derive one with "timing": "exact".'
        )
    if model.growing and state.n_older_batches:
        warnings.append(
            f"Only from batch {state.n_older_batches + 1:,} on is an actor at risk after its first "
            "event. The earlier batches put it at risk of that event too, which biases degrees and "
            "the baseline. To be rid of that, send the events to a new stream."
        )
    return warnings


def what_was_read(model: Model, history: History) -> tuple[Document, list[str]]:
    """A result's field "data", and warnings where the events do not look like the model's kind."""
    data = data_of(model, history)
    if len(history.totals.dyad) < FEWEST_DYADS_JUDGED:
        return data, []
    senders, receivers = unpack(history.totals.dyad)
    senders = np.concatenate([senders, history.recent.sender])
    receivers = np.concatenate([receivers, history.recent.receiver])
    return data, dyad_warnings(model.covariates, senders, receivers)


def estimates_of(
    posterior: PooledState, rule: Rule, design: Design, n_events: int, n_batches: int
) -> Estimates:
    options = rule.options
    if not posterior.has_estimates:
        reason = IN_BURN_IN if n_events else "No events have been fitted yet."
        reason = posterior.waiting.reason if posterior.waiting else reason
        nothing = np.zeros(0), np.zeros((0, 0))
        return Estimates(
            [], *nothing, 0, 0, options.pooling, reason=reason, kind="pooled", n_modelled=0
        )
    estimates = Estimates(
        design.names,
        *posterior.moments(rule),
        n_events,
        n_batches,
        options.pooling,
        n_modelled=posterior.n_all_outcomes,
        way=posterior.way,
        drift=posterior.drift.to_dict(design.names),
        meanings=design.meanings,
        kind="pooled",
        prior=options.prior.to_dict() if options.prior else None,
        discounting=options.discounting or None,
        changes=posterior.watch.to_dict(options.false_alarm_rate),
        dynamics=posterior.dynamics.to_dict(design.names) if posterior.dynamics else None,
    )
    estimates.warnings = posterior.track_record.warnings()
    if posterior.roughness is not None:
        from remstream.estimation.smoothing import effective_sizes  # loads numba

        sizes = effective_sizes(design, posterior.roughness, estimates.covariance)
        estimates.edf, estimates.smooths = sizes
    if not options.exact:
        estimates.n_provisional = len(posterior.waiting.events) if posterior.waiting else None
        estimates.warnings += _small_batches(posterior, rule, estimates, design.temporal)
        estimates.warnings += _drift(estimates)
        return with_sampling_error(estimates, estimates.covariance, posterior.sampling_error)
    estimates.distance = float(posterior.errors(rule).estimate.sum())
    estimates.tolerance = rule.tolerance
    if not posterior.caught_up(rule):
        estimates.warnings.append(
            "The stream is still catching up with its last batch, so the estimates may be about "
            f"{estimates.distance:.2g} standard errors from the exact fit."
        )
    meats = meats_of_blocks(posterior.blocks, estimates.estimate, options.blocks)
    asked = with_errors(estimates, meats, options.se, posterior.penalty(rule))
    return with_sampling_error(asked, estimates.covariance, posterior.sampling_error)


def with_pooled(record: BatchEstimates, posterior: PooledState, rule: Rule) -> BatchEstimates:
    """A batch's record with the stream's estimates, and the standard errors asked for."""
    if not posterior.has_estimates:
        return record
    (estimate, covariance), df = posterior.moments(rule), None
    if rule.options.se == "model":
        if posterior.sampling_error:
            covariance = covariance + posterior.sampling_error.of_estimate(covariance)
    else:
        meats = meats_of_blocks(posterior.blocks, estimate, rule.options.blocks)
        if meat := meats.get(rule.options.se):
            covariance, df = meat.around(covariance, posterior.penalty(rule)), meat.df
    return replace(record, pooled=np.array([estimate, np.sqrt(np.diag(covariance))]), df=df)


def history_of(records: list[BatchEstimates], rule: Rule) -> list[BatchEstimates]:
    if rule.options.pooling != "dynamic":
        return list(records)
    pairs = zip(records, smoothed(records), strict=True)
    return [replace(record, smoothed=values) for record, values in pairs]


def network_likelihood(
    posterior: PooledState, rule: Rule, names: list[str], n_events: int
) -> NetworkLikelihood:
    """What the events say, without the prior, and as precisely as the standard errors asked for."""
    known = NetworkLikelihood(names, posterior.total, n_events, n_modelled=posterior.n_all_outcomes)
    if rule.options.se == "model":
        return known
    meats = meats_of_blocks(posterior.blocks, posterior.moments(rule)[0], rule.options.blocks)
    return with_covariance(known, meats, rule.options.se)


def _small_batches(
    posterior: PooledState, rule: Rule, estimates: Estimates, temporal: bool
) -> list[str]:
    """Each batch pooled at its own estimate raises the baseline as P / 2 more events would.

    A batch that took the sequential step adds no such bias, however small it is.
    """
    options, n_own = rule.options, posterior.n_own
    if options.discount < 1:
        n_own = min(n_own, 1 / (1 - options.discount))  # format 1 did not discount the count
    if options.pooling not in ("fixed", "bayes") or n_own <= 1:
        return []
    bias = len(rule.prior.shift) * (n_own - 1) / (2 * math.sqrt(posterior.n_modelled))
    if bias <= 1:
        return []
    if temporal:  # so far in units of 1 / √M, the least that the baseline's error can be
        bias /= math.sqrt(posterior.n_modelled) * estimates.se[0]
    return [
        f"Small batches: with {posterior.n_modelled / n_own:,.0f} events for each batch that has "
        f"an estimate of its own, {options.pooling} pooling is off by about {bias:.1f} standard "
        "errors, mostly in the baseline. Use exact pooling, or larger batches."
    ]


def _drift(estimates: Estimates) -> list[str]:
    drift = estimates.drift
    follows_drift = estimates.discounting or estimates.dynamics
    if not drift or drift["p"] >= 0.001 or drift["i2"] <= 0.5 or follows_drift:
        return []
    return [
        f"The effects drift between batches (I² = {drift['i2']:.0%}), so the pooled estimates may "
        "lie far from the exact fit. Use pooling='exact' (--pooling exact) to land on it, or "
        "pooling='dynamic' to follow the effects."
    ]
