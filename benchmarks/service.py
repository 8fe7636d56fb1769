"""The service's speed on PostgreSQL, with the client, the broker and the database on one machine.

python -m benchmarks.service [--scale 0.05] [PART ...]

The parts are http, kafka, end-to-end, latency, wal, streams and age.
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import confluent_kafka
import numpy as np
import psutil
import psycopg

import remstream
from remstream.reading import read_events
from tests.rigs import sequences
from tests.rigs.brokers import running_broker
from tests.rigs.postgres import Postgres, running_postgres
from tests.rigs.processes import Process, Server, eventually, serving

TERMS = [
    "inertia",
    "reciprocity",
    "otp",
    "itp",
    "osp",
    "isp",
    "outdegreeSender",
    "indegreeReceiver",
]
ACTORS = [f"actor{i}" for i in range(50)]
LARGE = {
    "formula": "~ psABBY() + psABAY() + " + " + ".join(f"{t}(scaling='std')" for t in TERMS),
    "actors": ACTORS,
}
SMALL = {"formula": sequences.FORMULA, "actors": sequences.ACTORS}

Lines = Iterator[tuple[str, str, str]]  # what was measured, the figure, the target


class Bench:
    def __init__(self, folder: Path, postgres: Postgres, scale: float) -> None:
        self.folder, self.postgres, self.scale = folder, postgres, scale

    def scaled(self, number: int, least: int = 2) -> int:
        return max(round(number * self.scale), least)

    @contextmanager
    def service(self) -> Iterator[Server]:
        """The API alone, on a new database."""
        self.flags = ("--database", self.postgres.new_database())
        with serving(self.folder, *self.flags, "--workers", 0) as self.api:
            yield self.api

    @contextmanager
    def worker(self, definition: dict[str, Any]) -> Iterator[Process]:
        """A worker with its kernels loaded."""
        with Process(self.folder, "worker", *self.flags) as worker:
            self.create("warm-up", definition)
            for start in (0, 10_000):
                rows = sequences.rows(1000, start=start, actors=definition["actors"])
                self.post("warm-up/batches?wait=true", json.dumps(rows))
            yield worker

    def create(self, name: str, definition: dict[str, Any]) -> None:
        self.api.client.put(f"/v1/streams/{name}", json=definition).raise_for_status()

    def post(self, path: str, body: str) -> None:
        self.api.client.post(f"/v1/streams/{path}", content=body).raise_for_status()

    def total(self, field: str) -> int:
        return sum(each[field] for each in self.api.client.get("/v1/streams").json()["streams"])

    def http(self) -> Lines:
        n_requests = self.scaled(100)
        for size in (5000, 1000):
            rows = sequences.rows(n_requests * size, actors=ACTORS)
            parts = sequences.cut(rows, [size] * n_requests)
            for form, write in (("JSON", json.dumps), ("CSV", sequences.as_csv)):
                rate = len(rows) / self._time_requests([write(part) for part in parts])
                yield f"Stored over HTTP, {form}, {size:,} a request", f"{rate:,.0f} /s", "50,000"

    def _time_requests(self, bodies: list[str]) -> float:
        with self.service():
            for name in ("warm-up", "timed"):
                self.create(name, LARGE)
            self.post("warm-up/events", bodies[0])
            started = time.perf_counter()
            for body in bodies:
                self.post("timed/events", body)
            return time.perf_counter() - started

    def kafka(self) -> Lines:
        names, each = [f"stream{i}" for i in range(8)], self.scaled(200_000)
        n_events = each * len(names)
        with self.service(), running_broker() as broker:
            topic = broker.new_topic(4)
            for name in names:
                self.create(name, LARGE)
            values = [json.dumps(row).encode() for row in sequences.rows(each, actors=ACTORS)]
            for start in range(0, each, 5000):
                part = values[start : start + 5000]
                broker.send(topic, [(name, value) for value in part for name in names])
            # The best of two, since the first warms the broker up.
            bare, bare_busy = min(_parse_all(broker.address, topic, n_events) for _ in range(2))
            kafka = ("--brokers", broker.address, "--topic", topic, "--consumer-group", topic)
            with Process(self.folder, "consume", *self.flags, *kafka) as consumer:
                consumer.wait_for_log("assigned")
                started, busy = time.perf_counter(), _busy(consumer)
                eventually(lambda: self.total("n_events") == n_events, 900, 0.1)
                seconds, busy = time.perf_counter() - started, _busy(consumer) - busy
        yield "A bare consumer that only parses the messages", f"{n_events / bare:,.0f} /s", ""
        yield "Stored from Kafka, one event a message", f"{n_events / seconds:,.0f} /s", "30,000"
        yield "The same, against the bare consumer", f"{bare / seconds:.2f} ×", "0.5"
        yield "The same, by the consumers' processor time", f"{bare_busy / busy:.2f} ×", ""

    def end_to_end(self) -> Lines:
        n_batches = self.scaled(100)
        parts = sequences.cut(sequences.rows(n_batches * 1000, actors=ACTORS), [1000] * n_batches)
        bodies, batches = list(map(json.dumps, parts)), list(map(read_events, parts))
        for timed in (batches[:2], batches):  # the first round loads the kernels
            stream = remstream.Stream(remstream.Model(**LARGE), quality=True)
            started = time.perf_counter()
            for batch in timed:
                stream.update(batch)
            library = time.perf_counter() - started
        with self.service(), self.worker(LARGE):
            self.create("timed", LARGE)
            started = time.perf_counter()
            for body in bodies[:-1]:
                self.post("timed/batches", body)
            self.post("timed/batches?wait=true", bodies[-1])
            service = time.perf_counter() - started
            found = self.api.client.get("/v1/streams/timed/estimates").json()
        sequences.assert_same_estimates(found, stream.estimates().to_dict())
        yield "The library, 50 actors, 11 coefficients", f"{n_batches * 1e3 / library:,.0f} /s", ""
        yield "The same batches end to end, against it", f"{library / service:.2f} ×", "0.5"

    def latency(self) -> Lines:
        """From sending 100 events until their estimates have come back."""
        n_warm, n_timed = 30, self.scaled(1000, 20)
        rows = sequences.rows((n_warm + n_timed) * 100, actors=ACTORS)
        bodies = [json.dumps(part) for part in sequences.cut(rows, [100] * (n_warm + n_timed))]
        for where in ("SQLite, one process", "PostgreSQL, a worker apart"):
            with ExitStack() as running:
                if where.startswith("SQLite"):
                    self.api = running.enter_context(serving(self.folder))
                else:
                    running.enter_context(self.service())
                    running.enter_context(self.worker(LARGE))
                self.create("timed", LARGE)
                times = [self._time_to_estimates(body) for body in bodies][n_warm:]
            median, slow = 1e3 * np.percentile(times, [50, 99])
            yield f"Request to estimate, {where}: median", f"{median:.1f} ms", "20 ms"
            yield "The same, 99th percentile", f"{slow:.1f} ms", "100 ms"

    def _time_to_estimates(self, body: str) -> float:
        started = time.perf_counter()
        response = self.api.client.post("/v1/streams/timed/batches?wait=true", content=body)
        assert response.status_code == 200, response.text
        return time.perf_counter() - started

    def wal(self) -> Lines:
        """What PostgreSQL logs for small batches of a stream with a large history."""
        actors = [f"actor{i}" for i in range(2000)]
        n_past, n_batches = self.scaled(500_000), 20
        rows = sequences.rows(n_past + n_batches * 100, actors=actors)
        definition = {"formula": "~ inertia()", "actors": actors, "quality": False}
        with (
            self.service(),
            Process(self.folder, "worker", *self.flags),
            psycopg.connect(self.flags[1], autocommit=True) as connection,
        ):

            def logged() -> int:
                return connection.execute("SELECT pg_current_wal_insert_lsn() - '0/0'").fetchone()[
                    0
                ]

            self.create("timed", definition)
            self.post("timed/batches", json.dumps(rows[:n_past]))
            eventually(lambda: not self.total("backlog"), 600, 0.5)
            sizes = []
            for part in sequences.cut(rows[n_past:], [100] * n_batches):
                before = logged()
                self._time_to_estimates(json.dumps(part))
                sizes.append(logged() - before)
        what = f"WAL for 100 events after {n_past:,}: median, most"
        yield what, f"{statistics.median(sizes) / 1000:,.1f}, {max(sizes) / 1000:,.1f} kB", ""

    def streams(self) -> Lines:
        names = [f"stream{i}" for i in range(self.scaled(1000))]
        parts = sequences.cut(sequences.rows(400), [200, 200])
        expected = sequences.library_estimates(SMALL, parts)
        with self.service(), self.worker(SMALL) as worker, ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda name: self.create(name, SMALL), names))
            started = time.perf_counter()
            for body in map(json.dumps, parts):
                list(pool.map(self.post, [f"{n}/batches" for n in names], [body] * len(names)))
            eventually(lambda: not self.total("backlog"), 300, 0.5)
            seconds = time.perf_counter() - started
            for name in names:
                found = self.api.client.get(f"/v1/streams/{name}/estimates").json()
                sequences.assert_same_estimates(found, expected)
            what = f"{len(names):,} streams at once, 2 batches each"
            yield what, f"{seconds:.1f} s", "all equal to the library"
            yield "The worker's memory then", f"{_megabytes(worker):.0f} MB", ""

    def age(self) -> Lines:
        young, old, probes, size = 100, self.scaled(10_000, 400), self.scaled(200, 20), 100
        rows = sequences.rows((old + probes) * size, ties=0)
        with self.service() as api, self.worker(SMALL) as worker:
            self.create("aged", SMALL | {"batch_size": size})
            sent, figures = 0, []
            for age in (young, old):
                for start in range(sent, age * size, 50 * size):
                    part = rows[start : min(start + 50 * size, age * size)]
                    self.post("aged/events?wait=true", json.dumps(part))
                self.post("aged/flush?wait=true", "")
                sent, seconds, busy = (age + probes) * size, [], _busy(worker) + _busy(api)
                for start in range(age * size, sent, size):
                    body, started = json.dumps(rows[start : start + size]), time.perf_counter()
                    self.post("aged/batches?wait=true", body)
                    seconds.append(time.perf_counter() - started)
                figures.append(
                    {
                        ("Time from request to estimates", "ms"): 1e3 * statistics.median(seconds),
                        ("Processor time", "ms"): 1e3
                        * (_busy(worker) + _busy(api) - busy)
                        / probes,
                        ("The worker's memory", "MB"): _megabytes(worker),
                        ("The API's memory", "MB"): _megabytes(api),
                    }
                )
        for (what, unit), before in figures[0].items():
            after = figures[1][what, unit]
            change = f"{before:.1f} → {after:.1f} {unit} ({after / before - 1:+.0%})"
            yield f"{what}, batch {young} → {old:,}", change, "within 20%"


def _parse_all(address: str, topic: str, n_messages: int) -> tuple[float, float]:
    """The seconds that it takes, on the clock and on the processor."""
    settings = {"bootstrap.servers": address, "group.id": "bare", "enable.auto.commit": False}
    settings |= {"auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 20}
    starts = []
    with closing(confluent_kafka.Consumer(settings)) as consumer:
        consumer.subscribe(
            [topic], lambda *_: starts.extend([time.perf_counter(), time.process_time()])
        )
        while n_messages:
            n_messages -= len([json.loads(each.value()) for each in consumer.consume(10_000, 0.1)])
        return time.perf_counter() - starts[0], time.process_time() - starts[1]


def _family(process: Process) -> list[psutil.Process]:
    """A worker's fits run in processes below it."""
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def _megabytes(process: Process) -> float:
    """Shared pages count once."""
    return sum(each.memory_full_info().pss for each in _family(process)) / 1e6


def _busy(process: Process) -> float:
    return sum(sum(each.cpu_times()[:4]) for each in _family(process))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["http", "kafka", "end-to-end", "latency", "wal", "streams", "age"],
    )
    parser.add_argument("--scale", type=float, default=1.0, help="A share of the full size.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, running_postgres(durable=True) as postgres:
        bench = Bench(Path(folder), postgres, options.scale)
        for part in options.parts:
            for what, figure, target in getattr(bench, part.replace("-", "_"))():
                print(f"{what:56} {figure:>28}   {target and 'target: ' + target}", flush=True)


if __name__ == "__main__":
    main()
