import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest

from remstream.progress import silent
from remstream_service.cli import main
from remstream_store import backups, schema
from remstream_store.database import Database
from remstream_workers.intake import Intake
from tests.rigs.sequences import assert_same_estimates, library_estimates
from tests.service.support import (
    DEFINITION,
    add_batches,
    closed_batches,
    create,
    documents,
    reaches,
    sqlite_only,
    status,
    working,
)

RELEASED = Path(__file__).parents[1] / "formats" / "stream1-schema0001-values1" / "remstream.db"


@pytest.fixture(params=["sqlite", "postgresql"])
def empty(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "restored.db")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def run(capsys):
    def run(command, file, url, *flags, code=0):
        with pytest.raises(SystemExit) as ended:
            main([command, str(file), "--database", str(url), *flags])
        printed = "".join(capsys.readouterr())
        assert ended.value.code == code, printed
        return printed

    return run


def content(url, folder):
    """Every row, by way of a backup."""
    with closing(Database(str(url))) as database:
        backups.back_up(database, path := folder / f"{len(list(folder.iterdir()))}.rows")
    with closing(sqlite3.connect(path)) as connection:
        return sorted(line for line in connection.iterdump() if line.startswith("INSERT"))


def test_a_restored_service_goes_on_where_the_backup_was_made(intake, url, empty, run, tmp_path):
    for name in ("s", "deleted"):
        create(intake, name)
    last_id = status(intake, "deleted").id
    intake.delete("deleted")
    with working(intake.database):
        batches = add_batches(intake, "s", 3)
        reaches(intake, "current")
    batches += add_batches(intake, "s", 1, seed=1)
    assert "Backed up 1 stream" in run("backup", tmp_path / "b", url)
    assert (tmp_path / "b").stat().st_mode & 0o077 == 0
    assert "Restored 1 stream" in run("restore", tmp_path / "b", empty)
    assert content(empty, tmp_path) == content(url, tmp_path)
    with closing(Database(empty)) as database, working(database):
        restored = Intake(database, 10**6)
        batches += add_batches(restored, "s", 1, seed=2)
        reaches(restored, "current")
        found = documents(restored).estimates("s")
        create(restored, "new")
        assert status(restored, "new").id > last_id
    assert_same_estimates(found, library_estimates(DEFINITION, batches))


def test_a_backup_is_of_one_instant_although_events_keep_coming(intake, tmp_path):
    create(intake)
    add_batches(intake, "s", 2, size=10)

    def write_meanwhile(*progress):
        writer = threading.Thread(target=add_batches, args=(intake, "s", 1, 10))
        writer.start()
        writer.join()

    backups.back_up(intake.database, tmp_path / "b", write_meanwhile)
    assert status(intake).n_events > 100
    with closing(Database(str(tmp_path / "restored.db"))) as database:
        backups.restore(tmp_path / "b", database, silent)
        restored = Intake(database, 1)
        assert (status(restored).n_events, len(closed_batches(restored))) == (20, 2)


def test_an_earlier_releases_database_is_backed_up_as_it_is_and_restored(empty, run, tmp_path):
    shutil.copy(RELEASED, old := tmp_path / "old.db")
    run("backup", tmp_path / "b", old)
    for path in (old, tmp_path / "b"):
        with closing(sqlite3.connect(path)) as connection:
            assert connection.execute(f"SELECT * FROM {schema.VERSION_TABLE}").fetchall() == [
                ("0001",)
            ]
    run("restore", tmp_path / "b", empty)
    with closing(Database(str(old))) as migrated, closing(Database(empty)) as restored:
        migrated.migrate()
        ours, theirs = (documents(Intake(each, 1)) for each in (restored, migrated))
        names = [stream["name"] for stream in theirs.streams()["streams"]]
        assert names and ours.rejected(None) == theirs.rejected(None)
        for name in names:
            histories = [each.history(name) for each in (ours, theirs)]
            for correction in (each for history in histories for each in history["corrections"]):
                del correction["at"]  # that of an upgrade is when each was migrated
            assert repr(histories[0]) == repr(histories[1])


def test_a_backup_can_be_restored_for_its_own_release_and_backed_up_again(empty, run, tmp_path):
    shutil.copy(RELEASED, old := tmp_path / "old.db")
    assert "has no checksum" in run("restore", old, empty, "--no-migrate")
    assert content(empty, tmp_path) == content(old, tmp_path)
    assert "has schema 0001" in run("restore", old, empty, code=2)


@sqlite_only
def test_a_flipped_bit_is_noticed_wherever_it_is(intake, url, run, tmp_path):
    create(intake)
    add_batches(intake, "s", 2)
    run("backup", backup := tmp_path / "b", url)
    whole, new = backup.read_bytes(), tmp_path / "new.db"
    for position in [*range(0, len(whole), 4999), len(whole) - 1]:
        backup.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        assert "is damaged" in run("restore", backup, new, code=2)
    backup.write_bytes(whole)
    assert not new.exists() and "checksum" not in run("restore", backup, new)


def test_nothing_is_overwritten(intake, url, run, tmp_path):
    create(intake)
    run("backup", backup := tmp_path / "b", url)
    before = backup.read_bytes()
    assert "exists" in run("backup", backup, url, code=2)
    assert "is not empty" in run("restore", backup, url, code=2)
    assert backup.read_bytes() == before and status(intake).name == "s"


def test_what_is_missing_or_damaged_is_refused_and_leaves_nothing(run, tmp_path):
    new = tmp_path / "new.db"
    assert "no database" in run("backup", tmp_path / "b", new, code=2)
    assert "no backup" in run("restore", tmp_path / "b", new, code=2)
    shutil.copy(RELEASED, old := tmp_path / "old.db")
    assert "Cannot write in" in run("backup", tmp_path / "nowhere" / "b", old, code=2)
    run("backup", backup := tmp_path / "b", old)
    whole = backup.read_bytes()
    for damaged in (whole[: len(whole) // 2], b"time,sender,receiver\n" * 100, b""):
        backup.write_bytes(damaged)
        assert "backup" in run("restore", backup, new, code=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b", "old.db"]
