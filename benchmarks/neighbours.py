"""What costly streams and large requests do to the others: python -m benchmarks.neighbours"""

import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.rigs.processes import eventually, serving
from tests.rigs.sequences import ACTORS, FORMULA, cut, rows

SMALL = {"formula": FORMULA, "actors": ACTORS}
COSTLY = {
    "formula": "~ inertia(scaling='std') + otp(scaling='std') + psABXY()",
    "actors": [f"p{number}" for number in range(1500)],
    "memory": "decay",
    "memory_value": 5000,
}


@contextmanager
def peak_memory(server):
    """Prints the most MiB that the server took, and that any of its fits did."""
    process, ended, most = psutil.Process(server.pid), threading.Event(), {}

    def watch():
        while not ended.wait(0.02):
            with suppress(psutil.Error):
                for each in [process, *process.children(recursive=True)]:
                    most[each.pid] = max(most.get(each.pid, 0), each.memory_info().rss >> 20)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        try:
            yield
        finally:
            ended.set()
    print(f"  peak: the server {most.pop(server.pid)} MiB, a fit {max(most.values())} MiB")


def seconds_to_fit(client, name, batch):
    time.sleep(0.5)
    started = time.monotonic()
    assert client.post(f"/v1/streams/{name}/batches?wait=true", json=batch).status_code == 200
    return time.monotonic() - started


def beside_costly_streams(server):
    client, batches = server.client, cut(rows(3000), [100] * 30)
    client.put("/v1/streams/small", json=SMALL).raise_for_status()
    alone = [seconds_to_fit(client, "small", batch) for batch in batches[:10]]
    client.put("/v1/streams/costly0", json=COSTLY).raise_for_status()
    for number in range(1, 5):
        client.put(f"/v1/streams/costly{number}", json={"source": "costly0"}).raise_for_status()
    client.post("/v1/streams/costly0/batches", json=rows(20_000, actors=COSTLY["actors"]))
    beside = [seconds_to_fit(client, "small", batch) for batch in batches[10:]]
    print(
        f"A batch of 100: {statistics.median(alone):.2f} s alone; beside five costly streams "
        f"{statistics.median(beside):.2f} s at the median, and {max(beside):.2f} s at most"
    )
    client.put("/v1/streams/new", json=SMALL).raise_for_status()
    print(f"  a new stream's first: {seconds_to_fit(client, 'new', batches[0]):.2f} s")
    for number in range(4, 0, -1):
        client.delete(f"/v1/streams/costly{number}")
    assert client.get("/v1/streams/costly0").json()["waiting_for"] == "fit"
    started = time.monotonic()
    client.delete("/v1/streams/costly0")
    eventually(lambda: any(each["stream"] == "costly0" for each in server.records("discarded")))
    print(f"A deleted stream's fit ends after {time.monotonic() - started:.2f} s")


def beyond_the_budget(server):
    members = [f"p{number}" for number in range(3300)]
    pairs = [(name, "list") for name in members] + [("list", name) for name in members]
    events = [{"time": n, "sender": s, "receiver": r} for n, (s, r) in enumerate(pairs, 1)]
    server.client.put("/v1/streams/list", json={"formula": "~ otp() + itp() + osp() + isp()"})
    started = time.monotonic()
    with peak_memory(server):
        server.client.post("/v1/streams/list/batches?wait=true", json=events)
        state = server.client.get("/v1/streams/list").json()["state"]
        print(f"Triads over a list of 3,300: {state} after {time.monotonic() - started:.1f} s")


def large_requests(server):
    lines = (b"%d,a%d,b%d,%s\n" % (n, n % 50, n % 37, b"x" * 87) for n in range(1, 10**6))
    body = b"time,sender,receiver,note\n" + b"".join(lines)

    def send(number):
        server.client.put(f"/v1/streams/large{number}", json={"formula": "~ inertia()"})
        server.client.post(f"/v1/streams/large{number}/pause")
        server.client.post(f"/v1/streams/large{number}/batches", content=body).raise_for_status()

    print(f"Eight requests of {len(body) >> 20} MiB at once")
    with peak_memory(server), ThreadPoolExecutor(8) as pool:
        list(pool.map(send, range(8)))


if __name__ == "__main__":
    for trial in (beside_costly_streams, beyond_the_budget, large_requests):
        with (
            tempfile.TemporaryDirectory() as folder,
            serving(Path(folder), "--memory-budget", 1024) as server,
        ):
            trial(server)
