import asyncio
import threading

import httpx

from remstream import Model
from remstream_service import demo
from remstream_service.api import metrics
from remstream_service.api.access import Access
from remstream_service.app import create_app
from remstream_store.streams import Settings
from tests.rigs.processes import eventually, serving
from tests.service.support import documents, fit_all, status


def test_the_demo_serves_its_streams_and_a_group(tmp_path):
    with serving(tmp_path, "--demo") as server:

        def networks():
            return server.client.get("/v1/groups/demo-teams/estimates").json().get("n_networks")

        def history():
            return server.client.get("/v1/streams/demo/history").json()["batches"]

        eventually(lambda: networks() == sum(bool(plan.group) for plan in demo.PLANS), every=0.3)
        eventually(lambda: len(history()) >= demo.HEAD_START, every=0.3)
        found = history()[demo.HEAD_START - 1]["pooled"]["coefficients"]
        for row, truth in zip(found, [demo.BASELINE, *demo.EFFECTS.values()], strict=True):
            assert abs(row["estimate"] - truth) < 5 * row["se"]


def test_the_dashboard_says_that_the_demo_compiles_until_its_events_are_in(intake, monkeypatch):
    ready, simulated = threading.Event(), demo._simulated
    monkeypatch.setattr(demo, "PLANS", [demo.Plan("s", 5, 20, 100)])
    monkeypatch.setattr(demo, "_simulated", lambda *given: ready.wait() and simulated(*given))

    async def page():
        transport = httpx.ASGITransport(create_app(intake, Access(), bool))
        async with httpx.AsyncClient(transport=transport) as client:
            return (await client.get("http://localhost/dashboard")).text

    with demo.feeding(intake):
        eventually(lambda: "compiling" in asyncio.run(page()))
        ready.set()
        eventually(lambda: "compiling" not in asyncio.run(page()), every=0.3)


def test_the_demos_jump_is_followed_flagged_and_counted_in_the_metrics(intake):
    feed = demo.Feed(intake, demo.PLANS[1]._replace(name="s"), seed=0)
    for _ in range(23):
        feed.advance()
    fit_all(intake)
    estimates = documents(intake).estimates("s")
    (change,) = estimates["changes"]["latest"]
    assert 20 <= change["batch"] <= 22
    assert "psABBA" in change["terms"]
    answers, truth = estimates["coefficients"][4], demo.EFFECTS["psABBA()"] + demo.ANSWER_JUMP
    assert abs(answers["estimate"] - truth) < 3 * answers["se"] < demo.ANSWER_JUMP
    lines = metrics.exposition(intake.database).decode().splitlines()
    assert 'remstream_changes_total{stream="s"} 1.0' in lines
    assert f'remstream_last_change_batch{{stream="s",term="psABBA"}} {change["batch"]}.0' in lines


def test_the_demo_resumes_after_a_restart_and_starts_afresh_at_its_end(intake):
    plan, counts = demo.Plan("s", 5, 20, demo.HEAD_START + 2), []
    for _ in range(4):
        demo.Feed(intake, plan, seed=0).advance()
        fit_all(intake)
        counts.append(status(intake).n_batches - demo.HEAD_START)
    assert counts == [0, 1, 2, 0]
    assert documents(intake).status("s")["state"] == "current"


def test_an_older_releases_demo_runs_to_its_end_and_then_gives_way(intake):
    plan = demo.Plan("s", 5, 20, demo.HEAD_START + 1, jumps=True)
    actors = [{"name": name, "office": i % 3} for i, name in enumerate(demo.PEOPLE[:5])]
    intake.create("s", Model(demo.FORMULA, actors=actors), Settings("sequential", batch_size=20))
    seen = []
    for _ in range(3):
        demo.Feed(intake, plan, seed=0).advance()
        seen.append((status(intake).settings.pooling, status(intake).n_events))
    assert seen == [("sequential", 160), ("sequential", 180), ("exact", 160)]
