"""Tables of actors and dyads as other tools write them, and what a model makes of them."""

import json
import math
import random
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import remstream
from remstream import InputError, Model
from remstream.covariates.summary import data_warnings, summarize_events
from remstream.reading import read_actors, read_dyads, read_events
from tests.reading.samples import workbook

INPUTS = Path(__file__).parents[1] / "inputs"
EVENTS = INPUTS / "presence-ignored" / "events.csv"  # ada, bo and cy, at the times 1 to 12
SAVED = json.loads((INPUTS / "saved-models" / "c249d15.json").read_text())


def exposure(events=EVENTS, **tables):
    """The summed time at risk of all dyads, as the baseline implies it."""
    model = Model.from_dict(json.loads(json.dumps(Model("~ 1", origin=0, **tables).to_dict())))
    result = remstream.fit(events, model).to_dict()
    return result["n_events"] / math.exp(result["coefficients"][0]["estimate"])


def said(formula="~ 1", **tables):
    return " ".join(Model(formula, **tables).warnings)


@pytest.mark.parametrize("name", SAVED)
def test_a_model_saved_by_the_first_release_keeps_its_results(name):
    case = SAVED[name]
    model = Model.from_dict(Model.from_dict(case["model"]).to_dict())
    result = remstream.fit(INPUTS / case["events"] / "events.csv", model).to_dict()
    assert [row["estimate"] for row in result["coefficients"]] == pytest.approx(case["estimates"])
    assert "not used" in " ".join(model.warnings)


@pytest.mark.parametrize(
    ("text", "di_is_there"),
    [
        ("id,onset,terminus\nada,0,Inf\nbo,0,Inf\ncy,-Inf,Inf\ndi,2,5", 3),
        ("id,Entry Time,exit_date\nada,,\nbo,,\ncy,,\ndi,2,5", 3),
        ("id,time,present\nada,0,1\nbo,0,1\ncy,0,1\ndi,0,0\ndi,2,1\ndi,5,0", 3),
        ("id,timestamp,present\nada,,yes\nbo,,yes\ncy,,yes\ndi,,yes\ndi,5,no", 5),
        ("id,at_risk\nada,T\nbo,T\ncy,T\ndi,F", 0),
    ],
)
def test_other_tools_words_for_presence_are_used(text, di_is_there):
    assert exposure(actors=text.encode()) == pytest.approx(72 + 6 * di_is_there)


@pytest.mark.parametrize(
    ("entry", "exit_"),
    [
        ("start", "end"),
        ("joined", "left"),
        ("hire_date", "leaveDate"),
        ("from", "until"),
        ("first", "last"),
    ],
)
def test_doubtful_words_for_presence_are_named_and_can_be_chosen(entry, exit_):
    text = f"id,{entry},{exit_}\nada,0,12\nbo,0,12\ncy,0,12\ndi,2,5".encode()
    assert f"{entry!r}, {exit_!r} of the actors are not used" in said(actors=text)
    actors = read_actors(text, entry_column=entry, exit_column=exit_)
    assert (exposure(actors=actors), said(actors=actors)) == (pytest.approx(72 + 18), "")


def test_a_column_that_the_formula_names_is_an_attribute():
    actors = b"id,present,entry_date,from,gender\na,0,2001,Rome,1\nb,1,2005,Oslo,2"
    model = Model("~ send('present') + difference('entry_date')", actors=actors)
    assert (len(model.covariates.keys), len(model.covariates.absence.times)) == (2, 0)
    assert model.warnings == []
    ties = Model("~ tie('t')", ties=b"from,to,t\na,b,3").covariates.tie_attribute("t")
    assert (ties.times.tolist(), ties.values.tolist()) == ([-math.inf], [3])


def test_nested_attributes_are_named_by_their_paths():
    actors = [{"id": "a", "home": {"km": 3, "town": {"name": "Oslo"}}}, {"id": "b"}]
    assert read_actors(actors) == [
        {"name": "a", "home.km": 3, "home.town.name": "Oslo"},
        {"name": "b", "home.km": None, "home.town.name": None},
    ]


def test_an_absent_actor_may_have_ties_but_no_events():
    model = Model("~ tie('x')", actors=b"id,present\nada,1\nbo,1\ncy,0", ties=b"from,to,x\ncy,bo,1")
    with pytest.raises(InputError, match="row 4: 'cy' is marked as not present"):
        model.read(EVENTS)


@pytest.mark.parametrize("heading", ["timestamp", "Date", "created_at", "onset", "t"])
def test_tables_know_the_events_headings_for_time(heading):
    actors = f"id,{heading},x\na,1,0\na,5,1\nb,1,0".encode()
    ties = f"from,to,{heading},y\na,b,7,1".encode()
    model = Model("~ send('x') + tie('y')", actors=actors, ties=ties)
    assert model.covariates.actor_attribute("x", None).times.tolist() == [-math.inf] * 2 + [5]
    assert model.covariates.tie_attribute("y").times.tolist() == [7]
    assert model.warnings == []


def test_a_date_joins_a_clock_time_and_other_text_is_no_time():
    model = Model("~ tie('y')", ties=b"from,to,date,time,y\na,b,1970-01-02,00:01,1")
    assert (model.covariates.tie_attribute("y").times.tolist(), model.warnings) == ([86_460], [])
    assert "'date' of the ties is not used" in said("~ tie('y')", ties=b"from,to,date,y\na,b,Q1,1")


def test_a_tie_ends_with_its_last_spell():
    text = b"from,to,onset,terminus,y\na,b,1,4,1\na,b,3,6,2\na,b,8,Inf,3"
    ties = Model("~ tie('y')", ties=text).covariates.tie_attribute("y")
    assert ties.times.tolist() == [1, 3, math.nextafter(6, 7), 8]
    assert ties.values.tolist() == [1, 2, 0, 3]


@pytest.mark.parametrize(
    "tables",
    [
        {"actors": b"id,time,x\na,1,0\nb,1,1"},
        {"actors": b"id,time,x\na,0,0\na,2024-01-02,2\nb,0,1"},
        {"actors": b"id,entry,x\na,0,0\nb,0,1", "dyads": b"from,to,time\na,b,0"},
    ],
)
def test_a_time_that_only_marks_the_start_suits_dated_events(tables):
    model = Model("~ send('x')", **tables)
    assert len(model.read(b"time,from,to\n2024-01-01,a,b")) == 1


def test_times_of_another_kind_are_refused_once():
    model = Model("~ tie('x')", ties=b"from,to,time,x\nada,bo,2024-01-01,1")
    with pytest.raises(InputError, match="times in the tables") as caught:
        model.read(EVENTS)
    assert (len(str(caught.value).splitlines()), len(caught.value.problems)) == (1, 12)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_timed_dyads_are_at_risk_as_their_rows_say(seed, directed):
    rng, names = random.Random(seed), "abc"
    pairs = [(s, r) for s in names for r in names if s < r or (directed and s != r)]

    def spells(n):
        rows = []
        for _ in range(n):
            start, (s, r) = rng.randrange(10), rng.sample(names, 2)
            ends = {"time": rng.choice([start, None]), "exit": rng.choice([start + 3, None])}
            rows.append({"from": s, "to": r} | ends)
        return rows

    def holds(rows, pair, time):
        return any(
            pair in [(row["from"], row["to"]), directed or (row["to"], row["from"])]
            and (row["time"] or 0) <= time <= (row["exit"] or 99)
            for row in rows
        )

    def at_risk(pair, time):
        return (dyads is None or holds(dyads, pair, time)) and not holds(banned, pair, time)

    dyads, banned = spells(8) if seed % 2 else None, spells(2)
    tables = {"actors": list(names), "dyads": dyads, "banned": banned, "directed": directed}
    tried = [(pair, time) for time in range(1, 15) for pair in pairs]
    rows = [{"time": time, "from": s, "to": r} for (s, r), time in tried]
    refused = {problem.row for problem in Model("~ 1", **tables).problems(read_events(rows))}
    assert refused == {n for n, each in enumerate(tried, 1) if not at_risk(*each)}
    kept = [row for n, row in enumerate(rows, 1) if n not in refused]
    expected = sum(at_risk(pair, t + 0.5) for pair in pairs for t in range(kept[-1]["time"]))
    assert exposure(kept, **tables) == pytest.approx(expected)


def test_only_the_list_of_dyads_adds_actors_and_says_so():
    assert exposure(banned=[("di", "ada")]) == pytest.approx(72)
    events = read_events([{"time": 1, "from": "a", "to": "b"}])
    for actors, expected in ((None, 1), ("abc", 0)):
        model = Model("~ 1", dyads=[("a", "b"), ("c", "a")], actors=actors and [*actors])
        assert len(data_warnings(model.resolved(events).covariates, events)) == expected


def test_names_spelled_as_floats_in_one_table_point_to_the_option():
    events = read_events(b"time,from,to\n1,1,2")
    with pytest.raises(InputError, match=r"If '1' is '1\.0', set numeric_names"):
        Model("~ 1", actors=b"id\n1.0\n2.0").read(events)
    assert len(Model("~ 1", actors=read_actors(b"id\n1.0\n2.0", numeric_names=True)).read(events))
    model = Model("~ tie('x')", ties=b"from,to,x\n1.0,2.0,1").resolved(events)
    assert "--numeric-names" in model.warnings[0]


@pytest.mark.parametrize(
    ("formula", "tables", "warning"),
    [
        ("~ 1", {"ties": b"from,to,km\na,b,1"}, "no term such as tie('km')"),
        ("~ tie('x')", {"ties": b"from,to,x,end\na,b,1,5"}, "'end' of the ties is not used"),
        ("~ tie('x')", {"ties": b"from,to,x,wave\na,b,1,2"}, "'wave' of the ties is not used"),
        ("~ tie('x')", {"ties": b"from,to,x\na,b,1\nb,a,"}, "missing for 1 dyad"),
        ("~ tie('value')", {"ties": b",a,b\na,NA,1\nb,NA,NA"}, "missing for 1 dyad"),
        (
            "~ tie('x')",
            {"ties": b"from to x\na b 1\na c 1\na d 1\nb c 1\nb d 1\nc d 1"},
            "one order",
        ),
        ("~ 1", {"dyads": b"from,to,allowed\na,b,0"}, "'allowed' of the dyads is not used"),
        ("~ 1", {"actors": b"id,status,km_to_work\na,inactive,3"}, "column 'status' of the"),
        ("~ 1", {"actors": b"id,mode\na,sender\nb,receiver"}, "--two-mode"),
    ],
)
def test_what_a_table_holds_but_the_model_ignores_is_named(formula, tables, warning):
    assert warning in said(formula, **tables)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"name": ["a", "b", "c"], "floor": pd.Categorical([1, 2, 5])}),
        pl.DataFrame({"name": ["a", "b", "c"], "floor": pl.Series([*"125"], dtype=pl.Categorical)}),
    ],
    ids=["pandas", "polars"],
)
def test_numbers_declared_categorical_keep_one_slope_with_a_warning(frame):
    model = Model("~ send('floor')", actors=read_actors(frame))
    assert len(model.names["tie"]) == 2
    assert "factor('floor')" in model.warnings[0]
    assert said("~ same('floor')", actors=frame) == ""


def test_the_column_that_tells_networks_apart_is_used():
    covariates = Model("~ 1", dyads=b"from,to,Class\na,b,x").covariates
    assert (len(covariates.warnings()), covariates.warnings(by="class")) == (1, [])


def test_in_two_modes_an_actor_needs_only_the_attributes_of_its_mode():
    text = b"id,mode,age\na,sender,1\nb,sender,2\nc,sender,\nx,receiver,"
    model = Model("~ send('age')", actors=read_actors(text, drop_incomplete=True), two_mode=True)
    events = model.read(b"time,from,to\n1,a,x\n2,c,x")
    assert (list(model.covariates.keys), len(events)) == (["sender:a", "sender:b", "receiver:x"], 1)


MATRIX = pd.DataFrame([[0, 2, 0], [0, 0, 0], [1, 0, 0]], index=[*"abc"], columns=[*"abc"])


@pytest.mark.parametrize(
    "source",
    [
        MATRIX,
        MATRIX.to_csv().encode(),
        MATRIX.to_csv(index=False).encode(),
        MATRIX.to_csv(sep=";", index_label="who").encode(),
        MATRIX[[*"cab"]].to_csv(sep="\t").encode(),
        MATRIX.reset_index(drop=True).to_csv().encode(),
        b'"a" "b" "c"\n"a" NA 2 0\n"b" 0 NA 0\n"c" 1 0 NA',
        pl.DataFrame({"a": [0, 0, 1], "b": [2, 0, 0], "c": [0, 0, 0]}),
        workbook(A=[[None, *"abc"], ["a", 0, 2, 0], ["b", 0, 0, 0], ["c", 1, 0, 0]]),
    ],
    ids=range(9),
)
def test_a_matrix_is_a_table_of_dyads(source):
    assert [tuple(row.values()) for row in read_dyads(source)] == [("a", "b", 2), ("c", "a", 1)]
    assert Model("~ 1", dyads=source).to_dict()["dyads"] == read_dyads([("a", "b"), ("c", "a")])


def test_a_matrix_may_have_two_modes_or_r_s_headings():
    assert read_dyads(b",x,y\na,0,3") == [{"sender": "a", "receiver": "y", "value": 3}]
    assert read_dyads(b'"","X1","X2"\n"1",0,3\n"2",0,0')[0]["receiver"] == "2"


@pytest.mark.parametrize(
    "text", [b"0,1\n1,0", b",caller,callee\n1,5,6\n2,6,5", b"a,b\nb,c", b"b,a,\n0,1,a\n1,0,b"]
)
def test_what_is_no_matrix_is_refused_with_advice_that_suits_a_table(text):
    with pytest.raises(InputError, match="first line 'sender,receiver'"):
        read_dyads(text)


@pytest.mark.parametrize(
    "source", [b'"","age"\n"a",3', b'"age"\n"a" 3\n"b" 4', pd.DataFrame({"age": [3]}, index=["a"])]
)
def test_row_names_are_the_actors_if_nothing_else_is(source):
    assert read_actors(source)[0] == {"name": "a", "age": 3}


def sequence(pairs):
    return read_events([{"time": n, "from": s, "to": r} for n, (s, r) in enumerate(pairs)])


@pytest.mark.parametrize(
    ("pairs", "warning", "cure"),
    [
        (["ax", "by", "ay"] * 4, "No sender ever receives", {"two_mode": True}),
        (["ab", "bc", "ac"] * 4, "one order only", {"directed": False}),
        (["ab", "ba", *(("a", n) for n in range(9))], "Most actors occur only once", None),
    ],
)
def test_a_sequence_that_looks_misread_draws_a_warning(pairs, warning, cure):
    (found,) = data_warnings(Model("~ 1").covariates, sequence(pairs))
    assert warning in found
    assert cure is None or data_warnings(Model("~ 1", **cure).covariates, sequence(pairs)) == []


@pytest.mark.parametrize(
    ("options", "n_actors", "n_dyads"),
    [
        ({}, 3, 6),
        ({"directed": False}, 3, 3),
        ({"two_mode": True}, 4, 4),
        ({"actors": [*"abcd"], "banned": [("d", "a")]}, 4, 11),
        ({"dyads": [("a", "b"), ("b", "c"), ("c", "a")], "banned": [("c", "a"), ("b", "a")]}, 3, 2),
        ({"riskset": "active"}, 3, 2),
        ({"riskset": "growing", "banned": [("d", "a"), ("b", "a")]}, 3, 5),
    ],
)
def test_the_summary_counts_actors_and_dyads_at_risk(options, n_actors, n_dyads):
    events = sequence(["ab", "bc"])
    covariates = Model("~ 1", **options).resolved(events).covariates
    expected = {"n_actors": n_actors, "n_dyads": n_dyads, "start": 0, "end": 1}
    assert summarize_events(covariates, events) == expected


def test_when_a_ties_row_ends_the_latest_that_still_holds_takes_over():
    ties = b"from,to,x,time,exit\na,b,1,0,8\na,b,2,2,4\nb,a,3,,\nb,a,4,2,4"
    events = [{"time": t, "from": s, "to": r} for t in (1, 3, 5, 9) for s, r in ("ab", "ba")]
    table = remstream.statistics(events, Model("~ tie('x')", ties=ties, origin=0), observed=True)
    assert table.filter(sender="a")["tie_x"].to_list() == [1, 2, 1, 0]
    assert table.filter(sender="b")["tie_x"].to_list() == [3, 4, 3, 3]


def test_an_attribute_in_curly_quotes_is_named_by_the_formula():
    model = Model("~ send(‘present’)", actors=b"id,present\na,1\nb,0")
    assert list(model.covariates.keys) == ["a", "b"]


def test_categories_and_types_that_differ_only_in_case_are_named():
    actors = b"id,team,grade\na,red,A\nb,Red,A-\nc,blue,A+"
    assert "'Red', 'red'" in said("~ same('team')", actors=actors)
    assert not said("~ same('grade')", actors=actors)
    (warning,) = read_events(b"time,from,to,type\n1,a,b,mail\n2,b,a,Mail", typed=True).warnings
    assert "event types" in warning
    assert "'Mail', 'mail'" in warning
