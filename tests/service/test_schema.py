import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from remstream.errors import FormatError, InputError
from remstream.reading import read_events
from remstream_service.cli import main
from remstream_store import schema, streams, tables
from remstream_store.database import Database
from remstream_store.errors import UnavailableError
from remstream_store.formats import PackedEvents
from tests.rigs.sequences import events
from tests.service.support import create, status


def test_the_migrations_give_the_declared_schema(database):
    assert database.migrate() == (None, schema.known_revisions()[0])
    with database.read() as tx:
        context = MigrationContext.configure(tx, opts={"version_table": schema.VERSION_TABLE})
        assert compare_metadata(context, tables.metadata) == []


def test_migrating_twice_changes_nothing(url, capsys):
    for expected in ("is now at", "is already at"):
        with pytest.raises(SystemExit, match="0"):
            main(["migrate", "--database", url])
        assert expected in capsys.readouterr().out


def test_processes_that_start_together_all_get_the_schema(url):
    together = threading.Barrier(4)

    def start(_):
        with closing(Database(url)) as database:
            together.wait()
            return database.migrate()[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(start, range(4))).count(None) == 1


def test_a_database_from_a_newer_release_is_refused(database, url):
    with database.write() as tx:
        tx.execute(text(f"UPDATE {schema.VERSION_TABLE} SET version_num = '9999'"))
    with closing(Database(url)) as again:
        for use in (again.migrate, again.read):
            with pytest.raises(FormatError, match="schema 9999, from a newer release"):
                use()


def test_a_value_in_a_newer_format_is_refused(intake):
    create(intake)
    with intake.database.write() as tx:
        tx.execute(text("UPDATE streams SET settings = :newer"), {"newer": '{"format": 99}'})
    with pytest.raises(FormatError, match="format 99"):
        status(intake)


def test_the_id_of_a_deleted_stream_is_not_used_again(intake):
    create(intake)
    first = status(intake).id
    intake.delete("s")
    create(intake)
    assert status(intake).id != first


def test_a_block_keeps_every_digit_and_name():
    written = read_events(
        [
            {
                "time": "2024-01-01T00:00:00.000000001Z",
                "sender": "é'\"",
                "receiver": 7,
                "weight": 2.5,
            },
            {"time": "2024-01-01T00:00:00.000000002Z", "sender": 7, "receiver": "007", "weight": 1},
        ]
    )
    read = PackedEvents().process_result_value(
        PackedEvents().process_bind_param(written, None), None
    )
    assert (read.names, read.dated) == (written.names, True)
    for column in ("time", "remainder", "sender", "receiver", "weight"):
        np.testing.assert_array_equal(getattr(read, column), getattr(written, column), strict=True)


def test_a_plain_event_takes_sixteen_bytes():
    assert len(PackedEvents().process_bind_param(events(10_000), None)) < 16 * 10_000 + 200


@pytest.mark.parametrize(
    "url",
    ["mysql://u:hunter2@h/db", "postgresql://u:hunter2@h:port/db", "postgresql://u:a@hunter2@h/db"],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="must be postgresql://") as raised:
        Database(url)
    assert "hunter2" not in str(raised.value)


def test_a_file_that_is_no_database_is_refused_and_kept(tmp_path):
    (path := tmp_path / "events.csv").write_text("time,sender,receiver\n" * 100)
    with (
        closing(Database(str(path))) as database,
        pytest.raises(InputError, match="not a database"),
    ):
        database.check()
    assert path.read_text() == "time,sender,receiver\n" * 100


def test_a_frozen_process_loses_its_lock_and_cannot_commit(postgres):
    url = postgres.new_database()
    with closing(Database(url, stall_seconds=4)) as frozen, closing(Database(url)) as other:
        with other.write() as tx:
            streams.create(tx, "s", "", streams.Settings(), {}, {}, None)
        seen = None
        with pytest.raises(UnavailableError), frozen.write() as stalled:
            stream = streams.lock(stalled, "s")
            stream.n_events = 99
            streams.save(stalled, stream)
            with other.write() as tx:
                seen = streams.lock(tx, "s").n_events
    assert seen == 0
