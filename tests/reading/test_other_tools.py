"""Events as other programs write them."""

import json
from unittest.mock import patch

import pandas as pd
import polars as pl
import pytest

from remstream.errors import InputError, Problem
from remstream.reading import read_events
from remstream.reading.formats import delimited
from tests.reading.samples import parquet, read, rows_of

TWO = [(1, "a", "b", 1), (2, "b", "a", 1)]


def pairs(events):
    return [row[1:3] for row in rows_of(events)]


@pytest.mark.parametrize(
    ("plain", "other"),
    [("2", "2.0"), ("2", "02"), ("2", "+2"), ("2", '"2,0"'), ("100000", "1e+05"), ("1.5", "1.50")],
)
def test_two_spellings_of_a_number_are_named_and_can_be_joined(plain, other):
    text = f"from,to\n{plain},1\n1,{other}\n"
    assert "--numeric-names" in read(text).warnings[0]
    assert pairs(read(text, numeric_names=True)) == [(plain, "1"), ("1", plain)]


def test_floats_beside_integers_are_the_same_actors_unless_of_another_mode():
    text = "from,to\n1,2.0\n2,\n2,1.0"
    assert read(text, drop_incomplete=True).names == ["1", "2"]
    assert read(text, drop_incomplete=True, self_loops=True).names == ["1", "2", "2.0", "1.0"]


@pytest.mark.parametrize("twins", ["o'neil,oneil", "ann.lee,ann_lee", "Ann Lee,Ann Lee."])
def test_names_that_differ_by_punctuation_draw_a_warning(twins):
    assert "only in punctuation" in read(f"from,to\n{twins}").warnings[0]


@pytest.mark.parametrize("names", ["-1,1", "1.11,11.1", "G_R_,GR__", "C,C++"])
def test_marks_that_carry_meaning_draw_none(names):
    assert read(f"from,to\n{names}").warnings == ()


@pytest.mark.parametrize("bulk_from", [0, 10**6])
@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ('"time","from","to"\n1,"a",NA\n2,"NA","x,NA,y"', [("NA", "x,NA,y")]),
        ('"time" "from" "to"\n"1" 1 NA "a"\n"2" 2 "a" "b"', [("a", "b")]),
        ('"";"time";"from";"to"\n"1";1,5;7;NA\n"2";2;7;8', [("7", "8")]),
        ('"time","from","to"\n1,"a",\\N\n2,NULL,"a"\n3,"a","b"', [("a", "b")]),
        ("time,from,to\n1,NA,EU", [("NA", "EU")]),
        ('time,from,to\n1,NA,"Doe, Jo"', [("NA", "Doe, Jo")]),
    ],
)
def test_a_bare_na_is_missing_where_all_text_is_quoted(text, kept, bulk_from):
    with patch.object(delimited, "BULK_CHARACTERS", bulk_from):
        assert pairs(read(text, drop_incomplete=True)) == kept


def test_other_marks_of_missing_values_can_be_named():
    text = "time,from,to\n1,a,NA\n2,-99,a\n3,a,b"
    assert "--na-values -99,NA" in read(text, drop_incomplete=True).warnings[0]
    assert pairs(read(text, drop_incomplete=True, na_values="-99,NA")) == [("a", "b")]
    frame = pl.DataFrame({"from": [1, 2], "to": [-99.0, 1.0]})
    assert pairs(read_events(frame, drop_incomplete=True, na_values="-99")) == [("2", "1")]


@pytest.mark.parametrize(
    ("several", "one"),
    [
        ("['2', '3']", "['1']"),
        ('["2","3"]', '["1"]'),
        ("['2' '3']", "['1']"),
        ("('2', '3')", "('1',)"),
        ("{'2', '3'}", "{'1'}"),
        ('c("2", "3")', "1"),
        ("c(2, 3)", "1"),
        ("{2,3}", "{1}"),
        ("[2, 3]", "[1]"),
        ("[2 3]", "[1]"),
        ("[np.int64(2), np.int64(3)]", "[np.str_('1')]"),
        ({2, 3}, (1,)),
    ],
    ids=str,
)
def test_lists_written_as_text_give_an_event_for_each_receiver(several, one):
    events = read_events([{"from": 1, "to": several}, {"from": 2, "to": one}])
    assert pairs(events) == [("1", "2"), ("1", "3"), ("2", "1")]


def test_names_in_a_list_keep_their_commas_quotes_and_accents():
    names = ["Doe, Jo", "O'Neil", 'the "boss\'"', "Zoë"]
    for cell in (str(names), json.dumps(names)):
        assert read_events([{"from": "a", "to": cell}]).names[1:] == names


@pytest.mark.parametrize("name", ["[deleted]", "(unknown)", "{3F25-04E0}", "(52.1, 4.3)"])
def test_a_name_in_brackets_is_no_list(name):
    assert pairs(read_events([{"from": "a", "to": name}])) == [("a", name)]


@pytest.mark.parametrize("empty", ["[]", "character(0)", "set()"])
def test_an_empty_list_is_a_missing_receiver(empty):
    with pytest.raises(InputError, match="receiver is missing"):
        read(f"from,to\na,{empty}")


@pytest.mark.parametrize("mark", ["#", "%", "//", "/*", ";", "--", "*", "!"])
@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_comments_are_skipped_wherever_they_stand(mark, separator):
    lines = [f"{mark} 2 2", f'{mark}"from to', "", "a,b,1", f"{mark} a b 3", "b,a,2", f"{mark}end"]
    events = read("\n".join(lines).replace(",", separator), header="from,to,time")
    assert rows_of(events) == TWO
    assert events.warnings == ("Skipped 2 comments (rows 5, 7).",)


def test_a_comment_is_no_row_in_bulk_either():
    with patch.object(delimited, "BULK_CHARACTERS", 0):
        assert rows_of(read("time,from,to\n1,a,b\n#5,a,b\n2,b,a")) == TWO


def test_names_and_texts_may_start_with_a_comment_mark():
    assert pairs(read("#news,a,1\nb,a,2", header="from,to,time")) == [("#news", "a"), ("b", "a")]
    assert rows_of(read("# Hi,1,a,b\nHo,2,b,a", header="text,time,from,to")) == TWO
    assert pairs(read("*\ta\t1\n*\tb\t2", header="from,to,time")) == [("*", "a"), ("*", "b")]
    assert rows_of(read("text,time,from,to\n# Hi,1,a,b\n* Ho,2,b,a")) == TWO


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("1\ta\tb\tx y\n2\tb\ta\tz", "time,from,to"),
        ("1 a b hello there\n2 b a hi you all", "time,from,to"),
        ("1\ta\tb\n2\tb\ta\tz\n\n", "time,from,to"),
        ("#2 2 rows, actors\n1 a b # first\n2 b a", "time,from,to"),
        ("1\ta b\n2\tb a", "time,from,to"),
        ("x,1,a,b\ny,2,b,a", ",time,from,to"),
        ('"1" 1 "a" "b"\n"2" 2 "b" "a"', "time,from,to"),
        ('[[1, "a", "b"], [2, "b", "a"]]', "time,from,to"),
        ("# time from to\n1 a b\n2 b a", None),
        ("# Nodes: 2\n# FromNodeId\tToNodeId\tt\na\tb\t1\nb\ta\t2", None),
    ],
)
def test_a_header_need_not_match_the_file_cell_for_cell(text, header):
    events = read(text, header=header)
    assert (rows_of(events), events.warnings) == (TWO, ())


def test_titles_and_unknown_headings_above_a_stated_header_s_rows_are_counted():
    events = read("Calls 2024\nwhen,caller,callee\n1,a,b\n2,b,a", header="time,from,to")
    assert (rows_of(events), events.warnings) == (TWO, ("Skipped 2 titles (rows 1, 2).",))
    assert pairs(read("source,target\na,b", header="from,to")) == [("a", "b")]
    assert pairs(read("1,ego,alter", header="time,from,to")) == [("ego", "alter")]


@pytest.mark.parametrize("time", ["NA", "#N/A", "#VALUE!", "########"])
def test_a_row_with_a_lost_time_is_no_title_or_comment(time):
    with pytest.raises(InputError) as caught:
        read(f"{time},a,b\n2,b,a\n{time},a,b", header="time,from,to")
    assert [problem.row for problem in caught.value.problems] == [1, 3]


def test_a_header_that_is_too_long_or_a_shifted_row_is_named():
    with pytest.raises(InputError, match="has 4 names, but the rows have 3 cells"):
        read("1,a,b", header="time,from,to,weight")
    with pytest.raises(InputError, match="row 3: it has 4 cells"):
        read("1,a,b\n2,b,a\n3,Doe, Jo,a", header="time,from,to")


def test_times_that_count_up_are_not_taken_for_row_numbers():
    events = read("1,a,b,x\n2,b,a,x\n3,a,b,x", header="time,from,to")
    assert pairs(events) == [("a", "b"), ("b", "a"), ("a", "b")]
    numbered = read("1,0.5,a,b\n2,0.7,b,a\n3,0.9,a,b", header="time,from,to")
    assert numbered.time.tolist() == [0.5, 0.7, 0.9]


@pytest.mark.parametrize(
    ("text", "stated", "right"),
    [
        ("2 1 10\n1 2 20\n2 1 30", "time,from,to", "from,to,time"),
        ("1 2 5 1600000000\n2 1 3 1600000060", "from,to,time", "from,to,,time"),
        ("1 2 1 1600000000\n2 1 1 1600000060", "from,to,time,weight", "from,to,weight,time"),
        ("2024-01-01,a,b\n2024-01-02,b,a", "from,to,time", "time,from,to"),
    ],
)
def test_times_in_another_column_draw_the_right_header(text, stated, right):
    try:
        said = read(text, header=stated).warnings[0]
    except InputError as error:
        said = str(error)
    assert f"--header {right})" in said
    assert read(text, header=right).warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        '"","when","caller","callee"\n"1",1,a,b\n"2",2,b,a',
        '"when" "caller" "callee"\n"1" 1 "a" "b"\n"2" 2 "b" "a"',
        "Calls, March\n,when,caller,callee\n0,1,a,b\n1,2,b,a",
        '[{"when": 1, "caller": "a"}, {"when": 2, "caller": "a", "callee": "b"}]',
        '{"calls": [{"when": 1, "caller": "a", "callee": "b"}]}',
    ],
)
def test_an_error_lists_the_true_headings(text):
    with pytest.raises(InputError, match=r"The columns are 'when', 'caller', 'callee'\."):
        read(text)


POSTS = [
    {"ts": 1, "user": {"name": "a", "likes": [{"name": "b"}]}},
    {"ts": 2, "user": {"name": "b", "likes": [{"name": "a"}]}},
]


@pytest.mark.parametrize(
    "source",
    [
        POSTS,
        json.dumps({"data": {"total": 2, "posts": POSTS}}).encode(),
        pd.DataFrame(POSTS),
        parquet(pl.DataFrame(POSTS)),
    ],
    ids=["dicts", "wrapped json", "pandas", "parquet"],
)
def test_a_path_leads_into_nested_columns(source):
    for receivers in ("user.likes.name", "user.likes.0.name"):
        events = read_events(source, sender_column="user.name", receiver_column=receivers)
        assert rows_of(events) == TWO
    with pytest.raises(InputError, match="'user' has the fields 'name', 'likes'"):
        read_events(source, sender_column="user.login", receiver_column="ts")
    with pytest.raises(InputError, match=r"The columns are 'ts', 'user\.name'"):
        read_events(POSTS)
    with pytest.raises(InputError, match=r"as in sender_column=user\.name"):
        read_events(source, sender_column="user", receiver_column="ts")


@pytest.mark.parametrize(
    ("text", "header", "kind"),
    [
        ("Source;Target;Type\na;b;undirected", None, "undirected"),
        ("from,to,directed\na,b,FALSE", None, "undirected"),
        ('{"directed": false, "links": [{"source": 1, "target": 2}]}', None, "undirected"),
        ("% sym unweighted\n1 2", "from,to", "undirected"),
        ("# Undirected graph\n1 2", "from,to", "undirected"),
        ("% bip unweighted\n1 2", "from,to", "two-mode"),
        ("% asym unweighted\n1 2", "from,to", None),
        ("from,to,type\na,b,0", None, None),
    ],
)
def test_a_file_may_say_what_kind_of_network_it_is(text, header, kind):
    assert read(text, header=header).network_kind == kind


def test_the_columns_taken_and_left_are_known():
    events = read("Date,Source,Target,Type,note,weight\n1,a,b,x,y,0", weight_column="None")
    assert events.headings == {"time": "Date", "sender": "Source", "receiver": "Target"}
    assert events.unused == ("Type", "note", "weight")


@pytest.mark.parametrize("option", [{"sheet": "A"}, {"separator": ";"}, {"type_column": "kind"}])
def test_an_option_that_does_not_apply_is_named(option):
    (warning,) = read_events([{"from": 1, "to": 2}], **option).warnings
    assert next(iter(option)) in warning


def test_a_fault_of_many_rows_is_said_once_with_their_values():
    problems = [Problem(n, "sender", f"unknown sender 'p{n}'", "Add it.") for n in range(1, 9)]
    error = InputError.of([*problems, Problem(9, "time", "time is missing")])
    assert str(error).splitlines() == [
        "row 1: unknown sender 'p1'. Add it. Likewise in 7 more rows: "
        "2 ('p2'), 3 ('p3'), 4 ('p4'), 5 ('p5'), 6 ('p6'), ...",
        "row 9: time is missing.",
    ]
    assert len(error.problems) == 9
