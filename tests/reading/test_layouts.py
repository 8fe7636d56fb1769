"""Periods, turns, mail headers, stray quotes and the clocks of recordings."""

import numpy as np
import pytest

from remstream import InputError, Model
from remstream.reading import read_actors, read_events, read_networks
from tests.reading.samples import at_times, read, rows_of


def pairs(events):
    return [sender + ">" + receiver for _, sender, receiver, _ in rows_of(events)]


def test_periods_follow_one_another_by_their_numbers_within_each_network():
    text = "game,half,time,from,to\nx,10,5,a,b\nx,2,10,b,a\nx,2,40,a,c\ny,2,7,a,b\ny,10,1,b,a"
    games = read_networks(text.encode(), "game", period_column="half")
    assert [events.time.tolist() for events in games.values()] == [[10, 40, 45], [7, 8]]


def test_a_clock_that_runs_on_is_moved_only_past_added_time():
    text = "half,time,from,to\nfirst,47,a,b\nsecond,46,b,a\nsecond,90,a,b\nextra,95,a,b"
    assert read(text, period_column="half").time.tolist() == [47, 47, 91, 96]


@pytest.mark.parametrize("order", ["time", "reversed", "sender", "shuffled", "one wrong"])
def test_rows_in_another_order_are_no_restart(order):
    rng = np.random.default_rng(1)
    rows = [{"time": n, "from": f"s{rng.integers(4)}", "to": "r", "n": n % 2} for n in range(200)]
    rows = {
        "time": rows,
        "reversed": rows[::-1],
        "sender": sorted(rows, key=lambda row: row["from"]),
        "shuffled": list(rng.permutation(rows)),
        "one wrong": [*rows[1:150], rows[0], *rows[150:]],
    }[order]
    assert read_events(rows).warnings == ()


def test_a_restart_is_noticed_without_a_column_of_periods():
    (warning,) = at_times([*range(50), *range(40)]).warnings
    assert warning.startswith("The times start again in row 51, so")


@pytest.mark.parametrize(
    ("side", "expected"), [("previous", ["b>a", "c>b", "y>x"]), ("next", ["a>b", "b>c", "x>y"])]
)
def test_a_turn_goes_to_the_neighbouring_speaker_of_its_network(side, expected):
    text = b"room,time,from\n1,3,c\n2,1,x\n1,1,a\n1,2,b\n2,5,y"
    rooms = read_networks(text, "room", receiver_from=side)
    assert pairs(rooms["1"]) + pairs(rooms["2"]) == expected
    assert rooms["1"].warnings[0].startswith("Left out 2 turns")


def test_a_speaker_who_goes_on_is_a_self_loop():
    with pytest.raises(InputError, match="row 3: 'a' is both"):
        read("from\na\na\nb", receiver_from="previous")
    assert pairs(read("from\na\na\nb", receiver_from="previous", drop_self_loops=True)) == ["b>a"]


def test_mail_headers_are_told_apart_by_address():
    rows = [
        {
            "from": "Jo Doe <Jo@x.org>",
            "to": '"Roe, Al" <al@x.org>; bo@x.org (Bo), Ng, Cy <cy@x.org>',
        },
        {"from": "al@x.org", "to": '"Doe; Jo" <jo@x.org>'},
    ]
    assert any("--mail-addresses" in warning for warning in read_events(rows).warnings)
    events = read_events(rows, mail_addresses=True)
    assert [pair.replace("@x.org", "") for pair in pairs(events)] == [
        "jo>al",
        "jo>bo",
        "jo>cy",
        "al>jo",
    ]


def test_stray_quotes_between_commas_are_noticed_and_can_be_read():
    text = 'time,from,to,text\n1,a,b,"so\n2,b,a,ok\n3,a,c,27"\n4,c,a,"fine, thanks"\n'
    assert "--quote none" in read(text).warnings[0]
    assert read(text, quote="none").time.tolist() == [1, 2, 3, 4]


def test_a_quoted_line_break_between_tabs_is_still_one_cell():
    events = read('time\tfrom\tto\ttext\n1\t"a"\tb\t"two\nlines"\n2\tb\ta\tok\n')
    assert (pairs(events), events.warnings) == (["a>b", "b>a"], ())


def test_an_unquoted_decimal_comma_is_no_list_of_features():
    with pytest.raises(InputError, match="it has 5 cells"):
        read("time,from,to,size\n1,5,1,2,3\n4,5,2,1,3\n7,5,2,1,3\n")


@pytest.mark.parametrize(
    ("times", "clock", "seconds"),
    [
        (["0:58", "59:59", "1:00:02"], None, [58, 3599, 3602]),
        (["0:58", "75:00"], None, [58, 4500]),
        (["0:58.5", "1:02"], None, [58.5, 62]),
        (["0:58", "9:30"], "mm:ss", [58, 570]),
        (["0:58", "9:30"], "hh:mm", [3480, 34200]),
    ],
)
def test_minutes_and_seconds_are_read_where_the_column_or_the_user_says_so(times, clock, seconds):
    assert at_times(times, clock=clock).time.tolist() == seconds


@pytest.mark.parametrize(
    "text",
    [
        "Wed Mar 13 13:41:44 2024 +0200",
        "Wed, 13 Mar 2024 11:41:44 -0000 (GMT+00:00)",
        "13 Mar 2024 12:41:44 +0100 (Mitteleuropäische Zeit)",
        "13/3/2024 11:41:44\u202fa.\xa0m.",
    ],
)
def test_dates_of_mail_git_and_phones(text):
    assert at_times([text]).moment(0).plain() == "2024-03-13T11:41:44+00:00"


@pytest.mark.parametrize(("how", "age"), [("mean", 30), ("commonest", 20)])
def test_missing_attributes_are_filled_and_counted_also_in_a_saved_model(how, age):
    text = b"name,age,team,shoe\na,20,x,\nb,20,y,9\nc,50,y,9\nd,,,9"
    with pytest.raises(InputError, match="--fill-missing mean"):
        Model("~ send('age')", actors=text)
    model = Model("~ send('age') + same('team')", actors=read_actors(text, fill_missing=how))
    for each in (model, Model.from_dict(model.to_dict())):
        first, *_, last = each.to_dict()["actors"]
        assert (last["age"], last["team"], first["shoe"]) == (age, "y", None)
        assert each.warnings == ["Filled in 'age' 'team' for 1 actor: 'd'."]


def test_actors_that_were_read_without_a_zone_get_the_models():
    text = b"name,entry\na,2024-01-01 09:00\nb,"
    direct = Model("~ 1", actors=text, timezone="Asia/Tokyo").to_dict()
    assert Model("~ 1", actors=read_actors(text), timezone="Asia/Tokyo").to_dict() == direct
    assert direct["actors"][0]["entry"] == "2024-01-01T00:00:00+00:00"
