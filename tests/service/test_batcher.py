from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from remstream.errors import InputError
from remstream.reading import read_events
from remstream_store import streams
from remstream_store.database import Database
from remstream_store.errors import ConflictError
from remstream_store.receipts import Key
from remstream_workers import batcher
from remstream_workers.intake import BacklogError, Intake
from tests.rigs.processes import eventually
from tests.rigs.sequences import events, rows
from tests.service.support import DEFINITION, add_batches, closed_batches, create, status, times


def at(*moments):
    return read_events([{"time": moment, "sender": "a0", "receiver": "a1"} for moment in moments])


def loose(intake, *moments):
    return intake.add("s", at(*moments), as_batch=False)


def closed_times(intake, name="s"):
    return [times(batch) for batch in closed_batches(intake, name)]


def test_batches_end_where_the_librarys_do_however_the_events_arrive(intake):
    for seed in range(6):
        random, name = np.random.default_rng(seed), f"s{seed}"
        size, lateness = int(random.integers(1, 40)), seed % 2 * 30
        create(intake, name, batch_size=size, max_lateness=lateness, max_wait=None)
        sent = rows(200, seed, ties=0.6)
        sent.sort(key=lambda row: row["time"] + random.uniform(0, lateness))
        for part in np.split(np.array(sent), np.unique(random.integers(1, 200, 15))):
            intake.add(name, read_events(part.tolist()), as_batch=False)
        assert status(intake, name).n_buffered < 100
        intake.flush(name)
        expected = [times(batch) for batch in read_events(sent).batches(size)]
        assert closed_times(intake, name) == expected


def test_an_event_older_than_the_last_batch_is_refused_with_its_whole_request(intake):
    create(intake, batch_size=2)
    loose(intake, 1, 5, 7)
    with pytest.raises(InputError, match=r"row 2: the time 4 is older than the last batch, .* 5"):
        loose(intake, 8, 4)
    assert loose(intake, 5)["buffered"] + sum(map(len, closed_batches(intake))) == 4


def test_nanoseconds_decide_what_is_late(intake):
    create(intake)
    epoch = 1_700_000_000_000_000_000
    intake.add("s", at(epoch + 1, epoch + 3), as_batch=True)
    with pytest.raises(InputError, match="older"):
        intake.add("s", at(epoch + 2), as_batch=True)
    intake.add("s", at(epoch + 4), as_batch=True)
    assert closed_times(intake) == [[epoch + 1, epoch + 3], [epoch + 4]]


def test_a_stream_keeps_to_one_kind_of_time(intake):
    create(intake)
    loose(intake, 1)
    with pytest.raises(InputError, match="have dates, but the stream's have numbers"):
        loose(intake, "2024-01-01")


def test_events_without_times_are_numbered_on(intake):
    create(intake, model=DEFINITION | {"ordinal": True}, batch_size=2)
    untimed = read_events([{"sender": "a0", "receiver": "a1"}] * 3)
    for _ in range(2):
        intake.add("s", untimed, as_batch=False)
    assert closed_times(intake) == [[1, 2], [3, 4], [5, 6]]


def test_a_batch_goes_after_what_is_in_the_buffer(intake):
    create(intake)
    loose(intake, 1, 3)
    with pytest.raises(InputError, match="older"):
        intake.add("s", at(2), as_batch=True)
    intake.add("s", at(4, 5), as_batch=True)
    assert closed_times(intake) == [[1, 3], [4, 5]]


def test_max_wait_closes_a_buffer_that_another_process_left(intake, url):
    create(intake, max_wait=0.05)
    create(intake, "patient", max_wait=3600)
    loose(intake, 2, 1)
    intake.add("patient", at(1), as_batch=False)
    with closing(Database(url)) as restarted:
        eventually(lambda: batcher.close_overdue(restarted))
        assert not batcher.close_overdue(restarted)
    assert (closed_times(intake), closed_times(intake, "patient")) == ([[1, 2]], [])


def test_max_wait_leaves_room_for_stragglers_until_the_stream_is_quiet(intake):
    def an_hour_passes():
        with intake.database.write() as tx:
            stream = streams.lock(tx, "s")
            stream.arrived_at -= 3601
            stream.due_at -= 3601
            streams.save(tx, stream)

    create(intake, max_wait=3600, max_lateness=10)
    loose(intake, 1, 2)
    an_hour_passes()
    loose(intake, 15, 20)
    assert batcher.close_overdue(intake.database)
    loose(intake, 12)
    assert not batcher.close_overdue(intake.database)
    an_hour_passes()
    assert batcher.close_overdue(intake.database)
    assert closed_times(intake) == [[1, 2], [12, 15, 20]]


def test_a_buffer_that_never_settles_is_bounded(intake, monkeypatch):
    monkeypatch.setattr(batcher, "MAX_BUFFER", 5)
    create(intake, batch_size=4, max_lateness=1e9, max_wait=None)
    assert [loose(intake, *part)["buffered"] for part in ([1, 2, 3], [4, 5], [6])] == [3, 5, 0]


def test_one_key_stores_once_even_from_many_threads(intake):
    create(intake)
    batch, key = events(10), Key("first", "digest")
    with ThreadPoolExecutor(6) as pool:
        receipts = list(
            pool.map(lambda _: intake.add("s", batch, as_batch=True, key=key), range(6))
        )
    assert sorted(receipt["repeated"] for receipt in receipts) == [False] + [True] * 5
    with pytest.raises(ConflictError, match="different request"):
        intake.add("s", at(999), as_batch=True, key=Key("first", "other"))
    assert status(intake).n_events == 10


def test_a_backlog_stops_only_its_own_stream(database):
    intake = Intake(database, max_backlog=200)
    for name in "st":
        create(intake, name)
    add_batches(intake, "s", 2)
    with pytest.raises(BacklogError, match="200 events waiting"):
        add_batches(intake, "s", 1)
    add_batches(intake, "t", 1)
    assert [status(intake, name).n_events for name in "st"] == [200, 100]
