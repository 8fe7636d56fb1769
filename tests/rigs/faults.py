"""The whole service as real processes, fed over HTTP and Kafka while its parts are made to fail."""

import json
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count

import httpx

from tests.rigs import sequences
from tests.rigs.brokers import SESSION_SECONDS
from tests.rigs.processes import Process, Server, eventually

STALL_SECONDS = 3  # longer than the pauses of a busy machine
SENDS_PER_FAULT = 3
FAR_FUTURE = 10**12

_TIE = {"formula": sequences.FORMULA, "actors": sequences.ACTORS, "batch_size": 60, "max_wait": 5}
_ACTOR = _TIE | {"formula": None, "receiver_formula": "~ inertia(scaling='std') + psABBA()"}
# A name begins with the way that its events take. Those of `cut` have no times, so nothing but
# the consumer's position keeps them from being stored twice; their topic is the one that changes.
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
    "cut off the brokers",
    "correct a stream, then kill a worker",
    "date an event in the far future",
    "start a consumer's twin",
    "fail PostgreSQL over",
    "kill a broker",
    "elect a leader",
    "elect a leader uncleanly",
    "make a topic anew",
)
FINDINGS = {"elect a leader uncleanly": "LOG TRUNCATED", "make a topic anew": "OFFSETS RESET"}


class Trial:
    """`broker` has three nodes."""

    def __init__(self, folder, postgres, broker, nursery, seed):
        self.folder, self.postgres, self.broker, self.nursery = folder, postgres, broker, nursery
        self.findings = []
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
                plan += self.random.sample(FAULTS, len(FAULTS))
            for number, fault in enumerate(plan[:n_faults], 1):
                report(number, fault)
                self._inflict(fault)
                self.tally[fault] += 1
            self._wait_for_thaw(*self._frozen)
            for send in self._sends:
                send.result()
            self._verify()
        self.broker.admin.delete_topics([self.topic, self.cut_topic])[self.topic].result()
        return self.tally

    def _start(self, stack):
        self.url = self.postgres.new_database()
        self.topic = self.broker.new_topic(4, **{"min.insync.replicas": "2"})
        self.cut_topic = self.broker.new_topic(replicas=[2, 3])
        self.cut_producer = self.broker.new_producer()
        stack.callback(delattr, self, "cut_producer")
        stack.callback(self.broker.thaw)
        shared = ("--database", self.url, "--stall-timeout", STALL_SECONDS)
        kafka = (*self.broker.consumer_flags(self.topic), "--topic", self.cut_topic)
        kafka += ("--kafka=max.poll.interval.ms=30000",)  # which also ends a rebalance that stalls

        def start(kind, *arguments):
            return stack.enter_context(kind(self.folder, *arguments, nursery=self.nursery))

        # The API is never frozen, so it keeps the usual stall timeout.
        self.api = start(Server, "--workers", 0, "--database", self.url)
        self.api.wait_until_up()
        self.workers = [start(Process, "worker", *shared) for _ in range(2)]
        dynamic, static = (*shared, *kafka), (*shared, *kafka, "--kafka=group.instance.id=one")
        self.consumers = [start(Process, "consume", *flags) for flags in (static, dynamic)]
        self.twin = start(Process, "consume", *static)
        self.twin.kill()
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
            messages = [(name, {"events": part}) for part in parts]
            self.broker.send(self.cut_topic, messages, self.cut_producer)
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
        elif fault == "cut off the brokers":
            self._wait_for_thaw(self.broker)
            self._freeze(self.broker, lambda: time.sleep(8 * pause))
        elif fault == "kill the API":
            self.api.wait_until_up()
            time.sleep(pause)
            self._restart(self.api)
        elif fault == "kill a consumer":
            self._restart(self._busy_consumer(pause))
        elif fault == "freeze a consumer":
            seconds = (
                max(SESSION_SECONDS, STALL_SECONDS) + 5 * pause
            )  # it loses its partitions and locks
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
        elif fault == "start a consumer's twin":
            self._start_twin()
        elif fault == "fail PostgreSQL over":
            self._fail_over()
        elif fault in ("kill a broker", "elect a leader"):
            self._depose(pause, by_killing=fault == "kill a broker")
        else:
            self._change_log(fault)

    def _restart(self, process):
        assert process.process.poll() is None, f"{process.log} ended by itself"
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

    def _start_twin(self):
        """Of two with one instance id, the first must exit, or under the new protocol the second
        must wait. Their supervisor, which is this, starts them again."""
        self._wait_for_thaw(self.broker, *self.consumers)
        first = self.consumers[0]
        first.wait_for_log("assigned")

        def n_waits():
            records = [*first.records("joining the group"), *self.twin.records("joining the group")]
            return sum("instance ID" in record["reason"] for record in records)

        n_before = n_waits()
        self.twin.start()

        def is_settled():
            if self.broker.protocol == "consumer":
                return n_waits() > n_before
            if self.twin.process.poll() is not None:  # the first was just joining anew
                self.twin.start()
            return first.process.poll() is not None

        eventually(is_settled, every=0.2)
        self.twin.kill()
        if self.broker.protocol == "classic":
            assert first.process.returncode == 2 and first.records("Kafka's client has stopped")
            first.start()

    def _fail_over(self):
        """To a standby that lacks events from Kafka, and any fits of them.

        HTTP's senders wait, since what it acknowledges needs a synchronous standby.
        """
        with ExitStack() as waiting:
            for name in STREAMS:
                waiting.enter_context(self._sending[name])
            with self.postgres.failing_over():
                for name in ("kafka-1", "kafka-2", "kafka-3", "cut") * 3:
                    self._send(name)
                self._wait_until_stored("cut")

    def _depose(self, pause, by_killing):
        """The leader of a partition is killed or frozen, and comes back once another leads."""
        self._wait_for_thaw(self.broker)
        node = self.broker.nodes[eventually(lambda: max(self._cut_partition().leader, 0))]
        eventually(lambda: len(self._cut_partition().isrs) == 2, every=0.2)
        time.sleep(pause)
        (node.kill if by_killing else node.freeze)()

        def bring_back():
            try:
                eventually(lambda: self._cut_partition().leader != node.id, every=0.2)
            finally:
                (node.start if by_killing else node.thaw)()
            node.wait_until_up()
            self.broker.elect(self.cut_topic)

        self._frozen[self.broker] = self._pool.submit(bring_back)

    def _cut_partition(self):
        return self.broker.partition(self.cut_topic)

    def _change_log(self, fault):
        """A log loses messages that were read. Half the time it has regrown when next seen."""
        self._wait_for_thaw(self.broker, *self.consumers)
        regrows = self.random.random() < 0.5

        def write():
            for _ in range(2):  # a frozen follower may yet get the answer to one fetch
                self._send("cut")
                self._wait_until_stored("cut")
            for consumer in self.consumers if regrows else ():
                consumer.freeze()

        with self._sending["cut"]:
            if fault == "make a topic anew":
                write()
                self.broker.make_anew(self.cut_topic, replicas=[2, 3])
            else:
                self._send("cut")  # a log that loses everything would count as made anew
                self.broker.elect_uncleanly(self.cut_topic, write)
            self.cut_producer = self.broker.new_producer()  # with new sequence numbers
            for _ in range(3 * regrows):
                self._send("cut")
            for consumer in self.consumers if regrows else ():
                self._restart(consumer) if self.random.random() < 0.5 else consumer.thaw()
            self.findings.append(FINDINGS[fault])
            eventually(lambda: len(self._findings()) >= len(self.findings), every=0.1)

    def _wait_until_stored(self, name):
        query, n_sent = "SELECT n_events FROM streams WHERE name = %s", len(self.expected[name])
        eventually(lambda: (self.postgres.look(self.url, query, name) or 0) >= n_sent, every=0.05)

    def _findings(self):
        query = "SELECT array_agg(reason ORDER BY id) FROM rejected WHERE stream IS NULL"
        reasons = self.postgres.look(self.url, query) or ()
        return [json.loads(reason)["value"][:13] for reason in reasons]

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
        assert set(findings) <= set(FINDINGS.values()), findings
        assert self._findings() == self.findings, (self._findings(), self.findings)
        for process in (self.api, *self.workers, *self.consumers):
            assert process.process.poll() is None, process.log.read_text()
            assert "Traceback" not in process.log.read_text(), process.log
            self.tally["stale results discarded"] += len(process.records("discarded work"))
            self.tally["returns to the stored position"] += len(process.records("going back"))
