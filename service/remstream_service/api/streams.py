"""Routes that create, change and delete streams."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from remstream.documents import Document
from remstream.errors import InputError
from remstream.reading import read_actors, read_dyads
from remstream_service.api import shapes
from remstream_service.api.definitions import Definition
from remstream_service.api.requests import (
    Caller,
    CheckedRoute,
    Name,
    Reader,
    Reading,
    Writer,
    parsing,
    reading_arguments,
)
from remstream_service.api.responses import Json
from remstream_service.documents import Documents
from remstream_store.errors import NotFoundError
from remstream_store.streams import require_name

router = APIRouter(prefix="/v1/streams", tags=["Streams"], route_class=CheckedRoute)


@router.get("", response_model=shapes.Streams)
def list_streams(documents: Reader) -> Json:
    return Json(documents.streams())


@router.put(
    "/{name}",
    response_model=shapes.Stream,
    responses={201: {"model": shapes.Stream, "description": "Created"}},
    openapi_extra=shapes.body(shapes.schema_of(Definition)),
)
async def create_stream(
    request: Request, name: Name, intake: Writer, documents: Reader, by: Caller
) -> Json:
    """The same again is fine, and may change `group`, `batch_size`, `max_wait`, `max_lateness`
    and `fields`. A different model or pooling rule is 409: derive a stream, with `source`."""

    def create(body: bytes) -> Json:
        definition = Definition.of(body)
        if definition.source is not None:
            by.require_stream(definition.source, "this source")
            definition = definition.completed(_definition_of(documents, definition.source))
        warnings: list[str] = []
        model, settings = definition.model(warnings), definition.settings()
        is_new = intake.create(
            name, model, settings, definition.group, definition.source, warnings.append, by
        )
        response = Json(documents.stream(name), 201 if is_new else 200)
        response.add_warnings(warnings)
        return response

    return await parsing(request, create)


def _definition_of(documents: Documents, source: str) -> Document:
    try:
        return documents.stream(require_name(source), tables=True)["model"]
    except NotFoundError:
        raise InputError(f"source: There is no stream {source!r} to derive from.") from None


@router.get("/{name}", response_model=shapes.Stream)
def get_stream(
    name: Name,
    documents: Reader,
    tables: Annotated[bool, Query(description="Include the actors and dyads.")] = True,
) -> Json:
    """Its status, its model, and what each coefficient means."""
    return Json(documents.stream(name, tables))


@router.post("/{name}/retry", status_code=202, response_model=shapes.Status)
def retry_parked_stream(name: Name, intake: Writer, documents: Reader) -> Json:
    intake.retry(name)
    return Json(documents.status(name), 202)


@router.post("/{name}/pause", response_model=shapes.Status)
def pause_stream(name: Name, intake: Writer, documents: Reader) -> Json:
    """Stops its fits. It goes on taking events, without a limit on its backlog."""
    intake.pause(name)
    return Json(documents.status(name))


@router.post("/{name}/resume", response_model=shapes.Status)
def resume_stream(name: Name, intake: Writer, documents: Reader) -> Json:
    intake.pause(name, paused=False)
    return Json(documents.status(name))


def _amendment(table: str, read: Callable[..., Any]) -> Callable[..., Any]:
    async def amend(
        request: Request,
        name: Name,
        options: Annotated[Reading, Query()],
        intake: Writer,
        documents: Reader,
    ) -> Json:
        def work(body: bytes) -> Json:
            warnings: list[str] = []
            arguments = reading_arguments(options, intake.model(name).timezone)
            content_type = request.headers.get("content-type")
            rows = read(body, content_type=content_type, warn=warnings.append, **arguments)
            warnings += intake.amend(name, **{table: rows})
            response = Json(documents.status(name))
            response.add_warnings(warnings)
            return response

        return await parsing(request, work)

    return amend


router.post(
    "/{name}/actors",
    name="change_actors",
    description="Adds actors, changes their attributes, or lets them `exit` or return. Rows "
    "without a time take effect just after the newest event; the past cannot change.",
    response_model=shapes.Status,
    openapi_extra=shapes.table_body({"name": "dan", "team": "sales"}),
)(_amendment("actors", read_actors))

router.post(
    "/{name}/ties",
    name="change_ties",
    description="Changes the attributes that `tie()` reads, as for actors.",
    response_model=shapes.Status,
    openapi_extra=shapes.table_body({"sender": "ann", "receiver": "bob", "friends": 1}),
)(_amendment("ties", read_dyads))
