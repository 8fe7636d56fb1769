import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import polars as pl
import pytest

from remstream.errors import TooLargeError
from remstream.limits import MAX_NAME_LENGTH, MAX_NESTING
from remstream.reading import Limits, read_actors, read_events
from tests.reading.samples import CSV, HEADER, RECORDS, ROWS, parquet, workbook

HEAD = b"time,from,to\n"


@pytest.mark.parametrize(
    "source",
    [
        CSV.encode(),
        RECORDS,
        json.dumps(RECORDS).encode(),
        pl.DataFrame(RECORDS),
        parquet(pl.DataFrame(RECORDS)),
        workbook(A=[HEADER, *ROWS]),
        [{"from": "a", "to": ["b", "c", "d"]}],
    ],
    ids=["csv", "dicts", "json", "frame", "parquet", "excel", "receivers"],
)
def test_the_limit_on_rows_is_exact(source):
    assert len(read_events(source, limits=Limits(max_rows=3))) == 3
    with pytest.raises(TooLargeError, match="more than 2 rows"):
        read_events(source, limits=Limits(max_rows=2))


def test_the_limit_on_names_is_exact():
    assert read_actors(["x" * MAX_NAME_LENGTH])
    with pytest.raises(TooLargeError, match=r"row 1: .*longer than 1,000"):
        read_actors(["x" * (MAX_NAME_LENGTH + 1)])


def test_the_limit_on_nesting_is_exact_and_ignores_brackets_in_text():
    def nested(depth):
        note = "[" * depth + json.dumps('\\"[{' * 50) + "]" * depth
        return f'{{"from": 1, "to": 2, "note": {note}}}'.encode()

    assert len(read_events(nested(MAX_NESTING - 1))) == 1
    with pytest.raises(TooLargeError, match="nested"):
        read_events(nested(MAX_NESTING))


def workbook_with(rows):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(A=[HEADER]))) as original,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name in original.namelist():
            archive.writestr(name, original.read(name).replace(b"</row>", b"</row>" + rows))
    return file.getvalue()


def bombs(size):
    """Small files that would take gigabytes, and plain ones of `size` that would take minutes."""
    lines = b"1,a,b\n" * (size // 6)
    long_name = pl.select(sender=pl.lit("x" * 2**20), receiver=1, time=0)
    yield "gzip", gzip.compress(lines, 1) * 1000
    yield "gzip twice", gzip.compress(gzip.compress(lines, 1) * 100)
    yield "xz", lzma.compress(lines * 3, preset=0)
    yield "rows", HEAD + lines
    yield "one line", HEAD + b"," * size
    yield "columns", HEAD.strip() + b",x" * 50_000 + b"\n1,a,b" * 10_000
    yield "wide rows", HEAD + (b"1,a,b" + b"," * 1000 + b"\n") * (size // 1000)
    yield "fields", json.dumps([{"from": 1, "to": 2, n: 0} for n in range(50_000)]).encode()
    yield "nesting", b"[" * size
    yield "objects", b"[" + b"{}," * (size // 3) + b"{}]"
    yield "receivers", b'{"from": 1, "to": [' + b"2," * (size // 2) + b"2]}"
    yield "excel cells", workbook_with(b"<row>" + b"<c/>" * (size // 4) + b"</row>")
    yield "excel width", workbook_with(b'<row><c r="XFD1"/></row>' * (size // 1000))
    yield "parquet rows", parquet(pl.select(sender=pl.repeat(1, size), receiver=2))
    yield "parquet text", parquet(long_name[[0] * 4000].cast({"sender": pl.Categorical}))


CAPPED_READER = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from remstream.errors import TooLargeError
from remstream.reading import Limits, read_events
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        read_events(path, limits=Limits(2**23, 100_000, 800_000, untrusted=True))
    except TooLargeError:
        print(path.name)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps on memory")
def test_bombs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    for name, content in bombs(6_000_000):
        (tmp_path / name).write_bytes(content)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED_READER, tmp_path], capture_output=True, text=True
    )
    assert done.stderr == ""
    assert set(done.stdout.splitlines()) == {path.name for path in tmp_path.iterdir()}
