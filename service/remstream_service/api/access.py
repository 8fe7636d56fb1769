"""Who may read and write. It guards every route, the dashboard's too."""

import base64
import hmac
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from anyio.to_thread import run_sync
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from remstream.errors import RemstreamError
from remstream_service.api.metrics import RESPONSES
from remstream_service.api.responses import problem, refused
from remstream_store import tokens
from remstream_store.database import PROBE_SECONDS, Database
from remstream_store.tokens import ANYONE, Token
from remstream_workers import log_context

OPEN_PATHS = ("/healthz", "/readyz")
STATIC_PATHS = ("/dashboard/static/", "/docs/static/")
READS = ("GET", "HEAD")
ADMIN_POSTS = ("/corrections", "/undo", "/replay", "/restore")
STREAM_PATHS = ("/v1/streams/([^/]+).*", "/dashboard/([^/]+)", "/dashboard/streams/([^/]+)/next")
SAFETY_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


@dataclass(frozen=True)
class Access:
    """With either token set, or with any named one in the database, every request needs one."""

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    allowed_hosts: tuple[str, ...] = ()
    has_named_tokens: bool = False  # at the start; they are then needed whatever the database says

    @property
    def has_tokens(self) -> bool:
        return bool(self.read_token or self.write_token or self.has_named_tokens)

    def fixed_token(self, given: bytes) -> Token | None:
        if _matches(given, self.write_token):
            return Token("write token", "admin")
        return Token("read token", "read") if _matches(given, self.read_token) else None

    def refusal(self, method: str, headers: Headers, path: str = "/") -> Response | None:
        """In a service without tokens."""
        if not self._is_ours("//" + headers.get("host", "localhost")):
            return problem(
                403,
                "Without tokens, the service answers only to localhost and to addresses. "
                "Start it with tokens, or with --allowed-host for this name.",
            )
        # A page's own scripts may come with an Origin that a proxy makes look foreign.
        is_static = method in READS and path.startswith(STATIC_PATHS)
        if not is_static and self._is_from_another_site(method, headers):
            return problem(
                403,
                "Pages from other sites cannot use this service. Call it directly. Behind a proxy, "
                "start it with --allowed-host for the proxy's name.",
            )
        return None

    def _is_ours(self, address: str) -> bool:
        """A site that points its own name at this machine would count as the same origin."""
        host = _hostname(address)
        try:
            return host == "localhost" or self._is_allowed(address) or bool(ip_address(host))
        except ValueError:
            return False

    def _is_allowed(self, address: str) -> bool:
        return _hostname(address) in [host.lower() for host in self.allowed_hosts if host]

    def _is_from_another_site(self, method: str, headers: Headers) -> bool:
        """Other sites may link to the service, and do nothing else."""
        if method in READS and headers.get("sec-fetch-dest") == "document":
            return False
        site, origin = headers.get("sec-fetch-site"), headers.get("origin")
        if site in ("cross-site", "same-site"):
            return True
        place = (origin or "").partition("://")[2]
        if origin is None or place == headers.get("host"):
            return False
        # A proxy has changed the Host. A page can set neither of these two headers.
        vouched = site == "same-origin" or place == headers.get("x-forwarded-host")
        return not (self._is_allowed(origin) or (vouched and self._is_ours(origin)))


def _hostname(address: str) -> str:
    try:
        return urlsplit(address).hostname or ""
    except ValueError:
        return ""


def _credentials(authorization: str) -> tuple[str, bytes]:
    scheme, _, value = authorization.partition(" ")
    scheme, given = scheme.lower(), value.strip().encode("latin-1")
    if scheme == "basic":
        try:
            return scheme, base64.b64decode(given).partition(b":")[2]
        except ValueError:
            return scheme, b""
    return scheme, given if scheme == "bearer" else b""


def _matches(given: bytes, token: str | None) -> bool:
    return bool(token) and hmac.compare_digest(given, str(token).encode())


def stream_in(path: str) -> str | None:
    """The stream that a request is about."""
    for pattern in STREAM_PATHS:
        if found := re.fullmatch(pattern, path):
            return found[1]
    return None


def _unknown_token(method: str) -> Response:
    refusal = problem(
        401,
        "Send a token as `Authorization: Bearer TOKEN`. In a browser, give it as the "
        "password, with any user name.",
        headers={"WWW-Authenticate": 'Bearer realm="remstream"'},
    )
    if method in READS:
        refusal.headers.append("WWW-Authenticate", 'Basic realm="remstream"')
    return refusal


async def authorize(request: Request) -> None:
    """Runs before every route: the token must have its scope, and see the stream that it names."""
    token, path = request.scope["token"], request.scope["route"].path
    if request.method not in READS and not path.endswith("/scores"):
        needs_admin = request.method == "DELETE" or path.endswith(ADMIN_POSTS)
        token.require_scope("admin" if needs_admin else "write")
    if stream_in(path):
        token.require_stream(request.path_params["name"])


class Guard:
    """Finds a request's token, and puts it into the scope."""

    def __init__(self, app: ASGIApp, access: Access, database: Database) -> None:
        self._app, self._access, self._database = app, access, database
        self._named: Sequence[Any] = ()
        self._fresh_until = 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(SAFETY_HEADERS)
                RESPONSES.labels(message["status"]).inc()
            await send(message)

        found: Token | Response = ANYONE
        if scope["type"] == "http" and scope["path"] not in OPEN_PATHS:
            found = await self._token(scope["method"], Headers(scope=scope), scope["path"])
        if isinstance(found, Response):
            return await found(scope, receive, send_marked)
        about = {"stream": stream_in(scope.get("path", "")), "token": found.name}
        log_context.start_task({key: value for key, value in about.items() if value})
        return await self._app({**scope, "token": found}, receive, send_marked)

    async def _token(self, method: str, headers: Headers, path: str) -> Token | Response:
        scheme, given = _credentials(headers.get("authorization", ""))
        if (token := self._access.fixed_token(given)) is None:
            try:
                if given or (not self._access.has_tokens and time.monotonic() > self._fresh_until):
                    await run_sync(self._read_named)
            except RemstreamError as error:
                if path != "/metrics":  # which must report the outage
                    return refused(None, error)
            if not self._named and not self._access.has_tokens:
                return self._access.refusal(method, headers, path) or ANYONE
            token = tokens.find(self._named, given)
        if token is None:
            return _unknown_token(method)
        # A browser adds Basic credentials to requests that other sites make, so they only read.
        if method not in READS and scheme != "bearer":
            return problem(403, "This needs the write token, as `Authorization: Bearer TOKEN`.")
        return token

    def _read_named(self) -> None:
        """For every request that brings a token, so that revoking one takes effect at once."""
        with self._database.read() as tx:
            self._named = tokens.listing(tx)
        self._fresh_until = time.monotonic() + PROBE_SECONDS
