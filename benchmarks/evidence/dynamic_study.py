"""Dynamic pooling and the flags of jumps, on simulated streams and on real ones."""

import numpy as np
import polars as pl

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT, load
from remstream import Model, Stream, fit, simulate
from remstream.errors import EstimationError
from remstream.estimation.mle import likelihood_of, maximum
from remstream.estimation.newton import search
from remstream.estimation.quadratic import Quadratic
from remstream.history import History
from remstream.kernels.codes import RATE_ONLY
from remstream.streaming.changes import USUAL_FALSE_ALARM_RATE, Watch
from remstream.streaming.dynamic import Dynamics

MODEL = Model("~ psABBA() + psABAY() + psABBY()", actors=[f"a{i}" for i in range(10)])
TRUTH = np.array([-4.0, 1.5, 0.5, 0.5])
N_BATCHES, BATCH_SIZE = 30, 400
PATHS = {  # what psABBA gains in each batch
    "constant": np.zeros(N_BATCHES),
    "wave": 0.7 * np.sin(2 * np.pi * np.arange(N_BATCHES) / N_BATCHES),
    "jump": 1.0 * (np.arange(N_BATCHES) >= N_BATCHES // 2),
}
REAL = [
    ("enron", 1000),
    ("manufacturing", 1000),
    *(("wikitalk", size) for size in (100, 200, 500)),
    *((name, size) for name in ("eu", "hospital") for size in (200, 500)),
    ("eu windows", 200),
    ("migration", 20),
    ("migration", 100),
]
DISCOUNTS = (0.9, 0.7, 0.4, 0.1)
SHUFFLES = 20


def run(seed, runs=10):
    tables = [simulated(seed, runs)]
    tables.append(real(seed, REAL) if DATA.exists() else ABSENT)
    return "\n\n".join(tables)


def simulated(seed, runs):
    rows = []
    for name, path in PATHS.items():
        covered, smoothed, gaps, ratios, found, n_false, n_tests = [], [], [], [], [], 0, 0
        for number in range(runs):
            events = events_along(path, np.random.default_rng([seed, number]))
            result = fit(events, MODEL, batch_size=BATCH_SIZE, pooling="dynamic")
            for record, truth in zip(result.history, TRUTH[1] + path, strict=True):
                covered.append(abs(record.pooled[0, 1] - truth) < 1.96 * record.pooled[1, 1])
                smoothed.append(abs(record.smoothed[0, 1] - truth) < 1.96 * record.smoothed[1, 1])
            flagged = {each["batch"]: each["terms"] for each in result.changes["latest"]}
            if name == "jump":
                found.append("psABBA" in flagged.pop(N_BATCHES // 2 + 1, []))
            n_false, n_tests = n_false + len(flagged), n_tests + result.changes["n_tests"]
            if name == "constant":
                exact = fit(events, MODEL)
                gaps.append(np.abs(result.estimate - exact.estimate) / exact.se)
                ratios.append(result.se / exact.se)
        rows.append(
            [
                name,
                f"{np.mean(covered):.0%}",
                f"{np.mean(smoothed):.0%}",
                f"{np.median(gaps):.1f}" if gaps else "",
                f"{np.median(ratios):.1f}" if gaps else "",
                f"{sum(found)} of {runs}" if found else "",
                f"{n_false} of {n_tests}",
            ]
        )
    headings = ["psABBA", "Coverage", "Smoothed", "From the exact fit, in se", "se over exact"]
    return markdown([*headings, "Jump flagged", "Other flags"], rows)


def events_along(path, rng):
    """The model's shifts remember one event, so stretches simulated apart join up well."""
    parts, clock = [], 0.0
    for gain in path:
        beta = TRUTH + np.array([0, gain, 0, 0])
        part = simulate(MODEL, beta, BATCH_SIZE, seed=int(rng.integers(2**62)))
        parts.append(part.with_columns(pl.col("time") + clock))
        clock = parts[-1]["time"][-1]
    return pl.concat(parts)


def real(seed, sizes):
    headings = ["Data", "Batch", "Dynamic", "Wins", *(f"δ = {each}" for each in DISCOUNTS)]
    rows = [real_row(name, size, seed) for name, size in sizes]
    return markdown([*headings, "Flagged", "Flagged, shuffled"], rows)


def real_row(name, size, seed):
    """The mean gain in the next batch's log-likelihood per event, over the exact fit so far."""
    events, model = load(name)
    history, likelihoods, exact, stream = History(), [], [], Stream(model, pooling="exact")
    for batch in events.chunks(size):
        likelihoods.append(likelihood_of(model, model.designs["tie"], batch, history))
        history = history.after(batch, model)
        exact.append(stream.update(batch)["tie"].pooled[0])

    def scores(estimates):
        pairs = zip(likelihoods[1:], estimates, strict=False)
        return np.array(
            [
                each.evaluate(beta, order=RATE_ONLY).loglik / each.summary.n_modelled
                for each, beta in pairs
            ]
        )

    base = scores(exact)
    gains = scores(dynamic(likelihoods)) - base
    others = [f"{np.mean(scores(discounted(likelihoods, each)) - base):+.2f}" for each in DISCOUNTS]
    flags = stream.estimates().changes
    shuffled = flagged_in_random_order(likelihoods, exact, np.random.default_rng(seed))
    row = [name, size, f"{gains.mean():+.2f}", f"{(gains > 0).mean():.0%}", *others]
    return [*row, f"{flags['n']} of {flags['n_tests']}", f"{shuffled:.1%}"]


def at_mode(likelihood, earlier):
    return search(likelihood, earlier, earlier.moments()[0]).point.quadratic


def dynamic(likelihoods):
    """The estimates after each batch but the last. Unlike a Stream, this makes no batch anew."""
    known, flat = maximum(likelihoods[0]).quadratic, Quadratic.zero(likelihoods[0].count)
    dynamics, _ = Dynamics.first(known, flat, likelihoods[0].summary.n_modelled)
    yield known.moments()[0]
    for each in likelihoods[1:-1]:
        dynamics, known, _ = dynamics.after(
            known, flat, each.summary.n_modelled, lambda earlier, each=each: at_mode(each, earlier)
        )
        yield known.moments()[0]


def discounted(likelihoods, discount):
    known = maximum(likelihoods[0]).quadratic
    yield known.moments()[0]
    for each in likelihoods[1:-1]:
        known = known.times(discount) + at_mode(each, known.times(discount))
        yield known.moments()[0]


def flagged_in_random_order(likelihoods, guesses, rng):
    """Shuffled batches keep their bursts, but have no lasting change."""
    own, names, n_flags, n_tests = [], likelihoods[0].design.names, 0, 0
    for each, guess in zip(likelihoods, guesses, strict=True):
        try:
            own.append((maximum(each, guess).quadratic, each.summary.n_modelled))
        except EstimationError:
            continue
    for _ in range(SHUFFLES):
        watch = Watch.none(len(names))
        for number in rng.permutation(len(own)):
            watch, _ = watch.after(*own[number], USUAL_FALSE_ALARM_RATE, names, number, number)
        n_flags, n_tests = n_flags + watch.n_changes, n_tests + watch.n_tests
    return n_flags / n_tests
