"""Turns templates into responses. Links are relative, so they hold behind any proxy."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import plotly
from fastapi import Request, Response
from fastapi.responses import HTMLResponse

import remstream
from remstream.charts import pages
from remstream.reading import ReadOptions
from remstream_service import demo
from remstream_service.dashboard.suggestions import NETWORKS

ASSETS = {
    path.name: path
    for path in (
        pages.plotly_js(),
        *pages.STATIC.iterdir(),
        *(Path(__file__).parent / "static").iterdir(),
    )
}
PAGE_HEADERS = {
    "Content-Security-Policy": pages.content_policy("'self'")
    + "; connect-src 'self'; frame-ancestors 'none'",
    "Cache-Control": "private, no-cache",
}


def page(
    request: Request, template: str, known: dict[str, Any], details: Callable[[], dict] = dict
) -> Response:
    """A page that is sent only if it has changed.

    What is `known` is cheap to read, and changes whenever the costly `details` do.
    """
    known = known | {"demo_is_starting": demo.starting.is_set()}
    state = json.dumps([_release(), known], default=str)
    headers = PAGE_HEADERS | {"ETag": f'W/"{hashlib.sha256(state.encode()).hexdigest()[:32]}"'}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return HTMLResponse(_render(request, template, known | details()), headers=headers)


def html(request: Request, template: str, context: dict[str, Any], status: int = 200) -> Response:
    return HTMLResponse(_render(request, template, context), status, PAGE_HEADERS)


def _render(request: Request, template: str, context: dict[str, Any]) -> str:
    root = "../" * (request.scope["route"].path.count("/") - 1) or "./"

    def link(*segments: str) -> str:
        return root + "/".join(quote(segment, safe="") for segment in segments)

    return _templates().get_template(template).render(context, link=link, release=_release())


@cache
def _release() -> str:
    """Changes with the assets, so that a browser may keep them for good."""
    digest = hashlib.sha256()
    for path in sorted(set(ASSETS.values()) - {pages.plotly_js()}):
        digest.update(path.read_bytes())
    return f"{remstream.__version__}-{plotly.__version__}-{digest.hexdigest()[:8]}"


@cache
def _templates() -> jinja2.Environment:
    own = jinja2.PackageLoader("remstream_service.dashboard")
    loader = jinja2.ChoiceLoader([own, jinja2.PackageLoader("remstream.charts")])
    environment = pages.templates().overlay(loader=loader)
    environment.globals = environment.globals | {
        "NETWORKS": NETWORKS,
        "READING_OPTIONS": fields(ReadOptions),
    }
    return environment
