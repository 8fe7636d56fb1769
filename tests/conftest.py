"""What all tests share: a PostgreSQL and a Kafka for each process, and the order of the files."""

from pathlib import Path

import pytest

TESTS = Path(__file__).parent

# These start first, so that no process is left alone with a slow file at the end.
SLOWEST_FIRST = [
    "library/test_twin.py",
    "test_manual.py",
    "test_r_package.py",
    "dashboard/test_stream_page.py",
    "kafka/test_consumer.py",
    "kafka/test_logs.py",
    "kafka/test_security.py",
    "kafka/test_failover.py",
    "kafka/test_connect.py",
    "library/test_random_effects.py",
    "dashboard/test_other_pages.py",
    "formats/test_formats.py",
    "library/test_assessment.py",
    "service/test_proxy.py",
    "service/test_backups.py",
    "dashboard/test_demo.py",
    "service/test_processes.py",
    "dashboard/test_report.py",
    "service/test_compose.py",
    "service/test_openapi.py",
    "service/test_neighbours.py",
    "library/test_noise.py",
    "service/test_operations.py",
    "service/test_corrections.py",
    "service/test_worker.py",
    "service/test_storage.py",
    "service/test_send.py",
    "service/test_wrong_dates.py",
    "library/test_perry_wolfe.py",
    "cli/test_cluster.py",
    "service/test_limits.py",
]


def pytest_configure(config):
    # xdist would sort the files by their number of tests, and the slowest have the fewest.
    config.option.loadscopereorder = False


def pytest_itemcollected(item):
    """Half of the seeds of each property test are left to `make test-long`, in pairs, since tests
    vary their models by a seed's parity."""
    seed = getattr(item, "callspec", None) and item.callspec.params.get("seed")
    if isinstance(seed, int) and seed > 8 and seed % 4 >= 2:
        item.add_marker("long")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    ranks = {TESTS / name: rank for rank, name in enumerate(SLOWEST_FIRST)}
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


@pytest.fixture(scope="session")
def postgres():
    from tests.rigs.postgres import running_postgres  # not every test needs its imports

    with running_postgres() as running:
        yield running


@pytest.fixture(scope="session")
def broker():
    from tests.rigs.brokers import running_broker

    with running_broker() as running:
        yield running
