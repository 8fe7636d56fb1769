"""Routes that change a stream's past."""

import json
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Annotated, Any

from anyio.to_thread import run_sync
from fastapi import APIRouter, Query, Request
from pydantic import ConfigDict, Field, ValidationError, model_validator

from remstream.documents import Document
from remstream.errors import InputError
from remstream.events import Events
from remstream.model.model import Model
from remstream.reading import parse_time, read_events
from remstream_service.api import shapes
from remstream_service.api.events import Sending, answer, request_key
from remstream_service.api.requests import (
    Caller,
    CheckedRoute,
    IdempotencyKey,
    Name,
    Options,
    Reader,
    Waiting,
    Writer,
    event_arguments,
    json_text,
    parsing,
    reading_arguments,
)
from remstream_service.api.responses import Json, invalid
from remstream_store.receipts import Key
from remstream_workers.corrections import requests

router = APIRouter(prefix="/v1/streams", tags=["Corrections"], route_class=CheckedRoute)

_ACCEPTED: dict[str, Any] = {
    "status_code": 202,
    "response_model": shapes.CorrectionReceipt,
    "response_description": "The log is corrected, and a worker fits it again.",
    "responses": {
        200: {
            "model": shapes.AnyEstimates | shapes.CorrectionReceipt,
            "description": "Fitted, with wait=true; or only tried, with dry_run=true.",
        }
    },
}
_EXAMPLE: Any = {"remove": {"after": 100}, "add": [{"time": 2, "sender": "ann", "receiver": "bob"}]}


class Trying(Waiting):
    dry_run: bool = Field(False, description="Say what it would do, and change nothing.")


class Correcting(Sending, Trying):
    pass


class Removal(Options):
    """One of these."""

    model_config = ConfigDict(extra="forbid", strict=True)

    after: int | float | str | None = Field(None, description="The events later than this time.")
    batch: int | None = Field(None, description="The events of this batch.")
    actor: str | int | None = Field(None, description="An actor's events, and all else on it.")
    events: list[Any] | None = Field(None, min_length=1, description="These events.")

    @model_validator(mode="after")
    def _is_one(self) -> "Removal":
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("expected exactly one of after, batch, actor and events")
        return self


class Correction(Options):
    """Either or both."""

    model_config = ConfigDict(
        extra="forbid", strict=True, json_schema_extra={"examples": [_EXAMPLE]}
    )

    remove: Removal | None = None
    add: list[Any] | None = Field(None, description="Events of any time.")

    @model_validator(mode="after")
    def _is_not_empty(self) -> "Correction":
        if self.remove is None and not self.add:
            raise ValueError("expected `remove`, events under `add`, or both")
        return self


def _read(body: bytes, model: Model, options: Sending) -> requests.Request:
    text = json_text(body)
    try:
        Correction.model_validate_json(text)
        given = json.loads(text, parse_float=Decimal)  # a float would lose nanoseconds
    except ValidationError as error:
        raise invalid(error.errors(include_input=False)) from None
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"The body holds a number that cannot be read: {error}.") from None
    remove = given.get("remove") or {}

    def events(part: str, rows: list[Any] | None) -> Events | None:
        if not rows:
            return None
        try:
            return read_events(rows, **event_arguments(options, model))
        except InputError as error:
            error.args = (f"{part}: {error}",)
            raise

    after, actor = remove.get("after"), remove.get("actor")
    time_options = reading_arguments(options, model.timezone)
    del time_options["limits"]
    return requests.Request(
        None if after is None else parse_time(after, **time_options),
        remove.get("batch"),
        None if actor is None else str(actor).strip(),
        events("remove.events", remove.get("events")),
        events("add", given.get("add")),
    )


@router.post(
    "/{name}/corrections", openapi_extra=shapes.body(shapes.schema_of(Correction)), **_ACCEPTED
)
async def correct_stream(
    request: Request,
    name: Name,
    options: Annotated[Correcting, Query()],
    intake: Writer,
    by: Caller,
    idempotency_key: IdempotencyKey = None,
) -> Json:
    """Removes events, adds events of any time, or both. The stream then equals one that was sent
    the corrected events at first. Until it is fitted again, the old estimates are served."""

    def read(body: bytes) -> tuple[requests.Request, Key | None]:
        key = request_key(idempotency_key, "corrections", options, body)
        return _read(body, intake.model(name), options), key

    wanted, key = await parsing(request, read)
    return await _carry_out(request, name, options, partial(intake.correct, name, wanted, key, by))


async def _carry_out(
    request: Request, name: str, options: Trying, correct: Callable[[bool], Document]
) -> Json:
    receipt = await run_sync(correct, options.dry_run)
    return Json(receipt) if options.dry_run else await answer(request, name, receipt, options)


@router.post("/{name}/corrections/latest/undo", **_ACCEPTED)
async def undo_correction(
    request: Request,
    name: Name,
    waiting: Annotated[Trying, Query()],
    intake: Writer,
    by: Caller,
    idempotency_key: IdempotencyKey = None,
) -> Json:
    """Takes the last correction back, unless it removed an actor. Events that came since stay."""
    key = request_key(idempotency_key, "undo", waiting, b"")
    return await _carry_out(request, name, waiting, partial(intake.undo, name, key, by))


@router.get("/{name}/corrections", response_model=shapes.Corrections)
def list_corrections(name: Name, documents: Reader) -> Json:
    """The latest 1,000, oldest first, with the progress of those that are being fitted."""
    return Json(documents.corrections(name))


@router.post("/{name}/rejected/replay", **_ACCEPTED)
async def replay_rejected(
    request: Request,
    name: Name,
    waiting: Annotated[Trying, Query()],
    intake: Writer,
    by: Caller,
    idempotency_key: IdempotencyKey = None,
) -> Json:
    """A correction that adds the rejected events which the stream can now take, late ones too."""
    key = request_key(idempotency_key, "replay", waiting, b"")
    return await _carry_out(request, name, waiting, partial(intake.replay, name, key, by))
