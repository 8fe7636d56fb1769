from tests.rigs.faults import FAULTS, Trial


def test_every_event_is_stored_and_pooled_once_through_each_kind_of_fault(
    tmp_path, postgres, broker
):
    tally = Trial(tmp_path, postgres, broker, seed=1).run(len(FAULTS))
    assert all(tally[fault] for fault in FAULTS) and tally["batches"] > 20
