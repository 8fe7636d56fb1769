"""The three layouts of events that last, and rows that cannot be such events."""

import itertools
import math
import random
from datetime import timedelta

import numpy as np
import pytest

from remstream import InputError, Model, Stream, fit
from remstream.reading import read_events
from remstream_service.exports import event_rows
from tests.reading.samples import read

MODEL = Model("~ 1", end_formula="~ 1")
UNDIRECTED = Model("~ 1", end_formula="~ 1", directed=False)
TALKS = [(0.1, "a", "b", 0.3), (0.3, "b", "c", 2.0), (1.0, "a", "b", 1.5), (3.0, "c", "a", None)]


def spans(events):
    return [
        (time, events.names[s], events.names[r], None if end == math.inf else end)
        for time, s, r, end in zip(
            events.time, events.sender, events.receiver, events.end, strict=True
        )
    ]


def with_ends(talks):
    return [dict(zip(("time", "from", "to", "end"), talk, strict=True)) for talk in talks]


def with_states(talks):
    rows = [(time, s, r, "start") for time, s, r, _ in talks]
    rows += [(end, s, r, "stop") for _, s, r, end in talks if end is not None]
    return [dict(zip(("time", "from", "to", "state"), row, strict=True)) for row in sorted(rows)]


def random_talks(rng, n, actors="abcd", longest=6):
    times = sorted(rng.sample(range(1, 4 * n), n))
    return [(time, *rng.sample(actors, 2), time + rng.randint(1, longest)) for time in times]


def clash(first, second, directed, exclusive):
    if exclusive:
        shares = set(first[1:3]) & set(second[1:3])
    else:
        shares = first[1:3] == second[1:3] or (not directed and first[1:3] == second[2:0:-1])
    return bool(shares) and first[0] <= second[3] and second[0] <= first[3]


def valid_talks(n):
    talks = []
    for talk in random_talks(random.Random(1), n):
        if not any(clash(talk, other, True, False) for other in talks):
            talks.append(talk)
    return talks


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,from,to,end\n0.1,a,b,0.3\n0.3,b,c,2\n1,a,b,1.5\n3,c,a,", {}),
        ("start,from,to,stop\n0.1,a,b,0.3\n0.3,b,c,2\n1,a,b,1.5\n3,c,a,Inf", {}),
        ("time,from,to,duration\n0.1,a,b,0.2\n0.3,b,c,1.7\n1,a,b,0.5\n3,c,a,NA", {}),
        ("t;from;to;x\n0,1;a;b;0,2\n0,3;b;c;1,7\n1;a;b;0,5\n3;c;a;", {"duration_column": "x"}),
        (
            "t,from,to,x\n.1,a,b,ON\n.3,b,c,on\n.3,a,b,off\n1,a,b,1\n1.5,a,b,0\n2,b,c,End\n3,c,a,on",
            {"state_column": "x"},
        ),
    ],
)
def test_every_layout_gives_the_same_events(text, options):
    assert spans(MODEL.read(read(text, ends=True, **options))) == TALKS


@pytest.mark.parametrize(
    ("length", "options"),
    [
        (90.1, {}),
        ("0:01:30.1", {}),
        (timedelta(seconds=90.1), {}),
        (90100, {"duration_unit": "ms"}),
    ],
)
def test_an_end_from_a_duration_is_the_very_moment_that_its_date_gives(length, options):
    rows = [
        {"time": "2024-01-01T10:00:00.95Z", "from": "a", "to": "b", "duration": length},
        {"time": "2024-01-01T10:01:31.05Z", "from": "b", "to": "a", "duration": length},
    ]
    events = read_events(rows, ends=True, **options)
    assert (events.end[0], events.end_remainder[0]) == events.moment(1)[:2]


def test_a_status_that_is_no_start_or_stop_is_not_taken_for_one():
    events = MODEL.read(b"time,from,to,end,status\n1,a,b,2,open\n3,a,b,4,close")
    assert spans(events) == [(1, "a", "b", 2), (3, "a", "b", 4)]


@pytest.mark.parametrize("within", ["20s", "1min", 20])
def test_samples_on_a_grid_become_events_that_end_one_step_after_their_last(within):
    text = "time,from,to\n20,a,b\n40,b,a\n40,a,c\n60,a,b\n200,a,b"
    events = UNDIRECTED.read(read(text, merge_within=within))
    assert spans(events) == [(20, "a", "b", 80), (40, "a", "c", 60), (200, "a", "b", 220)]
    assert events.warnings == ("Merged 5 rows into 3 events.",)


@pytest.mark.parametrize(
    ("text", "message", "option", "n_left"),
    [
        ("end\n1,a,b,2\n5,a,b,4", "row 3: end is '4', before the start", "drop_incomplete", 1),
        ("duration\n1,a,b,2\n5,a,b,0", "row 3: .* no length", "drop_incomplete", 1),
        ("state\n1,a,b,start\n2,b,a,stop", "row 3: a stop has no running", "drop_incomplete", 1),
        (
            "state\n1,a,b,start\n1,a,b,stop\n2,a,c,start",
            "row 2: .* no length",
            "drop_incomplete",
            1,
        ),
        ("end\n1,a,b,9\n2,a,b,3\n9,a,b,10", "row 3: .* that of row 2, in the", "merge_within", 1),
    ],
)
def test_bad_rows_are_named_with_an_option_that_settles_them(text, message, option, n_left):
    with pytest.raises(InputError, match=f"{message}.*--{option.replace('_', '-')}"):
        MODEL.read(f"time,from,to,{text}".encode())
    value = 0 if option == "merge_within" else True
    assert len(MODEL.read(read(f"time,from,to,{text}", ends=True, **{option: value}))) == n_left


@pytest.mark.parametrize(("directed", "exclusive"), [(True, False), (False, False), (True, True)])
@pytest.mark.parametrize("layout", [with_ends, with_states])
def test_events_are_refused_exactly_if_two_of_them_clash(layout, directed, exclusive):
    model = Model("~ 1", end_formula="~ 1", directed=directed, exclusive=exclusive)
    rng, outcomes = random.Random(2), set()
    for _ in range(150):
        talks = random_talks(rng, 5)
        clashes = any(clash(*two, directed, exclusive) for two in itertools.combinations(talks, 2))
        outcomes.add(clashes)
        if clashes:
            with pytest.raises(InputError, match="overlaps that of row"):
                model.read(layout(talks))
        else:
            assert spans(model.read(layout(talks))) == talks
    assert outcomes == {True, False}


def test_a_stream_takes_a_stop_in_a_later_batch_than_its_start():
    talks = valid_talks(150)
    model = Model("~ 1", end_formula="~ age(breaks=c(2))", actors=list("abcd"), origin=0)
    stream = Stream(model, pooling="exact", tolerance=0.001)
    for batch in read_events(with_states(talks), ends=True).batches(37):
        stream = Stream.from_bytes(stream.to_bytes())
        stream.update(event_rows(batch))
    for side, whole in fit(with_ends(talks), model).sides.items():
        found = stream.estimates().sides[side]
        np.testing.assert_allclose(found.estimate, whole.estimate, atol=0.01 * whole.se.min())


def test_a_stream_refuses_what_clashes_with_an_earlier_batch():
    stream = Stream(Model("~ 1", end_formula="~ 1", actors=list("abc")))
    stream.update(with_ends([(1, "a", "b", 10), (2, "b", "c", None)]))
    with pytest.raises(InputError, match="row 1: the event overlaps one of the stream's"):
        stream.update(with_ends([(5, "a", "b", 6)]))
    with pytest.raises(InputError, match="row 1: a stop has no running event"):
        stream.update([{"time": 5, "from": "a", "to": "b", "state": "stop"}])
    stream.update([{"time": 5, "from": "b", "to": "c", "state": "stop"}])
    stream.update(with_ends([(6, "b", "c", 7), (11, "a", "b", 12)]))


@pytest.mark.parametrize("ends", [False, True])
def test_a_model_without_an_end_formula_says_once_that_ends_are_not_used(ends):
    result = fit(read_events(with_ends(valid_talks(60)), ends=ends), Model("~ 1"))
    assert ["--end-formula" in warning for warning in result.warnings] == [True]


def test_a_model_with_an_end_formula_needs_ends():
    with pytest.raises(InputError, match=r"there is no end.*ends=True"):
        MODEL.read(read_events(with_ends(TALKS)))
