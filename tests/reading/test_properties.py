"""Only remstream's own errors come out, and reading in bulk changes nothing."""

import gzip
import json
import random
from contextlib import suppress
from unittest.mock import patch

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from remstream.errors import InputError
from remstream.reading import parse_time, read_actors, read_dyads, read_events, screen_events
from remstream.reading.formats import delimited, rows
from remstream.reading.values import bulk, names, numbers, times
from tests.reading.samples import CSV, HEADER, RECORDS, ROWS, parquet, rows_of, workbook

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)

PIECES = [
    *'0123456789,;.:-+/"\t\n\r []{}TZe\\\0é',
    *["NA", "2024-01-31", "31/12/99", " 23:59:60", " 12:00 PM", "Jan", "1e999", "9" * 30, "null"],
    *["0001-01-01", "9999-12-31 24:00", "+99:00", "time", "name", "to", " Europe/", "²", "٣"],
]
OPTIONS = [
    {},
    {"decimal": ","},
    {"unix_time": "ms"},
    {"timezone": "America/Sao_Paulo"},
    {"date_format": "%Y%m%d"},
    {"receiver_separator": ";", "drop_incomplete": True, "drop_self_loops": True},
    {"header": "time,from,to"},
    {"separator": "space"},
    {"format": "jsonl"},
]
texts = st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
scalars = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(), st.decimals(), st.text(), texts),
    *(st.dates(), st.datetimes(), st.times(), st.timedeltas(), st.binary(max_size=2)),
)
values = scalars | st.lists(scalars, max_size=2) | st.dictionaries(texts, scalars, max_size=1)
keys = st.sampled_from([*HEADER, "date", "name", "entry", "mode", "events", "x", 3])


def survives(source, options):
    with suppress(InputError):
        events, problems = screen_events(source, **options)
        assert not {problem.row for problem in problems} & set(events.row.tolist())
        for index, (_, sender, receiver, weight) in enumerate(rows_of(events)):
            json.dumps([events.moment(index).plain(), weight], allow_nan=False)
            assert sender != receiver and weight > 0
    for reader in (read_actors, read_dyads):
        try:
            records = reader(source, warn=lambda _: None, **options)
        except InputError:
            continue
        assert reader(json.loads(json.dumps(records, allow_nan=False))) == records


@quick
@given(st.lists(st.dictionaries(keys, values) | values, max_size=3), st.sampled_from(OPTIONS))
def test_any_records_give_events_or_our_own_error(extras, options):
    good = RECORDS[0] | {"name": "a"}
    survives([good | extra if isinstance(extra, dict) else extra for extra in extras], options)


@quick
@given(scalars, st.sampled_from(OPTIONS))
def test_any_time_gives_a_moment_or_our_own_error(value, options):
    with suppress(InputError):
        json.dumps(parse_time(value, **options).plain(), allow_nan=False)


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice(PIECES).encode() if rng.random() < 0.9 else rng.randbytes(1)
        data[at : at + rng.choice([0, 1, len(piece), 5])] = piece
    return bytes(data)


FILES = {
    "csv": (CSV.encode(), 500),
    "dates": (b'name;date;time;from;to\nx;31.01.2024;9:30:00;"a";b\ny;1.2.2024;9:31;b;a\n', 500),
    "json": (json.dumps({"events": RECORDS}).encode(), 500),
    "json lines": ("\n".join(map(json.dumps, RECORDS)).encode(), 300),
    "gzip": (gzip.compress(CSV.encode(), mtime=0), 100),
    "excel": (workbook(A=[HEADER, *ROWS]), 40),
    "parquet": (parquet(pl.DataFrame(RECORDS)), 40),
}


@pytest.mark.parametrize("kind", FILES)
def test_damaged_files_give_events_or_our_own_error(kind):
    (data, runs), rng = FILES[kind], random.Random(0)
    for _ in range(runs):
        survives(mutated(data, rng), rng.choice(OPTIONS))


def outcome(data, options):
    try:
        events = read_events(data, **options)
    except InputError as error:
        return str(error)
    return rows_of(events), events.remainder.tolist(), events.row.tolist(), events.warnings


def cell_by_cell(data, options):
    with patch.object(bulk, "pl", None), patch.object(numbers, "plain_floats", return_value=None):
        return outcome(data, options)


def in_bulk(data, options):
    with (
        patch.object(delimited, "BULK_CHARACTERS", 0),
        patch.object(names, "BULK_ROWS", 0),
        patch.object(times, "BULK_ROWS", 0),
    ):
        return outcome(data, options)


CLEAN = [
    (CSV, {}),
    (CSV.replace(",", ";").replace(".", ","), {}),
    (CSV.replace(",", ";"), {}),
    ('time,from,to\n1700000000123456789,"a ""A""","b,c"\n\n-5,b,a\n', {}),
    ("time,from,to\n1700000000123,a,b\n-5,b,a\n", {"unix_time": "ms"}),
    ("time,from,to\n2024-01-31,a,b\n1960-02-29,b,a\n", {}),
    ("time,from,to\n2024-01-31T10:00:00.123456789Z,a,b\n1969-01-31T10:00:00.1+05:30,b,a\n", {}),
    ("time,from,to\n2024-10-27 01:30:00,a,b\n2024-03-31 03:30:00,b,a\n", {"timezone": "CET"}),
    ("time,from,to\n1/2/2024 12:30 AM,a,b\n12/31/2024 1:05 PM,b,a\n", {}),
    ("time;from;to\n01.02.2024 9:30;a;b\n31.12.2024 23:05;b;a\n", {}),
]


@pytest.mark.parametrize(("text", "options"), CLEAN, ids=range(len(CLEAN)))
def test_reading_in_bulk_equals_reading_cell_by_cell(text, options):
    with patch.object(times, "TimeParser", None), patch.object(rows, "load", None):
        quickly = in_bulk(text.encode(), options)  # clean files never need the slow way
    assert quickly == cell_by_cell(text.encode(), options)
    header, body = text.encode().split(b"\n", 1)
    rng = random.Random(1)
    for _ in range(120):
        data = header + b"\n" + mutated(body, rng)
        expected = cell_by_cell(data, options)
        assert in_bulk(data, options) == expected == outcome(data, options), data
