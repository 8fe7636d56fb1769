"""Seeded events, and what the library makes of them: the reference for the service."""

import json
from itertools import zip_longest

import numpy as np

import remstream
from remstream.reading import read_events

FORMULA = "~ inertia(scaling='std') + reciprocity(scaling='std')"
ACTORS = [f"a{i}" for i in range(6)]
POOLING = (
    "pooling",
    "prior",
    "discount",
    "half_life",
    "half_life_events",
    "tolerance",
    "se",
    "blocks",
)


def rows(n, seed=0, start=0, actors=ACTORS, ties=0.2):
    """Events later than `start`, of which a share `ties` have the time of the one before."""
    random = np.random.default_rng(seed)
    steps = random.integers(1, 10, n) * (random.random(n) >= ties)
    senders = random.integers(len(actors), size=n)
    receivers = (senders + random.integers(1, len(actors), n)) % len(actors)
    return [
        {"time": time, "sender": actors[sender], "receiver": actors[receiver]}
        for time, sender, receiver in zip(
            (start + 1 + np.cumsum(steps)).tolist(), senders, receivers, strict=True
        )
    ]


def events(*arguments, **options):
    return read_events(rows(*arguments, **options))


def cut(sequence, sizes):
    stops = np.cumsum(sizes).tolist()
    return [sequence[stop - size : stop] for stop, size in zip(stops, sizes, strict=True)]


def as_csv(records):
    lines = [records[0], *(record.values() for record in records)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def stored_rows(client, name):
    response = client.get(f"/v1/streams/{name}/events", params={"format": "jsonl"})
    found = map(json.loads, response.raise_for_status().text.splitlines())
    return [{key: row[key] for key in ("time", "sender", "receiver")} for row in found]


def history(client, name):
    batches, after = [], 0
    while after is not None:
        page = client.get(f"/v1/streams/{name}/history", params={"after": after}).json()
        batches += page["batches"]
        after = page["next"]
    return batches


def batch_sizes(client, name):
    return [batch["n_events"] for batch in history(client, name)]


def library_stream(definition, batches, **options):
    """What a library user gets from these batches, given the body that created the stream."""
    model = dict(definition)
    pooling = {key: model.pop(key) for key in POOLING if key in model}
    for key in ("batch_size", "max_wait", "max_lateness", "group", "quality", "fields"):
        model.pop(key, None)
    stream = remstream.Stream(remstream.Model(**model), **pooling, **options)
    for batch in batches:
        stream.update(batch)
    return stream


def library_estimates(definition, batches):
    return library_stream(definition, batches, keep_history=False).estimates().to_dict()


def assert_same_estimates(found, expected, within=1e-6):
    if "coefficients" not in expected:
        assert found.keys() == expected.keys()
        for side in expected:
            assert_same_estimates(found[side], expected[side], within)
        return
    assert expected["coefficients"], "nothing to compare"
    assert found["n_events"] == expected["n_events"]
    for ours, theirs in zip(found["coefficients"], expected["coefficients"], strict=True):
        assert ours["name"] == theirs["name"]
        assert abs(ours["estimate"] - theirs["estimate"]) < within * theirs["se"], (ours, theirs)
        assert abs(ours["se"] / theirs["se"] - 1) < within, (ours, theirs)


def assert_same_rows(found, expected, name):
    """Names the first difference, which two long lists would bury."""
    for index, (ours, theirs) in enumerate(zip_longest(found, expected)):
        assert ours == theirs, f"{name}, event {index} of {len(expected)}: {ours} is not {theirs}"


def assert_near_exact_fit(found, definition, rows, tolerance=0.25):
    """Exact pooling promises no particular digits, but to be so many standard errors from these."""
    # Without a list of actors, a stream's risk set grows, but that of a fit is full unless told.
    growing = {} if definition.get("actors") else {"riskset": "growing"}
    model = library_stream(definition | growing, []).model
    expected = remstream.fit(rows, model).to_dict()
    assert found["n_events"] == expected["n_events"] and expected["coefficients"]
    for ours, theirs in zip(found["coefficients"], expected["coefficients"], strict=True):
        assert abs(ours["estimate"] - theirs["estimate"]) < tolerance * theirs["se"], (ours, theirs)
