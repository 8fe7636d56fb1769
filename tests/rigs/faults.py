"""The whole service as real processes, fed over HTTP and Kafka while its parts are made to fail."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count

import httpx

from tests.rigs import sequences
from tests.rigs.processes import Process, Server, eventually

STALL_SECONDS = 3  # longer than the pauses of a busy machine
SENDS_PER_FAULT = 3
FAR_FUTURE = 10**12

_TIE = {"formula": sequences.FORMULA, "actors": sequences.ACTORS, "batch_size": 60, "max_wait": 5}
_ACTOR = _TIE | {"formula": None, "receiver_formula": "~ inertia(scaling='std') + psABBA()"}
# A name begins with the way that its events take. Those of `cut` have no times, so nothing but
# the consumer's position keeps them from being stored twice; their topic is the one truncated.
STREAMS = {
    "batches-1": _TIE | {"pooling": "exact"},
    "batches-2": _TIE | {"pooling": "sequential", "discount": 0.99},
    "events-1": _ACTOR,
    "kafka-1": _TIE | {"pooling": "bayes", "prior": {"mean": 0, "sd": 2}},
    "kafka-2": _TIE | {"sample": 10, "seed": 3, "pooling": "sequential"},
    "kafka-3": _TIE | {"actors": None, "pooling": "exact"},
    "cut": _TIE | {"ordinal": True},
}
TIMED = [name for name in STREAMS if name != "cut"]
FAULTS = (
    "kill the API",
    "kill a consumer",
    "kill a worker",
    "freeze a worker",
    "freeze a consumer",
    "crash PostgreSQL",
    "cut off the broker",
    "correct a stream, then kill a worker",
    "date an event in the far future",
)
MOCK_FAULTS = ("fence a consumer", "truncate a log")  # only librdkafka's mock broker can


class Trial:
    def __init__(self, folder, postgres, broker, nursery, seed):
        self.folder, self.postgres, self.broker, self.nursery = folder, postgres, broker, nursery
        self.faults = FAULTS + (MOCK_FAULTS if hasattr(broker, "cut") else ())
        self.seed, self.random = seed, random.Random(seed)
        self.expected = {name: [] for name in STREAMS}  # acknowledged, and then corrected
        self.set_aside = Counter()
        self.tally = Counter()
        self._sending = {name: threading.Lock() for name in STREAMS}
        self._numbers = {name: count() for name in STREAMS}
        self._sends = []
        self._frozen = {}

    def run(self, n_faults, report=lambda number, fault: None):
        """Raises AssertionError if an event is lost or doubled, or an estimate is off."""
        with ExitStack() as stack:
            self._start(stack)
            self._pool = ThreadPoolExecutor(30)
            stack.callback(self._pool.shutdown, wait=False, cancel_futures=True)
            for name in [*STREAMS] * 4:
                self._send(name)
            eventually(lambda: all(stream["n_batches"] for stream in self._statuses()), 240, 0.2)
            plan = []
            while len(plan) < n_faults:
                plan += self.random.sample(self.faults, len(self.faults))
            for number, fault in enumerate(plan[:n_faults], 1):
                report(number, fault)
                self._inflict(fault)
                self.tally[fault] += 1
            self._wait_for_thaw(*self._frozen)
            for send in self._sends:
                send.result()
            self._verify()
        return self.tally

    def _start(self, stack):
        self.url = self.postgres.new_database()
        self.topic, self.cut_topic = self.broker.new_topic(4), self.broker.new_topic(1)
        shared = ("--database", self.url, "--stall-timeout", STALL_SECONDS)
        kafka = (*self.broker.consumer_flags(self.topic), "--topic", self.cut_topic)

        def start(kind, *arguments):
            return stack.enter_context(kind(self.folder, *arguments, nursery=self.nursery))

        # The API is never frozen, so it keeps the usual stall timeout.
        self.api = start(Server, "--workers", 0, "--database", self.url)
        self.api.wait_until_up()
        self.workers = [start(Process, "worker", *shared) for _ in range(2)]
        self.consumers = [start(Process, "consume", *shared, *kafka) for _ in range(2)]
        for name, definition in STREAMS.items():
            self.api.client.put(f"/v1/streams/{name}", json=definition).raise_for_status()

    # Sending

    def _send_soon(self, name, delay):
        """Sends in the background, so that the events are under way when a fault strikes."""

        def send():
            time.sleep(delay)
            with self._sending[name]:
                self._send(name)

        for earlier in self._sends[:-20]:  # raises if it failed
            earlier.result()
        self._sends = [*self._sends[-20:], self._pool.submit(send)]

    def _send(self, name):
        """The stream's next 25 events. The caller holds its lock."""
        sent, number = self.expected[name], next(self._numbers[name])
        start = int(sent[-1]["time"]) if sent else 0
        rows = sequences.rows(25, [self.seed, list(STREAMS).index(name), number], start)
        if name == "cut":
            dyads = [{"sender": row["sender"], "receiver": row["receiver"]} for row in rows]
            parts = sequences.cut(dyads, [5] * 5)
            self.broker.send(self.cut_topic, [(name, {"events": part}) for part in parts])
            rows = [{"time": n} | dyad for n, dyad in enumerate(dyads, start + 1)]
        elif name.startswith("kafka") and number % 2 == 0:
            self.broker.send(self.topic, [(name, {"events": rows}), (name, b"{ malformed")])
            self.set_aside[name] += 1
        else:
            self._deliver(name, rows, str(number))
        sent += rows

    def _deliver(self, name, rows, key):
        route = name.partition("-")[0]
        if route == "kafka":
            self.broker.send(self.topic, [(name, row) for row in rows])
        else:
            self._ask("POST", f"/v1/streams/{name}/{route}", rows, key)

    def _ask(self, method, path, body=None, key=None):
        """The answer, once the API and the database are there to give it."""

        def answer():
            with suppress(httpx.TransportError):
                headers = {"Idempotency-Key": key} if key else {}
                response = self.api.client.request(method, path, json=body, headers=headers)
                assert response.is_success or response.status_code == 503, response.text
                return response.is_success and response.json()

        found = eventually(answer, every=0.2)
        self.tally["answers lost and asked again"] += found.get("repeated", False)
        return found

    # Faults

    def _inflict(self, fault):
        pause = self.random.uniform(0.1, 0.3)
        for name in self.random.sample(list(STREAMS), SENDS_PER_FAULT):
            self._send_soon(name, pause - self.random.uniform(0, 0.1))
        if fault == "crash PostgreSQL":
            time.sleep(pause)
            self.postgres.crash()
            time.sleep(pause / 2)
            self.postgres.start()
        elif fault == "cut off the broker":
            self._wait_for_thaw(self.broker)
            self._freeze(self.broker, lambda: time.sleep(8 * pause))
        elif fault == "kill the API":
            self.api.wait_until_up()
            time.sleep(pause)
            self._restart(self.api)
        elif fault == "kill a consumer":
            self._restart(self._busy_consumer(pause))
        elif fault == "freeze a consumer":
            session = int(self.broker.quick_group["session.timeout.ms"]) / 1000
            seconds = max(session, STALL_SECONDS) + 5 * pause  # it loses its partitions and locks
            self._freeze(self._busy_consumer(pause), lambda: time.sleep(seconds))
        elif fault == "kill a worker":
            self._restart(self._catch_worker())
        elif fault == "freeze a worker":
            # It thaws only once the other worker has taken its stream away.
            worker = self._catch_worker()
            self._freeze(
                worker, lambda: eventually(lambda: self._holds(worker) is False, every=0.2)
            )
        elif fault == "correct a stream, then kill a worker":
            self._wait_for_thaw(*self.workers)
            self._correct(self.random.choice(TIMED))
            self._restart(self._catch_worker())
        elif fault == "date an event in the far future":
            self._misdate(self.random.choice(TIMED))
        elif fault == "fence a consumer":
            self._fence()
        else:
            self._truncate()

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
        return self.postgres.look(self.url, query, f"%:{worker.pid}:%")

    def _catch_worker(self):
        """A worker frozen in the middle of a turn."""
        self._wait_for_thaw(*self.workers)
        order = self.random.sample(self.workers, 2)

        looks, name = count(), self.random.choice(["batches-1", "batches-2"])

        def caught():
            if next(looks) % 40 == 0:
                self._send_soon(name, 0)
            for worker in order:
                if self._holds(worker):
                    worker.freeze()
                    if self._holds(worker):
                        return worker
                    worker.thaw()
            return None

        return eventually(caught, every=0.01)

    def _busy_consumer(self, pause):
        self._wait_for_thaw(*self.consumers)
        order = self.random.sample(self.consumers, 2)
        ready = eventually(lambda: [each for each in order if each.has_logged("assigned")])
        time.sleep(pause)
        return ready[0]

    def _correct(self, name):
        """Removes three of the stream's first events, and adds two among them."""
        with self._sending[name]:
            rows = self.expected[name]
            early = rows[: len(rows) // 2][
                : self._ask("GET", f"/v1/streams/{name}")["n_events"] // 2
            ]
            times = Counter(row["time"] for row in rows)
            alone = [row for row in early if times[row["time"]] == 1]
            removed = self.random.sample(alone, min(3, len(alone)))
            added = [row | {"time": row["time"] + self.random.random() / 4} for row in removed[:2]]
            body = {"remove": {"events": removed}, "add": added}
            key = f"correction {next(self._numbers[name])}"
            self._ask("POST", f"/v1/streams/{name}/corrections", body, key)
            kept = [row for row in rows if row not in removed]
            rows[:] = sorted(kept + added, key=lambda row: row["time"])

    def _misdate(self, name):
        with self._sending[name]:
            stray = self.expected[name][-1] | {"time": FAR_FUTURE}
            self._deliver(name, [stray], f"stray {next(self._numbers[name])}")
            self.set_aside[name] += 1
            self._send(name)

    def _fence(self):
        """The consumer must exit. Its supervisor, which is this, starts it again."""
        self._wait_for_thaw(self.broker, *self.consumers)
        consumer = self.broker.fence(self.consumers)
        assert consumer.process.returncode == 2 and consumer.records("Kafka's client has stopped")
        consumer.start()

    def _truncate(self):
        """The log loses messages that were read. Half the time it has regrown when next seen."""
        self._wait_for_thaw(self.broker, *self.consumers)
        with self._sending["cut"]:
            self._send("cut")
            query = "SELECT n_events FROM streams WHERE name = 'cut'"
            n_sent = len(self.expected["cut"])
            eventually(lambda: (self.postgres.look(self.url, query) or 0) >= n_sent)
            for consumer in self.consumers:
                consumer.freeze()
            self.broker.cut(self.cut_topic, self.random.randint(1, 4))
            if self.random.random() < 0.5:
                self._send("cut")
                for consumer in self.consumers:
                    self._restart(consumer)
            else:
                for consumer in self.consumers:
                    consumer.thaw()
            query = "SELECT count(*) FROM rejected WHERE stream IS NULL"
            n_cuts = self.tally["truncate a log"] + 1
            eventually(lambda: (self.postgres.look(self.url, query) or 0) >= n_cuts)

    # Checking

    def _statuses(self):
        statuses = self._ask("GET", "/v1/streams")["streams"]
        parked = [status["reason"] for status in statuses if status["state"] == "parked"]
        assert not parked, parked
        return statuses

    def _verify(self):
        def unsettled():
            return [
                status
                for status in self._statuses()
                if status["n_events"] < len(self.expected[status["name"]])
                or status["n_rejected"] < self.set_aside[status["name"]]
                or status["state"] != "current"
            ]

        with suppress(AssertionError):  # what follows tells more
            eventually(lambda: not unsettled(), 120, 0.2)
        client = self.api.client
        for status in self._statuses():
            name = status["name"]
            sequences.assert_same_rows(
                sequences.stored_rows(client, name), self.expected[name], name
            )
            # A message read twice would be set aside as late, so this count matters too.
            assert (status["n_rejected"], status["state"]) == (self.set_aside[name], "current"), (
                status
            )
            history = sequences.history(client, name)
            batches = sequences.cut(self.expected[name], [batch["n_events"] for batch in history])
            found = client.get(f"/v1/streams/{name}/estimates").json()
            if STREAMS[name].get("pooling") == "exact":
                sequences.assert_near_exact_fit(found, STREAMS[name], self.expected[name])
            else:
                stream = sequences.library_stream(STREAMS[name], [], keep_history=False)
                for batch, entry in zip(batches, history, strict=True):
                    stream.update(batch, provisional=entry["status"] == "provisional")
                sequences.assert_same_estimates(found, stream.estimates().to_dict())
            self.tally["events"] += status["n_events"]
            self.tally["batches"] += len(batches)
        records = [record for each in self.consumers for record in each.records()]
        findings = [r["message"][:13] for r in records if r["level"] == "critical" and "topic" in r]
        assert set(findings) <= {"LOG TRUNCATED"}, findings
        query = "SELECT count(*) FROM rejected WHERE stream IS NULL"
        assert self.postgres.look(self.url, query) == self.tally["truncate a log"]
        for process in (self.api, *self.workers, *self.consumers):
            assert process.process.poll() is None, process.log.read_text()
            assert "Traceback" not in process.log.read_text(), process.log
            self.tally["stale results discarded"] += len(process.records("discarded work"))
