import threading
import time
from contextlib import closing, contextmanager

import pytest
from sqlalchemy import select, update

import remstream
from remstream import multilevel
from remstream.estimation import mle
from remstream.events import Events
from remstream.progress import silent
from remstream_store import jobs, tables
from remstream_store.database import Database
from remstream_store.errors import ConflictError, OvertakenError
from remstream_workers import fitter, refitter, worker
from remstream_workers.caches import Cache, Models
from remstream_workers.fitter import Fitter
from tests.rigs.processes import eventually
from tests.rigs.sequences import assert_same_estimates, events, library_estimates
from tests.service.support import (
    DEFINITION,
    add_batches,
    claim,
    create,
    documents,
    reaches,
    status,
    working,
)


@pytest.fixture
def one_batch_a_turn(monkeypatch):
    monkeypatch.setattr(fitter, "TURN_SECONDS", 0)


@pytest.mark.parametrize("options", [{}, {"sample": 8, "seed": 5}], ids=["exact", "sampled"])
def test_workers_in_turn_give_the_librarys_estimates(intake, one_batch_a_turn, options):
    create(intake, model=DEFINITION | options, discount=0.9)
    batches = add_batches(intake, "s", 5)
    fitters = [Fitter(intake.database, Models()) for _ in range(2)]
    for which in (0, 0, 1, 0, 1):
        fitters[which](claim(intake.database), silent)
    assert claim(intake.database) is None
    expected = library_estimates(DEFINITION | options | {"discount": 0.9}, batches)
    assert_same_estimates(documents(intake).estimates("s"), expected)


def test_a_stalled_worker_that_wakes_cannot_commit(intake, monkeypatch):
    create(intake)
    batches = add_batches(intake, "s", 2)
    stalled, update = Fitter(intake.database, Models()), remstream.Stream.update

    def stall_once(stream, *arguments, **options):
        monkeypatch.setattr(remstream.Stream, "update", update)
        Fitter(intake.database, Models())(claim(intake.database, "other"), silent)
        return update(stream, *arguments, **options)

    monkeypatch.setattr(remstream.Stream, "update", stall_once)
    with pytest.raises(OvertakenError):
        stalled(claim(intake.database, "stalled", seconds=0), silent)
    batches += add_batches(intake, "s", 1)
    while job := claim(intake.database, "stalled"):
        stalled(job, silent)
    assert [entry["batch"] for entry in documents(intake).history("s")["batches"]] == [1, 2, 3]
    assert_same_estimates(documents(intake).estimates("s"), library_estimates(DEFINITION, batches))


def test_a_stream_deleted_mid_fit_leaves_nothing_for_its_namesake(intake, monkeypatch):
    create(intake)
    add_batches(intake, "s", 1)
    update = remstream.Stream.update

    def replace_stream(stream, *arguments, **options):
        intake.delete("s")
        create(intake)
        return update(stream, *arguments, **options)

    monkeypatch.setattr(remstream.Stream, "update", replace_stream)
    with pytest.raises(OvertakenError):
        Fitter(intake.database, Models())(claim(intake.database), silent)
    assert documents(intake).history("s")["batches"] == []


def test_a_long_backlog_takes_turns_with_other_streams(intake, one_batch_a_turn):
    for name, n_batches in {"long": 4, "short": 2}.items():
        create(intake, name)
        add_batches(intake, name, n_batches)
    order, fit = [], Fitter(intake.database, Models())
    while job := claim(intake.database):
        fit(job, silent)
        order.append(status(intake, job.stream_id).name)
    assert order == ["long", "short", "long", "short", "long", "long"]


def test_a_leased_job_is_not_given_out_and_one_that_kills_its_workers_is_parked(intake):
    create(intake)
    add_batches(intake, "s", 1)
    assert claim(intake.database, "a", seconds=60) and not claim(intake.database, "b")
    assert claim(intake.database, "a", seconds=-1).failures == 0
    for number in range(jobs.MAX_FAILURES):
        assert claim(intake.database, f"worker {number}", seconds=-1)
    assert claim(intake.database, "last") is None
    assert "ran out of memory" in documents(intake).status("s")["reason"]


def test_a_failing_batch_parks_only_its_stream_until_it_is_retried(intake, monkeypatch):
    update = remstream.Stream.update

    def fail_on_short_batches(stream, batch, *arguments, **options):
        if len(batch) == 7:
            raise ZeroDivisionError("planted")
        return update(stream, batch, *arguments, **options)

    monkeypatch.setattr(remstream.Stream, "update", fail_on_short_batches)
    monkeypatch.setattr(jobs, "FIRST_RETRY_SECONDS", 0)
    for name in "st":
        create(intake, name)
    batches = [add_batches(intake, "s", 1, size)[0] for size in (100, 7, 100)]
    with working(intake.database):
        reaches(intake, "parked")
        add_batches(intake, "t", 1)
        reaches(intake, "current", "t")
        parked = documents(intake).status("s")
        assert "Batch 2 cannot be fitted. ZeroDivisionError: planted" in parked["reason"]
        assert (parked["n_batches"], parked["backlog"]) == (1, 107)
        monkeypatch.setattr(remstream.Stream, "update", update)
        intake.retry("s")
        reaches(intake, "current")
    assert_same_estimates(documents(intake).estimates("s"), library_estimates(DEFINITION, batches))


def test_a_slow_worker_keeps_its_lease_and_hands_it_back_when_stopped(intake, url, monkeypatch):
    started = threading.Event()

    def endless(stream, batch, progress, **options):
        while True:
            started.set()
            progress("Fitting", 0, None)
            time.sleep(0.02)

    def end_of_lease():
        """No one else gets the job meanwhile."""
        assert claim(intake.database) is None
        with intake.database.read() as tx:
            return tx.scalar(select(tables.jobs.c.ready_at).where(tables.jobs.c.kind == jobs.FIT))

    create(intake)
    add_batches(intake, "s", 1)
    monkeypatch.setattr(remstream.Stream, "update", endless)
    with closing(Database(url, stall_seconds=6)) as own, working(own):
        assert started.wait(60)
        first = end_of_lease()
        eventually(lambda: end_of_lease() > first, every=0.1)
    assert claim(intake.database).failures == 0


def test_postgresql_wakes_a_worker_in_another_process(postgres):
    url = postgres.new_database()
    with closing(Database(url)) as sender, closing(Database(url)) as listener:
        bell = listener.wakeups.subscribe(jobs.FIT)
        with sender.write() as tx:
            job_id = jobs.add(tx, jobs.FIT)

        def rung():
            with sender.write() as tx:
                jobs.want(tx, tables.jobs.c.id == job_id)
            return bell.wait(0.1)

        assert eventually(rung, 30)


@contextmanager
def held_up(monkeypatch, n_events):
    """Batches of this size take until the block ends. Gives the streams' turns that are stuck."""
    update, stuck, ended = remstream.Stream.update, [], threading.Event()

    def slow(stream, batch, progress, **options):
        stuck.append(stream)
        try:
            while len(batch) == n_events and not ended.wait(0.02):
                progress("Fitting", 0, None)
        finally:
            stuck.remove(stream)
        return update(stream, batch, progress, **options)

    monkeypatch.setattr(remstream.Stream, "update", slow)
    yield stuck
    ended.set()


def test_a_long_batch_holds_up_no_quick_stream_and_the_status_says_who_waits(intake, monkeypatch):
    monkeypatch.setattr(worker, "LONG_TURN_SECONDS", 0.1)
    for name in ("large", "also large", "small"):
        create(intake, name)
    for name in ("large", "also large"):
        add_batches(intake, name, 1, size=77)
    assert "None is at work" in documents(intake).status("large")["reason"]
    with intake.database.write() as tx:
        known = jobs.of(status(intake, "also large").id, jobs.FIT)
        tx.execute(update(tables.jobs).where(known).values(turn_seconds=600))
    with held_up(monkeypatch, 77) as stuck, working(intake.database):
        eventually(lambda: stuck)
        add_batches(intake, "small", 2)
        reaches(intake, "current", "small")
        large, queued = map(documents(intake).status, ("large", "also large"))
        assert (large["waiting_for"], queued["waiting_for"]) == ("fit", "worker")
        assert "busy with 'large'" in queued["reason"]


def test_deleting_a_stream_is_logged_and_stops_its_fit(intake, monkeypatch, caplog):
    create(intake)
    with held_up(monkeypatch, 100) as stuck, working(intake.database):
        add_batches(intake, "s", 1)
        eventually(lambda: stuck)
        intake.delete("s")
        eventually(lambda: not stuck, 30)
    (deleted,) = [record for record in caplog.records if record.message == "deleted"]
    assert (deleted.stream, deleted.events) == ("s", 100)


def test_a_refit_covers_the_buffer_and_resumes_from_its_last_pass(intake, monkeypatch):
    monkeypatch.setattr(refitter, "CHUNK_EVENTS", 150)
    monkeypatch.setattr(refitter, "REPORT_SECONDS", 0)
    create(intake)
    sent = [*add_batches(intake, "s", 3), events(50, start=10_000)]
    intake.add("s", sent[-1], as_batch=False)
    intake.refit("s")
    add_batches(intake, "s", 1)
    labels = []

    def die_in_the_third_pass(label, done, total):
        labels.append(label)
        if len(set(labels)) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job = claim(intake.database, "killed", jobs.REFIT)
        refitter.refit(intake.database, Models(), job, die_in_the_third_pass)
    running = documents(intake).latest_refit("s")
    assert (running["status"], running["progress"]["total"]) == ("running", 350)
    starts, fit_chunks = [], mle.fit_chunks
    monkeypatch.setattr(
        mle, "fit_chunks", lambda *a, **k: starts.append(k["start"]) or fit_chunks(*a, **k)
    )
    refitter.refit(intake.database, Models(), job, silent)
    assert len(starts[0]["tie"]) == 3
    expected = remstream.fit(Events.concat(sent), remstream.Model(**DEFINITION)).to_dict()
    assert_same_estimates(documents(intake).latest_refit("s")["estimates"], expected)


def test_a_refit_holds_up_no_batch_and_gives_way_to_a_newer_one(intake, monkeypatch):
    gate, fit_chunks = threading.Event(), mle.fit_chunks

    def gated(*arguments, **options):
        gate.wait(120)
        return fit_chunks(*arguments, **options)

    monkeypatch.setattr(mle, "fit_chunks", gated)
    create(intake)
    add_batches(intake, "s", 1)
    intake.refit("s")
    with working(intake.database):
        eventually(lambda: documents(intake).latest_refit("s")["status"] == "running")
        add_batches(intake, "s", 1)
        reaches(intake, "current")
        intake.refit("s")
        gate.set()
        found = eventually(lambda: documents(intake).latest_refit("s")["estimates"])
    assert found["n_events"] == 200


def test_the_failure_of_a_replaced_refit_does_not_fail_its_successor(intake):
    create(intake)
    add_batches(intake, "s", 1, size=2)
    intake.refit("s")
    job = claim(intake.database, kind=jobs.REFIT)
    add_batches(intake, "s", 1)
    intake.refit("s")
    with intake.database.write() as tx:
        assert not jobs.fail(tx, job, "too few events", for_good=True)
    assert documents(intake).latest_refit("s")["status"] == "queued"


def test_a_group_is_fitted_once_for_each_change(intake, monkeypatch):
    calls, pool = [], multilevel.pool_networks
    monkeypatch.setattr(
        multilevel, "pool_networks", lambda *a, **k: calls.append(1) or pool(*a, **k)
    )

    def current():
        found = documents(intake).group_estimates("g")
        return found and not found["stale"] and found

    with working(intake.database):
        for seed, name in enumerate("abc"):
            create(intake, name, group="g")
            add_batches(intake, name, 1, seed=seed)
            reaches(intake, "current", name)
        assert eventually(current)["batches"] == {"a": 1, "b": 1, "c": 1}
        add_batches(intake, "b", 1)
        reaches(intake, "current", "b")
        assert eventually(current)["batches"] == {"a": 1, "b": 2, "c": 1}
        assert current() and len(calls) == 2
        intake.delete("a")
        assert eventually(current)["n_networks"] == 2
        intake.delete("b")
        with pytest.raises(ConflictError, match="at least 2 streams"):
            current()


def test_thinned_history_keeps_the_ends_and_marked_batches(intake):
    create(intake, quality=False)
    for n_batches, size in ((12, 100), (1, 1), (17, 100)):
        add_batches(intake, "s", n_batches, size)
    with working(intake.database):
        reaches(intake, "current")
    thinned = documents(intake).history("s", thin=5)
    assert [entry["batch"] for entry in thinned["batches"]] == [1, 11, 13, 20, 30]
    assert (thinned["next"], thinned["batches"][-1]["total_events"]) == (None, 2901)


def test_a_cache_drops_the_least_recent_and_other_versions():
    cache = Cache(budget=10)
    for key in (1, 2):
        cache.put(key, "v", key, size=4)
    cache.get(1, "v")
    cache.put(3, "v", 3, size=4)
    assert [cache.get(key, "v") for key in (1, 2, 3)] == [1, None, 3]
    assert [cache.take(1, "w"), cache.take(3, "v"), cache.take(3, "v")] == [None, 3, None]
