"""The list, groups and refits, on a server with tokens."""

import json
import shlex

import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect

from tests.dashboard import looking
from tests.dashboard.feeding import Feed
from tests.rigs.processes import serving

READER = {"username": "any", "password": "reader"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    tokens = {"REMSTREAM_READ_TOKEN": "reader", "REMSTREAM_WRITE_TOKEN": "writer"}
    with serving(tmp_path_factory.mktemp("server"), env=tokens) as server:
        server.client.headers["Authorization"] = "Bearer writer"
        yield server


def test_the_empty_list_shows_a_request_that_works_and_then_the_stream(server, visit):
    for stream in server.client.get("/v1/streams").json()["streams"]:
        server.client.delete(f"/v1/streams/{stream['name']}")
    page = visit(f"{server.url}/dashboard", http_credentials=READER)
    words = shlex.split(page.locator("#start pre").first.inner_text())
    assert words[2:4] == ["PUT", f"{server.url}/v1/streams/mail"]
    server.client.put(words[3], json=json.loads(words[-1])).raise_for_status()
    expect(page.locator("#streams tbody tr")).to_contain_text("mail empty", use_inner_text=True)
    expect(page.locator("#start")).to_have_count(0)


def test_a_group_page_follows_its_streams(server, visit):
    feeds = [Feed(server, "=1+1", 1, group="<b>").send(150)]
    page = visit(f"{server.url}/dashboard", http_credentials=READER)
    page.locator("#groups").get_by_role("link", name="<b>").click()
    route = "/v1/groups/%3Cb%3E/estimates"
    expect(page.locator("#reason")).to_have_text(server.client.get(route).json()["detail"])

    feeds += [Feed(server, f"<i>{n}", n, group="<b>").send(n) for n in (300, 600)]
    page.get_by_label("Method").select_option("ml")
    expect(page.locator("#heading")).to_contain_text(
        "Maximum likelihood multilevel fit of 3 networks, 1,050 events"
    )
    networks = sorted(
        server.client.get(route, params={"method": "ml"}).json()["networks"],
        key=lambda network: -network["n_events"],
    )
    for part in ("own", "shrunken"):
        shown = [trace["x"] for trace in looking.drawn(page, "networks", part.title())]
        expected = [[n[part]["coefficients"][i]["estimate"] for n in networks] for i in range(3)]
        assert_allclose(shown, expected, rtol=1e-6)
    assert {feed.name for feed in feeds} <= set(looking.labels(page, "networks"))
    assert page.locator("#shrinkage .scatterlayer .point").count() == 9


def test_a_refit_asks_for_the_write_token(server, visit):
    feed = Feed(server, "guarded").send(200)
    page = visit(feed.url, http_credentials=READER, tolerated=["status of 401", "status of 403"])
    for token, outcome in [("reader", "needs the write token"), ("writer", "fit of 200 events")]:
        page.get_by_role("button", name="Refit exactly").click()
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text(outcome)
    expect(page.locator("#refit-refused")).to_be_hidden()


def test_a_page_says_when_it_is_cut_off_and_then_catches_up(server, visit):
    page = visit(f"{server.url}/dashboard", http_credentials=READER, tolerated=["net::ERR_"])
    page.context.set_offline(True)
    expect(page.locator("#connection")).to_contain_text("Not updating")
    Feed(server, "meanwhile")
    page.context.set_offline(False)
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#streams")).to_contain_text("meanwhile")
