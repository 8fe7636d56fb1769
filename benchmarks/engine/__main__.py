"""Time, peak memory and ratios: python -m benchmarks.engine [PART ...]

The parts are start, enron, redeem, durations, since, large, threads and small. Ratios to the R
packages remstats + remstimate, redeem and mgcv appear when they are installed. The Enron runs of
the first two take minutes and 8 GB.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl

import remstream
from benchmarks.common import DATA, markdown, paper_model
from benchmarks.engine.measure import COMMAND, fit, measure

LOG_TERMS = ["inertia", "reciprocity", "outdegreeSender", "indegreeReceiver"]
SENDER_TERMS = ("outdegreeSender", "indegreeSender")


def row(work, measured, note=""):
    return [work, f"{measured.seconds:.2f}", f"{measured.megabytes:,.0f}", note]


@cache
def has_peer(package="remstimate"):
    check = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def peer(events, formula, *actors):
    return in_r("remstats.R", events, formula, os.cpu_count(), *actors)


def in_r(script, *arguments):
    """Its own time for the fit, without starting R or reading the file."""
    measured = measure("Rscript", Path(__file__).with_name(script), *arguments)
    return measured._replace(seconds=measured.document["seconds"])


def time_points(events):
    return events["time"].n_unique() - 1


def median_run(run, count=5):
    return sorted(run() for _ in range(count))[count // 2]


def start(folder):
    small = Path(__file__).parents[2] / "tests/cases/plain.csv", "--formula", "~ inertia() + otp()"
    fit(*small)
    yield row("`--help`", median_run(lambda: measure(COMMAND, "--help")))
    yield row("A small fit", median_run(lambda: fit(*small)))
    yield row("The same, compiling first", fit(*small, NUMBA_CACHE_DIR=str(folder / "cache")))


def small(folder):
    model, truth = paper_model(10)
    events = remstream.simulate(model, truth, 5_000, seed=1)
    events.write_csv(folder / "small.csv")
    times = []
    for _ in range(9):
        begin = time.perf_counter()
        result = remstream.fit(events, model)
        times.append(time.perf_counter() - begin)
    ours = statistics.median(times)
    yield ["25 actors, 5,000 events, 11 coefficients, warm", f"{ours:.3f}", "", ""]
    others = {
        "dense NumPy": measure(
            sys.executable, "-m", "benchmarks.engine.dense", folder / "small.csv"
        )
    }
    if has_peer():
        others["remstats + remstimate"] = peer(folder / "small.csv", model.to_dict()["formula"])
    for name, other in others.items():
        seconds, estimate = other.document.values()
        gap = np.abs((result.estimate - estimate) / result.se).max()
        note = f"{seconds / ours:.0f} × as long; {gap:.0e} se apart"
        yield row(f"The same by {name}", other._replace(seconds=seconds), note)


def enron(folder):
    if not (DATA / "enron").exists():
        print("No public data: set REMSTREAM_DATA to their folder.", file=sys.stderr)
        return
    events, actors = DATA / "enron/events.csv", DATA / "enron/actors.csv"
    expected, frame = json.loads((DATA / "enron/expected.json").read_text()), pl.read_csv(events)
    formula, theirs, runs = expected["std"]["formula"], None, {}
    if has_peer():
        frame[:1000].write_csv(folder / "first.csv")
        other = peer(folder / "first.csv", formula, actors)
        theirs = other.seconds / time_points(frame[:1000]) * time_points(frame)
        yield row("Enron `std`, first 1,000 events, by remstats + remstimate", other)
        own = median_run(
            partial(fit, folder / "first.csv", "--formula", formula, "--actors", actors)
        )
        yield row("The same by remstream", own, f"{other.seconds / own.seconds:,.0f} × R")
    for scaling in ("std", "raw"):
        for label, key, options in (
            ("33 batches", "fixed_1000", ["--batch-size", 1000]),
            ("exact", "exact", []),
        ):
            case = expected[scaling]
            given = events, "--formula", case["formula"], "--actors", actors, *options
            runs[scaling, key] = run = median_run(partial(fit, *given), 3)
            ratio = f"{theirs / run.seconds:,.0f} × R, extrapolated; " if theirs else ""
            note = f"{ratio}{run.distance(case[key]):.0e} se from the reference"
            yield row(f"Enron `{scaling}`, {label}", run, note)
    pooled = runs["std", "fixed_1000"].seconds
    options = "--formula", formula, "--actors", actors, "--batch-size", 1000, "--pooling", "exact"
    run = median_run(partial(fit, events, *options), 3)
    ratio = f"{theirs / run.seconds:,.0f} × R, extrapolated; " if theirs else ""
    note = f"{ratio}{run.distance(expected['std']['exact']):.2f} se from the exact fit"
    yield row("Enron `std`, 33 batches, exact pooling", run, note)

    terms = formula.removeprefix("~ ").split(" + ")
    sides = [
        " + ".join(t for t in terms if t.startswith(SENDER_TERMS) == own) for own in (True, False)
    ]
    split = fit(
        events, "--sender-formula", sides[0], "--receiver-formula", sides[1], "--actors", actors
    )
    start_up = fit(Path(__file__).parents[2] / "tests/cases/plain.csv", "--formula", "~ 1").seconds
    share = (split.seconds - start_up) / (runs["std", "exact"].seconds - start_up)
    yield row(
        "Enron `std`, exact, actor-oriented",
        split,
        f"{share:.2f} of the tie-oriented, start-up aside",
    )

    case = json.loads((DATA / "wikitalk/expected.json").read_text())
    run = fit(DATA / "wikitalk/events.csv", "--formula", case["formula"])
    note = f"{run.seconds / pooled:.2f} of pooled Enron; "
    note += f"{run.distance(case):.0e} se from the reference"
    yield row("wikitalk, 1.1 million dyads, exact", run, note)

    mail = DATA / "manufacturing/events.csv"
    run = fit(
        mail, "--formula", " + ".join(t for t in terms if "same" not in t), "--batch-size", 1000
    )
    ratio = (run.seconds / time_points(pl.read_csv(mail))) / (pooled / time_points(frame))
    yield row(
        "manufacturing, 82,876 events, in batches", run, f"{ratio:.2f} × Enron per time point"
    )


def log_terms(*more):
    return "--formula", " + ".join(f"{term}(scaling='log1p')" for term in [*LOG_TERMS, *more])


def redeem(folder):
    if not (DATA / "enron").exists():
        return
    # redeem starts its clock at 0.
    frame = pl.read_csv(DATA / "enron/events.csv")
    frame = frame.with_columns(pl.col("time") - frame["time"][0] + 1)
    frame.write_csv(folder / "enron.csv")
    ours = median_run(partial(fit, folder / "enron.csv", *log_terms(), "--origin", 0))
    yield row("Enron, exact, four `log1p` terms", ours)
    if not has_peer("redeem"):
        return
    theirs = in_r("redeem.R", folder / "enron.csv")
    yield row("The same by redeem", theirs, f"{theirs.seconds / ours.seconds:.0f} × as long")
    # It lets simultaneous events see each other, so estimates are compared without those.
    frame.unique("time", keep="first", maintain_order=True)[:2000].write_csv(folder / "untied.csv")
    ours = fit(folder / "untied.csv", *log_terms(), "--origin", 0)
    theirs = in_r("redeem.R", folder / "untied.csv")
    se = [each["se"] for each in ours.document["coefficients"]]
    gap = ours.distance({"estimate": theirs.document["estimate"], "se": se})
    yield row("By redeem, 2,000 mails without ties", theirs, f"{gap:.0e} se from ours")


def durations(folder):
    events = pl.read_csv(network(200, 40_000))
    lengths = pl.Series(np.random.default_rng(1).exponential(5, len(events)))
    gaps = (pl.col("time").shift(-1) - pl.col("time")).over("sender", "receiver")
    ends = pl.col("time") + pl.min_horizontal(lengths, gaps / 2)
    events.with_columns(end=ends).write_csv(folder / "calls.csv")
    inertia = "inertia(scaling='log1p')"
    formulas = "--formula", f"{inertia} + reciprocity(scaling='log1p')", "--end-formula", inertia
    ours = median_run(partial(fit, folder / "calls.csv", *formulas, "--origin", 0))
    yield row("40,000 events that last, 200 actors, starts and ends", ours)
    if has_peer("redeem"):
        theirs = in_r("redeem_durations.R", folder / "calls.csv")
        found = [each for side in ("start", "end") for each in ours.document[side]["coefficients"]]
        pairs = zip(found, theirs.document["estimate"], strict=True)
        gap = max(abs(each["estimate"] - other) / each["se"] for each, other in pairs)
        note = f"{theirs.seconds / ours.seconds:.0f} × as long; {gap:.0e} se apart"
        yield row("The same by redeem", theirs, note)


def since(folder):
    if not (DATA / "enron").exists():
        return
    breaks = "breaks=c('1min', '10min', '1h', '6h', '1d', '4d', '16d', '64d')"
    terms = [*LOG_TERMS, "indegreeSender", "outdegreeReceiver"]
    curves = [f"smooth(since({term}(), {breaks}))" for term in terms]
    formula = "--formula", " + ".join([log_terms()[1], *curves])
    plain = median_run(partial(fit, DATA / "enron/events.csv", *log_terms()))
    runs = {name: fit(DATA / name / "events.csv", *formula) for name in ("enron", "uci")}
    for name, run in runs.items():
        note = f"{run.seconds / plain.seconds:.1f} × Enron's four terms alone"
        yield row(f"{name}, four `log1p` terms and six `smooth(since())`", run, note)
    run = fit(DATA / "enron/events.csv", *formula, "--batch-size", 1000, "--pooling", "exact")
    note = f"{run.seconds / runs['enron'].seconds:.1f} × its single fit"
    yield row("enron, the same in 33 batches, exact pooling", run, note)
    if not has_peer("mgcv"):
        return
    # mgcv needs a row for every dyad and step, so it gets few actors, events and curves.
    frame = pl.read_csv(DATA / "enron/events.csv")
    busiest = frame["sender"].value_counts().sort("count", "sender")["sender"][-20:].implode()
    frame = frame.filter(pl.col("sender").is_in(busiest), pl.col("receiver").is_in(busiest))
    frame[:1000].write_csv(folder / "few.csv")
    given = folder / "few.csv", "--formula", " + ".join(curves[:2])
    measure(COMMAND, "statistics", *given, "--output", folder / "rows.csv")
    ours, theirs = median_run(partial(fit, *given)), in_r("mgcv.R", folder / "rows.csv")
    yield row("1,000 mails among 20 actors, two `smooth(since())`", ours)
    se = [each["se"] for each in ours.document["coefficients"]]
    gap = ours.distance({"estimate": theirs.document["estimate"], "se": se})
    note = f"{theirs.seconds / ours.seconds:.0f} × as long; {gap:.0e} se apart"
    yield row(f"The same by mgcv's `bam`, on {theirs.document['rows']:,} rows", theirs, note)


def network(*size):
    """Made by another process, since a child's peak memory starts from its parent's."""
    return measure(sys.executable, "-m", "benchmarks.engine.networks", *size).output


def large(folder):
    terms = " + ".join(f"{term}(scaling='std')" for term in [*LOG_TERMS, "otp", "itp"])
    run = fit(network(2_000, 60_000, "heavy-tailed"), "--formula", terms)
    yield row("60,000 events, 2,000 actors of heavy-tailed degrees, `std` with triads", run)
    run = fit(network(10_000, 1_000_000), *log_terms())
    yield row("1 million events, 10,000 actors, exact", run, run.document["way"])
    run = fit(network(100_000, 1_000_000), *log_terms("otp"), "--sample", 50)
    yield row("1 million events, 100,000 actors, a triad term, 50 controls", run)
    few, many = (fit(network(100, count), *log_terms("otp")) for count in (100_000, 1_000_000))
    yield row("100,000 events, 100 actors", few)
    yield row("Ten times the events", many, f"{many.seconds / few.seconds:.1f} × as long")


def threads(folder):
    model, _ = paper_model(10)
    given = network(150, 20_000), "--formula", model.to_dict()["formula"]
    one, two = (fit(*given, REMSTREAM_THREADS=count) for count in "12")
    yield row("20,000 events, 150 actors, `std`, one thread", one)
    yield row("Two threads", two, f"{one.seconds / two.seconds:.2f} × as fast")


if __name__ == "__main__":
    # `small` fits in this process, so it goes last: a child's peak memory starts from ours.
    in_order = start, enron, redeem, durations, since, large, threads, small
    parts = {part.__name__: part for part in in_order}
    print(markdown(["Work", "Seconds", "Peak MB", ""], []), flush=True)
    with tempfile.TemporaryDirectory() as temporary:
        for name in sys.argv[1:] or parts:
            for line in parts[name](Path(temporary)):
                print(f"| {' | '.join(line)} |", flush=True)
