from contextlib import closing, nullcontext

import pytest

import remstream
from remstream.estimation import mle
from remstream.events import Events
from remstream_store import jobs, tables
from remstream_store.database import Database
from remstream_store.errors import ConflictError, OvertakenError
from remstream_workers import fitter, refitter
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
        fitters[which](claim(intake.database))
    assert claim(intake.database) is None
    expected = library_estimates(DEFINITION | options | {"discount": 0.9}, batches)
    assert_same_estimates(documents(intake).estimates("s"), expected)


def test_a_stalled_worker_that_wakes_cannot_commit(intake, monkeypatch):
    create(intake)
    batches = add_batches(intake, "s", 2)
    stalled, update = Fitter(intake.database, Models()), remstream.Stream.update

    def stall_once(stream, *arguments, **options):
        monkeypatch.setattr(remstream.Stream, "update", update)
        Fitter(intake.database, Models())(claim(intake.database, "other"))
        return update(stream, *arguments, **options)

    monkeypatch.setattr(remstream.Stream, "update", stall_once)
    with pytest.raises(OvertakenError):
        stalled(claim(intake.database, "stalled", seconds=0))
    batches += add_batches(intake, "s", 1)
    while job := claim(intake.database, "stalled"):
        stalled(job)
    assert [entry["batch"] for entry in documents(intake).history("s")["batches"]] == [1, 2, 3]
    assert_same_estimates(documents(intake).estimates("s"), library_estimates(DEFINITION, batches))


@pytest.mark.parametrize("restorable", [False, True])
def test_a_stream_deleted_mid_fit_leaves_nothing_for_its_namesake(intake, monkeypatch, restorable):
    create(intake)
    add_batches(intake, "s", 1)
    update = remstream.Stream.update

    def replace_stream(stream, *arguments, **options):
        intake.delete("s", restorable=restorable)
        create(intake)
        return update(stream, *arguments, **options)

    monkeypatch.setattr(remstream.Stream, "update", replace_stream)
    with nullcontext() if restorable else pytest.raises(OvertakenError):
        Fitter(intake.database, Models())(claim(intake.database))
    assert documents(intake).history("s")["batches"] == []


def test_a_long_backlog_takes_turns_with_other_streams(intake, one_batch_a_turn):
    for name, n_batches in {"long": 4, "short": 2}.items():
        create(intake, name)
        add_batches(intake, name, n_batches)
    order, fit = [], Fitter(intake.database, Models())
    while job := claim(intake.database):
        fit(job)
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


def test_a_refit_covers_the_buffer_and_resumes_from_its_last_pass(intake, monkeypatch):
    monkeypatch.setattr(refitter, "CHUNK_EVENTS", 150)
    monkeypatch.setattr(refitter, "REPORT_SECONDS", 0)
    create(intake)
    sent = [*add_batches(intake, "s", 3), events(50, start=10_000)]
    intake.add("s", sent[-1], as_batch=False)
    intake.refit("s")
    add_batches(intake, "s", 1)
    labels, commit = set(), intake.database.commit

    def die_in_the_third_pass(change):
        commit(change)
        labels.add(documents(intake).latest_refit("s")["progress"]["label"])
        if len(labels) == 3:
            raise KeyboardInterrupt

    job = claim(intake.database, "killed", jobs.REFIT)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(intake.database, "commit", die_in_the_third_pass)
        refitter.refit(intake.database, Models(), job)
    running = documents(intake).latest_refit("s")
    assert (running["status"], running["progress"]["total"]) == ("running", 350)
    starts, fit_chunks = [], mle.fit_chunks
    monkeypatch.setattr(
        mle, "fit_chunks", lambda *a, **k: starts.append(k["start"]) or fit_chunks(*a, **k)
    )
    refitter.refit(intake.database, Models(), job)
    assert len(starts[0]["tie"]) == 3
    expected = remstream.fit(Events.concat(sent), remstream.Model(**DEFINITION)).to_dict()
    # A resumed search may make one more pass, and standard errors are those of the last.
    assert_same_estimates(documents(intake).latest_refit("s")["estimates"], expected, within=1e-4)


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


def test_a_group_is_fitted_once_for_each_change(intake, caplog):
    caplog.set_level("INFO")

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
        assert current() and caplog.messages.count("fitted group") == 2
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
