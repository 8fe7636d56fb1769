"""One turn on a stream: load it, update it with its next batches, save it."""

import logging
import time
from typing import NamedTuple

from remstream.documents import Document
from remstream.model.model import Model
from remstream.progress import Progress
from remstream.results import Result
from remstream.streaming.stream import Stream
from remstream_store import fits, jobs, log, streams
from remstream_store.database import Database
from remstream_store.errors import OvertakenError
from remstream_workers.caches import Cache, Models

# A turn takes several batches, so that a backlog shares the cost of saving, and then ends, so
# that other streams get theirs.
TURN_SECONDS = 0.5

STREAM_BUDGET = 64 * 2**20  # in saved bytes; a loaded stream takes several times that
STREAM_OVERHEAD = 2**18

logger = logging.getLogger(__name__)


class Turn(NamedTuple):
    status: streams.Status
    stream: Stream
    batches: list[log.Batch]


def new_stream(model: Model, settings: streams.Settings) -> Stream:
    return Stream(
        model,
        pooling=settings.pooling,
        prior=settings.prior,
        discount=settings.discount,
        quality=settings.quality,
        keep_history=False,  # the store keeps it, a row for each batch
    )


def documents(result: Result) -> Document:
    return {side: estimates.to_dict() for side, estimates in result.sides.items()}


def describe(stream: Stream) -> tuple[Document, str | None]:
    """The estimates of each side, and why any side has none."""
    result = stream.estimates()
    reasons = dict.fromkeys(side.reason for side in result.sides.values() if side.reason)
    return documents(result), " ".join(reasons) or None


class Fitter:
    def __init__(self, database: Database, models: Models) -> None:
        self._database = database
        self._models = models
        self._streams: Cache[Stream] = Cache(STREAM_BUDGET)

    def __call__(self, job: jobs.Job, progress: Progress) -> None:
        status, stream, batches = self._load(job)
        started = time.monotonic()
        results = _update(stream, batches, progress)
        seconds = time.monotonic() - started
        quadratics = {side: known.to_dict() for side, known in stream.quadratics().items()}
        state = fits.State(stream.to_bytes(with_model=False), *describe(stream), quadratics)
        with self._database.write() as tx:
            fits.commit(tx, job, results, state, seconds)
        # Only now is the stream in memory the same as the stored one.
        version = (status.model_version, results[-1].batch)
        self._streams.put(status.id, version, stream, STREAM_OVERHEAD + len(state.saved))
        logger.info(
            "pooled",
            extra={
                "stream": status.name,
                "batch": results[-1].batch,
                "events": results[-1].total_events - status.n_fitted,
                "seconds": round(seconds, 3),
            },
        )

    def _load(self, job: jobs.Job) -> Turn:
        # One snapshot, so that the model knows every actor in the batches.
        with self._database.read() as tx:
            status = streams.status(tx, job.stream_id)
            batches = log.page(tx, status.id, status.n_batches, status.n_fitted)
            if not batches:
                raise OvertakenError("Another worker has pooled the stream's batches.")
            stream = self._streams.take(status.id, (status.model_version, status.n_batches))
            saved = fits.saved(tx, status.id) if stream is None else None
            model = self._models.of(tx, status)
        if saved is not None:
            stream = Stream.from_bytes(saved, model)
        elif stream is None:
            stream = new_stream(model, status.settings)
        return Turn(status, stream, batches)


def _update(stream: Stream, batches: list[log.Batch], progress: Progress) -> list[fits.Result]:
    deadline = time.monotonic() + TURN_SECONDS
    results: list[fits.Result] = []
    for batch in batches:
        try:
            sides = stream.update(batch.events, progress)
        except Exception:
            if not results:
                raise
            break  # keep the batches before it; it fails again at the head of the next turn
        results.append(fits.Result(batch.batch, batch.total_events, sides))
        if time.monotonic() > deadline:
            break
    return results
