"""Routes that delete streams and rejections, and restore streams."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from remstream_service.api import shapes
from remstream_service.api.requests import Caller, CheckedRoute, Name, Reader, Writer
from remstream_service.api.responses import Json
from remstream_store.streams import require_name

router = APIRouter(prefix="/v1", tags=["Streams"], route_class=CheckedRoute)


@router.delete("/streams/{name}", status_code=204, response_class=Response)
def delete_stream(
    name: Name,
    intake: Writer,
    by: Caller,
    final: Annotated[bool, Query(description="Keep no copy, nor any earlier one.")] = False,
) -> None:
    """It can be restored for a while. Streams derived from it keep their events."""
    if final:
        intake.purge(name, by)
    else:
        intake.delete(name, by)


@router.get("/deleted", response_model=shapes.Deletions)
def list_deleted_streams(documents: Reader) -> Json:
    """Those that can be restored, newest first."""
    return Json(documents.deleted())


@router.post("/streams/{name}/restore", response_model=shapes.Status)
def restore_stream(
    name: Name,
    intake: Writer,
    documents: Reader,
    by: Caller,
    to: Annotated[str | None, Query(description="Another name, if its own is taken.")] = None,
) -> Json:
    """Brings back the last stream that was deleted under this name."""
    new_name = require_name(to or name)
    by.require_stream(new_name)
    intake.restore(name, new_name)
    return Json(documents.status(new_name))


@router.delete("/streams/{name}/rejected", status_code=204, response_class=Response)
def delete_rejected(name: Name, intake: Writer) -> None:
    """For good."""
    intake.clear_rejected(name)


@router.delete("/rejected", status_code=204, response_class=Response)
def delete_rejected_of_no_stream(intake: Writer, by: Caller) -> None:
    """Only the messages whose stream is unknown, and for good."""
    intake.clear_strays(by)
