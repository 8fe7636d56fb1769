"""The dashboard's pages. A page stays live by fetching its own address again."""

from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse

from remstream.errors import InputError, RemstreamError
from remstream_service.api.predictions import Predicting
from remstream_service.api.requests import Caller, Level, Name, Reader, Writer
from remstream_service.dashboard import rendering, views
from remstream_store.errors import NotFoundError

SHOWN_PREDICTIONS = 8

Page = Annotated[int, Query(ge=1)]

router = APIRouter(prefix="/dashboard")


@router.get("")
def streams_page(
    request: Request, intake: Writer, by: Caller, search: str = "", page: Page = 1
) -> Response:
    known = views.streams(intake.database, search, page, by)
    known["signed_in"] = "authorization" in request.headers
    return rendering.page(request, "streams.html", known)


@router.get("/static/{name}")
def asset(name: str) -> Response:
    if name not in rendering.ASSETS:
        raise HTTPException(404, "The dashboard has no such file.")
    # Pages ask for their assets by release, so a browser need never ask twice.
    headers = {"Cache-Control": "private, max-age=31536000"}
    return FileResponse(rendering.ASSETS[name], headers=headers)


@router.get("/groups/{name}")
def group_page(
    request: Request,
    name: Name,
    documents: Reader,
    intake: Writer,
    by: Caller,
    method: Literal["reml", "ml", "bayes"] = "reml",
    random: str | None = None,
    level: Level = 0.95,
    page: Page = 1,
) -> Response:
    members = views.listed(intake.database, page=page, group=name, token=by)
    try:
        known = views.group(documents, name, members, method, random, level)
    except (NotFoundError, InputError) as error:
        return _problem(request, error)
    return rendering.page(request, "group.html", known, lambda: views.group_details(known))


@router.get("/streams/{name}/next")
async def next_events(
    request: Request, name: Name, predictor: Predicting, sender: str = ""
) -> Response:
    try:
        found = await predictor.predict(name, top=SHOWN_PREDICTIONS, sender=sender.strip() or None)
    except RemstreamError as error:
        found = {"events": [], "reason": str(error)}
    return rendering.html(request, "next.html", {"reason": None} | found)


@router.get("/{name}")
def stream_page(
    request: Request,
    name: Name,
    documents: Reader,
    level: Level = 0.95,
    se: Literal["model", "robust", "blocks"] | None = None,
) -> Response:
    try:
        known = views.stream(documents, name, level, se)
        return rendering.page(
            request, "stream.html", known, lambda: views.stream_details(documents, known)
        )
    except (NotFoundError, InputError) as error:
        return _problem(request, error)


def _problem(request: Request, error: Exception) -> Response:
    status = 404 if isinstance(error, NotFoundError) else 422
    return rendering.html(request, "problem.html", {"message": str(error)}, status)
