import httpx
import pytest

from remstream_service.api.access import stream_in
from remstream_service.cli import main
from tests.rigs.processes import serving
from tests.service.support import DEFINITION, put, refusal

READ, WRITE = "secret-that-reads", "secret-that-writes"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    tokens = {"REMSTREAM_READ_TOKEN": READ, "REMSTREAM_WRITE_TOKEN": WRITE}
    flags = ("--workers", 0, "--log-level", "debug")
    with serving(tmp_path_factory.mktemp("guarded"), *flags, env=tokens) as server:
        yield server.client
        assert "secret" not in server.log.read_text()


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_every_route_but_the_probes_needs_a_token(guarded):
    paths = guarded.get("/openapi.json", headers=bearer(READ)).json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path]]
    routes += [("get", p) for p in ("/dashboard", "/dashboard/s", "/docs", "/openapi.json")]
    for method, path in routes:
        if path in ("/healthz", "/readyz"):
            assert guarded.get(path).status_code == 200
            continue
        for headers in ({}, bearer("wrong"), bearer(""), {"Authorization": "Basic ?"}):
            headers = {key: value.strip() for key, value in headers.items()}
            refusal(guarded.request(method, path, headers=headers), 401)
        if method != "get" and not path.endswith("/scores"):  # which posts only to ask
            assert "write token" in refusal(
                guarded.request(method, path, headers=bearer(READ)), 403
            )


def test_the_write_token_writes_and_both_read(guarded):
    assert guarded.put("/v1/streams/s", json=DEFINITION, headers=bearer(WRITE)).status_code == 201
    for token in (READ, WRITE):
        assert guarded.get("/v1/streams/s", headers=bearer(token)).status_code == 200


def test_a_browser_is_asked_for_a_password_which_only_reads(guarded):
    assert "Basic" in guarded.get("/dashboard").headers["www-authenticate"]
    assert guarded.get("/dashboard", auth=httpx.BasicAuth("anyone", READ)).status_code == 200
    refusal(guarded.delete("/v1/streams/s", auth=httpx.BasicAuth("anyone", WRITE)), 403)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "localhost.rebound.example"},
    ],
)
def test_without_tokens_another_sites_page_can_neither_read_nor_write(client, headers):
    put(client)
    refusal(client.get("/v1/streams", headers=headers), 403)
    body = "time,sender,receiver\n1,a0,a1"
    refusal(client.post("/v1/streams/s/events", content=body, headers=headers), 403)
    assert client.get("/v1/streams/s").json()["n_events"] == 0


def test_without_tokens_its_own_pages_and_links_to_it_work(server, client):
    put(client)
    own = {"Origin": server.url, "Sec-Fetch-Site": "same-origin"}
    assert client.post("/v1/streams/s/flush", headers=own).status_code == 202
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document", "Host": "localhost:80"}
    assert client.get("/dashboard", headers=link).status_code == 200
    refusal(client.post("/v1/streams/s/flush", headers=link), 403)


def test_a_log_line_names_a_stream_only_if_the_request_is_about_one():
    for path in (
        "/v1/streams/s",
        "/v1/streams/s/events",
        "/dashboard/s",
        "/dashboard/streams/s/next",
    ):
        assert stream_in(path) == "s"
    for page in ("groups/g", "streams/new", "streams/preview", "static/live.js"):
        assert stream_in(f"/dashboard/{page}") is None


def test_listening_beyond_loopback_without_a_token_is_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("remstream_service.logs.configure", lambda *_: None)
    monkeypatch.setattr("socket.create_server", lambda *_, **__: pytest.fail("it would listen"))
    with pytest.raises(SystemExit, match="2"):
        main(["serve", "--host", "0.0.0.0", "--database", str(tmp_path / "new.db")])
    assert "--no-auth" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
