"""The dashboard, /docs and the API behind a real nginx, under a path prefix and on another port."""

import re
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect

from tests.dashboard.conftest import browser  # noqa: F401
from tests.rigs.processes import serving
from tests.rigs.proxies import running_nginx
from tests.rigs.sequences import rows
from tests.service.support import DEFINITION, refusal

MANUAL = Path(__file__).parents[2] / "docs" / "operating.md"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """/rem/ is set up as in the manual, and /some/prefix/ with nginx's defaults."""
    folder = tmp_path_factory.mktemp("proxy")
    (advised,) = re.findall(r"```nginx\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    with serving(folder, "--allowed-host", "stats.example") as server:
        for name in ("s", "t é"):
            path = f"/v1/streams/{name}"
            server.client.put(path, json=DEFINITION | {"group": "g"}).raise_for_status()
            server.client.post(f"{path}/batches?wait=true", json=rows(200, len(name)))
        locations = advised.replace("http://127.0.0.1:8000", server.url)
        locations += f"location /some/prefix/ {{ proxy_pass {server.url}/; }}"
        with running_nginx(folder, locations) as port:
            yield f"http://127.0.0.1:{port}"


@pytest.fixture(params=["/rem/", "/some/prefix/"])
def root(request, site):
    return site + request.param


@pytest.fixture
def page(browser, root):  # noqa: F811
    """The test fails if the page asks for anything outside the prefix, or in vain."""
    complaints = []

    def requested(request):
        if not request.url.startswith((root, "blob:", "data:")):
            complaints.append(f"requested {request.url}")

    with browser.new_context() as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("request", requested)
        page.on("response", lambda found: found.status < 400 or complaints.append(found.url))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        yield page
    assert complaints == []


def test_the_dashboards_pages_and_links_stay_under_the_prefix(page, root):
    links = set()

    def collect():
        links.update(
            page.eval_on_selector_all("a[href]:not([href^=data])", "all => all.map(a => a.href)")
        )

    page.goto(root)
    assert page.url == f"{root}dashboard"
    collect()
    page.get_by_role("link", name="t é", exact=True).first.click()
    expect(page.locator(".main-svg").first).to_be_visible()
    collect()
    assert len(links) > 5
    for link in links:
        assert link.startswith(root) and httpx.get(link, timeout=120, trust_env=False).is_success


def test_the_docs_page_can_write_through_the_proxy(page, root):
    page.goto(f"{root}docs")
    operation = page.locator("#operations-Events-flush_buffer")
    operation.locator(".opblock-summary-control").click()
    operation.get_by_role("button", name="Try it out").click()
    name = operation.locator("tr[data-param-name=name] input")
    expect(name).to_be_editable()
    name.fill("s")
    with page.expect_response(re.compile("/flush")) as answer:
        operation.get_by_role("button", name="Execute").click()
    assert (answer.value.status, answer.value.url.partition("?")[0]) == (
        202,
        f"{root}v1/streams/s/flush",
    )


@pytest.mark.parametrize("path", ["dashboard", "docs", "v1/streams/t%20%C3%A9/estimates"])
def test_a_trailing_slash_leads_back_through_the_proxy(root, path):
    response = httpx.get(f"{root}{path}/?level=0.9", follow_redirects=True, trust_env=False)
    assert (response.status_code, response.url) == (200, f"{root}{path}?level=0.9")


def test_only_the_proxys_own_pages_may_write(site):
    def flush(**headers):
        return httpx.post(
            f"{site}/some/prefix/v1/streams/s/flush", headers=headers, trust_env=False
        )

    own = {"Sec-Fetch-Site": "same-origin"}
    assert flush(Origin="http://stats.example").status_code == 202
    assert flush(Origin=site, **{"X-Forwarded-Host": site[7:]}).status_code == 202
    refusal(flush(Origin="http://stats.example:81", **{"Sec-Fetch-Site": "same-site"}), 403)
    assert "--allowed-host" in refusal(flush(Origin="http://other.example", **own), 403)
