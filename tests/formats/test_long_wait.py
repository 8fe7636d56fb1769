"""A stream of format 1 with the `quadratic` record, which only a long wait leaves behind.

Commit c249d15 wrote the file: a `Stream(MODEL)` took `unanswered(0, 5_100)` as one batch.
"""

from pathlib import Path

import numpy as np

from remstream import Model, Stream, fit
from tests.library.sequences import ACTORS, as_reference, assert_agrees, rows

MODEL = Model("~ inertia(scaling='std') + psABBA()", actors=ACTORS)
SAVED = Path(__file__).with_name("stream1-long-wait") / "long-wait.stream"


def unanswered(start, stop):
    """No event answers the one before it, so psABBA has no finite estimate."""
    return rows(*((i, ACTORS[i % 4], ACTORS[4 + i * i % 3]) for i in range(start, stop)))


def test_what_the_waiting_events_said_is_read_whole():
    fresh = Stream(MODEL)
    fresh.update(unanswered(0, 5_100))

    found, wanted = Stream.load(SAVED).quadratics()["tie"], fresh.quadratics()["tie"]

    assert (found.names, found.n_events) == (["baseline", "inertia", "psABBA"], 5_100)
    assert found.inestimable == ["psABBA"]
    for part, wanted_part in zip(found.quadratic, wanted.quadratic, strict=True):
        np.testing.assert_allclose(part, wanted_part, rtol=1e-3, atol=1e-3)


def test_the_waiting_events_count_once_an_estimate_exists():
    answered = rows(*((i, *ACTORS[:2][:: 1 if i % 2 else -1]) for i in range(5_100, 6_500)))
    stream = Stream.load(SAVED)

    assert stream.update(answered[:10])["tie"].status == "waiting"
    assert stream.update(answered[10:])["tie"].status == "pooled"

    exact = fit(unanswered(0, 5_100) + answered, MODEL)
    assert_agrees(stream.estimates(), as_reference(exact))
