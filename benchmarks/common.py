"""What the benchmarks and the studies share."""

import os
from pathlib import Path

from remstream import Model

DATA = Path(os.environ.get("REMSTREAM_DATA", Path(__file__).parents[2] / "shared" / "data"))

PAPER_TERMS = {  # the paper's stream study; every statistic is standardised
    "inertia": 0.01,
    "reciprocity": 0.01,
    "indegreeReceiver": -0.02,
    "indegreeSender": -0.02,
    "outdegreeReceiver": -0.02,
    "outdegreeSender": -0.01,
    "otp": 0.02,
    "itp": -0.02,
    "osp": 0.01,
    "isp": -0.01,
    "inertia:reciprocity": -0.01,
    "indegreeReceiver:indegreeSender": -0.05,
    "outdegreeReceiver:outdegreeSender": -0.02,
    "otp:itp": -0.01,
}


def paper_model(n_terms=14):
    """The model of 25 actors with its first terms, and their true coefficients."""
    terms = list(PAPER_TERMS)[:n_terms]
    written = [":".join(f"{name}(scaling='std')" for name in term.split(":")) for term in terms]
    model = Model("~ " + " + ".join(written), actors=[f"a{i}" for i in range(25)])
    return model, [-5.0, *(PAPER_TERMS[term] for term in terms)]


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
