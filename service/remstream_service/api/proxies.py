"""What lets the service sit behind a proxy, at any address and under any path, unconfigured."""

import re
from urllib.parse import urlsplit

from fastapi import APIRouter
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

SERVERS = [{"url": "."}]
"""For the OpenAPI document: the routes are beside it, wherever it was found."""

router = APIRouter(include_in_schema=False)


@router.get("/")
async def open_dashboard() -> RedirectResponse:
    return RedirectResponse("dashboard")


@router.get("/docs")
async def show_docs() -> HTMLResponse:
    """FastAPI's own page would link to its files from the root of the site."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="remstream - Swagger UI",
        swagger_js_url="docs/static/swagger-ui-bundle.js",
        swagger_css_url="docs/static/swagger-ui.css",
        swagger_favicon_url="docs/static/favicon.png",
        swagger_ui_parameters={"validatorUrl": None},  # it would call out to swagger.io
    )


class RelativeRedirects:
    """The router answers /dashboard/ with a full address, which is not the one the client used."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_relative(message: Message) -> None:
            if message["type"] == "http.response.start" and 300 <= message["status"] < 400:
                headers = MutableHeaders(scope=message)
                location = headers.get("location", "")
                if urlsplit(location).netloc == Headers(scope=scope).get("host"):
                    to_root = "../" * (scope["raw_path"].count(b"/") - 1) or "./"
                    headers["location"] = re.sub(r"^\w+://[^/]*/*", to_root, location)
            await send(message)

        await self._app(scope, receive, send_relative)


class HeadAsGet:
    """Proxies and monitors probe with HEAD, which FastAPI's routes do not answer by themselves."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["method"] == "HEAD":
            # A copy: the server still sees HEAD in its own scope, and so leaves out the body.
            scope = {**scope, "method": "GET"}
        await self._app(scope, receive, send)
