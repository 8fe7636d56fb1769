"""Routes that take events in and give them back."""

from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Annotated, Any, Literal

from anyio.to_thread import run_sync
from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import StreamingResponse

from remstream.charts.sides import split
from remstream.documents import Document
from remstream.events import Events
from remstream.reading import read_events
from remstream_service import exports
from remstream_service.api import shapes
from remstream_service.api.requests import (
    After,
    CheckedRoute,
    IdempotencyKey,
    Name,
    Reader,
    Reading,
    Waiting,
    Writer,
    documents_for,
    event_arguments,
    parsing,
)
from remstream_service.api.responses import Json, download
from remstream_service.api.waiting import wait_for
from remstream_service.documents import Outcome
from remstream_store import fits
from remstream_store.errors import NotFoundError, UnavailableError
from remstream_store.receipts import Key
from remstream_workers import repeats
from remstream_workers.intake import Intake

router = APIRouter(prefix="/v1", tags=["Events"], route_class=CheckedRoute)

Limit = Annotated[int, Query(ge=1, le=1000)]

_ACCEPTED: dict[str, Any] = {
    "status_code": 202,
    "response_model": shapes.Receipt,
    "response_description": "On disk.",
    "responses": {200: {"model": shapes.AnyEstimates, "description": "Pooled, with wait=true."}},
}
_EVENTS = shapes.table_body(
    {"time": 1.5, "sender": "ann", "receiver": "bob"},
    {"time": 2.0, "sender": "bob", "receiver": "ann"},
)


class Sending(Reading, Waiting):
    pass


@dataclass(frozen=True)
class Upload:
    """Events in a request, in any form that the command line reads."""

    request: Request
    name: str
    options: Sending
    intake: Intake
    key: str | None

    async def store(self, *, as_batch: bool) -> Json:
        events, ids, key = await parsing(self.request, partial(self._read, as_batch))
        # Not among the parsers, so that waiting for one stream's lock holds up no other.
        add = partial(self.intake.add, self.name, events, as_batch=as_batch, key=key, ids=ids)
        receipt = await run_sync(add)
        return await answer(self.request, self.name, receipt, self.options)

    def _read(self, as_batch: bool, body: bytes) -> tuple[Events, repeats.Ids | None, Key | None]:
        model, settings = self.intake.definition(self.name)
        content_type = self.request.headers.get("content-type")
        arguments = {"where": settings.where} | event_arguments(self.options, model)
        events = read_events(body, content_type=content_type, **arguments)
        field = (settings.fields or {}).get("id")
        ids = repeats.read_ids(body, field, content_type, arguments) if field else None
        return events, ids, request_key(self.key, as_batch, self.options, body)


async def _upload(
    request: Request,
    name: Name,
    options: Annotated[Sending, Query()],
    intake: Writer,
    idempotency_key: IdempotencyKey = None,
) -> Upload:
    """Async, since FastAPI would hand a class or a plain function to a thread."""
    return Upload(request, name, options, intake, idempotency_key)


Uploaded = Annotated[Upload, Depends(_upload)]


def request_key(key: str | None, route: object, options: Waiting, body: bytes) -> Key | None:
    """The digest is stored, so what goes into it cannot change."""
    if not key:
        return None
    reading = options.model_dump(exclude=set(Waiting.model_fields), exclude_defaults=True)
    digest = sha256(repr((route, sorted(reading.items()))).encode())
    digest.update(body)
    return Key(key, digest.hexdigest())


async def answer(request: Request, name: str, receipt: Document, waiting: Waiting) -> Json:
    """The receipt, or with `wait` the estimates once they hold all that it stands for."""
    documents = await documents_for(request)

    def is_final(outcome: Outcome) -> bool:
        return outcome.estimates is not None or outcome.is_halted

    if waiting.wait:
        look = partial(documents.outcome, name, receipt["batch"])
        try:
            outcome = await wait_for(request, look, is_final, waiting.timeout, fits.topic(name))
            if outcome.estimates is not None:
                for side in split(outcome.estimates).values():
                    side["warnings"] += receipt["warnings"]
                return Json(outcome.estimates)
            why = outcome.reason
            if not outcome.is_halted:
                why = f"The batch was not pooled in time, but will be. {why}"
        except (UnavailableError, NotFoundError):
            # The events are stored, so this must not look like a refusal.
            why = "The events are stored, but their estimates could not be read."
        receipt["warnings"].append(why)
    return Json(receipt, 202)


@router.post("/streams/{name}/batches", openapi_extra=_EVENTS, **_ACCEPTED)
async def add_batch(upload: Uploaded) -> Json:
    """These events are one batch: JSON, JSON Lines, CSV, Excel or Parquet, plain or gzipped."""
    return await upload.store(as_batch=True)


@router.post("/streams/{name}/events", openapi_extra=_EVENTS, **_ACCEPTED)
async def add_events(upload: Uploaded) -> Json:
    """The same bodies, gathered into batches by the stream's `batch_size` and `max_wait`.
    `wait` covers the batches that have closed, not the events still in the buffer."""
    return await upload.store(as_batch=False)


@router.post("/streams/{name}/flush", **_ACCEPTED)
async def flush_buffer(
    request: Request, name: Name, waiting: Annotated[Waiting, Query()], intake: Writer
) -> Json:
    """Closes the buffered events into batches now."""
    return await answer(request, name, await run_sync(intake.flush, name), waiting)


@router.get(
    "/streams/{name}/events",
    response_class=StreamingResponse,
    responses=shapes.files("text/csv", "application/jsonl"),
)
def download_events(
    name: Name,
    documents: Reader,
    intake: Writer,
    format: Literal["csv", "jsonl"] = "csv",
    skip: Annotated[int, Query(ge=0, le=2**53, description="Leave out the first so many.")] = 0,
) -> StreamingResponse:
    """In CSV, a name that a spreadsheet would run as a formula gains a leading quote."""
    pages = map(exports.event_rows, documents.events(name, skip))
    if format == "jsonl":
        return download(exports.json_lines(pages), "application/jsonl", f"{name}.jsonl")
    columns = exports.event_headings(intake.model(name))
    return download(exports.csv_text(columns, pages), "text/csv", f"{name}.csv")


@router.get("/streams/{name}/rejected", response_model=shapes.Rejected)
def list_rejected(name: Name, documents: Reader, after: After = 0, limit: Limit = 100) -> Json:
    """What was set aside, oldest first: from Kafka, or as wrongly dated."""
    return Json(documents.rejected(name, after, limit))


@router.get("/rejected", response_model=shapes.Rejected)
def list_all_rejected(documents: Reader, after: After = 0, limit: Limit = 100) -> Json:
    """Also messages for no known stream, and offsets that the broker had lost."""
    return Json(documents.rejected(None, after, limit))
