"""A worker with real processes: no stream's fit can hold up or take down another's."""

from contextlib import closing

import psutil
import pytest
from sqlalchemy import select, update

from remstream_store import jobs, tables
from remstream_store.database import Database
from remstream_workers import memory, worker
from remstream_workers.intake import Intake
from tests.rigs.planted import COMPILES, DIES, FAILS, GROWS, SPINS, Planted
from tests.rigs.processes import eventually, serving
from tests.rigs.sequences import assert_same_estimates, library_estimates, rows
from tests.service.support import (
    DEFINITION,
    add_batches,
    claim,
    create,
    documents,
    put,
    reaches,
    sqlite_only,
    status,
    working,
)


@pytest.fixture
def planted(tmp_path, monkeypatch):
    return Planted(tmp_path, monkeypatch)


def job_of(intake, name):
    with intake.database.read() as tx:
        return tx.execute(
            select(tables.jobs).where(jobs.of(status(intake, name).id, jobs.FIT))
        ).one()


def cost(intake, name):
    return job_of(intake, name).turn_seconds


@sqlite_only
def test_streams_that_never_finish_hold_up_no_other_and_the_status_says_who_waits(
    intake, planted, monkeypatch
):
    monkeypatch.setattr(worker, "SLOWER_COST", 1000)
    create(intake, "first")
    add_batches(intake, "first", 1, SPINS)
    assert "None is at work" in documents(intake).status("first")["reason"]
    derived = [f"derived {number}" for number in range(3)]
    for name in derived:
        create(intake, name, source="first")
    with working(intake.database):
        eventually(planted.spinning)
        create(intake, "small")
        for _ in range(2):  # with an unknown cost, and with a known one
            add_batches(intake, "small", 1, 60)
            reaches(intake, "current", "small")
        eventually(lambda: all((cost(intake, name) or 0) > worker.QUICK_COST for name in derived))
        add_batches(intake, "small", 1, 60)
        reaches(intake, "current", "small")
        reasons = [documents(intake).status(name)["reason"] for name in derived]
        assert sum("busy with 'first'" in reason for reason in reasons) >= 2
        assert not any(status(intake, name).error for name in derived)


@sqlite_only
def test_a_turn_that_fits_nothing_does_not_make_a_stream_count_as_quick(intake):
    create(intake)
    create(intake, "derived", source="s")
    with working(intake.database):
        eventually(lambda: job_of(intake, "derived").done)
    assert cost(intake, "derived") is None


@sqlite_only
def test_a_long_turn_that_ends_well_keeps_its_process(intake, planted, caplog):
    caplog.set_level("INFO")
    create(intake)
    add_batches(intake, "s", 1, SPINS)
    with working(intake.database):
        (pid,) = eventually(planted.spinning)
        planted.mend()
        eventually(lambda: "pooled" in caplog.messages)
        assert psutil.pid_exists(pid)


@sqlite_only
def test_a_slower_stream_is_fitted_beside_an_endless_one(intake, planted):
    for name, size in {"endless": SPINS, "slower": 100}.items():
        create(intake, name)
        add_batches(intake, name, 1, size)
    with intake.database.write() as tx:
        tx.execute(update(tables.jobs).values(turn_seconds=5))
    with working(intake.database):
        reaches(intake, "current", "slower")


@pytest.mark.parametrize("end", [Intake.delete, Intake.pause])
def test_deleting_or_pausing_ends_a_fit_that_never_calls_back(intake, planted, end):
    create(intake)
    add_batches(intake, "s", 1, SPINS)
    with working(intake.database):
        (pid,) = eventually(planted.spinning)
        end(intake, "s")
        eventually(lambda: not psutil.pid_exists(pid), 30)


@pytest.mark.parametrize(
    ("size", "why"), [(FAILS, "ZeroDivisionError: planted"), (DIES, "Its process was killed")]
)
def test_a_failing_batch_parks_only_its_stream_until_it_is_retried(
    intake, planted, monkeypatch, size, why
):
    monkeypatch.setattr(jobs, "FIRST_RETRY_SECONDS", 0)
    for name in "st":
        create(intake, name)
    batches = add_batches(intake, "s", 1)
    with working(intake.database):
        reaches(intake, "current")
        batches += add_batches(intake, "s", 1, size) + add_batches(intake, "s", 1)
        reaches(intake, "parked")
        add_batches(intake, "t", 1)
        reaches(intake, "current", "t")
        parked = documents(intake).status("s")
        assert f"Batch 2 cannot be fitted. {why}" in parked["reason"]
        assert (parked["n_batches"], parked["backlog"]) == (1, size + 100)
        planted.mend()
        intake.retry("s")
        reaches(intake, "current")
    assert_same_estimates(documents(intake).estimates("s"), library_estimates(DEFINITION, batches))


@sqlite_only
def test_a_fit_beyond_the_memory_budget_is_parked_and_one_beside_it_goes_on(
    intake, planted, caplog
):
    caplog.set_level("INFO")
    for name in ("long", "large"):
        create(intake, name)
    add_batches(intake, "long", 1, SPINS)
    with working(intake.database, fitters=2, memory_budget=800):
        spinning = eventually(planted.spinning)
        add_batches(intake, "large", 1, GROWS)
        eventually(lambda: "discarded work" in caplog.messages)
        assert planted.spinning() == spinning and psutil.pid_exists(spinning[0])
        intake.delete("long")
        reaches(intake, "parked", "large")
    assert "budget of 800 MiB. Give the worker more" in documents(intake).status("large")["reason"]
    assert "failed, and will be tried again" not in caplog.messages


def test_the_default_budget_follows_the_containers_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", [tmp_path / "none", tmp_path / "limit"])
    (tmp_path / "limit").write_text("max\n")
    assert memory.default_budget() == psutil.virtual_memory().total * 2 // 3
    (tmp_path / "limit").write_text(f"{3 * 2**20}\n")
    assert memory.default_budget() == 2 * 2**20


@sqlite_only
def test_the_status_says_that_a_worker_compiles_and_running_streams_go_on(intake, planted):
    for name in "st":
        create(intake, name)
    with working(intake.database):
        add_batches(intake, "t", 1)
        reaches(intake, "current", "t")
        add_batches(intake, "s", 1, COMPILES)
        eventually(lambda: "compiling" in documents(intake).status("s")["reason"])
        add_batches(intake, "t", 1)
        reaches(intake, "current", "t")
        planted.mend()
        reaches(intake, "current")


def test_a_slow_worker_keeps_its_lease_and_hands_it_back_when_stopped(intake, url, planted):
    def end_of_lease():
        """No one else gets the job meanwhile."""
        assert claim(intake.database) is None
        with intake.database.read() as tx:
            return tx.scalar(select(tables.jobs.c.ready_at).where(tables.jobs.c.kind == jobs.FIT))

    create(intake)
    add_batches(intake, "s", 1, SPINS)
    with closing(Database(url, stall_seconds=6)) as own, working(own):
        (pid,) = eventually(planted.spinning)
        first = end_of_lease()
        eventually(lambda: end_of_lease() > first, every=0.1)
    assert claim(intake.database).failures == 0 and not psutil.pid_exists(pid)


def test_a_refit_holds_up_no_batch_and_gives_way_to_a_newer_one(intake, planted):
    create(intake)
    add_batches(intake, "s", 1)
    intake.refit("s")
    with working(intake.database):
        eventually(planted.spinning)
        add_batches(intake, "s", 1)
        reaches(intake, "current")
        intake.refit("s")
        planted.mend()
        found = eventually(lambda: documents(intake).latest_refit("s")["estimates"])
    assert found["n_events"] == 200


def test_a_paused_stream_takes_events_without_limit_and_a_killed_server_leaves_no_process(tmp_path):
    sent = rows(300)
    with serving(tmp_path, "--max-backlog", 50) as server:
        client = server.client
        put(client)
        assert client.post("/v1/streams/s/pause").json()["state"] == "paused"
        for batch in (sent[:150], sent[150:]):
            answer = client.post("/v1/streams/s/batches?wait=true", json=batch)
            assert answer.status_code == 202 and "/resume" in answer.json()["warnings"][-1]
        assert client.get("/v1/streams/s").json()["backlog"] == 300
        client.post("/v1/streams/s/resume").raise_for_status()
        found = client.post("/v1/streams/s/flush?wait=true").json()
        children = psutil.Process(server.pid).children(recursive=True)
        assert children
    assert_same_estimates(found, library_estimates(DEFINITION, [sent[:150], sent[150:]]))

    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(lambda: all(map(is_gone, children)), 30)
