"""Who may read and write. It guards every route, the dashboard's too."""

import base64
import hmac
import re
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from remstream_service.api.metrics import RESPONSES
from remstream_service.api.responses import problem
from remstream_workers import log_context

OPEN_PATHS = ("/healthz", "/readyz")
STATIC_PATHS = ("/dashboard/static/", "/docs/static/")
READS = ("GET", "HEAD")
STREAM_PATHS = ("/v1/streams/([^/]+).*", "/dashboard/([^/]+)", "/dashboard/streams/([^/]+)/next")
SAFETY_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}


@dataclass(frozen=True)
class Access:
    """With either token set, every request needs one. The write token reads too."""

    read_token: str | None = field(default=None, repr=False)
    write_token: str | None = field(default=None, repr=False)
    allowed_hosts: tuple[str, ...] = ()

    @property
    def has_tokens(self) -> bool:
        return bool(self.read_token or self.write_token)

    def refusal(self, method: str, headers: Headers, path: str = "/") -> Response | None:
        if self.has_tokens:
            return self._check_token(method, headers)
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

    def _check_token(self, method: str, headers: Headers) -> Response | None:
        scheme, given = _credentials(headers.get("authorization", ""))
        reads, writes = (_matches(given, token) for token in (self.read_token, self.write_token))
        if not reads and not writes:
            refusal = problem(
                401,
                "Send a token as `Authorization: Bearer TOKEN`. In a browser, give it as the "
                "password, with any user name.",
                headers={"WWW-Authenticate": 'Bearer realm="remstream"'},
            )
            if method in READS:
                refusal.headers.append("WWW-Authenticate", 'Basic realm="remstream"')
            return refusal
        # A browser adds Basic credentials to requests that other sites make, so they only read.
        if method not in READS and not (writes and scheme == "bearer"):
            return problem(403, "This needs the write token, as `Authorization: Bearer TOKEN`.")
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
    """The stream that a request is about, for the log."""
    for pattern in STREAM_PATHS:
        if found := re.fullmatch(pattern, path):
            return found[1]
    return None


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(SAFETY_HEADERS)
                RESPONSES.labels(message["status"]).inc()
            await send(message)

        refusal = None
        if scope["type"] == "http" and scope["path"] not in OPEN_PATHS:
            refusal = self._access.refusal(scope["method"], Headers(scope=scope), scope["path"])
        stream = stream_in(scope.get("path", ""))
        log_context.start_task({} if stream is None else {"stream": stream})
        await (refusal or self._app)(scope, receive, send_marked)
