"""How far 'std' over spells, with its mean scales, moves a fit of each public data set."""

import numpy as np
import polars as pl

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT
from remstream import Model
from remstream.engine.likelihood.derivatives import Derivatives
from remstream.estimation.mle import likelihood_of, maximum

TERMS = {
    "directed": ["inertia", "reciprocity", "outdegreeSender", "indegreeReceiver", "otp"],
    "undirected": ["inertia", "totaldegreeDyad", "sp"],
    "two-mode": ["inertia", "outdegreeSender", "indegreeReceiver"],
}
UNDIRECTED = ("hospital", "workplace", "rfid")
WITHOUT_TRIADS = ("uci", "dnc")  # there, one pass over every step would take an hour


def load(folder):
    name = folder.name
    kind = "undirected" if name in UNDIRECTED else "two-mode" if name == "migration" else "directed"
    terms = TERMS[kind][: 4 if name in WITHOUT_TRIADS else None]
    model = Model(
        "~ " + " + ".join(f"{term}(scaling='std')" for term in terms),
        directed=kind != "undirected",
        two_mode=kind == "two-mode",
        self_loops=name == "enron184",
    )
    source = folder / ("stream.csv" if name == "remx" else "events.csv")
    if name == "ants":  # the largest colony
        source = max(pl.read_csv(source).partition_by("network", include_key=False), key=len)
    events = model.read(source)
    return events, model.resolved(events)


def row(folder):
    events, model = load(folder)
    likelihood = likelihood_of(model, model.designs["tie"], events)
    point = maximum(likelihood)
    beta, se = point.beta + point.step, np.linalg.norm(point.root, axis=1)
    by_steps = likelihood.each(lambda part: part.evaluate_by(part.strategies[0], beta))
    exact = sum(by_steps, Derivatives.zero(len(beta)))
    covariance = np.linalg.inv(exact.information)
    moved, errors = covariance @ exact.score / se, np.sqrt(covariance.diagonal()) / se - 1
    return [
        folder.name,
        point.sums.way,
        f"{np.abs(moved).max():.4f}",
        f"{np.abs(errors).max():.3%}",
    ]


def run(seed):
    if not DATA.exists():
        return ABSENT
    rows = [row(folder) for folder in sorted(DATA.iterdir()) if folder.is_dir()]
    return markdown(["Data", "Way", "Estimates, in se", "Standard errors"], rows)
