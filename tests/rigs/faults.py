"""The whole service as real processes, fed over HTTP and Kafka while its parts are made to fail."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count

import httpx
import psycopg

from tests.rigs import sequences
from tests.rigs.processes import Process, Server, eventually

STALL_SECONDS = 2
SEND_SECONDS = 0.3
MAX_SECONDS = 3600

_TIE = {"formula": sequences.FORMULA, "actors": sequences.ACTORS, "batch_size": 100, "max_wait": 2}
_ACTOR = _TIE | {"formula": None, "receiver_formula": "~ inertia(scaling='std') + psABBA()"}
STREAMS = {
    "batches-1": _TIE,
    "batches-2": _TIE | {"pooling": "sequential", "discount": 0.99},
    "events-1": _ACTOR,
    "kafka-1": _TIE | {"pooling": "bayes", "prior": {"mean": 0, "sd": 2}},
    "kafka-2": _TIE | {"sample": 10, "seed": 3, "pooling": "sequential"},
    "kafka-3": _TIE | {"actors": None},
    "kafka-4": _ACTOR,
}
FAULTS = (
    "kill the API",
    "kill a consumer",
    "kill a worker",
    "freeze a worker",
    "freeze a consumer",
    "crash PostgreSQL",
    "cut off the broker",
)


class Trial:
    def __init__(self, folder, postgres, broker, seed):
        self.folder, self.postgres, self.broker = folder, postgres, broker
        self.random = random.Random(seed)
        self.acknowledged = {name: [] for name in STREAMS}
        self.malformed = Counter()
        self.tally = Counter()
        self._finished = threading.Event()
        self._frozen = {}

    def run(self, n_faults, report=lambda number, fault: None):
        """Raises AssertionError if an event is lost or doubled, or an estimate is off."""
        with ExitStack() as stack:
            self._start(stack)
            self._pool = pool = stack.enter_context(ThreadPoolExecutor(len(STREAMS) + 3))
            stack.callback(self._finished.set)
            senders = [pool.submit(self._send, name, i) for i, name in enumerate(STREAMS)]
            eventually(lambda: all(stream["n_batches"] for stream in self._statuses()), 240, 0.2)
            rounds = range(-(-n_faults // len(FAULTS)))
            plan = [fault for _ in rounds for fault in self.random.sample(FAULTS, len(FAULTS))]
            for number, fault in enumerate(plan[:n_faults], 1):
                report(number, fault)
                self._inflict(fault)
                self.tally[fault] += 1
            self._wait_for_thaw(*self._frozen)
            self.api.wait_until_up()
            self._finished.set()
            for sender in senders:
                sender.result()
            self._verify()
        return self.tally

    def _start(self, stack):
        self.url, self.topic = self.postgres.new_database(), self.broker.new_topic(4)
        shared = ("--database", self.url, "--stall-timeout", STALL_SECONDS)
        kafka = self.broker.consumer_flags(self.topic)

        def two(*arguments):
            return [stack.enter_context(Process(self.folder, *arguments)) for _ in range(2)]

        self.api = stack.enter_context(Server(self.folder, "--workers", 0, *shared))
        self.workers, self.consumers = two("worker", *shared), two("consume", *shared, *kafka)
        self.api.wait_until_up()
        for name, definition in STREAMS.items():
            self.api.client.put(f"/v1/streams/{name}", json=definition).raise_for_status()

    def _send(self, name, seed):
        sent, deadline = self.acknowledged[name], time.monotonic() + MAX_SECONDS
        for number in count():
            if self._finished.wait(SEND_SECONDS) or time.monotonic() > deadline:
                return
            start = sent[-1]["time"] if sent else 0
            rows = sequences.rows(25, [seed, number], start)
            route = name.partition("-")[0]
            if route == "kafka":
                values = rows if number % 2 else [{"events": rows}, b"{ malformed"]
                self.broker.send(self.topic, [(name, value) for value in values])
                self.malformed[name] += not number % 2
            else:
                self._post(f"/v1/streams/{name}/{route}", rows, str(number))
            sent += rows

    def _post(self, path, rows, key):
        def stored():
            with suppress(httpx.TransportError):
                response = self.api.client.post(path, json=rows, headers={"Idempotency-Key": key})
                assert response.status_code in (202, 503), response.text
                if response.status_code == 202:
                    self.tally["answers lost and asked again"] += response.json()["repeated"]
                    return True
            return False

        eventually(stored, every=0.2)

    def _inflict(self, fault):
        pause = self.random.uniform(0.2, 1.0)
        if fault == "crash PostgreSQL":
            time.sleep(self.random.uniform(0, 0.3))
            self.postgres.crash()
            time.sleep(pause / 2)
            self.postgres.start()
        elif fault == "cut off the broker":
            self._wait_for_thaw(self.broker)
            self._freeze(self.broker, lambda: time.sleep(3 * pause))
        elif fault == "kill the API":
            self.api.wait_until_up()
            time.sleep(pause / 2)
            self._restart(self.api)
        elif fault == "kill a consumer":
            self._restart(self._busy_consumer(pause))
        elif fault == "freeze a consumer":
            self._freeze(self._busy_consumer(pause), lambda: time.sleep(STALL_SECONDS + 1 + pause))
        elif fault == "kill a worker":
            self._restart(self._catch_worker())
        else:
            # It thaws only once the other worker has taken its stream away.
            worker = self._catch_worker()
            self._freeze(
                worker, lambda: eventually(lambda: self._holds(worker) is False, every=0.2)
            )

    def _restart(self, process):
        process.kill()
        process.start()

    def _freeze(self, victim, wait):
        """Other faults go on meanwhile."""

        def thaw_later():
            try:
                wait()
            finally:
                victim.thaw()

        victim.freeze()
        self._frozen[victim] = self._pool.submit(thaw_later)

    def _wait_for_thaw(self, *parts):
        for part in parts:
            if part in self._frozen:
                self._frozen.pop(part).result()

    def _holds(self, worker):
        """Whether the worker has a lease; None while the database is down."""
        query = "SELECT count(*) > 0 FROM jobs WHERE worker LIKE %s"
        with suppress(psycopg.OperationalError), psycopg.connect(self.url) as connection:
            return connection.execute(query, [f"%:{worker.pid}:%"]).fetchone()[0]

    def _catch_worker(self):
        """A worker that has its kernels loaded, frozen in the middle of a turn."""
        self._wait_for_thaw(*self.workers)
        order = self.random.sample(self.workers, 2)

        def caught():
            for worker in order:
                if worker.has_logged("pooled") and self._holds(worker):
                    worker.freeze()
                    if self._holds(worker):
                        return worker
                    worker.thaw()
            return None

        return eventually(caught)

    def _busy_consumer(self, pause):
        self._wait_for_thaw(*self.consumers)
        order = self.random.sample(self.consumers, 2)
        ready = eventually(lambda: [each for each in order if each.has_logged("assigned")])
        time.sleep(pause / 2)
        return ready[0]

    def _statuses(self):
        statuses = self.api.client.get("/v1/streams").raise_for_status().json()["streams"]
        parked = [status["reason"] for status in statuses if status["state"] == "parked"]
        assert not parked, parked
        return statuses

    def _verify(self):
        def settled():
            return all(
                status["n_events"] >= len(self.acknowledged[status["name"]])
                and status["n_rejected"] >= self.malformed[status["name"]]
                and status["state"] == "current"
                for status in self._statuses()
            )

        eventually(settled, 240, 0.2)
        client = self.api.client
        for status in self._statuses():
            name = status["name"]
            assert sequences.stored_rows(client, name) == self.acknowledged[name], name
            # A message read twice would be set aside as late, so this count matters too.
            assert status["n_rejected"] == self.malformed[name], name
            batches = sequences.cut(self.acknowledged[name], sequences.batch_sizes(client, name))
            expected = sequences.library_estimates(STREAMS[name], batches)
            found = client.get(f"/v1/streams/{name}/estimates").json()
            sequences.assert_same_estimates(found, expected)
            self.tally["events"] += status["n_events"]
            self.tally["batches"] += len(batches)
        for process in (self.api, *self.workers, *self.consumers):
            assert process.process.poll() is None, process.log.read_text()
            assert not [record for record in process.records() if "traceback" in record]
            self.tally["stale results discarded"] += len(process.records("discarded work"))
