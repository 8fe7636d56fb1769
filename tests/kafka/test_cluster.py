"""Three brokers, with a live consumer of each group protocol."""

from contextlib import ExitStack, closing

import pytest

from remstream_store.database import Database
from remstream_workers.intake import Intake
from tests.kafka.support import ORDINAL, consuming, has, keyed, notes, stored_dyads, untimed
from tests.rigs.brokers import PROTOCOLS, running_broker
from tests.rigs.processes import eventually
from tests.service.support import create

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def cluster():
    with running_broker(3) as running:
        yield running


class Readers:
    """Two services that read one topic, whose replicas are on nodes 2 and 3."""

    def __init__(self, cluster, folder, stack):
        self.cluster, self.topic = cluster, cluster.new_topic(replicas=[2, 3])
        self.sent, self.intakes = [], []
        for protocol in PROTOCOLS:
            intake = Intake(stack.enter_context(closing(Database(str(folder / protocol)))), 10**6)
            create(intake, model=ORDINAL)
            cluster.protocol, group = protocol, {"group.id": f"{self.topic}-{protocol}"}
            stack.enter_context(consuming(intake, cluster, self.topic, **group))
            self.intakes.append(intake)

    def send(self, n_events=20):
        """By a new producer, since an unclean election voids the sequence numbers of an old one."""
        self.sent += (records := untimed(n_events, seed=len(self.sent)))
        self.cluster.send(self.topic, keyed(records), self.cluster.new_producer())

    def send_and_wait(self):
        self.send()
        for intake in self.intakes:
            has(intake, len(self.sent))

    def check(self, findings):
        self.send_and_wait()
        for intake in self.intakes:
            assert stored_dyads(intake) == self.sent
            assert [note[:13] for note in notes(intake)] == findings


@pytest.fixture
def readers(cluster, tmp_path):
    with ExitStack() as stack:
        (started := Readers(cluster, tmp_path, stack)).send_and_wait()
        yield started


def test_clean_elections_lose_and_report_nothing(cluster, readers):
    cluster.nodes[2].freeze()
    try:
        eventually(lambda: cluster.partition(readers.topic).leader == 3, every=0.2)
        readers.send()
    finally:
        cluster.nodes[2].thaw()
    readers.send()
    cluster.elect(readers.topic)
    readers.check([])


@pytest.mark.parametrize("regrows", [False, True])
def test_an_unclean_election_is_reported_and_reading_goes_on_from_the_cut(
    cluster, readers, regrows
):
    with ExitStack() as held_up:

        def write():
            for _ in range(2):  # the frozen follower may yet get the answer to one fetch
                readers.send_and_wait()
            for intake in readers.intakes if regrows else ():
                held_up.enter_context(intake.database.write())

        cluster.elect_uncleanly(readers.topic, write)
        readers.send(100 if regrows else 1)
    readers.check(["LOG TRUNCATED"])


def test_a_rolling_restart_loses_and_reports_nothing(cluster, readers):
    for node in reversed(cluster.nodes.values()):
        readers.send()
        node.stop()
        readers.send()
        node.start()
        node.wait_until_up()
        eventually(lambda: len(cluster.partition(readers.topic).isrs) == 2, every=0.2)
    readers.check([])
