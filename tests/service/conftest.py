from contextlib import closing
from urllib.parse import quote

import pytest

from remstream_store.database import Database
from remstream_workers.intake import Intake
from tests.rigs.processes import serving


@pytest.fixture(params=[pytest.param("sqlite", marks=pytest.mark.long), "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'test.db'}"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(url):
    with closing(Database(url)) as opened:
        yield opened


@pytest.fixture
def intake(database):
    return Intake(database, max_backlog=10**6)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server")) as running:
        yield running
        assert not [record for record in running.records() if "traceback" in record]


@pytest.fixture
def client(server):
    """A client of a server that has no streams."""
    yield server.client
    for stream in server.client.get("/v1/streams").json()["streams"]:
        server.client.delete(f"/v1/streams/{quote(stream['name'], safe='')}").raise_for_status()
