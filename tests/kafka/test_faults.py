from contextlib import closing

import pytest

from tests.rigs.brokers import running_broker
from tests.rigs.faults import FAULTS, STREAMS, Trial
from tests.rigs.nursery import Nursery
from tests.rigs.postgres import running_postgres


@pytest.mark.long
def test_every_event_is_stored_and_pooled_once_through_each_kind_of_fault(tmp_path):
    with (
        running_broker(3) as broker,
        running_postgres() as postgres,
        closing(Nursery(list(STREAMS.values()))) as nursery,
    ):
        tally = Trial(tmp_path, postgres, broker, nursery, seed=1).run(len(FAULTS))
    assert all(tally[fault] for fault in FAULTS) and tally["batches"] > 20
    assert tally["returns to the stored position"]
