"""PostgreSQL goes away under a live consumer, or comes back without its last commits."""

import time
from contextlib import closing

import pytest

from remstream_store import fits
from remstream_store.database import Database
from remstream_store.errors import OvertakenError
from remstream_workers.fitter import Fitter
from remstream_workers.intake import Intake
from tests.kafka.support import (
    ORDINAL,
    both_protocols,
    consuming,
    has,
    keyed,
    stored_dyads,
    untimed,
)
from tests.rigs.postgres import running_postgres
from tests.rigs.processes import eventually
from tests.rigs.sequences import assert_same_estimates, library_estimates
from tests.service.support import DEFINITION, add_batches, create, documents, fit_all, status


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as running:  # its own, which is small to copy
        yield running


@pytest.fixture
def intake(postgres):
    with closing(Database(postgres.new_database())) as database:
        yield Intake(database, 10**6)


@pytest.mark.parametrize(("protocol", "n_later"), [("classic", 0), ("consumer", 100)])
def test_what_a_promoted_standby_lacks_is_read_again(
    intake, postgres, broker, protocol, n_later, monkeypatch, caplog
):
    monkeypatch.setattr(broker, "protocol", protocol)
    create(intake, model=ORDINAL)
    topic, sent = broker.new_topic(), untimed(2000 + n_later)
    broker.send(topic, keyed(sent[:1500]))
    with consuming(intake, broker, topic):
        has(intake, 1500)
        with postgres.failing_over():
            broker.send(topic, keyed(sent[1500:2000]))
            has(intake, 2000)
        broker.send(topic, keyed(sent[2000:]))
        has(intake, len(sent))
    assert stored_dyads(intake) == sent
    (record,) = [r for r in caplog.records if r.message == "going back to the stored position"]
    assert "up to offset 1500, not 2000" in record.reason


@both_protocols
def test_an_outage_longer_than_the_poll_interval_loses_nothing(intake, postgres, broker, caplog):
    create(intake, model=ORDINAL)
    topic, sent = broker.new_topic(), untimed(30)
    broker.send(topic, keyed(sent[:10]))
    with consuming(intake, broker, topic, **{"max.poll.interval.ms": "4000"}):
        has(intake, 10)
        postgres.crash()
        broker.send(topic, keyed(sent[10:20]))
        eventually(lambda: "waiting for the database" in caplog.messages)
        time.sleep(5.5)
        broker.send(topic, keyed(sent[20:]))
        postgres.start()
        has(intake, 30)
        eventually(lambda: "max.poll.interval.ms" in caplog.text or "maximum poll" in caplog.text)
    assert stored_dyads(intake) == sent


def test_nothing_cached_before_a_failover_is_used_after_it(intake, postgres):
    create(intake)
    fitter = Fitter(intake.database, intake.models)
    batches = add_batches(intake, "s", 1)
    fit_all(intake, fitter)
    with postgres.failing_over():
        add_batches(intake, "s", 1, seed=1)
        fit_all(intake, fitter)
        lost = status(intake)
    batches += add_batches(intake, "s", 1, seed=2)
    fit_all(intake)  # by another worker, up to the same version
    assert status(intake).version == lost.version
    with pytest.raises(OvertakenError), intake.database.write() as tx:
        fits.commit(tx, lost, fits.Turn([], {}, True, None, 0.0))
    batches += add_batches(intake, "s", 1, seed=3)
    fit_all(intake, fitter)
    assert_same_estimates(documents(intake).estimates("s"), library_estimates(DEFINITION, batches))


def test_a_model_amended_before_a_failover_is_forgotten_with_it(intake, postgres):
    create(intake)
    with postgres.failing_over():
        intake.amend("s", actors=["lost"])
        assert "lost" in str(intake.model("s").to_dict())
    Intake(intake.database, 1).amend("s", actors=["kept"])
    assert "kept" in str(intake.model("s").to_dict())
