"""Conditions on rows, change records, and rows that count twice, in every kind of source."""

import json
import random

import pandas as pd
import polars as pl
import pytest

from remstream import InputError, Model, fit
from remstream.reading import read_events
from remstream.reading.formats import delimited
from tests.reading.samples import parquet, read, workbook

HEADER = ["time", "from", "to", "op", "unit price", "day", "ok", "code"]
ROWS = [
    [1, "a", "b", "x", 5.0, "2024-01-01", True, "007"],
    [2, "b", "c", "y", 12.5, "2024-02-01", False, "7"],
    [3, "c", "a", "x", None, "2024-03-01", True, "NA"],
    [4, "a", "c", "it's", -3.0, "2024-04-01", False, None],
]
SOURCES = {
    "dicts": lambda frame: frame.to_dicts(),
    "json": lambda frame: json.dumps(frame.to_dicts()).encode(),
    "csv": lambda frame: frame.write_csv().encode(),
    "large csv": lambda frame: frame.write_csv().encode(),
    "polars": lambda frame: frame,
    "pandas": lambda frame: pd.DataFrame(frame.to_dicts()),
    "parquet": parquet,
    "xlsx": lambda frame: workbook(events=[frame.columns, *frame.rows()]),
}


@pytest.fixture(params=SOURCES)
def source(request, monkeypatch):
    if request.param == "large csv":
        monkeypatch.setattr(delimited, "BULK_CHARACTERS", 0)
    return lambda header, rows: SOURCES[request.param](pl.DataFrame(rows, header, orient="row"))


def test_a_condition_keeps_the_rows_that_meet_it(source):
    for where, times in {
        "op == 'x'": [1, 3],
        'op = "it\'s"': [4],
        "from == 'a' AND receiver != 'b'": [4],
        "`unit price` > 4.5": [1, 2],
        "unit_price <= -3 | time == 1": [1, 4],
        "not (`unit price` > 4.5)": [3, 4],
        "op %in% c('y', 'z') || !(time < 4)": [2, 4],
        "time not in [1, 2] & op in ('x')": [3],
        "day >= '2024-02-01' and day < '2024-03-15 10:00'": [2, 3],
        "ok == TRUE": [1, 3],
        "code == '007'": [1],
        "code == 7": [1, 2],
        "code != ''": [1, 2, 3],
        "time > `unit price`": [4],
        "op == 'nothing'": [],
    }.items():
        events = read_events(source(HEADER, ROWS), where=where)
        assert events.time.tolist() == times, where
        assert events.warnings[0].startswith(f"Left out {4 - len(times)} row")


def test_random_conditions_agree_with_python():
    rng = random.Random(1)
    rows = [{"time": n, "from": "a", "to": "b", "x": n % 5, "y": n % 3} for n in range(30)]

    def condition(depth):
        if not depth:
            return (
                f"{rng.choice('xy')} {rng.choice(['<', '<=', '==', '!=', '>'])} {rng.randrange(5)}"
            )
        form = rng.choice(["{} and {}", "{} or {}", "not {} and {}", "({}) and not ({})"])
        return form.format(condition(depth - 1), condition(rng.randrange(depth)))

    for _ in range(100):
        text = condition(3)
        expected = [row["time"] for row in rows if eval(text, {}, row)]
        assert read_events(rows, where=text).time.tolist() == expected, text


@pytest.mark.parametrize(
    "where",
    [
        *("op", "op ==", "op == 'x", "1 == 1", "time + 1 > 2", "len(op) > 1", "op in ()"),
        *("day > 2024-01-01", "day > 'soon'", "unit price > 1", "!" * 900 + "time > 1", "(" * 900),
    ],
    ids=lambda text: text[:20],
)
def test_a_malformed_condition_is_refused(where):
    with pytest.raises(InputError, match="expected a condition such as"):
        read("time,from,to\n1,a,b", where=where)


def test_a_condition_on_an_unknown_column_lists_the_columns():
    with pytest.raises(
        InputError, match=r"names 'c', which is no column.*'op'. Put text in quotes"
    ):
        read("time,from,to,op\n1,a,b,c", where="op == c")


def test_a_value_that_cannot_be_compared_is_named():
    events = read("time,from,to,mass\n1,a,b,3 kg\n2,a,b,3\n3,a,b,", where="mass > 1")
    assert events.warnings[1] == "The condition cannot compare values of mass such as '3 kg'."


def test_a_fit_of_no_rows_says_where_they_went():
    with pytest.raises(InputError, match=r"No events are left\. Left out 1 row"):
        fit(read("time,from,to\n1,a,b", where="time > 1"), Model("~ 1"))


def test_rows_that_are_left_out_need_not_be_events():
    events = read("time,from,to,kind\nsoon,,,note,more\n2,a,b,pass", where="kind == 'pass'")
    assert events.row.tolist() == [3]


def test_a_condition_follows_paths_and_may_ask_for_updates():
    rows = [{"op": op, "after": {"from": "a", "to": "b", "n": n}} for n, op in enumerate("cucu")]
    paths = {"sender_column": "after.from", "receiver_column": "after.to"}
    assert read_events(rows, **paths).row.tolist() == [1, 3]
    assert read_events(rows, where="after.n > 0", **paths).row.tolist() == [3]
    assert read_events(rows, where="op == 'u'", **paths).row.tolist() == [2, 4]


def test_flattened_change_records_are_left_out_but_another_op_is_not(source):
    rows = [[n, "a", "b", op] for n, op in enumerate("rcud")]
    assert len(read_events(source(["time", "from", "to", "__op"], rows))) == 2
    assert len(read_events(source(["time", "from", "to", "op"], rows))) == 4


@pytest.mark.parametrize("heading", ["phase", "type"])
def test_starts_and_stops_are_noticed_under_any_heading(source, heading):
    rows = [[n, "a", "b", word] for n, word in enumerate(["Begin", "End"] * 2)]
    (warning,) = read_events(source(["time", "from", "to", heading], rows)).warnings
    assert f"--state-column {heading}" in warning


def test_only_rows_with_the_same_id_are_repeats(source):
    header = ["time", "from", "to", "ref"]
    rows = [[1, "a", "b", "m1"], [1, "a", "b", "m2"], [2, "b", "a", "m3"]]
    assert read_events(source(header, rows)).warnings == ()
    (warning,) = read_events(source(header, [*rows, rows[0]])).warnings
    assert warning.startswith("Found 1 repeat")
    assert len(read_events(source(header, [*rows, rows[0]]), drop_repeats=True)) == 3


def test_equal_rows_without_an_id_are_events():
    events = read("time,from,to,mood\n1,a,b,sad\n1,a,b,sad\n2,b,a,sad")
    assert (len(events), events.warnings) == (3, ())
