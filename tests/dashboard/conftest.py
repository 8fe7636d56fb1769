import os
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from remstream_store.database import Database
from remstream_workers.intake import Intake

OFF_THE_NETWORK = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 120_000  # milliseconds; a first fit may have to compile the engine


# Playwright holds the thread's event loop while it runs, so it must not outlive a test module.
@pytest.fixture(scope="module")
def browser():
    path = shutil.which(os.environ.get("REMSTREAM_CHROMIUM", "chromium"))
    if path is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("Chromium is absent: put chromium on PATH, or set REMSTREAM_CHROMIUM to a browser")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFF_THE_NETWORK)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens pages. The test fails if one logs an error, raises an alert or leaves its site."""
    contexts, complaints = [], []

    def visit(url, *, tolerated=(), **options):
        def logged(message):
            if message.type == "error" and not any(text in message.text for text in tolerated):
                complaints.append(message.text)

        def requested(request):
            site = "/".join(url.split("/")[:3])
            if not request.url.startswith((site, "blob:", "data:")):
                complaints.append(f"requested {request.url}")

        contexts.append(browser.new_context(**options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE)
        page.on("console", logged)
        page.on("request", requested)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        page.evaluate("drawFigures()")
        return page

    yield visit
    for context in contexts:
        context.close()
    assert complaints == []


@pytest.fixture
def intake(tmp_path):
    """A service without a server or workers, on SQLite."""
    with closing(Database(str(tmp_path / "remstream.db"))) as database:
        yield Intake(database, max_backlog=10**6)
