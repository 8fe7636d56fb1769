"""The public data sets, each with a model, for the studies of streams."""

import re

import polars as pl

from benchmarks.common import DATA
from remstream import Model

LOG1P = (
    "~ inertia(scaling='log1p') + reciprocity(scaling='log1p')"
    " + outdegreeSender(scaling='log1p') + indegreeReceiver(scaling='log1p')"
)
CONTACTS = (
    "~ inertia(scaling='log1p') + totaldegreeDyad(scaling='std') + same('department') + psABAB()"
)
ANTS = "~ inertia(scaling='std') + reciprocity(scaling='std') + outdegreeSender(scaling='std')"
REMX = "~ inertia(scaling='std') + reciprocity(scaling='std') + otp(scaling='std') + psABBA()"
WINDOWS = (
    "~ inertia(memory='window', memory_value=3600)"
    " + reciprocity(memory='window', memory_value=3600)"
)
MAIL = LOG1P + " + psABBA()"
MODELS = {  # a folder, and after a space the variant of its model
    "manufacturing": {"formula": MAIL},
    "wikitalk": {"formula": LOG1P},
    "eu": {"formula": MAIL},
    "eu windows": {"formula": WINDOWS},
    "dnc": {"formula": MAIL},
    "dnc raw": {"formula": MAIL.replace("scaling='log1p'", "")},
    "uci": {"formula": MAIL},
    "hospital": {
        "formula": "~ inertia(scaling='log1p') + totaldegreeDyad(scaling='log1p') + psABAB()",
        "directed": False,
    },
    "migration": {
        "formula": LOG1P.replace(" + reciprocity(scaling='log1p')", ""),
        "two_mode": True,
    },
}
ABSENT = "Skipped: set REMSTREAM_DATA to the folder that holds the public data sets."


def load(name):
    """The events, and a model that knows all their actors."""
    folder = DATA / name.split()[0]
    source = folder / "events.csv"
    if name in MODELS:
        model = Model(**MODELS[name])
    elif name.startswith("enron"):
        formula = (folder / "formula.txt").read_text()
        if name == "enron raw":
            formula = re.sub("scaling='std'", "", formula)
        model = Model(formula, actors=folder / "actors.csv")
    elif name == "workplace":
        model = Model(CONTACTS, actors=folder / "actors.csv", directed=False)
    elif name.startswith("ants"):  # "ants 1" is the largest colony
        colonies = pl.read_csv(source).partition_by("network", include_key=False)
        model, source = Model(ANTS), sorted(colonies, key=len)[-int(name.split()[1])]
    else:
        model, source = Model(REMX), folder / "stream.csv"
    events = model.read(source)
    return events, model.resolved(events)
