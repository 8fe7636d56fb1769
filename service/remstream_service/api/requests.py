"""What routes take from a request: the service, names, options, and bodies within limits."""

import json
import logging
from codecs import BOM_UTF8
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import fields
from tempfile import SpooledTemporaryFile
from typing import Annotated, Any, BinaryIO, Literal, TypeVar, cast

import anyio
from fastapi import Depends, Header, Path, Query, Request, Response, UploadFile
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, create_model
from starlette.requests import ClientDisconnect

from remstream.errors import InputError, TooLargeError, suggest
from remstream.model.model import Model
from remstream.reading import REQUEST_LIMITS, ReadOptions, unpacking
from remstream_service.api.responses import Json
from remstream_service.documents import Documents
from remstream_store.streams import MAX_NAME_LENGTH, require_name
from remstream_store.tokens import Token
from remstream_workers.intake import Intake

MAX_BODY = REQUEST_LIMITS.max_bytes
PARSERS = 4  # small bodies unpacked at once, which bounds the memory that they take together
SMALL_BODY = 2**22  # larger ones wait in temporary files, and are unpacked one at a time

Result = TypeVar("Result")

logger = logging.getLogger(__name__)


async def _intake(request: Request) -> Intake:
    return request.app.state.intake


async def _token(request: Request) -> Token:
    return request.scope["token"]


async def documents_for(request: Request) -> Documents:
    intake = request.app.state.intake
    return Documents(intake.database, intake.models, request.scope["token"])


Caller = Annotated[Token, Depends(_token)]
Writer = Annotated[Intake, Depends(_intake)]
Reader = Annotated[Documents, Depends(documents_for)]
Name = Annotated[
    str,
    Path(description=f"At most {MAX_NAME_LENGTH} characters; no slashes.", examples=["demo"]),
    AfterValidator(require_name),
]
Level = Annotated[float, Query(gt=0, lt=1, description="Of the intervals.")]
StandardErrors = Annotated[
    Literal["model", "robust", "blocks"] | None,
    Query(description="Another type of those under `standard_errors`. Default: the stream's own."),
]
IdempotencyKey = Annotated[
    str | None,
    Header(max_length=255, description="A request sent again with its key changes nothing."),
]
After = Annotated[int, Query(ge=0, le=2**53, description="The `next` of the page before.")]


class Options(BaseModel):
    """A misspelled option is an error, never a silent default."""

    model_config = ConfigDict(extra="forbid")


def _query_names(dependant: Dependant) -> Iterator[str]:
    for parameter in dependant.query_params:
        yield from getattr(parameter.field_info.annotation, "model_fields", [parameter.alias])
    for inner in dependant.dependencies:
        yield from _query_names(inner)


class CheckedRoute(APIRoute):
    """Warns of unknown query parameters: in a header, the log, and a JSON answer's `warnings`.

    Routes that take `Options` refuse them before it comes to that.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle, known = super().get_route_handler(), list(_query_names(self.dependant))

        async def checked(request: Request) -> Response:
            response = await handle(request)
            unknown = [name[:100] for name in request.query_params if name not in known][:5]
            if not unknown:
                return response
            logger.warning("unknown query parameters", extra={"parameters": unknown})
            warnings = [
                f"The query parameter {name!a} is unknown, and was ignored. {suggest(name, known)}"
                for name in unknown
            ]
            warnings = [warning.strip() for warning in warnings]
            if isinstance(response, Json):
                response.add_warnings(warnings)
            response.headers["Warning"] = f"299 - {json.dumps(' '.join(warnings))}"
            return response

        return checked


_READING: dict[str, Any] = {
    option.name: (option.type, Field(option.default, description=option.metadata["help"]))
    for option in fields(ReadOptions)
}
Reading: Any = create_model("Reading", __base__=Options, **_READING)


class Waiting(Options):
    wait: bool = Field(False, description="Answer 200 with the estimates once it is pooled.")
    timeout: float = Field(120, ge=0, le=3600, description="Seconds to wait before a 202 instead.")


def reading_arguments(options: BaseModel, timezone: str | None) -> dict[str, Any]:
    """For the readers. Times without a zone are in the model's, unless the request names one."""
    given = options.model_dump(include=set(_READING), exclude_none=True)
    return {"timezone": timezone, "limits": REQUEST_LIMITS} | given


def event_arguments(options: BaseModel, model: Model) -> dict[str, Any]:
    """For `read_events`, to read them as the model would unless the request says otherwise."""
    return model.read_options | reading_arguments(options, model.timezone)


async def _receive(request: Request, file: UploadFile) -> None:
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "x-gzip"):
        raise InputError(f"The Content-Encoding is {encoding!r}; send it plain or as gzip.")
    too_large = TooLargeError(
        f"The body is larger than {MAX_BODY // 2**20} MiB, which is the limit. "
        "Split it, or let `remstream send` do so."
    )
    if int(request.headers.get("content-length", 0)) > MAX_BODY:
        raise too_large
    try:
        async for chunk in request.stream():
            await file.write(chunk)
            if file.file.tell() > MAX_BODY:
                raise too_large
    except ClientDisconnect:
        raise InputError("The body was cut off. Send it again.") from None
    except OSError as error:
        raise TooLargeError(
            f"The body cannot be held just now: {error.strerror}. Split it."
        ) from None


def json_text(body: bytes) -> bytes:
    """Unpacked, and with few enough values to be built."""
    data = unpacking.unpacked(body, REQUEST_LIMITS).removeprefix(BOM_UTF8)
    REQUEST_LIMITS.check(cells=data.count(b",") + 3 * (data.count(b"{") + data.count(b"[")))
    return data


async def parsing(request: Request, work: Callable[[bytes], Result]) -> Result:
    """Receives the body, and runs work on it in a thread, a few at a time."""
    with SpooledTemporaryFile(SMALL_BODY) as file:
        await _receive(request, UploadFile(cast(BinaryIO, file)))
        state = request.app.state
        limiter = state.parsers if file.tell() <= SMALL_BODY else state.parser_of_large
        file.seek(0)
        return await anyio.to_thread.run_sync(lambda: work(file.read()), limiter=limiter)
