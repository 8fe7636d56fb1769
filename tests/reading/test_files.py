import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile
from datetime import datetime, time

import pandas as pd
import polars as pl
import pytest

from remstream.errors import InputError
from remstream.reading import REQUEST_LIMITS, read_actors, read_events
from tests.reading.samples import CSV, HEADER, RECORDS, ROWS, parquet, read, rows_of, workbook
from tests.shared_data import shared

HEAD, *BODY = CSV.splitlines()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


TEXTS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "aligned with spaces": CSV.replace(",", "   "),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "grouped thousands": CSV.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": CSV.replace("1234.5", '"1,234.5"'),
    "excel's hint": "sep=;\n" + CSV.replace(",", ";"),
    "windows lines": CSV.replace("\n", "\r\n"),
    "doubled windows lines": CSV.replace("\n", "\r\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "title rows": 'Mail from sender to receiver\n# 12" disks, 2024\n\n' + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": CSV.replace("\n", ",,\n"),
    "padding": CSV.replace(",", " , "),
    "padded quotes": CSV.replace(",NA,", ', "NA" ,'),
    "write.csv": "\n".join(['"",' + HEAD] + [f'"{n}",{r}' for n, r in enumerate(BODY, 1)]),
    "write.table": "\n".join([HEAD] + [f'"{n}",{r}' for n, r in enumerate(BODY, 4)]).replace(
        ",", " "
    ),
    "headers": CSV.replace(HEAD, " Time Stamp ,ACTOR_1,Actor 2,Weight"),
    "source and target": CSV.replace(HEAD, "date,Source,Target,weight"),
    "from and to": CSV.replace(HEAD, "# timestamp,from,to,weight"),
    "a wrapped heading": CSV.replace("weight", 'weight,"a\nnote"'),
    "unsorted": "\n".join([HEAD, *reversed(BODY)]),
    "markdown": f"```csv\n{CSV}```\n",
    "json list": json.dumps(RECORDS),
    "json object": json.dumps({"stream": "s", "events": RECORDS}, indent=1),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps(dict(zip(HEADER, zip(*ROWS, strict=True), strict=True))),
    "pandas' json": pd.DataFrame(RECORDS).to_json(),
    "pandas' split json": pd.DataFrame(RECORDS).to_json(orient="split"),
}
SOURCES = {name: text.encode() for name, text in TEXTS.items()} | {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "utf-16-be": codecs.BOM_UTF16_BE + CSV.encode("utf-16-be"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(events=CSV),
    "excel": workbook(Notes=[["read me"]], Data=[["Title"], [], HEADER, *ROWS]),
    "parquet": parquet(pl.DataFrame(RECORDS)),
    "dicts": RECORDS,
    "polars": pl.DataFrame(RECORDS),
    "lazy polars": pl.LazyFrame(RECORDS),
    "pandas": pd.DataFrame(RECORDS),
    "pandas by time": pd.DataFrame(RECORDS).astype({"sender": "category"}).set_index("time"),
    "text file": io.StringIO(CSV),
    "binary file": io.BytesIO(CSV.encode()),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_form_gives_the_same_events(form):
    events = read_events(SOURCES[form])
    assert rows_of(events) == ROWS
    assert events.warnings == ()


def test_untrusted_parquet_gives_the_same_events():
    assert rows_of(read_events(SOURCES["parquet"], limits=REQUEST_LIMITS)) == ROWS


def test_the_content_decides_the_format_not_the_name_or_content_type(tmp_path):
    (tmp_path / "events.xlsx").write_bytes(SOURCES["gzip"])
    assert rows_of(read_events(tmp_path / "events.xlsx")) == ROWS
    assert rows_of(read(CSV, content_type="application/json")) == ROWS
    with pytest.raises(InputError, match="JSON is not valid"):
        read("oops", content_type="application/json")


def test_one_json_event_is_a_sequence():
    assert rows_of(read('{"time": 1, "from": 7, "to": "x"}')) == [(1, "7", "x", 1)]


def test_an_unmarked_code_page_is_read_with_a_warning():
    events = read_events(CSV.encode("cp1252"))
    assert rows_of(events) == ROWS
    assert "Windows-1252" in events.warnings[0]


@pytest.mark.parametrize("how", [{"encoding": "cp1251"}, {"content_type": "a/b; charset=cp1251"}])
def test_a_stated_encoding_is_used(how):
    events = read_events("time,from,to\n1,Юля,b".encode("cp1251"), **how)
    assert (events.names, events.warnings) == (["Юля", "b"], ())


def test_options_name_the_columns():
    text = CSV.replace(HEAD, "When,sender,source,n")
    named = {"time_column": "when", "receiver_column": "source", "weight_column": "n"}
    assert rows_of(read(text, **named)) == ROWS
    assert rows_of(read("\n".join(BODY).replace(",", "\t"), header=HEAD)) == ROWS


def test_a_repeated_header_is_no_event():
    events = read("from,to\na,b\nfrom,to\nb,a\n")
    assert (events.names, events.timed, events.time.tolist()) == (["a", "b"], False, [1, 2])


def test_times_under_an_unknown_heading_draw_a_warning():
    assert "'when'" in read("when,from,to\n2,a,b\n1,b,a").warnings[0]


def test_excel_cells_keep_their_types_and_digits():
    rows = [["date", "time", "from", "to"], [datetime(1970, 1, 2), time(0, 1, 5), 7, "007"]]
    assert rows_of(read_events(workbook(A=rows))) == [(86_465, "7", "007", 1)]
    precise = 0.123456789012345
    assert read_events(workbook(A=[HEADER, [precise, "a", "b", 1]])).time[0] == precise


def test_a_workbook_can_hold_events_and_actors():
    book = workbook(Events=[["id", *HEADER], [1, *ROWS[0]]], Actors=[["id"], ["Zoë"]])
    assert rows_of(read_events(book)) == ROWS[:1]
    assert read_actors(book) == [{"name": "Zoë"}]


def test_a_sheet_can_be_chosen():
    assert len(read_events(workbook(A=[HEADER], B=[HEADER, *ROWS]), sheet="b")) == 3


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (b" \n", {}, "empty"),
        (b"1,a,b\n2,b,a", {}, "no sender column.*--header"),
        (b"time,from,source,to", {}, "'from', 'source' could each be the sender"),
        (b"time,sender,receiver,Time", {}, "could each be the time"),
        (CSV.encode(), {"time_column": "tme"}, "Did you mean 'time'"),
        (b'time,from,to\n1,a,b\n2,"a,b\n3,a,b', {}, "Line 3 has a quote"),
        (b'time,from,to\n1,"a,b\n2,a",b', {}, "row 2: .*stray quote"),
        (b"time,from,to\n1,5,a,b\n2,5,b,a", {}, "row 2: it has 4 cells"),
        (b"time,from,to,\n1,Doe, J,b,", {}, "row 2: it has 5 cells"),
        ("time,from,to\n1,éé,ëë\n2,a,".encode() + b"\xff", {}, "Line 3 is not UTF-8"),
        (b'[{"time": 1,]', {}, "not valid.*column 13"),
        (b'{"time":1,"from":1,"to":2}\n{oops}', {}, "row 2: it is not JSON"),
        (b'[{"time":1,"who":1,"to":2}]', {}, "no sender column.*'who'"),
        (b"[1]", {}, "row 1: it is not an object"),
        (SOURCES["gzip"][:-9], {}, "cut short"),
        (SOURCES["parquet"][:-9], {}, "Parquet file is damaged"),
        (b"\xd0\xcf\x11\xe0\0", {}, "Excel file cannot be read.*Save it as"),
        (zipped(a="", b=""), {}, "expected one file"),
        (workbook(A=[HEADER], B=[HEADER]), {}, "'A', 'B'.*--sheet"),
        ("no-such-file.csv", {}, "no-such-file.csv: .*No such file"),
        (3, {}, "expected a path"),
        ([], {"date_ordre": "dmy"}, "Did you mean 'date_order'"),
        ([], {"unix_time": "days"}, "expected one of 's', 'ms'"),
        ([], {"timezone": "../x"}, "Europe/Amsterdam"),
        ([], {"encoding": "zlib"}, "cp1252"),
        ([], {"separator": ";;"}, "one character"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unclear_source_is_refused_with_the_cause(source, options, message):
    with pytest.raises(InputError, match=message):
        read_events(source, **options)


def test_a_small_csv_is_read_without_heavy_imports():
    code = (
        "import sys; from remstream.reading import read_events;"
        "print(len(read_events('-')), {'polars', 'pandas', 'openpyxl', 'numba'} & {*sys.modules})"
    )
    done = subprocess.run([sys.executable, "-c", code], input=CSV.encode(), capture_output=True)
    assert done.stdout.strip() == b"3 set()"


@pytest.mark.parametrize(
    "name",
    [
        f"{folder}/events.csv"
        for folder in ("enron", "manufacturing", "workplace", "wikitalk", "ants")
    ]
    + ["remx/stream.csv", "remx/networks.csv"],
)
def test_public_events_load_as_they_are(name):
    def seconds(text):
        return datetime.fromisoformat(text + "Z").timestamp() if ":" in text else float(text)

    with shared(name).open() as file:
        rows = [(seconds(r["time"]), r["sender"], r["receiver"], 1) for r in csv.DictReader(file)]
    events = read_events(shared(name))
    assert rows_of(events) == sorted(rows, key=lambda row: row[0])
    # The ants are named by dots of paint, with _ where one has none.
    expected = ["Some names differ only in punctuation"] if name.startswith("ants") else []
    restarts = [warning for warning in events.warnings if "where 'network' changes" in warning]
    assert len(restarts) == name.startswith(("ants", "remx/networks"))
    assert [w.partition(",")[0] for w in events.warnings if w not in restarts] == expected


@pytest.mark.parametrize("folder", ["enron", "workplace"])
def test_public_actors_load_as_they_are(folder):
    with shared(f"{folder}/actors.csv").open() as file:
        assert read_actors(shared(f"{folder}/actors.csv")) == list(csv.DictReader(file))
