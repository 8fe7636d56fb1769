"""Past each stated limit comes a clear refusal, from a server whose memory is capped."""

import gzip
import resource
import zlib

import psutil
import pytest

from remstream_service.api.requests import MAX_BODY
from tests.rigs.processes import serving
from tests.rigs.sequences import rows
from tests.service.support import put, refusal

HEADROOM = 1500 * 2**20
SECONDS = 60
HEADER = b"time,sender,receiver\n"


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("capped"), "--workers", 0, "--max-backlog", 50) as server:
        put(server.client, actors=None)
        process = psutil.Process(server.pid)
        process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + HEADROOM,) * 2)
        server.client.timeout = SECONDS
        yield server.client
        assert server.client.get("/v1/streams/s").json()["n_events"] == 0


def expanding(size):
    packer = zlib.compressobj(1, wbits=31)
    return b"".join(packer.compress(b" " * 2**20) for _ in range(size // 2**20)) + packer.flush()


def endless():
    for _ in range(MAX_BODY // 2**20 + 1):
        yield b" " * 2**20


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (endless, "larger than 128 MiB"),
        (lambda: b" " * (MAX_BODY + 1), "larger than 128 MiB"),
        (lambda: expanding(2 * MAX_BODY), "bytes once unpacked"),
        (lambda: gzip.compress(HEADER + b"1,a,b\n" * 1_000_010, 1), "1,000,000 rows"),
        (lambda: gzip.compress(b"[" + b"[]," * 20_000_000 + b"[]]", 1), "values"),
        (lambda: b"[" * 100_000, "nested more than 20"),
    ],
    ids=["chunked", "long", "expanding", "rows", "values", "nesting"],
)
def test_an_oversized_body_of_events_is_413(capped, body, message):
    assert message in refusal(capped.post("/v1/streams/s/events", content=body()), 413)


def test_an_oversized_definition_is_refused(capped):
    def create(body):
        return capped.put("/v1/streams/t", content=body, headers={"Content-Encoding": "gzip"})

    refusal(create(expanding(2 * MAX_BODY)), 413)
    refusal(create(gzip.compress(b'{"actors": [' + b"[]," * 20_000_000 + b"[]]}", 1)), 413)
    refusal(create(gzip.compress(b'{"origin": ' + b"[" * 100_000)), 422)


def test_long_names_are_refused(capped):
    assert "1 to 200 characters" in refusal(put(capped, "n" * 201), 422)
    long = capped.post("/v1/streams/s/events", content=HEADER + b"1,a," + b"n" * 1001)
    assert "1,000" in refusal(long, 413)


def test_past_the_backlog_comes_429_and_waiting_without_a_worker_ends_in_202(capped):
    put(capped, "busy")
    stored = capped.post("/v1/streams/busy/batches?wait=true&timeout=0.05", json=rows(50))
    assert stored.status_code == 202 and "not pooled in time" in stored.json()["warnings"][0]
    response = capped.post("/v1/streams/busy/batches", json=rows(1, start=5000))
    assert "50 events waiting" in refusal(response, 429)
    assert response.headers["retry-after"] == "1"
