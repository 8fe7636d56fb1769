"""The last fifth of each public data set, ranked by the suggested model and by two plain rules."""

import numpy as np

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT, load
from remstream import diagnose, predict, suggest

DATA_SETS = ("enron", "manufacturing", "wikitalk", "ants 1", "workplace")
DATA_SETS += ("eu", "dnc", "hospital", "migration", "uci")


def ranks_by_rules(events, start, directed, given_sender, n_at_risk):
    """Each event's rank by how lately, and by how often, its dyad occurred. Ties share a mean."""
    ends = np.array([events.sender, events.receiver])
    dyads, of_event = np.unique(ends if directed else np.sort(ends, 0), axis=1, return_inverse=True)
    latest, count = np.zeros((2, dyads.shape[1]))  # 0 for a dyad that has not occurred
    firsts, ranks = np.flatnonzero(events.opens_time_point()), []
    for point, tied in enumerate(np.split(np.arange(len(events)), firsts[1:]), 1):
        for dyad in of_event[tied[tied >= start]]:
            rivals = dyads[0] == dyads[0, dyad] if given_sender else slice(None)
            ranks.append([])
            for score in (latest, count):
                above = (score[rivals] > score[dyad]).sum()
                level = (score[rivals] == score[dyad]).sum() if score[dyad] else n_at_risk - above
                ranks[-1].append(above + (level + 1) / 2)
        latest[of_event[tied]] = point
        np.add.at(count, of_event[tied], 1)
    return np.array(ranks).T


def row_of(name):
    events, known = load(name)
    count = len(events) // 5
    model = suggest(events[:-count], directed=known.directed, two_mode=known.two_mode)
    found = diagnose(events, model, holdout=count)
    dyads, start = found.to_frame(), len(events) - found.n_held_out
    ranked = [(False, dyads["rank"], dyads["n_at_risk"][0])]
    if model.directed:
        scored = predict(events, model, estimates=found.estimates, candidates=events[start:])
        n_receivers = len(events.names_in("receiver")) if model.two_mode else len(events.names) - 1
        ranked.append((True, scored.to_frame()["receiver_rank"], n_receivers))
    row = [name, f"{found.n_held_out:,}", f"{found.summary['n_expected'] / found.n_held_out:.2f}"]
    for given_sender, ranks, size in ranked:
        by_rules = ranks_by_rules(events, start, model.directed, given_sender, size)
        row += [f"{(1 / each).mean():.3f}" for each in (ranks, *by_rules)]
    return row + [""] * (9 - len(row))


def run(seed, runs=None):
    if not DATA.exists():
        return ABSENT
    headings = ["Data", "Events", "Expected / observed"]
    for ranked in ("Dyad", "Receiver"):
        headings += [f"{ranked}: model", "Most recent", "Most frequent"]
    return markdown(headings, list(map(row_of, DATA_SETS)))
