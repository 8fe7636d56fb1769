"""Compares an observed sequence with simulated ones: degrees, reciprocity, triads and waits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.engine.replay.riskset import risk_set
from remstream.events import Events
from remstream.history import History
from remstream.kernels.codes import RECEIVES, SENDS
from remstream.model.model import Model
from remstream.model.risk_sets import DYADS

QUANTILES = np.linspace(0, 1, 41)


class Features(NamedTuple):
    """What is compared of one sequence."""

    measures: dict[str, float]
    distributions: dict[str, np.ndarray]  # at QUANTILES


def features(events: Events, model: Model) -> Features:
    """Leaves out what the model says nothing of. Weights and types do not count."""
    history, log = History().meet(events, model)
    risk = risk_set(model, DYADS._replace(loops=model.self_loops), history.roster)
    durations = np.zeros(0)
    if model.has_durations:  # of the events that end before the last one starts
        log = log.part(log.by_dyad_and_type())
        durations = np.diff(log.time)[~log.is_start[1:]] / model.tick(events.dated)
        log = log.part(np.flatnonzero(log.is_start)[np.argsort(log.point[log.is_start])])
    counts = np.zeros((risk.n_actors, risk.n_actors), np.float32)
    np.add.at(counts, (log.sender, log.receiver), 1)
    if not model.directed:
        counts += counts.T
    counts = counts[np.ix_(risk.having(SENDS), risk.having(RECEIVES))]

    has_receivers = any(design.risk_set.receivers_compete for design in model.designs.values())
    values = {"outdegree" if model.directed else "degree": counts.sum(axis=1, dtype=float)}
    if model.directed and has_receivers:
        values["indegree"] = counts.sum(axis=0, dtype=float)
    measures = {f"{name}_sd": float(degrees.std()) for name, degrees in values.items()}
    if has_receivers:
        measures |= _structure(counts, model, len(log.time) / len(risk.members()[0]))
    if not model.ordinal:
        waits = (np.diff(log.time) + np.diff(log.remainder)) / model.tick(events.dated)
        values["wait"] = waits
        measures["wait_mean"], measures["wait_median"] = waits.mean(), float(np.median(waits))
        measures["wait_cv"] = _share(waits.std(), waits.mean())
    if model.has_durations:
        values["duration"] = durations if len(durations) else np.zeros(1)
        measures["duration_median"] = float(np.median(values["duration"]))
    return Features(measures, {name: np.quantile(x, QUANTILES) for name, x in values.items()})


def _structure(counts: np.ndarray, model: Model, mean_count: float) -> dict[str, float]:
    """For closure, a tie needs the mean count of events, or a busy network would be complete."""
    n_active = np.count_nonzero(counts if model.directed else np.triu(counts))
    measures = {"active_dyads": float(n_active)}
    if model.self_loops:  # a loop is no leg of a path, and cannot be returned
        counts = counts - np.diag(counts.diagonal())
    ties = (counts >= math.ceil(mean_count)).astype(np.float32)
    if model.two_mode:
        shared = (ties @ ties.T).astype(float)
        np.fill_diagonal(shared, 0)
        three_paths = (ties.sum(axis=1, dtype=float) - 1) @ ties @ (ties.sum(axis=0) - 1)
        return measures | {"four_cycles": _share((shared * (shared - 1)).sum(), three_paths)}
    two_paths = (ties @ ties).astype(float)
    np.fill_diagonal(two_paths, 0)
    if model.directed:
        returned = np.minimum(counts, counts.T).sum(dtype=float)
        measures["reciprocity"] = _share(returned, counts.sum(dtype=float))
    measures["transitivity"] = _share((two_paths * ties).sum(), two_paths.sum())
    if model.directed:
        measures["cycles"] = _share((two_paths * ties.T).sum(), two_paths.sum())
    return measures


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


def compared(observed: Features, simulated: Sequence[Features]) -> Document:
    """The observed features beside the median and the middle 95% of the simulated ones."""

    def spread(values: Sequence[float] | Sequence[np.ndarray]) -> Document:
        lower, median, upper = np.quantile(np.array(values), [0.025, 0.5, 0.975], axis=0).tolist()
        return {"median": median, "lower": lower, "upper": upper}

    measures = []
    for name, value in observed.measures.items():
        values = [each.measures[name] for each in simulated]
        as_extreme = min(sum(v <= value for v in values), sum(v >= value for v in values))
        p = min(1.0, 2 * (int(as_extreme) + 1) / (len(values) + 1))
        measures.append({"name": name, "observed": float(value)} | spread(values) | {"p": p})
    distributions = [
        {"name": name, "quantile": QUANTILES.tolist(), "observed": quantiles.tolist()}
        | spread([each.distributions[name] for each in simulated])
        for name, quantiles in observed.distributions.items()
    ]
    return {"n_simulations": len(simulated), "measures": measures, "distributions": distributions}
