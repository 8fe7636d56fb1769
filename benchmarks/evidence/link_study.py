"""The suggested model's average precision, by the protocol of the benchmark DyGLib.

It is fitted up to the 70% quantile of time. Each event after the 85% quantile is paired with a
receiver drawn evenly from all receivers in the file, and both are scored on the history before
their time, by their probability given the sender. Batches of 200 events are averaged.
"""

import numpy as np
import polars as pl

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT
from remstream import fit, predict, suggest

PUBLISHED = {"uci": (76.20, 92.34, 95.79, 97.35), "enron184": (83.53, 86.53, 92.47, 92.90)}
BATCH_SIZE = 200


def average_precision(positive, negative):
    """Σ precision × gain in recall, over the distinct scores from the highest down."""
    bars = np.unique(positive)[::-1]
    hits, false = ((scores >= bars[:, None]).sum(axis=1) for scores in (positive, negative))
    return np.diff(hits, prepend=0) / len(positive) @ (hits / (hits + false))


def fitted(events):
    seen = events.filter(pl.col("time") <= np.quantile(events["time"], 0.7))
    model = suggest(seen, actors=sorted({*events["sender"], *events["receiver"]}))
    return model, fit(seen, model)


def precision_of(events, tested, model, estimates, seed):
    receivers = events["receiver"].unique().sort()
    drawn = np.random.default_rng(seed).integers(len(receivers), size=len(tested))
    candidates = pl.concat([tested, tested.with_columns(receiver=receivers[drawn])])
    scored = predict(events, model, estimates=estimates, candidates=candidates).to_frame()
    positive, negative = scored["receiver_probability"].to_numpy().reshape(2, -1)
    batches = (slice(i, i + BATCH_SIZE) for i in range(0, len(tested), BATCH_SIZE))
    return 100 * np.mean([average_precision(positive[b], negative[b]) for b in batches])


def run(seed, runs=None):
    if not DATA.exists():
        return ABSENT
    rows = []
    for name, published in PUBLISHED.items():
        events = pl.read_csv(DATA / name / "events.csv")
        tested = events.filter(pl.col("time") > np.quantile(events["time"], 0.85))
        ours = precision_of(events, tested, *fitted(events), seed)
        rows.append([name, *(f"{score:.2f}" for score in (ours, *published))])
    return markdown(["Data", "Suggested model", "EdgeBank", "TGN", "DyGFormer", "TPNet"], rows)
