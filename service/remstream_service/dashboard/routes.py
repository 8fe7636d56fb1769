"""The dashboard's routes. A page stays live by fetching its own address again."""

import hashlib
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import jinja2
import plotly
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse, HTMLResponse

import remstream
from remstream.charts import pages
from remstream.errors import InputError
from remstream_service.api.requests import Level, Name, Reader
from remstream_service.dashboard import views
from remstream_store.errors import NotFoundError

ASSETS = {
    path.name: path
    for path in (
        pages.plotly_js(),
        *pages.STATIC.iterdir(),
        *(Path(__file__).parent / "static").iterdir(),
    )
}
RELEASE = f"{remstream.__version__}-{plotly.__version__}"
PAGE_HEADERS = {
    "Content-Security-Policy": pages.content_policy("'self'")
    + "; connect-src 'self'; frame-ancestors 'none'",
    "Cache-Control": "private, no-cache",
}

router = APIRouter(prefix="/dashboard")


@router.get("")
def streams_page(request: Request, documents: Reader) -> Response:
    visitor = {"address": str(request.base_url), "signed_in": "authorization" in request.headers}
    return _page(request, "streams.html", documents.streams() | documents.groups() | visitor)


@router.get("/static/{name}")
def asset(name: str) -> Response:
    if name not in ASSETS:
        raise HTTPException(404, "The dashboard has no such file.")
    # Pages ask for their assets by release, so a browser need never ask twice.
    return FileResponse(ASSETS[name], headers={"Cache-Control": "private, max-age=31536000"})


@router.get("/groups/{name}")
def group_page(
    request: Request,
    name: Name,
    documents: Reader,
    method: Literal["reml", "ml", "bayes"] = "reml",
    random: str | None = None,
    level: Level = 0.95,
) -> Response:
    try:
        known = views.group(documents, name, method, random, level)
    except (NotFoundError, InputError) as error:
        return _problem(request, error)
    return _page(request, "group.html", known, lambda: views.group_details(known))


@router.get("/{name}")
def stream_page(request: Request, name: Name, documents: Reader, level: Level = 0.95) -> Response:
    try:
        known = views.stream(documents, name, level)
        return _page(request, "stream.html", known, lambda: views.stream_details(documents, known))
    except (NotFoundError, InputError) as error:
        return _problem(request, error)


def _page(
    request: Request, template: str, known: dict[str, Any], details: Callable[[], dict] = dict
) -> Response:
    """What is `known` is cheap to read and changes whenever the costly `details` do."""
    state = json.dumps([RELEASE, known], default=str)
    headers = PAGE_HEADERS | {"ETag": f'W/"{hashlib.sha256(state.encode()).hexdigest()[:32]}"'}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return HTMLResponse(_render(request, template, known | details()), headers=headers)


def _problem(request: Request, error: Exception) -> Response:
    status = 404 if isinstance(error, NotFoundError) else 422
    page = _render(request, "problem.html", {"message": str(error)})
    return HTMLResponse(page, status, PAGE_HEADERS)


def _render(request: Request, template: str, context: dict[str, Any]) -> str:
    def link(*segments: str) -> str:
        path = "".join("/" + quote(segment, safe="") for segment in segments)
        return request.scope.get("root_path", "") + path

    return _templates().get_template(template).render(context, link=link, release=RELEASE)


@cache
def _templates() -> jinja2.Environment:
    shared = pages.templates()
    own = jinja2.PackageLoader("remstream_service.dashboard")
    return shared.overlay(
        loader=jinja2.ChoiceLoader([own, jinja2.PackageLoader("remstream.charts")])
    )
