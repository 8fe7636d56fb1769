"""From a file to a stream without a terminal: one request shows how it reads, another fits it.

Both are POSTs, so the guard asks for the write token and refuses other sites. Each carries the
files, so the service holds nothing between them.
"""

from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

from anyio.to_thread import run_sync
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from remstream.covariates.summary import data_warnings, summarize_events
from remstream.documents import Document
from remstream.errors import InputError
from remstream.events import Events
from remstream.model.model import Model
from remstream.reading import REQUEST_LIMITS, ReadOptions, read_actors
from remstream_service import exports
from remstream_service.api.requests import Caller, Reading, Writer, parsing, reading_arguments
from remstream_service.api.responses import Json
from remstream_service.dashboard import rendering, suggestions
from remstream_store import streams
from remstream_store.errors import ConflictError
from remstream_workers.intake import Intake

SHOWN_EVENTS = 5

router = APIRouter(prefix="/dashboard/streams")


class Files(Reading):
    """How to read a body that holds a file of actors, if any, and then a file of events."""

    actors_bytes: int = Field(0, ge=0)
    network: Literal["directed", "undirected", "two_mode"] | None = None
    self_loops: bool = False


class Fit(Files):
    name: str
    formula: str
    end_formula: str | None = None
    pooling: str = "exact"
    ordinal: bool = False


class Read(NamedTuple):
    events: Events
    options: Document  # of the model, with its actors
    warnings: list[str]  # on the actors; the events carry their own


@router.get("/new")
def upload_page(request: Request) -> Response:
    return rendering.page(request, "new.html", {})


@router.post("/preview")
async def preview_file(request: Request, files: Annotated[Files, Query()]) -> Response:
    context = await parsing(request, lambda body: _preview(_read(body, files), files))
    return rendering.html(request, "preview.html", context)


@router.post("/new")
async def fit_file(
    request: Request, fit: Annotated[Fit, Query()], intake: Writer, by: Caller
) -> Json:
    def prepare(body: bytes) -> tuple[Model, Events]:
        read = _read(body, fit)
        chosen = fit.model_dump(include={"formula", "end_formula", "ordinal"})
        model = Model(**read.options | chosen)
        events = read.events if model.uses_types else replace(read.events, type=None, types=())
        return _as_in_fit(model, events)

    name = streams.require_name(fit.name.strip())
    by.require_stream(name)
    model, events = await parsing(request, prepare)
    await run_sync(_start, intake, name, model, fit.pooling, events)
    return Json({"name": name}, 201)


def _read(body: bytes, files: Files) -> Read:
    from remstream.suggestion import read_with_options  # loads numba

    warnings: list[str] = []
    actors = None
    if files.actors_bytes:
        options = ReadOptions.of(files.model_dump(include=set(Reading.model_fields))).for_tables()
        try:
            actors = read_actors(
                body[: files.actors_bytes], warn=warnings.append, limits=REQUEST_LIMITS, **options
            )
        except InputError as error:
            raise InputError(f"In the file of actors: {error}") from None
    given: Document = {"actors": actors, "timezone": files.timezone, "self_loops": files.self_loops}
    if files.network:
        given |= {
            "directed": files.network != "undirected",
            "two_mode": files.network == "two_mode",
        }
    reading = reading_arguments(files, None)
    return Read(*read_with_options(body[files.actors_bytes :], given, reading), warnings)


def _as_in_fit(model: Model, events: Events) -> tuple[Model, Events]:
    """Checks the events, and takes undeclared actors, types and breaks from them, as `fit` does."""
    from remstream.estimation.breaks import resolved

    events = model.read(events)
    return resolved(model, events), events


def _preview(read: Read, files: Files) -> Document:
    from remstream.suggestion import model_for, network_of

    suggested = model_for(read.events, read.options)
    model, events = _as_in_fit(suggested, read.events)
    network, guess = (files.network, None) if files.network else network_of(read.events)
    warnings = [*events.warnings, *read.warnings, *data_warnings(model.covariates, events)]
    return summarize_events(model.covariates, events) | {
        "n_events": len(events),
        "timed": events.timed,
        "headings": events.headings,
        "unused": events.unused,
        "network": network,
        "guess": guess,
        "warnings": list(dict.fromkeys(warnings)),
        "rows": exports.event_rows(events[:SHOWN_EVENTS]),
        "menu": suggestions.menu(suggested, read.options),
        "end_formula": suggested.to_dict(tables=False).get("end_formula"),
    }


def _start(intake: Intake, name: str, model: Model, pooling: str, events: Events) -> None:
    """Makes a new stream with these events. If they cannot be stored, it leaves no stream."""
    settings = streams.Settings(pooling=pooling, batch_size=suggestions.batch_size(len(events)))
    with intake.database.read() as tx:
        is_taken = bool(streams.statuses(tx, names=[name]))
    if is_taken or not intake.create(name, model, settings):
        raise ConflictError(f"There is a stream {name!r} already. Choose another name.")
    try:
        intake.add(name, events, as_batch=False)
        intake.flush(name)
    except Exception:
        intake.delete(name, restorable=False)
        raise
