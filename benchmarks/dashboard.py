"""The speed of the predictions route and of the list of streams, on one `remstream serve`.

python -m benchmarks.dashboard [--actors 1000] [--events 50000] [--streams 10000]
"""

import argparse
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.common import markdown
from benchmarks.engine.networks import large_network
from tests.dashboard.feeding import crowd, database_of
from tests.rigs.processes import Server, serving

COUNTS = ("inertia", "reciprocity", "outdegreeSender", "indegreeReceiver", "otp")
FORMULA = "~ psABBA() + " + " + ".join(f"{name}(scaling='log1p')" for name in COUNTS)
STREAM = "/v1/streams/large"
BATCH_SIZE = 500
N_TIMED = 8  # batches for each figure that needs new ones
REQUESTS_PER_SECOND = 10

Rows = Iterator[tuple[str, str, str]]


def seconds_to_get(server: Server, path: str) -> float:
    start = time.perf_counter()
    server.client.get(path).raise_for_status()
    return time.perf_counter() - start


def seconds_to_pool(server: Server, batch: pl.DataFrame) -> float:
    body, start = batch.write_csv(), time.perf_counter()
    server.client.post(f"{STREAM}/batches?wait=true", content=body).raise_for_status()
    return time.perf_counter() - start


def row(what: str, seconds: list[float]) -> tuple[str, str, str]:
    return what, f"{1000 * statistics.median(seconds):,.0f}", f"{1000 * max(seconds):,.0f}"


def predictions(server: Server, n_actors: int, n_events: int) -> Rows:
    events = pl.read_csv(large_network(n_actors, n_events + 3 * N_TIMED * BATCH_SIZE))
    definition = {"formula": FORMULA, "actors": list(map(str, range(n_actors)))}
    server.client.put(STREAM, json=definition | {"pooling": "sequential"}).raise_for_status()
    for batch in events[:n_events].iter_slices(10_000):
        seconds_to_pool(server, batch)
    batches = list(events[n_events:].iter_slices(BATCH_SIZE))
    route = f"{STREAM}/predictions"
    yield row("Prediction, the first of the process", [seconds_to_get(server, route)])
    assert server.client.get(route).json()["events"]
    yield row("Prediction", [seconds_to_get(server, route) for _ in range(30)])
    yield row("for one sender", [seconds_to_get(server, f"{route}?sender={i}") for i in range(30)])
    after_batch = []
    for batch in batches[:N_TIMED]:
        seconds_to_pool(server, batch)
        after_batch.append(seconds_to_get(server, route))
    yield row("the first after a new batch", after_batch)

    # In turns, since batches get dearer as the history grows.
    alone, asked = [], []
    for quiet, busy in zip(batches[N_TIMED::2], batches[N_TIMED + 1 :: 2], strict=True):
        alone.append(seconds_to_pool(server, quiet))
        asked.append(_while_asking(server, route, busy))
    yield row(f"Pooling {BATCH_SIZE} events", alone)
    yield row(f"beside up to {REQUESTS_PER_SECOND} predictions a second", asked)


def _while_asking(server: Server, route: str, batch: pl.DataFrame) -> float:
    done = threading.Event()

    def ask() -> None:
        while not done.is_set():
            done.wait(1 / REQUESTS_PER_SECOND - seconds_to_get(server, route))

    asker = threading.Thread(target=ask)
    asker.start()
    try:
        return seconds_to_pool(server, batch)
    finally:
        done.set()
        asker.join()


def listing(server: Server, n_streams: int) -> Rows:
    with database_of(server) as database:
        crowd(database, [f"stream-{i}" for i in range(n_streams)])
    pages = {
        f"List of {n_streams:,} streams": "",
        "its last page": f"?page={n_streams}",
        "a search": "?search=99",
    }
    for what, query in pages.items():
        yield row(what, [seconds_to_get(server, f"/dashboard{query}") for _ in range(10)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("actors", 1_000), ("events", 50_000), ("streams", 10_000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, serving(Path(folder)) as server:
        rows = [*predictions(server, options.actors, options.events)]
        rows += listing(server, options.streams)
    print(markdown(["", "Median (ms)", "Longest (ms)"], rows))


if __name__ == "__main__":
    main()
