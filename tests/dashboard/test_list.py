"""The list of a service with many streams, on both databases."""

from contextlib import closing

import pytest

from remstream_service.dashboard import views
from remstream_store.database import Database
from tests.dashboard.feeding import crowd, park


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def database(request, tmp_path_factory):
    url = str(tmp_path_factory.mktemp("list") / "remstream.db")
    if request.param == "postgresql":
        url = request.getfixturevalue("postgres").new_database()
    with closing(Database(url)) as database:
        crowd(database, ["100%", "Mail_EU", *(f"s{i:03}" for i in range(120))], {"s007": "Mailers"})
        park(database, "s119")
        yield database


def names(listed):
    return [stream["name"] for stream in listed["streams"]]


def test_parked_streams_come_first_and_pages_hold_each_stream_once(database):
    pages = [views.listed(database, page=page) for page in (1, 2, 3)]
    assert [len(names(page)) for page in pages] == [50, 50, 22]
    assert len({name for page in pages for name in names(page)}) == 122
    assert (names(pages[0])[0], pages[0]["streams"][0]["state"]) == ("s119", "parked")
    assert (pages[0]["n_streams"], pages[0]["n_parked"], pages[0]["n_pages"]) == (122, 1, 3)
    assert views.listed(database, page=10**30) == pages[2]


@pytest.mark.parametrize(
    ("search", "found", "groups"),
    [
        (" mail", ["Mail_EU", "s007"], [("Mailers", 1)]),
        ("%", ["100%"], []),
        ("_", ["Mail_EU"], []),
        ("s00\x001", ["s001"], []),
        ("' or 1=1", [], []),
    ],
)
def test_a_search_takes_its_text_literally(database, search, found, groups):
    shown = views.streams(database, search, 1)
    assert (names(shown["listed"]), shown["groups"]) == (found, groups)
