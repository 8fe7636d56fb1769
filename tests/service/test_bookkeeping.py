"""Leases, pauses, counts and times, where a slip would leave every estimate as it is."""

import pytest

from remstream.reading import read_events
from remstream_store import jobs
from remstream_store.errors import OvertakenError
from remstream_workers.inbox import Inbox
from tests.service.support import add_batches, claim, create, status, times
from tests.service.test_inbox import polled


def claimed(intake, worker, seconds=60):
    create(intake)
    add_batches(intake, "s", 1)
    return claim(intake.database, worker, seconds=seconds)


def test_a_worker_that_lost_its_lease_can_neither_release_nor_park_the_job(intake):
    stalled = claimed(intake, "stalled", seconds=-1)
    successor = claim(intake.database, "successor")
    with intake.database.write() as tx:
        jobs.release(tx, stalled)
        assert not jobs.fail(tx, stalled, "too late", for_good=True)
        jobs.require_held(tx, successor)
        with pytest.raises(OvertakenError):
            jobs.require_held(tx, stalled)
    assert claim(intake.database, "third") is None


def test_a_job_that_failed_pauses_before_it_is_given_out_again(intake, monkeypatch):
    monkeypatch.setattr(jobs, "FIRST_RETRY_SECONDS", 3600)
    job = claimed(intake, "first")
    with intake.database.write() as tx:
        assert not jobs.fail(tx, job, "a passing fault", for_good=False)
    assert claim(intake.database, "first") is claim(intake.database, "second") is None


def test_rejections_add_up_over_polls(intake):
    create(intake)
    inbox = Inbox(intake.database)
    inbox.store(polled(b"{", b"{"))
    inbox.store(polled(b"{", start=2))
    assert status(intake).n_rejected == 3


def test_a_download_keeps_the_last_nanosecond_of_a_second():
    time = "2024-05-01T12:00:59.999999999Z"  # whose nearest float lies in the next minute
    assert times(read_events([{"time": time, "sender": "ann", "receiver": "bo"}])) == [time]
