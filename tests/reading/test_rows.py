import numpy as np
import pandas as pd
import polars as pl
import pytest

from remstream.errors import InputError
from remstream.reading import read_actors, read_dyads, read_events, read_networks, screen_events
from tests.reading.samples import read, rows_of

UNTIDY = "time,from,to,weight\n1,a,b,1\n\n2,c,c,1\n3,,b,1\nNA,a,d,1\n5,a,b,\n6,b,a,2\n"


def test_numbers_are_the_names_that_people_would_write():
    events = read('[{"from": 7, "to": "007"}, {"from": 7.0, "to": 12345678901234567890}]')
    assert events.names == ["7", "007", "12345678901234567890"]


@pytest.mark.parametrize("twin", ["zoë", "Zoe\u0308", "Zoë\u200b"])
def test_lookalike_names_stay_apart_with_a_warning(twin):
    events = read(f"from,to\nZoë,{twin}\n")
    assert len(events.names) == 2
    assert "differ only in" in events.warnings[0]


def test_names_rounded_by_a_spreadsheet_draw_a_warning():
    assert "rounded" in read("from,to\n1.23457E+14,b").warnings[0]


def test_each_receiver_gets_an_event():
    records = [{"time": 1, "from": "a", "to": ["b", "c"]}, {"time": 2, "from": "b", "to": ["c"]}]
    text = "time,from,to\n1,a,b; c\n2,b,c;"
    expected = [(1, "a", "b", 1), (1, "a", "c", 1), (2, "b", "c", 1)]
    for source in (records, pl.DataFrame(records), pd.DataFrame(records)):
        assert rows_of(read_events(source)) == expected
    assert rows_of(read(text, receiver_separator=";")) == expected
    assert "--receiver-separator" in read(text).warnings[0]


def test_errors_name_every_bad_row_as_a_spreadsheet_numbers_it():
    with pytest.raises(InputError, match=r"row 4: 'c' is both.*--drop-self-loops") as caught:
        read(UNTIDY)
    found = [(problem.row, problem.field) for problem in caught.value.problems]
    assert found == [(4, "receiver"), (5, "sender"), (6, "time"), (7, "weight")]


def test_dropped_rows_are_counted_and_leave_no_actors():
    events = read(UNTIDY, drop_self_loops=True, drop_incomplete=True)
    assert rows_of(events) == [(1, "a", "b", 1), (6, "b", "a", 2)]
    assert events.names == ["a", "b"]
    assert events.warnings == (
        "Dropped 1 self-loop (row 4).",
        "Dropped 3 incomplete rows (rows 5, 6, 7).",
    )


def test_two_mode_events_may_have_equal_names():
    assert len(read("from,to\n1,1", self_loops=True)) == 1


@pytest.mark.parametrize("weight", [0, -1, "heavy", float("inf"), True])
def test_a_wrong_value_is_refused_even_when_incomplete_rows_are_dropped(weight):
    with pytest.raises(InputError, match="row 1: weight is"):
        read_events([{"from": "a", "to": "b", "weight": weight}], drop_incomplete=True)


def test_screening_keeps_the_good_rows_and_gives_one_problem_for_each_other():
    good = {"time": 1, "sender": "a", "receiver": "b"}
    bad = [
        {},
        None,
        good | {"time": "soon", "weight": -1},
        good | {"time": "2024-01-01"},
        good | {"receiver": ["c", "a"]},
        good | {"receiver": []},
        good | {"sender": "x" * 1001},
        good | {"sender": "\ud800"},
        good | {"sender": "a\0"},
        good | {"sender": {"id": 1}},
        good | {"Sender": "c"},
    ]
    events, problems = screen_events([good, *bad, {"Time": 2, "from": 1, "to": 2, "weight": 3}])
    assert rows_of(events) == [(1, "a", "b", 1), (2, "1", "2", 3)]
    assert [problem.row for problem in problems] == list(range(2, len(bad) + 2))


def test_reading_stops_at_a_thousand_problems_but_screening_does_not():
    loops = [{"from": 1, "to": 1}] * 1500
    with pytest.raises(InputError, match="Reading stopped") as caught:
        read_events(loops)
    assert (len(caught.value.problems), len(screen_events(loops)[1])) == (1000, 1500)


def test_networks_have_their_own_actors_and_order():
    networks = read_networks(b"Class,time,from,to\n07,2,a,b\n7,1,c,d\n07,1,b,a\n", "class")
    assert {name: rows_of(events) for name, events in networks.items()} == {
        "07": [(1, "b", "a", 1), (2, "a", "b", 1)],
        "7": [(1, "c", "d", 1)],
    }
    assert networks["7"].names == ["c", "d"]
    assert read_networks(b"g,from,to\nx,a,b\ny,a,b\nx,b,a", "g")["x"].time.tolist() == [1, 2]
    with pytest.raises(InputError, match="row 2: g is missing"):
        read_networks(b"g,from,to\n,a,b", "g")


ACTORS = """\
;ID; Age ;boss;team;zip;Entry;exit
1;007;30,5;TRUE;red;01234;2024-01-31 10:00:00.000000001;Inf
2;NA;NA;false;NA;1234;;1969-12-31 23:59:59.25
"""


def test_actors_get_numbers_text_and_times():
    actors = read_actors(ACTORS.encode())
    assert actors == [
        {"name": "007", "Age": 30.5, "boss": 1, "team": "red", "zip": "01234"}
        | {"entry": "2024-01-31T10:00:00.000000001+00:00"},
        {"name": "NA", "Age": None, "boss": 0, "team": None, "zip": "1234"}
        | {"exit": "1969-12-31T23:59:59.25+00:00"},
    ]
    assert read_actors(actors) == actors


def test_actors_and_dyads_can_be_bare_lists():
    assert read_actors(["a", 7]) == read_actors(b"name\na\n7") == [{"name": "a"}, {"name": "7"}]
    assert read_actors(np.arange(1)) == read_actors(pl.Series([0])) == [{"name": "0"}]
    assert read_dyads([("a", 7)]) == [{"sender": "a", "receiver": "7"}]


def test_a_dyad_attribute_may_be_called_weight():
    dyads = read_dyads([{"from": 1, "to": 2, "weight": 0, "time": 2**60 + 1}, {"from": 2, "to": 1}])
    assert dyads == [
        {"sender": "1", "receiver": "2", "weight": 0, "time": 2**60 + 1},
        {"sender": "2", "receiver": "1", "weight": None},
    ]
    assert read_dyads(dyads) == dyads


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("name,age\na,1\nb,2\nc,?", "'age' looks like numbers"),
        ("name,pay\na,$1\nb,$2", "'pay' looks like numbers"),
        ("name,age\na,1\nTotal,1", "Is it a total"),
    ],
)
def test_doubtful_actors_draw_a_warning(text, warning):
    with pytest.warns(UserWarning, match=warning):
        read_actors(text.encode())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (b"name,age\n,3", "row 2: name is missing"),
        (b"name,age\na,inf", "row 2: age is 'inf'"),
        (b"name,age,age\na,1,2", "Two columns are called 'age'"),
        (b'name,pay\na,"12,000"', "--decimal"),
        (b"name,entry\na,soon", "row 2: entry is 'soon'"),
        ([{"name": "a", "tags": [1]}], "row 1: tags is"),
    ],
)
def test_bad_actors_are_refused_by_row(source, message):
    with pytest.raises(InputError, match=message):
        read_actors(source)


TYPED = "time,from,to,Type,kind\n2,a,b,y,1\n1,b,a;c,x,2\n3,a,c,,1\n"


def test_types_are_read_only_when_asked_for():
    assert read(TYPED).type is None
    events = read(TYPED, typed=True, drop_incomplete=True, receiver_separator=";")
    assert (events.types, events.type.tolist()) == (["x", "y"], [0, 0, 1])
    assert read(TYPED, typed=True, type_column="kind").types == ["1", "2"]


def test_a_missing_type_is_refused():
    with pytest.raises(InputError, match="row 4: type is missing"):
        read(TYPED, typed=True)
    with pytest.raises(InputError, match=r"no type column.*--type-column"):
        read("time,from,to\n1,a,b", typed=True)
    events, problems = screen_events(
        [{"from": 1, "to": 2}, {"from": 1, "to": 2, "type": "x"}], typed=True
    )
    assert (events.types, [problem.field for problem in problems]) == (["x"], ["type"])
