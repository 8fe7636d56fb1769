from datetime import UTC, date, datetime, timedelta
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest

from remstream.errors import InputError
from remstream.events import Moment
from remstream.reading import parse_time, read_events
from tests.reading.samples import at_times, read

AFTERNOON = datetime(2024, 1, 25, 15, 4, 5, tzinfo=UTC)
SECONDS = int(AFTERNOON.timestamp())


@pytest.mark.parametrize(
    "value",
    [
        "2024-01-25T15:04:05Z",
        "2024-01-25 15:04:05",
        " 2024-01-25 15:04:05.000 UTC ",
        "2024-01-25T16:04:05+01:00",
        "2024-01-25 09:34:05-0530",
        "2024-01-25 16:04:05+01",
        "2024-01-25 16:04:05 CET",
        "2024-01-25 16:04:05 +0100 CET",
        "2024-01-25T16:04:05+01:00[Europe/Paris]",
        "2024-01-25 16:04:05 Europe/Paris",
        "20240125T150405Z",
        "2024/1/25 15:04:05",
        "25/01/2024 15:04:05",
        "25.01.2024 15.04.05",
        "25-1-2024, 15:04:05",
        "1/25/2024 3:04:05 PM",
        "1/25/24 3:04:05\u202fp.m.",
        "25-Jan-24 15:04:05",
        "25JAN2024 15:04:05",
        "25/Jan/2024:15:04:05 +0000",
        "January 25th, 2024 at 3:04:05 pm",
        "Thu, 25 Jan 2024 07:04:05 -0800 (PST)",
        "Thu Jan 25 15:04:05 2024",
        "Thu Jan 25 15:04:05 +0000 2024",
        "Thu Jan 25 2024 16:04:05 GMT+0100 (Central European Standard Time)",
        AFTERNOON,
        AFTERNOON.replace(tzinfo=None),
        pd.Timestamp(AFTERNOON).tz_convert("Asia/Tokyo"),
        np.datetime64("2024-01-25T15:04:05"),
    ],
    ids=str,
)
def test_usual_spellings_give_the_same_moment(value):
    assert parse_time(value) == Moment(SECONDS, 0, True)


@pytest.mark.parametrize(
    ("value", "options", "seconds"),
    [
        (date(1970, 1, 3), {}, 172_800),
        ("1970-01-01 12:05 AM", {}, 300),
        ("1970-01-01 24:00:00", {}, 86_400),
        ("1969-12-31 23:59:59,5", {}, -0.5),
        ("02/01/1970", {"date_order": "dmy"}, 86_400),
        ("01/02/70", {"date_order": "mdy"}, 86_400),
        (19700102, {"date_format": "%Y%m%d"}, 86_400),
        ("2024-01-25 10:04:05", {"timezone": "America/New_York"}, SECONDS),
        ("2024-01-25 15:04:05Z", {"timezone": "America/New_York"}, SECONDS),
        ("2024-01-25 23:04:05 CST", {"timezone": "Asia/Shanghai"}, SECONDS),
        (SECONDS * 1000 + 250, {"unix_time": "ms"}, SECONDS + 0.25),
        (f"{SECONDS}.5", {"unix_time": "s"}, SECONDS + 0.5),
        ("26:00:01", {}, 93_601),
        (timedelta(minutes=2), {}, 120),
    ],
)
def test_options_settle_a_date(value, options, seconds):
    assert parse_time(value, **options) == Moment(seconds, 0, True)


def test_one_clear_date_settles_the_order_of_its_column():
    assert at_times(["02/01/1970", "13/01/1970"]).time.tolist() == [86_400, 12 * 86_400]
    assert at_times(["01/02/1970", "01/13/1970"]).time.tolist() == [86_400, 12 * 86_400]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/02/2024"], {}, "1 February 2024 or 2 January 2024.*--date-order dmy"),
        (["24-01-15"], {}, "--date-order ymd"),
        (["13/01/2024", "01/13/2024"], {}, "row 2: .*order dmy"),
        (["2023-02-29"], {}, "not a time that exists"),
        (["2024-01-01 13:00 PM"], {}, "not a time that exists"),
        (["12:30"], {}, "could be minutes or hours"),
        (["2024-01-01 10:00 IST"], {}, "several meanings"),
        (["2024-10-27 02:30"], {"timezone": "Europe/Paris"}, "skipped or showed twice"),
        (["2024-03-31 02:30"], {"timezone": "Europe/Paris"}, "skipped or showed twice"),
        (["2024-01-01T00:00Z", "2024-01-02"], {}, "row 2: .*without a zone.*--timezone"),
        (["2024-01-01", 5, 6], {}, "row 1: .*other rows have a plain number"),
        ([SECONDS * 1000], {"unix_time": "s"}, "outside the years.*--unix-time"),
        (["1,234"], {}, "1234 or 1.234.*--decimal"),
        (["0,5", "0.5"], {}, "row 2: .*decimal mark is ','"),
        ([1, float("inf")], {}, "row 2: time is inf"),
        ([1, float("nan")], {}, "row 2: time is missing"),
        ([True], {}, "not a finite number"),
        (["1_000"], {}, "neither a number"),
    ],
)
def test_an_unclear_time_is_refused_with_the_cause(times, options, message):
    with pytest.raises(InputError, match=message):
        at_times(times, **options)


def test_a_point_between_semicolons_may_group_thousands():
    text = "time;from;to\n1.234;a;b\n"
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert (read(text, decimal=",").time[0], read(text, decimal=".").time[0]) == (1234, 1.234)


@pytest.mark.parametrize("start", [20240101, 45300.25])
def test_numbers_that_look_like_dates_draw_a_warning(start):
    assert "plain numbers" in at_times([start + day for day in range(12)]).warnings[0]


TICKS = [SECONDS * 10**9 + n for n in range(200, 0, -1)]
DECIMALS = [f"{SECONDS}.{n:09}" for n in range(200, 0, -1)]
TEXTS = [f"2024-01-25T15:04:05.{n:09}Z" for n in range(200, 0, -1)]


def frame(times):
    return pl.DataFrame({"time": times}).with_columns(sender=1, receiver=2)


@pytest.mark.parametrize(
    ("source", "options", "unit"),
    [
        (frame(TICKS).to_dicts(), {}, 1),
        (frame(TICKS), {}, 1),
        (frame(TICKS), {"unix_time": "ns"}, 10**9),
        (frame(TICKS).write_csv().encode(), {}, 1),
        (frame(DECIMALS), {}, 10**9),
        (frame(DECIMALS), {"unix_time": "s"}, 10**9),
        (frame(DECIMALS).write_json().replace(':"', ":").replace('",', ",").encode(), {}, 10**9),
        (frame(TEXTS), {}, 10**9),
        (frame(TEXTS).to_dicts(), {}, 10**9),
        (frame(pl.Series(TICKS).cast(pl.Datetime("ns"))), {}, 10**9),
        (pd.DataFrame({"time": pd.to_datetime(TICKS), "from": 1, "to": 2}), {}, 10**9),
    ],
    ids=range(11),
)
def test_nanoseconds_keep_their_order_and_spacing(source, options, unit):
    events = read_events(source, **options)
    exact = [Fraction(t) + Fraction(r) for t, r in zip(events.time, events.remainder, strict=True)]
    assert [round(moment * unit) for moment in exact] == TICKS[::-1]
    assert events.row.tolist() == sorted(events.row, reverse=True)


def test_a_frame_with_an_impossible_date_is_refused():
    with pytest.raises(InputError, match="row 2: time is outside the years"):
        read_events(frame(pl.Series([0, 2**62]).cast(pl.Datetime("ms"))))


@pytest.mark.parametrize(
    "gap", [None, pd.NaT, pd.NA, np.datetime64("NaT", "s"), "NA", " "], ids=repr
)
def test_every_kind_of_missing_time_can_be_dropped(gap):
    assert len(at_times([AFTERNOON, gap], drop_incomplete=True)) == 1


def test_floats_are_correctly_rounded_from_text_and_tie_with_themselves():
    values = np.sort(np.random.default_rng(0).lognormal(0, 8, 500)).tolist()
    texts = list(map(repr, values))
    for source in (frame(texts), frame(texts).to_dicts(), frame(values).write_json().encode()):
        events = read_events(source)
        assert events.time.tolist() == values
        assert not events.remainder.any()


@pytest.mark.parametrize(
    ("times", "is_mixed"), [((930, 1700, 815, 1200), True), ((0, 450, 450, 1590), False)]
)
def test_numbers_that_start_again_on_each_date_draw_a_warning(times, is_mixed):
    days = ["2024-01-01", "2024-01-01", "2024-01-02", "2024-01-02"]
    rows = [
        {"date": day, "time": time, "from": "a", "to": "b"}
        for day, time in zip(days, times, strict=True)
    ]
    assert any("times of day" in text for text in read_events(rows).warnings) == is_mixed
