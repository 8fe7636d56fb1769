"""Routes for orchestrators and monitoring."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from remstream_service.api import metrics
from remstream_service.api.requests import Caller, Writer

router = APIRouter(tags=["Health"])


@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    """The process answers. Needs no token."""
    return {"status": "ok"}


@router.get("/readyz")
def is_ready(intake: Writer) -> dict[str, str]:
    """The database answers too, has this release's schema, and has room. Needs no token."""
    intake.database.check()
    intake.database.check_room()
    return {"status": "ready"}


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(intake: Writer, by: Caller) -> Response:
    return Response(metrics.exposition(intake.database, by), media_type=CONTENT_TYPE_PLAIN_0_0_4)
