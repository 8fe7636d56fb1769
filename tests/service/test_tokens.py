"""Named tokens: what each scope may do, and that a token sees only its streams."""

from contextlib import closing

import httpx
import pytest
from sqlalchemy import literal, select

from remstream_service.api.access import Access
from remstream_service.app import create_app
from remstream_service.cli import main
from remstream_store import messages, tokens
from remstream_store.database import Database
from remstream_store.tokens import Token
from remstream_workers.intake import Intake
from tests.rigs.processes import serving
from tests.rigs.sequences import rows
from tests.service.support import DEFINITION, put, refusal

FIXED = {"REMSTREAM_READ_TOKEN": "reads", "REMSTREAM_WRITE_TOKEN": "writes"}
STREAM = "/v1/streams/{name}"

# Every route, under the least scope that may use it. A new route must be added here.
NEEDS = {
    None: ["GET /healthz", "GET /readyz"],
    "read": [
        *("GET /", "GET /docs", "GET /docs/static", "GET /openapi.json", "GET /metrics"),
        *("GET /v1/streams", "GET /v1/deleted", "GET /v1/rejected"),
        *("GET /v1/groups", "GET /v1/groups/{name}/estimates"),
        *(f"GET {STREAM}{part}" for part in ("", "/events", "/rejected", "/corrections")),
        *(f"GET {STREAM}/{part}" for part in ("estimates", "history", "predictions")),
        *(f"GET {STREAM}/refits/latest", f"POST {STREAM}/scores"),
        *(f"GET /dashboard{part}" for part in ("", "/{name}", "/groups/{name}", "/static/{name}")),
        *("GET /dashboard/streams/new", "GET /dashboard/streams/{name}/next"),
    ],
    "write": [
        f"PUT {STREAM}",
        *(f"POST {STREAM}/{part}" for part in ("events", "batches", "flush", "actors", "ties")),
        *(f"POST {STREAM}/{part}" for part in ("refits", "retry", "pause", "resume")),
        *("POST /dashboard/streams/new", "POST /dashboard/streams/preview"),
    ],
    "admin": [
        *(f"POST {STREAM}/{part}" for part in ("corrections", "corrections/latest/undo")),
        *(f"POST {STREAM}/{part}" for part in ("rejected/replay", "restore")),
        *(f"DELETE {STREAM}", f"DELETE {STREAM}/rejected", "DELETE /v1/rejected"),
    ],
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """A client with the write token, and by scope the headers of a token for sales-*."""
    folder = tmp_path_factory.mktemp("team")
    with closing(Database(str(folder / "remstream.db"))) as database, database.write() as tx:
        named = {s: tokens.create(tx, Token(f"{s}r", s, ["sales-*"])) for s in tokens.SCOPES}
        keys = ("sales-eu", "hidden", "hidden too", None)
        messages.reject(tx, [messages.Rejection(k, "t", 0, 0, "?", f"{k}".encode()) for k in keys])
    with serving(folder, "--workers", 0, env=FIXED) as server:
        client = server.client
        client.headers.update(bearer("writes"))
        groups = {"sales-eu": "mixed", "hidden": "mixed", "hidden 2": "hidden group"}
        for name, group in (groups | {"hidden 3": None}).items():
            put(client, name, group=group).raise_for_status()
            client.post(f"/v1/streams/{name}/batches", json=rows(20)).raise_for_status()
        client.delete("/v1/streams/hidden 3").raise_for_status()
        yield client, {scope: bearer(secret) for scope, secret in named.items()}
        assert not any(secret in server.log.read_text() for secret in named.values())


def routes_of(router):
    for route in router.routes:
        if inner := getattr(route, "original_router", None):
            yield from routes_of(inner)
        else:
            for method in getattr(route, "methods", {"GET"}) - {"HEAD"}:
                yield f"{method} {route.path}"


def test_every_route_is_walked_with_every_scope(team, tmp_path):
    client, headers = team
    app = create_app(Intake(Database(str(tmp_path / "unused.db")), 1), Access(), bool)
    declared = set(routes_of(app)) - {"GET /docs/oauth2-redirect"}
    assert declared == {route for routes in NEEDS.values() for route in routes}
    ranks = [None, *tokens.SCOPES]
    holders = [(None, bearer("wrong")), *headers.items()]
    holders += [("read", bearer("reads")), ("admin", bearer("writes"))]
    for needed, routes in NEEDS.items():
        for method, path in map(str.split, routes):
            for scope, given in holders:
                if (method, path, scope) == ("DELETE", "/v1/rejected", "admin"):
                    given = headers["admin"]  # the write token would delete what other tests need
                found = client.request(method, path.format(name="sales-none"), headers=given)
                if ranks.index(scope) >= ranks.index(needed):
                    assert found.status_code not in (401, 403, 500), (method, path, scope)
                else:
                    refusal(found, 403 if scope else 401)
            if "{name}" in path and "/groups/" not in path and "/static/" not in path:
                for name in ("hidden", "Sales-eu", "no such stream"):
                    found = client.request(method, path.format(name=name), headers=headers["admin"])
                    assert "is for sales-*" in refusal(found, 403)


def test_no_page_shows_a_token_anothers_streams(team):
    client, headers = team
    for _, path in map(str.split, NEEDS["read"]):
        for name in ("sales-eu", "mixed"):
            assert "hidden" not in client.get(
                path.format(name=name), headers=headers["read"]
            ).text.replace(" hidden", "")
    for path in ("/v1/streams", "/v1/groups", "/v1/rejected", "/metrics", "/dashboard"):
        assert "sales-eu" in client.get(path, headers=headers["read"]).text
        assert "hidden" in client.get(path).text.replace(" hidden", "")
    assert len(client.get("/v1/rejected", headers=headers["read"]).json()["rejected"]) == 1
    refusal(client.get("/v1/groups/mixed/estimates", headers=headers["read"]), 403)
    refusal(client.get("/v1/groups/hidden group/estimates", headers=headers["read"]), 404)


def test_a_token_can_neither_derive_from_nor_join_what_it_does_not_see(team):
    client, headers = team

    def create(**definition):
        return client.put("/v1/streams/sales-new", json=definition, headers=headers["write"])

    client.put("/v1/streams/sales-view", json={"source": "hidden"}).raise_for_status()
    for source in ("hidden", "no such stream", "sales-view"):
        refusal(create(source=source), 403)
    client.delete("/v1/streams/sales-view?final=true").raise_for_status()
    refusal(create(**DEFINITION, group="hidden group"), 403)
    upload = "/dashboard/streams/new?name=other&formula=~1"
    refusal(client.post(upload, content="time,from,to\n1,a,b", headers=headers["write"]), 403)
    assert create(source="sales-eu", group="ours").status_code == 201
    client.delete("/v1/streams/sales-new", headers=headers["admin"]).raise_for_status()
    refusal(client.post("/v1/streams/sales-new/restore?to=other", headers=headers["admin"]), 403)


def test_corrections_and_deletions_record_the_token(team):
    client, headers = team
    put(client, "sales-us")
    client.post("/v1/streams/sales-us/corrections", json={"add": rows(3)}, headers=headers["admin"])
    client.post("/v1/streams/sales-us/corrections/latest/undo")
    made = client.get("/v1/streams/sales-us/corrections").json()["corrections"]
    assert [each["by"] for each in made] == ["adminr", "write token"]
    client.delete("/v1/streams/sales-us", headers=headers["admin"])
    assert client.get("/v1/deleted").json()["deleted"][0]["by"] == "adminr"


def test_patterns_mean_the_same_in_sql(database):
    token = Token("t", "read", ["a.b-*", "*_é (x)", "100%"])
    names = ["a.b-", "a.b-1", "A.b-1", "axb-1", "xa.b-", "1_é (x)", "1xé (x)", "100%", "1000", ""]
    with database.read() as tx:
        in_sql = [name for name in names if tx.scalar(select(token.visible(literal(name))))]
    assert in_sql == list(filter(token.sees, names)) == ["a.b-", "a.b-1", "1_é (x)", "100%"]


def test_tokens_come_and_go_without_a_restart(tmp_path, capsys):
    def run(*arguments, code=0):
        with pytest.raises(SystemExit, match=str(code)):
            main(["token", *arguments, "--database", str(tmp_path / "remstream.db")])
        return capsys.readouterr()

    with serving(tmp_path, "--workers", 0) as server:
        client = server.client
        assert put(client).status_code == 201
        secret = run("create", "ann", "--scope", "write", "--streams", "s*").out.strip()
        assert "There is a token 'ann'" in run("create", "ann", code=2).err
        assert client.post("/v1/streams/s/flush", headers=bearer(secret)).status_code == 202
        refusal(client.get("/v1/streams"), 401)
        signed_in = httpx.BasicAuth("any", secret)
        assert client.get("/dashboard", auth=signed_in).status_code == 200
        refusal(client.post("/v1/streams/s/flush", auth=signed_in), 403)
        assert run("list").out.splitlines()[1].split()[:3] == ["ann", "write", "s*"]
        run("revoke", "ann")
        for headers in (bearer(secret), {}):  # the last token's end opens nothing
            refusal(client.get("/v1/streams", headers=headers), 401)
        assert run("create", "ann").out.strip() != secret
    assert not [file for file in tmp_path.iterdir() if secret.encode() in file.read_bytes()]
