"""The last fifth of each public data set, ranked by a model of the rest and by two plain rules."""

import numpy as np

from benchmarks.common import DATA, markdown
from benchmarks.evidence.real_data import ABSENT, load
from remstream import Model, diagnose
from remstream.assessment.summaries import TOP

DATA_SETS = ("enron", "manufacturing", "wikitalk", "ants 1", "workplace")
CHOICE = (
    "~ inertia(scaling='log1p') + reciprocity(scaling='log1p') + indegreeReceiver(scaling='log1p')"
    " + rrankSend() + rrankReceive() + psABBA() + psABAB()"
)
DYADS = CHOICE + " + outdegreeSender(scaling='log1p') + psABAY()"
CONTACTS = (
    "~ inertia(scaling='log1p') + totaldegreeDyad(scaling='log1p') + recencyContinue()"
    " + psABAB() + psABAY()"
)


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


def row_of(name, events, directed, given_sender):
    if given_sender:
        model = Model(receiver_formula=CHOICE, ordinal=True)
    else:
        model = Model(DYADS if directed else CONTACTS, directed=directed, ordinal=True)
    scored = diagnose(events, model, holdout=len(events) // 5).to_frame()
    size = scored["n_at_risk"][0]
    by_rules = ranks_by_rules(events, len(events) - len(scored), directed, given_sender, size)
    ranks = [scored["rank"].to_numpy(), *by_rules]
    return [
        name,
        "receiver" if given_sender else "dyad",
        f"{len(scored):,}",
        f"{size:,}",
        *(f"{((rank - 1) / (size - 1) <= TOP).mean():.1%}" for rank in ranks),
        *(f"{(1 / rank).mean():.3f}" for rank in ranks),
    ]


def run(seed, runs=None):
    if not DATA.exists():
        return ABSENT
    rows = []
    for name in DATA_SETS:
        events, model = load(name)
        for given_sender in (False, True) if model.directed else (False,):
            rows.append(row_of(name, events, model.directed, given_sender))
    headings = ["Data", "Ranked", "Events", "At risk"]
    headings += ["Recall: model", "Most recent", "Most frequent"]
    headings += ["Reciprocal rank: model", "Most recent", "Most frequent"]
    return markdown(headings, rows)
