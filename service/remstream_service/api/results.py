"""Routes that give estimates: pooled, batch by batch, exact and multilevel."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Annotated, Any, Literal

from anyio.to_thread import run_sync
from fastapi import APIRouter, Query, Request, Response

from remstream.documents import Document
from remstream_service import exports
from remstream_service.api import shapes
from remstream_service.api.requests import (
    After,
    CheckedRoute,
    Level,
    Name,
    Reader,
    StandardErrors,
    Writer,
)
from remstream_service.api.responses import RETRY_AFTER, Json, download
from remstream_service.api.waiting import wait_for
from remstream_service.documents import PAGE

MAX_PAGE = 10_000

router = APIRouter(prefix="/v1", tags=["Estimates"], route_class=CheckedRoute)


@router.get("/streams/{name}/estimates", response_model=shapes.AnyEstimates)
def get_estimates(
    name: Name, documents: Reader, level: Level = 0.95, se: StandardErrors = None
) -> Json:
    """Before the first fit there are no coefficients, and `reason` says why."""
    return Json(documents.estimates(name, level, se))


@router.get(
    "/streams/{name}/history", response_model=shapes.History, responses=shapes.files("text/csv")
)
def get_history(
    request: Request,
    name: Name,
    documents: Reader,
    after: After = 0,
    limit: Annotated[
        int | None, Query(ge=1, le=MAX_PAGE, description=f"Default: {PAGE}; in CSV, all.")
    ] = None,
    thin: Annotated[
        int | None, Query(ge=2, le=MAX_PAGE, description="About so many batches, evenly spaced.")
    ] = None,
    level: Level = 0.95,
    side: Literal["tie", "sender", "receiver"] | None = None,
    format: Literal["json", "csv"] | None = None,
) -> Response:
    """Each batch's own estimates and the pooled ones after it, oldest first."""
    first = documents.history(name, after, limit or PAGE, level, side, thin)
    if format is None:
        format = "csv" if request.headers.get("accept", "").startswith("text/csv") else "json"
    if format == "json":
        return Json(first)

    is_dynamic = documents.stream(name)["model"]["pooling"] == "dynamic"
    beside = ["own", "smoothed"] if is_dynamic else ["own"]

    def pages(page: Document) -> Iterator[list[Document]]:
        yield exports.history_rows(page["batches"], side, beside)
        while page["next"] and not limit:
            page = documents.history(name, page["next"], PAGE, level, side)
            yield exports.history_rows(page["batches"], side, beside)

    text = exports.csv_text(exports.history_columns(beside), pages(first))
    return download(text, "text/csv", f"{name}-history.csv")


@router.post("/streams/{name}/refits", status_code=202, response_model=shapes.Refit)
def start_refit(name: Name, intake: Writer, documents: Reader) -> Json:
    """An exact fit of all events so far, in place of the last one. New batches go on meanwhile."""
    intake.refit(name)
    return Json(documents.latest_refit(name), 202)


@router.get("/streams/{name}/refits/latest", response_model=shapes.Refit)
def get_latest_refit(
    name: Name, documents: Reader, level: Level = 0.95, se: StandardErrors = None
) -> Json:
    return Json(documents.latest_refit(name, level, se))


@router.get("/groups", response_model=dict[str, list[Any]])
def list_groups(documents: Reader) -> Json:
    return Json(documents.groups())


@router.get(
    "/groups/{name}/estimates",
    response_model=dict[str, Any],
    responses={202: {"model": dict[str, str], "description": "No fit yet. Ask again."}},
)
async def get_group_estimates(
    request: Request,
    name: Name,
    documents: Reader,
    method: Literal["reml", "ml", "bayes"] = "reml",
    random: Annotated[
        str | None, Query(description="The coefficients that vary, with commas. Default: all.")
    ] = None,
    level: Level = 0.95,
    timeout: Annotated[float, Query(ge=0, le=3600, description="Seconds to wait.")] = 30,
) -> Json:
    """The multilevel fit over the group's streams. `batches` says how many of each stream's batches
    it reflects, and `stale` whether more have been pooled since."""
    asked = await run_sync(documents.ask_group, name, method, random, level)
    found, _ = await wait_for(request, lambda: documents.group_fit(asked), itemgetter(1), timeout)
    return Json(found) if found else Json({"status": "computing"}, 202, RETRY_AFTER)
