from contextlib import closing

from tests.rigs.brokers import MockBroker
from tests.rigs.faults import FAULTS, MOCK_FAULTS, STREAMS, Trial
from tests.rigs.nursery import Nursery


def test_every_event_is_stored_and_pooled_once_through_each_kind_of_fault(tmp_path, postgres):
    faults = FAULTS + MOCK_FAULTS
    with closing(MockBroker()) as broker, closing(Nursery(list(STREAMS.values()))) as nursery:
        tally = Trial(tmp_path, postgres, broker, nursery, seed=1).run(len(faults))
    assert all(tally[fault] for fault in faults) and tally["batches"] > 20
