from contextlib import closing, contextmanager, suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import Error, expect

from tests.dashboard import looking
from tests.dashboard.examples import streamed
from tests.dashboard.feeding import ACTORS, Feed, backdate, reject
from tests.rigs.processes import eventually, serving


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server")) as server:
        yield server


@contextmanager
def before_its_scripts(browser, url):
    """A page whose scripts are held back, and the function that lets them through."""
    with closing(browser.new_page()) as page:
        held = []
        page.route("**/*.js?*", lambda route: held.append(route))
        page.goto(url, wait_until="commit")

        def load_scripts():
            page.unroute("**/*.js?*")
            for route in held:
                with suppress(Error):  # unroute may have let it through
                    route.continue_()

        page.locator("#token").wait_for(state="attached")
        yield page, load_scripts


def assert_drawn(page, name, histories, part, key="estimate"):
    """Panel by panel, the traces of that name hold the API's numbers."""
    expected = [
        [row[key] for row in rows]
        for batches in histories
        for rows in zip(*(batch[part]["coefficients"] for batch in batches), strict=True)
    ]
    traces = looking.drawn(page, "history", name)
    if key in ("lower", "upper"):
        traces = traces[key == "upper" :: 2]
    assert_allclose([trace["y"] for trace in traces], expected, rtol=1e-6)


def test_charts_and_table_carry_the_apis_numbers(server, visit):
    feed = Feed(server, "numbers", quality=True).send(300, 200, 250)
    page = visit(f"{feed.url}?level=0.8&x=events&own=true")
    batches, estimates = feed.get("history", level=0.8)["batches"], feed.get("estimates", level=0.8)

    assert_drawn(page, "Pooled", [batches], "pooled")
    assert_drawn(page, "Batch alone", [batches], "own")
    assert_drawn(page, "80% interval", [batches], "pooled", "lower")
    assert_drawn(page, "80% interval", [batches], "pooled", "upper")
    assert looking.drawn(page, "history", "Pooled")[0]["x"] == [300, 500, 750]
    (forest,) = looking.drawn(page, "forest", "Pooled")
    assert_allclose(forest["x"], [r["estimate"] for r in estimates["coefficients"][1:]], rtol=1e-6)
    scores = page.locator("#quality .canvas").evaluate("c => c.data.map(trace => trace.y)")
    expected = [[batch["quality"][key] for batch in batches[1:]] for key in ("gain", "top_share")]
    assert_allclose(scores, expected, rtol=1e-6)

    cells, row = looking.table(page)["same_team"], estimates["coefficients"][2]
    drift = estimates["drift"]["coefficients"][2]
    assert cells["Estimate"] == f"{row['estimate']:z.3f}"
    assert cells["80% interval"] == f"[{row['lower']:z.3f}, {row['upper']:z.3f}]"
    assert cells["Rate ratio"] == f"{np.exp(row['estimate']):.3f}"
    assert (cells["Drift Q"], cells["I²"]) == (f"{drift['q']:.1f}", f"{drift['i2']:.0%}")
    expect(page.locator(".footnote")).to_contain_text(f"Q = {estimates['drift']['q']:.1f}")
    meanings = server.client.get(feed.api).json()["meanings"]["tie"]
    assert page.locator(".meaning").all_text_contents() == list(meanings.values())


def test_new_batches_and_a_refit_appear_without_a_reload(server, visit):
    feed = Feed(server, "live")
    page = visit(feed.url)
    page.evaluate("window.neverReloaded = true")
    expect(page.locator("#reason")).to_have_text(feed.get("estimates")["reason"])
    feed.send(300)
    expect(page.locator("#history .scatterlayer .point")).to_have_count(3)

    page.get_by_role("radio", name="Batch").focus()
    page.keyboard.press("ArrowRight")
    feed.send(200)
    expect(page.locator("#history .scatterlayer .point")).to_have_count(6)
    expect(page.get_by_role("radio", name="Events")).to_be_focused()
    assert looking.drawn(page, "history", "Pooled")[0]["x"] == [300, 500]

    page.get_by_role("button", name="Refit exactly").press("Enter")
    expect(page.locator("#notices")).to_contain_text("from the exact fit of 500 events")
    exact = feed.get("refits/latest")["estimates"]["coefficients"]
    lines = looking.drawn(page, "history", "Exact fit")
    assert_allclose([t["y"][0] for t in lines], [row["estimate"] for row in exact], rtol=1e-6)
    gap = (feed.get("estimates")["coefficients"][0]["estimate"] - exact[0]["estimate"]) / exact[0][
        "se"
    ]
    assert looking.table(page)["baseline"]["Gap (SE)"] == f"{gap:z.1f}"
    assert page.evaluate("window.neverReloaded")


def test_an_exact_stream_states_its_distance_and_switches_its_errors(server, visit):
    feed = Feed(server, "exact", pooling="exact").send(*[150] * 6)
    eventually(lambda: server.client.get(feed.api).json()["state"] == "current")
    page = visit(feed.url)
    expect(page.locator("#heading")).to_contain_text("standard errors from the exact fit")
    expect(page.locator("#status")).to_contain_text(f"{feed.now:.6g}")
    errors = feed.get("estimates")["standard_errors"]
    for se_type, note in [("blocks", "blocks of time"), ("model", "the model's")]:
        page.get_by_label("Type of standard errors").select_option(se_type)
        expect(page.locator("#estimates .footnote")).to_contain_text(note)
        expect(page.locator("#estimates .notice")).to_have_count(int(se_type == "model"))
        shown = [float(row["SE"]) for row in looking.table(page).values()]
        assert_allclose(shown, errors[se_type]["se"], atol=5e-4)

    server.client.post(f"{feed.api}/corrections", json={"remove": {"batch": 6}}).raise_for_status()
    expect(page.locator("#corrections tbody")).to_contain_text("150 0 6 done", use_inner_text=True)
    expect(page.locator("#heading")).to_contain_text("of 750 events")


def test_a_dynamic_stream_shows_its_hindsight_change_surprises_and_next_events(server, visit):
    feed = Feed(server, "dynamic", pooling="dynamic")
    assert feed.get("predictions")["reason"] == feed.get("estimates")["reason"]
    feed.send(*[200] * 12)
    feed.send(200, 200, wait=0.1)
    page = visit(feed.url)
    batches = feed.get("history")["batches"]
    assert_drawn(page, "In hindsight", [batches], "smoothed")
    assert "baseline" in batches[12]["changes"]["terms"]
    assert looking.drawn(page, "history", "Change")[0]["x"] == [13]
    expect(page.locator("#changes tbody tr")).to_contain_text("baseline from -3")
    surprise = batches[-1]["surprises"][0]
    expect(page.locator("#surprises tbody tr").first).to_contain_text(
        "{sender} → {receiver}".format(**surprise)
    )

    for query in ({}, {"sender": "c"}):
        page.get_by_label("For one sender").fill(query.get("sender", ""))
        events = feed.get("predictions", top=8, **query)["events"]
        rows = [f"{e['sender']} {e['receiver']} {e['probability']:.1%}" for e in events]
        expect(page.locator("#next tbody tr")).to_have_text(rows, use_inner_text=True)
    assert sum(event["probability"] for event in events) == pytest.approx(1)
    page.get_by_label("For one sender").fill("<i>")
    expect(page.locator("#next")).to_contain_text("Unknown sender '<i>'")
    for query in ({"sender": "z"}, {"at": "0"}, {"at": "soon"}, {"top": 0}):
        assert server.client.get(f"{feed.api}/predictions", params=query).status_code == 422
    assert feed.get("predictions", at=feed.now + 5)["at"] == feed.now + 5


def test_controls_used_before_the_scripts_have_loaded_take_effect(server, browser):
    feed = Feed(server, "early").send(300, 200)
    with before_its_scripts(browser, feed.url) as (page, load_scripts):
        page.get_by_label("Level of the intervals").select_option("0.8")
        page.get_by_role("radio", name="Events").check(force=True)
        page.get_by_label("Batches alone").check()
        page.get_by_label("For one sender").fill("nobody")
        for button in page.locator("main button").all():
            expect(button).to_be_disabled()
        load_scripts()
        expect(page.locator("#estimates")).to_contain_text("80% interval")
        expect(page.locator("#next-events")).to_contain_text("nobody")
        assert looking.drawn(page, "history", "Batch alone")[0]["x"] == [300, 500]
        assert set(page.url.partition("?")[2].split("&")) == {
            *("level=0.8", "x=events", "own=true", "sender=nobody")
        }
        page.get_by_role("button", name="Pause").click()
        expect(page.locator("#heading .badge")).to_have_text("paused")
        page.get_by_role("button", name="Resume").click()
        expect(page.locator("#heading .badge")).to_have_text("current")
    with before_its_scripts(browser, f"{server.url}/dashboard") as (page, load_scripts):
        page.get_by_role("searchbox").fill("no such name")
        load_scripts()
        expect(page.locator("#streams")).to_contain_text("No stream's name or group contains")
    with before_its_scripts(browser, f"{server.url}/dashboard/streams/new") as (page, load_scripts):
        file = {"name": "a.csv", "mimeType": "text/csv", "buffer": b"time,from,to\n1,a,b\n2,b,c"}
        page.get_by_label("File of events").set_input_files(file)
        load_scripts()
        expect(page.locator("#read")).to_contain_text("How it was read")


def test_names_and_messages_stay_text(server, visit):
    name, category = "<script>alert(1) =1+1?#%", "<b>=1&amp;"
    payload = "<img src=x onerror=alert(1)>"
    reject(server, name, "<i>late</i>", payload)
    actors = [actor | {"=x": category if actor["team"] else "!"} for actor in ACTORS]
    feed = Feed(server, name, formula="~ psABBA() + send('=x')", actors=actors).send(300, 1)
    page = visit(f"{server.url}/dashboard")
    page.get_by_role("link", name=name, exact=True).click()
    expect(page.locator("#history svg").first).to_be_visible()

    term = feed.get("estimates")["coefficients"][2]["name"]
    assert category in term
    assert page.inner_text("h1").startswith(name)
    assert term in looking.table(page)
    assert term in looking.labels(page, "history")
    cells = page.locator("#rejected tbody td").all_text_contents()
    assert cells[1:] == ["<i>late</i>", "mail, 3, 41", payload]
    expect(page.locator("#marked tbody")).to_contain_text(feed.get("history")["batches"][1]["note"])
    texts = looking.svg_texts(looking.download(page, "history", "SVG"))
    assert {term, f"{name}: estimates over time"} <= set(texts)
    for section in ("history", "estimates"):
        assert looking.csv_rows(looking.download(page, section, "CSV"))[-1]["name"] == term


def test_an_actor_oriented_stream_shows_both_sides_on_a_phone(server, visit):
    formulas = {"sender_formula": "~ send('team')", "receiver_formula": "~ same('team')"}
    feed = Feed(server, "actors", **formulas).send(200, 200)
    page = visit(feed.url, viewport={"width": 360, "height": 700}, is_mobile=True, has_touch=True)
    histories = [feed.get("history", side=side)["batches"] for side in ("sender", "receiver")]
    assert_drawn(page, "Pooled", histories, "pooled")
    assert {"sender · baseline", "receiver · same_team"} <= set(looking.labels(page, "history"))
    assert page.locator("#estimates table").count() == 2
    assert page.evaluate("innerWidth") == 360
    assert not looking.overflows(page)


def test_ten_thousand_batches_cost_no_more_than_a_few_hundred(server, visit):
    actors = [actor | {f"x{k}": i * k for k in range(20)} for i, actor in enumerate(ACTORS)]
    formula = "~ " + " + ".join(f"send('x{k}')" for k in range(20))
    feed = Feed(server, "long", formula=formula, actors=actors)
    backdate(feed, streamed(10_000, ["baseline", *(f"send_x{k}" for k in range(20))]))

    assert server.client.get(feed.url).num_bytes_downloaded < 200_000
    page = visit(feed.url)
    lines = looking.drawn(page, "history", "Pooled")
    assert [(t["x"][0], t["x"][-1], len(t["x"])) for t in lines] == [(1, 10_000, 200)] * 21
    assert page.locator("main *").count() < 5_000


def test_an_unchanged_page_is_not_sent_again(server):
    feed = Feed(server, "quiet").send(200)
    held = {"If-None-Match": server.client.get(feed.url).headers["ETag"]}
    assert server.client.get(feed.url, headers=held).status_code == 304
    feed.send(200)
    assert server.client.get(feed.url, headers=held).status_code == 200


@pytest.mark.parametrize("path", ["%3Cb%3Enone", "groups/%3Cb%3Enone"])
def test_an_unknown_name_gets_a_page_that_says_so(server, path):
    response = server.client.get(f"/dashboard/{path}")
    assert response.status_code == 404
    assert "&lt;b&gt;none" in response.text
    assert "script-src 'self';" in response.headers["Content-Security-Policy"]
