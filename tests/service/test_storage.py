"""What a batch writes, and that a stream comes back whole from it."""

import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import MetaData, create_engine, func, insert, select, text

from remstream_store import dialects, jobs, log, saved, schema, streams, tables, urls
from remstream_store.database import Database
from remstream_workers import batcher, fitter, states
from remstream_workers.caches import Models
from remstream_workers.fitter import Fitter
from remstream_workers.intake import Intake
from tests.formats import examples
from tests.rigs.pgbouncer import pooled
from tests.rigs.processes import eventually, serving
from tests.rigs.sequences import assert_same_estimates, cut, events, library_estimates, rows
from tests.service.support import (
    DEFINITION,
    add_batches,
    correct,
    create,
    documents,
    fit_all,
    put,
    status,
)

FIRST_RELEASE = Path(examples.__file__).with_name("stream1-schema0001-values1")


@pytest.mark.parametrize("pooling", ["fixed", "exact"])
def test_a_stream_comes_back_from_a_snapshot_and_the_events_since(intake, monkeypatch, pooling):
    monkeypatch.setattr(states, "FEWEST_SNAPSHOT_EVENTS", 400)
    monkeypatch.setattr(saved, "PART_BYTES", 1000)
    memories = " + otp(memory='decay', memory_value=300) + rrankSend()"
    model = DEFINITION | {"formula": DEFINITION["formula"] + memories}
    create(intake, model=model, pooling=pooling)
    batches = []
    for seed in range(10):
        batches += add_batches(intake, "s", 1, seed=seed)
        fit_all(intake, Fitter(intake.database, Models()))  # which has nothing in memory
    expected = library_estimates(model | {"pooling": pooling}, batches)
    assert_same_estimates(documents(intake).estimates("s"), expected)
    _, stream = states.current(intake.database, Models(), "s")
    assert_same_estimates(stream.estimates().to_dict(), expected)
    with intake.database.read() as tx:
        assert sorted(tx.scalars(select(tables.snapshots.c.batch))) == [6, 9]
        assert tx.scalar(select(func.max(func.length(tables.pieces.c.data)))) == 1000


def test_a_batch_writes_in_proportion_to_its_events(postgres):
    actors = [f"actor{number}" for number in range(400)]
    with closing(Database(postgres.new_database())) as database:
        intake = Intake(database, 10**6)
        create(intake, model={"formula": "~ inertia()", "actors": actors}, quality=False)
        intake.add("s", events(10_000, actors=actors), as_batch=True)
        worker = Fitter(database, intake.models)
        fit_all(intake, worker)

        def wal_bytes():
            with database.read() as tx:
                return tx.scalar(text("SELECT pg_current_wal_insert_lsn() - '0/0'"))

        written = []
        for seed in range(7):
            before, start = wal_bytes(), status(intake).newest.time
            intake.add("s", events(100, seed, start, actors), as_batch=True)
            fit_all(intake, worker)
            written.append(wal_bytes() - before)
        with database.read() as tx:
            snapshot = saved.latest_snapshot(tx, status(intake).id)
    assert snapshot.batch == 1
    assert snapshot.n_bytes > 400_000
    # The log is the whole server's: a vacuum or a checkpoint can fall into any one batch.
    assert statistics.median(written) < 20_000


def test_long_work_in_a_transaction_is_not_taken_for_a_stall(postgres, monkeypatch):
    """The server times a silence from `state_change`, so each move of that begins it anew."""
    url, problems, silences = postgres.new_database(), batcher.problems, set()
    silent_since = """SELECT max(state_change) FROM pg_stat_activity
        WHERE datname = current_database() AND backend_xid IS NOT NULL"""

    def long_work(*given):
        eventually(lambda: silences.add(postgres.look(url, silent_since)) or len(silences) > 5, 60)
        return problems(*given)

    monkeypatch.setattr(batcher, "problems", long_work)
    with closing(Database(url, stall_seconds=600)) as database:
        intake = Intake(database, 10**6)
        create(intake, batch_size=1)
        assert intake.add("s", events(1000, ties=0), as_batch=False)["batch"] == 999
    assert len(silences) > 5


def test_behind_pgbouncer_in_transaction_mode_all_works_and_no_setting_leaks(postgres, tmp_path):
    sent = rows(2000)
    with pooled(postgres, postgres.new_database()) as url:
        with serving(tmp_path, "--database", url) as server, ThreadPoolExecutor(4) as pool:

            def feed(name):
                put(server.client, name).raise_for_status()
                for batch in cut(sent, [100] * 20):
                    answer = server.client.post(f"/v1/streams/{name}/batches?wait=true", json=batch)
                    assert answer.status_code == 200, answer.text
                return answer.json()

            for found in pool.map(feed, "abcd"):
                assert_same_estimates(found, library_estimates(DEFINITION, cut(sent, [100] * 20)))
            assert not [record for record in server.records() if record["level"] != "info"]
        with closing(Database(url)) as database, database.write() as tx:
            assert tx.scalar(text("SHOW idle_in_transaction_session_timeout")) == "15s"
        with psycopg.connect(url) as other:
            assert other.execute("SHOW lock_timeout").fetchone() == ("0",)


def test_a_lost_connection_is_replaced(postgres):
    def backend():
        with database.read() as tx:
            return tx.scalar(text("SELECT pg_backend_pid()"))

    def end(pid):
        assert postgres.look(url, "SELECT pg_terminate_backend(%s, 60000)", pid)

    url = postgres.new_database()
    with closing(Database(url)) as database:
        end(first := backend())
        assert backend() != first


def test_only_a_lease_commits_without_waiting_for_the_disk(postgres):
    setting = text("SHOW synchronous_commit")
    with closing(Database(postgres.new_database())) as database:
        intake = Intake(database, 10**6)
        create(intake)
        add_batches(intake, "s", 1)
        with database.write() as tx:
            assert jobs.claim(tx, jobs.FIT, "w", 60)
            assert tx.scalar(setting) == "off"
            connection = tx.connection.driver_connection
        with database.write() as tx:
            assert tx.connection.driver_connection is connection
            assert tx.scalar(setting) == "on"


def test_events_are_read_back_by_position(intake, monkeypatch):
    monkeypatch.setattr(log, "PAGE_EVENTS", 30)
    create(intake, batch_size=7)
    sent = events(100)
    intake.add("s", sent, as_batch=False)
    stream = status(intake)
    for start, stop in ((0, 1), (3, 5), (6, 64), (20, stream.n_logged)):
        found = [t for part in log.between(intake.database, stream, start, stop) for t in part.time]
        assert found == sent.time[start:stop].tolist()
    for skip in (0, 50, 99, 100, 101):
        found = [t for part in documents(intake).events("s", skip) for t in part.time]
        assert found == sent.time[skip:].tolist()


def first_release_on(url, tmp_path):
    """The stored example of schema 0001, with one saved stream made longer than a part."""
    source = create_engine(f"sqlite:///{shutil.copy(FIRST_RELEASE / 'remstream.db', tmp_path)}")
    target, old = create_engine(urls.parse(url)), MetaData()
    old.reflect(source)
    with source.connect() as reading, target.begin() as writing:
        schema.run_revisions(writing, "0001")
        for table in old.sorted_tables:
            rows = [row._asdict() for row in reading.execute(select(table))]
            if table.name == "states":
                rows[0]["saved"] = bytes(range(256)) * 10_000 + rows[0]["saved"]  # still a zip file
                long = rows[0]
            if rows and table.name != schema.VERSION_TABLE:
                writing.execute(insert(table), rows)
        if dialects.is_postgresql(writing):
            for name in ("streams", "buffers", "jobs", "rejected"):
                writing.execute(text(f"SELECT setval('{name}_id_seq', 1000)"))
    source.dispose()
    target.dispose()
    return long


def test_a_database_of_the_first_release_migrates_and_can_be_corrected(url, tmp_path, monkeypatch):
    monkeypatch.setattr(fitter, "TURN_SECONDS", 0)
    long = first_release_on(url, tmp_path)
    with closing(Database(url)) as database:
        assert database.migrate() == ("0001", schema.REVISION)
        with database.read() as tx:
            assert saved.read(tx, long["stream_id"], long["n_batches"]) == {"whole": long["saved"]}
            names = [stream.name for stream in streams.statuses(tx)]
        intake = Intake(database, 10**6)
        for name in names:
            intake.flush(name)
        fit_all(intake)
        correct(intake, "first", batch=3)  # back to the state that the first release saved
        fit_all(intake)
        for name in names:
            batches = examples.batches(name)
            batches = batches[:2] + batches[3:] if name == "first" else batches
            expected = examples.served(name, FIRST_RELEASE.name, batches)
            assert_same_estimates(documents(intake).estimates(name), expected)
            _, loaded = states.current(database, Models(), name)
            assert_same_estimates(loaded.estimates().to_dict(), expected)
