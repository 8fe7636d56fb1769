from contextlib import closing

import pytest

from remstream_store.database import Database
from remstream_workers.intake import Intake
from tests.rigs.brokers import PROTOCOLS


@pytest.fixture
def intake(tmp_path):
    with closing(Database(str(tmp_path / "test.db"))) as database:
        yield Intake(database, 10**6)


@pytest.fixture(params=PROTOCOLS)
def both_protocols(request, broker, monkeypatch):
    monkeypatch.setattr(broker, "protocol", request.param)
