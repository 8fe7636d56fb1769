"""Apache Kafka on loopback, from the jars that `make kafka` fetches."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
from confluent_kafka import (
    Consumer,
    ElectionType,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic

from tests.rigs.processes import eventually, free_port, listens

JARS = Path(sys.prefix) / "kafka"
CLUSTER_ID = "remstreamTestCluster0A"
PROTOCOLS = ("classic", "consumer")
SESSION_SECONDS = 4
# For every client, which would otherwise wait for a minute on a frozen broker.
CLIENT = {
    "socket.timeout.ms": "3000",
    "socket.connection.setup.timeout.ms": "3000",
    "reconnect.backoff.max.ms": "500",
    "allow.auto.create.topics": "false",  # or it would bring a deleted topic back
}
# Small, and quick to notice things.
SETTINGS = {
    "log.cleaner.dedupe.buffer.size": 2**21,
    "log.cleaner.backoff.ms": 500,
    "log.index.size.max.bytes": 2**16,
    "num.io.threads": 2,
    "num.network.threads": 1,
    "background.threads": 2,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "group.consumer.min.session.timeout.ms": 1000,
    "group.consumer.session.timeout.ms": SESSION_SECONDS * 1000,
    "group.consumer.min.heartbeat.interval.ms": 100,
    "group.consumer.heartbeat.interval.ms": 300,
    "broker.heartbeat.interval.ms": 300,
    "broker.session.timeout.ms": 3000,
    "initial.broker.registration.timeout.ms": 600_000,
    "replica.fetch.backoff.ms": 100,
}


def require_kafka():
    if not (JARS.exists() and shutil.which("java")):
        reason = "Apache Kafka is not installed: `make kafka` needs Java 17 and Maven"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def java(main, *arguments):
    """The command for one of Kafka's programs, which starts quickly in little memory."""
    frugal = ["-Xmx400m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
    frugal += ["-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"]
    plain = ["-Djava.net.preferIPv4Stack=true", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    return ["java", *frugal, *plain, "-cp", f"{JARS}/*", main, *map(str, arguments)]


def write_properties(path, settings):
    path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    return path


class Node:
    """One server. Its `settings` give it its role and its listeners, of which `port` is one."""

    def __init__(self, folder, port, settings):
        self.port, self.id, self._log = port, int(settings["node.id"]), folder / "kafka.log"
        (data := folder / "data").mkdir(parents=True)
        self._file = write_properties(folder / "server.properties", settings | {"log.dirs": data})
        if "controller" in settings["process.roles"]:
            command = java("kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", self._file)
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
        else:  # all that the tool would write for it
            identity = {"version": 1, "cluster.id": CLUSTER_ID, "node.id": self.id}
            write_properties(data / "meta.properties", identity)
        self.start()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(java("kafka.Kafka", self._file), stdout=log, stderr=log)

    def wait_until_up(self):
        def is_up():
            assert self.process.poll() is None, self._log.read_text()[-5000:]
            return listens(self.port)

        eventually(is_up, 280, 0.2)

    def stop(self):
        """Hands its partitions over first."""
        self.process.terminate()
        self.process.wait(200)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


class Broker:
    """A cluster of one or more nodes, with a producer and an administrator."""

    def __init__(self, nodes):
        self.nodes = {node.id: node for node in nodes}
        self.address = ",".join(f"127.0.0.1:{node.port}" for node in nodes)
        self.protocol = "classic"
        self.admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0} | CLIENT)
        self.producer = self.new_producer()
        eventually(lambda: len(self._metadata().brokers) == len(nodes), every=0.2)

    @property
    def quick_group(self):
        """A consumer's settings. Under the new protocol, the brokers set its session."""
        timing = {"session.timeout.ms": str(SESSION_SECONDS * 1000), "heartbeat.interval.ms": "300"}
        common = CLIENT | {"group.protocol": self.protocol}
        return common | (timing if self.protocol == "classic" else {})

    def consumer_flags(self, topic):
        settings = [f"--kafka={key}={value}" for key, value in self.quick_group.items()]
        return ["--brokers", self.address, "--topic", topic, "--consumer-group", topic, *settings]

    def new_producer(self, **more):
        settings = {"enable.idempotence": True, "linger.ms": 1, "log_level": 0}
        settings |= CLIENT | {"topic.metadata.refresh.interval.ms": 1000}
        return Producer({"bootstrap.servers": self.address} | settings | more)

    def new_topic(self, partitions=1, name=None, replicas=None, **config):
        """Each partition is on all nodes, or on the `replicas`, of which the first leads."""
        name = name or f"events-{uuid.uuid4().hex[:8]}"
        places = {"replication_factor": len(self.nodes)}
        if replicas:
            places = {"replica_assignment": [replicas] * partitions}
        self.admin.create_topics([NewTopic(name, partitions, config=config, **places)])[
            name
        ].result()
        eventually(lambda: self.partition(name).leader > 0)
        return name

    def _metadata(self):
        def answer():
            with suppress(KafkaException):
                return self.admin.list_topics(timeout=2)

        return eventually(answer)

    def partition(self, topic):
        """The first, with its `leader` and its `isrs`."""
        return eventually(lambda: self._metadata().topics.get(topic)).partitions[0]

    def send(self, topic, messages, producer=None, **options):
        """Sends (key, value) pairs, as JSON unless bytes, and waits for the broker's word."""
        failures, producer = [], self.producer if producer is None else producer

        def report(error, message):
            if error:
                failures.append(error)

        for key, value in messages:
            data = value if isinstance(value, bytes | None) else json.dumps(value)
            producer.produce(topic, data, key, on_delivery=report, **options)
        assert producer.flush(200) == 0
        assert not failures

    def messages(self, topic):
        """Those of the first partition."""
        settings = {"group.id": "rig", "enable.partition.eof": True, "fetch.wait.max.ms": 1}
        settings |= CLIENT | {"log_level": 0}
        with closing(Consumer({"bootstrap.servers": self.address} | settings)) as consumer:
            consumer.assign([TopicPartition(topic, 0, 0)])
            found = []
            while not (message := consumer.poll(60)).error():
                found.append(message)
        assert message.error().code() == KafkaError._PARTITION_EOF
        return found

    def make_anew(self, topic, partitions=1, **config):
        self.admin.delete_topics([topic])[topic].result()
        eventually(lambda: topic not in self._metadata().topics)
        self.new_topic(partitions, topic, **config)
        self.producer = self.new_producer()  # the old one's sequence numbers are void

    def restore(self, topic, n_lost):
        """Puts a topic of one partition back as it was before its last messages."""
        found = self.messages(topic)
        self.make_anew(topic)
        for message in found[: len(found) - n_lost]:
            _, timestamp = message.timestamp()
            self.producer.produce(topic, message.value(), message.key(), timestamp=timestamp)
        assert self.producer.flush(60) == 0

    def delete_records(self, topic, before):
        place = TopicPartition(topic, 0, before)
        self.admin.delete_records([place])[place].result()

    def elect(self, topic, kind=ElectionType.PREFERRED):
        """Asks the controller until the first partition has such a leader.

        Only its word counts: a broker that was frozen tells what it knew before.
        """

        def is_done():
            with suppress(KafkaException):
                (error,) = (
                    self.admin.elect_leaders(kind, [TopicPartition(topic, 0)]).result().values()
                )
                return error is None or error.code() == KafkaError.ELECTION_NOT_NEEDED

        eventually(is_done, every=0.2)

    def wait_for(self, topic, leader, in_sync):
        def is_so():
            partition = self.partition(topic)
            return (partition.leader, sorted(partition.isrs)) == (leader, in_sync)

        eventually(is_so, every=0.2)

    def elect_uncleanly(self, topic, write):
        """Of a topic on nodes 2 and 3, loses what `write` gives to the leader while it is alone."""
        self.elect(topic)
        self.wait_for(topic, 2, [2, 3])
        leader, follower = self.nodes[2], self.nodes[3]
        follower.freeze()
        try:
            self.wait_for(topic, 2, [2])
            write()
            leader.freeze()
            eventually(lambda: self.partition(topic).leader == -1, every=0.2)
            follower.thaw()
            self.elect(topic, ElectionType.UNCLEAN)
            self.messages(topic)  # until it leads in fact, it could still copy what it lacks
        finally:
            self.thaw()
        self.wait_for(topic, 3, [2, 3])

    def freeze(self):
        for node in self.nodes.values():
            node.freeze()

    def thaw(self):
        for node in self.nodes.values():
            node.thaw()

    def close(self):
        del self.producer, self.admin  # or they go on calling brokers that are gone


def _settings(number, port, controller, n_nodes, listeners):
    """The first node is also the controller. `listeners` are further ports, by protocol."""
    named = {"PLAINTEXT": port, **listeners}
    public = ",".join(f"{name}://127.0.0.1:{each}" for name, each in named.items())
    return SETTINGS | {
        "node.id": number,
        "process.roles": "broker,controller" if number == 1 else "broker",
        "controller.quorum.voters": f"1@127.0.0.1:{controller}",
        "controller.listener.names": "CONTROLLER",
        "listeners": public + f",CONTROLLER://127.0.0.1:{controller}" * (number == 1),
        "advertised.listeners": public,
        "listener.security.protocol.map": ",".join(
            ["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in named)]
        ),
        "offsets.topic.replication.factor": n_nodes,
        "transaction.state.log.replication.factor": n_nodes,
    }


@contextmanager
def running_nodes(settings_by_port):
    require_kafka()
    nodes = []
    with tempfile.TemporaryDirectory(prefix="remstream-kafka-") as folder:
        try:
            for port, settings in settings_by_port.items():
                nodes.append(Node(Path(folder, str(port)), port, settings))
            for node in nodes:
                node.wait_until_up()
            with closing(Broker(nodes)) as broker:
                yield broker
        finally:
            for node in nodes:
                node.kill()


def running_broker(n_nodes=1, listeners=None, **more):
    controller, ports = free_port(), [free_port() for _ in range(n_nodes)]
    return running_nodes(
        {
            port: _settings(number, port, controller, n_nodes, listeners or {}) | more
            for number, port in enumerate(ports, 1)
        }
    )
