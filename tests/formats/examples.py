"""The streams in each release's folder. Stored files depend on them: add to them, never edit."""

import json
from pathlib import Path

import polars as pl

from remstream import Stream
from tests.library.sequences import CASES
from tests.rigs.sequences import library_estimates

ACTORS = pl.read_csv(CASES / "actors.csv").to_dicts()
SIMPLE = {"formula": "~ inertia(scaling='std') + psABBA()", "actors": ACTORS}
LOG_COUNTS = SIMPLE | {"formula": "~ inertia(scaling='log1p') + psABBA()"}

STREAMS = {  # the file of events, and the body that creates the stream
    "memories": (
        "weighted.csv",
        {
            "formula": "~ inertia(memory='window', memory_value=20) + rrankSend() + same('team')"
            " + reciprocity(memory='decay', memory_value=10) + otp(scaling='std')",
            "actors": ACTORS,
            "pooling": "bayes",
            "prior": {"mean": 0, "sd": {"rrankSend": 2}},
            "discount": 0.9,
        },
    ),
    "growing sides": (
        "tied.csv",
        {
            "sender_formula": "~ outdegreeSender(scaling='std')",
            "receiver_formula": "~ inertia(scaling='std')",
            "pooling": "sequential",
        },
    ),
    "waiting": (
        "plain.csv",
        {
            "formula": "~ inertia() + reciprocity() + otp() + itp() + osp() + isp() + psABBA()"
            " + psABBY() + psABAY() + send('age')",
            "actors": ACTORS,
            "pooling": "sequential",
        },
    ),
    "sampled": ("plain.csv", SIMPLE | {"sample": 20, "seed": 3}),
    "first": ("plain.csv", SIMPLE | {"group": "pair"}),
    "second": ("tied.csv", SIMPLE | {"group": "pair"}),
    # From stream format 2 and schema 0002 on.
    # Without 'std', whose nearly exact passes would tie the stored blocks to one engine's tuning.
    "exact": ("plain.csv", LOG_COUNTS | {"pooling": "exact", "tolerance": 0.1, "se": "blocks"}),
    "dynamic": ("plain.csv", SIMPLE | {"pooling": "dynamic"}),
    "half-life": ("tied.csv", SIMPLE | {"half_life_events": 150, "burn_in": 5}),
    "typed": (
        "ext_typed.csv",
        {
            "formula": "~ FEtype() + inertia(consider_type='separate', scaling='std')",
            "types": ["x", "y", "z"],
            "riskset_by_type": True,
        },
    ),
    # From stream format 3 and schema 0003 on.
    "lasting": (
        "time_calls.csv",
        LOG_COUNTS | {"end_formula": "~ age(breaks=1)", "pooling": "sequential"},
    ),
    "smooth": (
        "time_bursty.csv",
        {
            "formula": "~ smooth(since(reciprocity(), breaks=c(0.5, 2, 8, 32)))",
            "actors": ACTORS,
            "pooling": "exact",
        },
    ),
    "loops": ("time_loops.csv", SIMPLE | {"formula": "~ loop() + otp()", "self_loops": True}),
}
BEFORE_TIMING = ("stream1", "stream2")  # whose growing risk sets and controls differ too
POOLED = (
    2  # of the four batches. In the database the third is queued, and the fourth in the buffer.
)


def batches(name):
    events = pl.read_csv(CASES / STREAMS[name][0]).head(400)
    return [part.to_dicts() for part in events.iter_slices(100)]


def first_request(name):
    """The same bytes every time, since an idempotency key is kept with a digest of them."""
    body = json.dumps(batches(name)[0], separators=(",", ":"))
    return {"content": body, "headers": {"Idempotency-Key": "0"}}


def file_name(name):
    return f"{name.replace(' ', '-')}.stream"


# Streams caught in the middle of something, from schema 0002 on. All have the events of "first".
TRICKLE = SIMPLE | {"batch_size": 100}  # 130 events, the last 30 of them provisional
LONG = SIMPLE | {"batch_size": 2, "pooling": "sequential", "quality": False}  # past a snapshot
LONG_SENT = 396
DERIVED = {"pooling": "sequential"}  # from "corrected", whose batch 2 is removed but not refitted
WRONGLY_DATED = {"time": 10**9, "sender": "a1", "receiver": "a2"}  # set aside in "corrected"


def all_rows():
    return [row for batch in batches("first") for row in batch]


def is_growing(name):
    return "actors" not in STREAMS[name][1]


def made_anew(name, release):
    """What a new stream makes of all the batches, under the timing that the stored one has."""
    timing = {"timing": "remstats"} if release.startswith(BEFORE_TIMING) else {}
    return library_estimates(STREAMS[name][1] | timing, batches(name))


def carried_on(name, release, taken=None):
    """What the saved stream makes of the later batches."""
    stream = Stream.load(Path(__file__).parent / release / file_name(name))
    for batch in (taken or batches(name))[POOLED:]:
        stream.update(batch)
    return stream.estimates()


def served(name, release, taken=None):
    """What the service should come to. It fits a growing stream of an older release again."""
    if is_growing(name) and release.startswith(BEFORE_TIMING):
        return made_anew(name, release)
    return carried_on(name, release, taken).to_dict()
