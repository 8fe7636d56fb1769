"""An exact fit of a stream's stored events, which resumes from its last pass."""

import logging
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from remstream.documents import Document
from remstream.events import Events
from remstream_store import jobs, log, refits, streams
from remstream_store.database import Database, Transaction
from remstream_workers.caches import Models
from remstream_workers.states import documents

CHUNK_EVENTS = 2_000
REPORT_SECONDS = 0.5

logger = logging.getLogger(__name__)


def refit(database: Database, models: Models, job: jobs.Job) -> None:
    from remstream.estimation.mle import fit_chunks

    with database.read() as tx:
        stream = streams.status(tx, job.stream_id)
        wanted = refits.latest(tx, stream.id)
        tail = refits.tail(tx, stream.id)
        model = models.served(tx, stream)
    reported = -REPORT_SECONDS

    def chunks() -> Iterator[Events]:
        for page in log.replay(database, stream, wanted.n_events, tail):
            yield from page.batches(CHUNK_EVENTS)

    def write(done: int | None = None, **changes: Any) -> None:
        database.commit(partial(_store, job, wanted.number, done, changes))

    def report(label: str, done: float, total: float | None) -> None:
        nonlocal reported
        if time.monotonic() - reported >= REPORT_SECONDS:
            write(progress={"label": label, "done": done, "total": wanted.n_events})
            reported = time.monotonic()

    def checkpoint(state: Document) -> None:
        write(checkpoint=state)

    result = fit_chunks(
        chunks,
        model,
        se=stream.settings.se,
        blocks=stream.settings.blocks,
        n_events=wanted.n_events,
        start=wanted.checkpoint,
        checkpoint=checkpoint,
        progress=report,
    )
    finished = {"label": "Done", "done": wanted.n_events, "total": wanted.n_events}
    write(wanted.number, estimates=documents(result), progress=finished, checkpoint=None, tail=None)
    logger.info("refitted", extra={"stream": stream.name, "events": wanted.n_events})


def _store(
    job: jobs.Job, number: int, done: int | None, changes: Document, tx: Transaction
) -> None:
    refits.change(tx, job.stream_id, number, **changes)
    if done is not None:
        jobs.end_turn(tx, job, done)
    elif "checkpoint" in changes:
        jobs.advance(tx, job)
