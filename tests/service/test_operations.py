"""What an operator relies on: addresses of databases, probes, settings and logs."""

import os
import resource
import socket
import sqlite3
from contextlib import closing

import psycopg
import pytest

from remstream.errors import InputError
from remstream_service import processes
from remstream_service.cli import main
from remstream_store import dialects, urls
from remstream_store.database import Database
from remstream_store.errors import UnavailableError
from tests.rigs.postgres import PASSWORD
from tests.rigs.processes import environment, eventually, serving
from tests.rigs.sequences import rows
from tests.service.support import put, refusal


@pytest.mark.parametrize(
    "url",
    [
        "postgresql:/u:hunter2@h/db",
        "postgresql:u:hunter2@h/db",
        "postgresql//u:hunter2@h/db",
        "postgresql;//u:hunter2@h/db",
        "postgresql:///u:hunter2@h/db",
        "postgresql:\\\\u:hunter2@h\\db",
        "postgersql:/u:hunter2@h/db",
        "'postgresql://u:hunter2@h/db'",
        "jdbc:postgresql://h/db?password=hunter2",
        "u:hunter2@h/db",
        "u:/hunter2@h/db",
        "postgresql://u:a@b/hunter2@h/db",
        "postgresql://u:a@hunter2?c@h/db",
        "postgresql://u:a@hunter2?c=d@h/db",
        "postgresql://u:a@b,hunter2@h/db",
        "postgresql://u:hunter2/db",
        "postgresql://h/db&password=hunter2",
        "postgresql://u:hunter2@h:1,h:port/db",
        "sqlite://u:hunter2@h/db",
        "host=h PASSWORD = hunter2",
    ],
)
def test_a_slip_in_a_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="must be postgresql://") as raised:
        urls.parse(url)  # and no more: a slip that got through must not be connected to
    assert "hunter2" not in str(raised.value)


def test_odd_but_sound_addresses_are_read():
    for path in ("postgres.db", "postgres/a.db", "C:\\me@work\\a.db", "me@work/12:00.db"):
        assert urls.parse(path).database == path
    assert urls.parse("postgresql://u:a,b/c@h/db").password == "a,b/c"
    assert urls.parse("postgresql://%2Frun%2Fpostgresql/db").host == "/run/postgresql"
    several = urls.parse("postgres://u:p@[::1]:5,b/db?target_session_attrs=any")
    assert several.query == {"host": "::1,b", "port": "5,", "target_session_attrs": "any"}


def test_of_several_hosts_the_one_that_answers_is_used(postgres):
    with socket.socket() as unused:  # bound but not listening, so it refuses
        unused.bind(("127.0.0.1", 0))
        dead = f"127.0.0.1:{unused.getsockname()[1]}"
        url = postgres.new_database().replace("@", f"@{dead},")
        with closing(Database(url)) as database:
            assert database.name == url.replace(PASSWORD, "***")
            database.check()
            bell = database.wakeups.subscribe("kind")

            def heard():
                with psycopg.connect(url, autocommit=True) as other:
                    other.execute("NOTIFY remstream_jobs, 'kind'")
                return bell.wait(0.1)

            eventually(heard, 30)


def test_an_old_sqlite_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(InputError, match=r"has SQLite 3\.34\.1, and the service needs 3\.35"):
        Database(str(tmp_path / "a.db"))


def test_the_sqlites_that_two_processes_should_not_share_are_known(monkeypatch):
    unsafe = [(3, 40, 1), (3, 44, 5), (3, 45, 9), (3, 50, 6), (3, 51, 2)]
    for version in [*unsafe, (3, 44, 6), (3, 50, 7), (3, 51, 3), (3, 53, 0)]:
        monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
        assert dialects.has_wal_reset_bug() == (version in unsafe)


def test_a_server_whose_file_cannot_grow_is_not_ready_and_names_the_stream(tmp_path):
    with serving(tmp_path, "--workers", 0) as server:
        client = server.client
        put(client)
        for path in ("/healthz", "/readyz", "/v1/streams/s", "/dashboard"):
            assert (client.head(path).status_code, client.get(path).status_code) == (200, 200)
        size = (tmp_path / "remstream.db-wal").stat().st_size
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
        refusal(client.post("/v1/streams/s/batches", json=rows(100)), 503)
        eventually(lambda: client.get("/readyz").status_code == 503, 30)
        assert (client.head("/readyz").status_code, client.head("/healthz").status_code) == (
            503,
            200,
        )
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert client.get("/readyz").is_success
    write, probe, *_ = server.records("refused a request")
    assert write["stream"] == "s" and "stream" not in probe and "too large" in probe["reason"]


def test_a_postgresql_that_takes_no_writes_is_not_ready(postgres):
    url = postgres.new_database()
    with closing(Database(url)) as database:
        database.check_room()
    with closing(Database(f"{url}?options=-cdefault_transaction_read_only%3Don")) as database:
        database.check()
        with pytest.raises(UnavailableError, match="read-only"):
            database.check_room()


@pytest.mark.parametrize(
    ("flags", "variables", "fitters"),
    [
        ((), {"REMSTREAM_THREADS": "128"}, 1),
        ((), {"REMSTREAM_THREADS": "2", "REMSTREAM_FITTERS": "3"}, 3),
        (("--threads", "4"), {}, 4),
    ],
)
def test_cores_and_streams_at_once_are_set_apart(flags, variables, fitters, monkeypatch, caplog):
    started = []
    monkeypatch.setattr("remstream_service.logs.configure", lambda *_: None)
    monkeypatch.setattr(processes, "work", lambda database, count, *_: started.append(count))
    monkeypatch.setattr(os, "environ", environment(**variables))
    with pytest.raises(SystemExit, match="0"):
        main(["worker", *flags])
    assert started == [fitters] and ("REMSTREAM_FITTERS" in caplog.text) == (fitters == 1)
