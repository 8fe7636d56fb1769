"""The list, groups, refits and uploads, on a server with tokens."""

import json
import re
import shlex

import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect

import remstream
from tests.dashboard import looking
from tests.dashboard.feeding import Feed, crowd, database_of, park
from tests.rigs.processes import serving

READER = {"username": "any", "password": "reader"}
DRAGGED = """text => {
  const dragged = new DataTransfer();
  dragged.items.add(new File([text], "my mail.csv"));
  return dragged;
}"""
REFUSALS = ["status of 401", "status of 403", "status of 409", "status of 422"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    tokens = {"REMSTREAM_READ_TOKEN": "reader", "REMSTREAM_WRITE_TOKEN": "writer"}
    with serving(tmp_path_factory.mktemp("server"), env=tokens) as server:
        server.client.headers["Authorization"] = "Bearer writer"
        yield server


def enter_token(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")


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
    expect(page.locator("#shrinkage .scatterlayer .point")).to_have_count(9)


def test_a_refit_asks_for_the_write_token(server, visit):
    feed = Feed(server, "guarded").send(200)
    page = visit(feed.url, http_credentials=READER, tolerated=REFUSALS)
    for token, outcome in [("reader", "needs the write token"), ("writer", "fit of 200 events")]:
        page.get_by_role("button", name="Refit exactly").click()
        enter_token(page, token)
        expect(page.locator("main")).to_contain_text(outcome)
    expect(page.locator("#refused")).to_be_hidden()


def test_a_page_says_when_it_is_cut_off_and_then_catches_up(server, visit):
    page = visit(f"{server.url}/dashboard", http_credentials=READER, tolerated=["net::ERR_"])
    page.context.set_offline(True)
    expect(page.locator("#connection")).to_contain_text("Not updating")
    Feed(server, "meanwhile")
    page.context.set_offline(False)
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#streams")).to_contain_text("meanwhile")


def test_a_dropped_file_becomes_the_fit_that_the_library_gives(server, visit):
    actors = [{"name": f"<b>{i}", "team": "xy"[i % 2]} for i in range(8)]
    model = remstream.Model("~ psABBA() + same('team')", actors=actors)
    events = remstream.simulate(model, [-4, 2, 0.5], 400, seed=1)
    text = events.write_csv() + "9999,<b>0,<b>0\n"
    page = visit(f"{server.url}/dashboard/streams/new", http_credentials=READER, tolerated=REFUSALS)
    page.dispatch_event("main", "drop", {"dataTransfer": page.evaluate_handle(DRAGGED, text)})
    enter_token(page, "writer")
    expect(page.locator("#unread")).to_contain_text("drop_self_loops")
    page.get_by_label("drop_self_loops").check()
    expect(page.locator("#read .tiles")).to_contain_text("Events 400 Actors 8", use_inner_text=True)
    expect(page.locator("#read .warn")).to_contain_text("Dropped 1 self-loop")
    assert page.locator("#read tbody td").nth(1).inner_text() == events["sender"][0]

    table = "name,team\n" + "".join("{name},{team}\n".format(**actor) for actor in actors)
    file = {"name": "actors.csv", "mimeType": "text/csv", "buffer": table.encode()}
    page.get_by_label("File of actors").set_input_files(file)
    page.get_by_role("checkbox", name="same('team')").check()
    for box in page.get_by_role("checkbox", name=re.compile("degree|rrank|psABAB")).all():
        box.uncheck()
    page.get_by_role("checkbox", name="psABAY").check()
    formula = page.get_by_label("Formula").input_value()
    page.get_by_label("Formula").fill(formula + " + inertai()")
    page.get_by_role("button", name="Fit the model").click()
    expect(page.locator("#unfit")).to_contain_text("Did you mean 'inertia'")
    assert server.client.get("/v1/streams/my mail").status_code == 404
    page.get_by_label("Formula").fill(formula)
    page.get_by_role("button", name="Fit the model").click()

    expect(page.locator("#estimates")).to_contain_text("Exact pooling of 400 events")
    expect(page.locator("h1 .badge")).to_have_text("current")
    assert page.url == f"{server.url}/dashboard/my%20mail"
    shown = looking.table(page)
    assert list(shown) == [
        *("baseline", "smooth(since_inertia)", "smooth(since_reciprocity)", "inertia"),
        *("reciprocity", "psABBA", "same_team", "psABAY"),
    ]
    assert len(looking.drawn(page, "curves", "Effect on the log rate")) == 2
    fit = remstream.fit(events, remstream.Model(formula, actors=actors))
    for row in fit.coefficients():
        if row["name"] in shown:
            assert abs(float(shown[row["name"]]["Estimate"]) - row["estimate"]) < 0.5 * row["se"]


def test_an_upload_needs_the_write_token_and_spares_existing_streams(server):
    feed = Feed(server, "taken").send(100)
    file, query = b"time,sender,receiver\n1,a,b\n", {"name": "taken", "formula": "~ inertia()"}
    for route in ("/dashboard/streams/preview", "/dashboard/streams/new"):
        # A browser would add this sign-in to a request from any site.
        assert server.client.post(route, content=file, auth=("any", "writer")).status_code == 403
    refusal = server.client.post("/dashboard/streams/new", params=query, content=file)
    assert (refusal.status_code, len(feed.get("history")["batches"])) == (409, 1)


def test_a_long_list_is_searched_paged_and_led_by_a_parked_stream(server, visit):
    with database_of(server) as database:
        crowd(database, [f"many{i:02}" for i in range(60)])
        park(database, "many59")
    page = visit(f"{server.url}/dashboard", http_credentials=READER, tolerated=REFUSALS)
    names = page.locator("#streams tbody a")
    expect(names.first).to_have_text("many59")
    page.get_by_role("button", name="Retry many59").click()
    enter_token(page, "writer")
    expect(page.locator(".retry")).to_have_count(0)
    page.get_by_role("searchbox").fill("MANY")
    expect(page.locator("#paging")).to_contain_text("1 to 50 of 60")
    page.get_by_role("link", name="Next").click()
    expect(names).to_have_text([f"many{i}" for i in range(50, 60)])
    page.get_by_role("searchbox").fill("many0")
    expect(names).to_have_text([f"many{i:02}" for i in range(10)])
    expect(page).to_have_url(f"{server.url}/dashboard?search=many0")
