"""The routes that give a stream's likeliest next events, and the scores of given ones."""

from functools import partial
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Depends, Query, Request
from pydantic import BaseModel, Field

from remstream.documents import Document
from remstream.errors import TooLargeError
from remstream.events import Events
from remstream.limits import MAX_PREDICTED
from remstream.streaming.stream import Stream
from remstream_service.api import shapes
from remstream_service.api.requests import (
    CheckedRoute,
    Name,
    Reading,
    Writer,
    parsing,
    reading_arguments,
)
from remstream_service.api.responses import Json
from remstream_store import streams
from remstream_store.errors import ConflictError
from remstream_workers import states
from remstream_workers.caches import Cache
from remstream_workers.intake import Intake

MAX_TOP = 1_000
THREADS = 2  # requests beyond these wait without a thread, so they take no more from the workers
CACHED_EVENTS = 4_000_000  # behind the streams kept in memory; a history has at most a dyad each
EVENTS_PER_STREAM = 20_000  # what an empty stream counts for

router = APIRouter(prefix="/v1", tags=["Estimates"], route_class=CheckedRoute)


class NextEvent(BaseModel):
    sender: str
    receiver: str | None = Field(None, description="Null if only senders are modelled.")
    type: str | None = Field(None, description="If the risk set has types.")
    rate: float | None = Field(None, description="Per time unit. Ordinal models have none.")
    probability: float


class ScoredEvent(NextEvent):
    time: float | str
    rank: float | None = Field(description="1 for the likeliest. Null if it is not at risk.")
    receiver_probability: float | None = Field(None, description="Given that its sender acts.")
    receiver_rank: float | None = Field(None, description="Among its sender's receivers.")


class Prediction(BaseModel):
    total_rate: float | None = None
    events: list[NextEvent]
    total_end_rate: float | None = None
    ends: list[NextEvent] | None = Field(None, description="With durations: what ends next.")
    at: float | str | None = Field(None, description="When the statistics were read.")
    n_events: int | None = Field(None, description="The events that the prediction follows.")
    n_batches: int = Field(description="The batches that the prediction follows.")
    warnings: list[str] = []
    reason: str | None = Field(None, description="Why there are no events yet.")


class Scores(BaseModel):
    events: list[ScoredEvent] = Field(description="In the order of the request.")
    n_batches: int = Field(description="The batches behind the estimates.")
    warnings: list[str] = []
    reason: str | None = Field(None, description="Why there are no scores yet.")


class Predictor:
    """Predicts from its own copy of each stream, which it loads once for every fitted state.

    It only reads the database, so it takes no lock that a worker or a sender could wait for.
    """

    def __init__(self, intake: Intake) -> None:
        self._database, self._models = intake.database, intake.models
        self._streams: Cache[Stream] = Cache(CACHED_EVENTS)
        self._limiter = CapacityLimiter(THREADS)

    async def predict(self, name: str, **options: Any) -> Document:
        work = partial(self._predict, name, options)
        return await to_thread.run_sync(work, limiter=self._limiter)

    def _predict(self, name: str, options: dict[str, Any]) -> Document:
        with self._database.read() as tx:
            status = streams.status(tx, name)
        stream = self._streams.get(status.id, _version(status))
        if stream is None and not status.reason:
            try:
                status, stream = states.current(self._database, self._models, name)
            except ConflictError as error:
                return _nothing(status, str(error))
            self._streams.put(
                status.id, _version(status), stream, EVENTS_PER_STREAM + status.n_fitted
            )
        if stream is None or status.reason:
            return _nothing(status, status.reason)
        return stream.predict(**options).to_dict() | {"n_batches": status.n_batches}


def _version(status: streams.Status) -> tuple[float, int, int]:
    return status.server_start, status.model_version, status.version


def _nothing(status: streams.Status, reason: str | None) -> Document:
    return {"total_rate": None, "events": [], "n_batches": status.n_batches, "reason": reason}


async def _predictor(request: Request) -> Predictor:
    return request.app.state.predictor


Predicting = Annotated[Predictor, Depends(_predictor)]


@router.post(
    "/streams/{name}/scores",
    response_model=Scores,
    openapi_extra=shapes.table_body({"time": 2.5, "sender": "ann", "receiver": "bob"}),
)
async def post_scores(
    request: Request,
    name: Name,
    options: Annotated[Reading, Query()],
    intake: Writer,
    predictor: Predicting,
) -> Json:
    """The rate, probability and rank of each event in the body, by the current estimates and on
    the fitted events before its time. Nothing is stored, and the read token will do."""

    def read(body: bytes) -> Events:
        from remstream.assessment.candidates import read_candidates  # loads numba

        model = intake.model(name)
        arguments = reading_arguments(options, model.timezone)
        arguments["content_type"] = request.headers.get("content-type")
        return read_candidates(body, model, **arguments)

    candidates = await parsing(request, read)
    if len(candidates) > MAX_PREDICTED:
        raise TooLargeError(f"A request may score {MAX_PREDICTED:,} events. Split this one.")
    return Json(await predictor.predict(name, candidates=candidates))


@router.get("/streams/{name}/predictions", response_model=Prediction)
async def get_predictions(
    name: Name,
    predictor: Predicting,
    top: Annotated[int, Query(ge=1, le=MAX_TOP, description="How many events.")] = 10,
    sender: Annotated[str | None, Query(description="Only this actor's events.")] = None,
    at: Annotated[
        str | None, Query(description="A later time for windows, recency and the calendar.")
    ] = None,
) -> Json:
    """The likeliest events after the last fitted one, likeliest first. Before the first fit there
    are none, and `reason` says why."""
    return Json(await predictor.predict(name, top=top, sender=sender, at=at))
