"""A lane takes jobs from one queue, a turn at a time, and has its process fit them."""

import logging
import os
import socket
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from remstream.errors import RemstreamError
from remstream_store import jobs, streams
from remstream_store.database import Database
from remstream_store.errors import NotFoundError, OvertakenError, UnavailableError
from remstream_workers import fitter, log_context
from remstream_workers.caches import Models
from remstream_workers.fit_process import FitFault, FitProcess

TIMER_SECONDS = 0.2

logger = logging.getLogger(__name__)


class GiveWay(Exception):
    """The turn ends unfinished, and its job goes back in the queue."""


class Lane:
    def __init__(self, database: Database, models: Models, kind: str, queue: jobs.Queue) -> None:
        self._database, self._models, self._kind, self._queue = database, models, kind, queue
        self._name = f"{socket.gethostname()}:{os.getpid()}:{uuid.uuid4().hex[:8]}"
        self._interruption: Exception | None = None
        self.process = FitProcess(database, kind, one_core=queue is not jobs.OLDEST_FIRST)
        self.bell = database.wakeups.subscribe(kind)
        self.started: float | None = None  # of the turn in hand

    def is_held_up(self) -> bool:
        started = self.started
        return started is not None and time.monotonic() - started > TIMER_SECONDS

    def interrupt(self, reason: Exception) -> None:
        """Ends its process from another thread. A turn in hand fails with `reason`."""
        self._interruption = reason
        self.process.kill()

    def has_work(self) -> bool:
        with self._database.read() as tx:
            return jobs.any_ready(tx, self._kind, self._name, self._queue)

    def take_turn(self) -> bool:
        """Returns whether there was a job."""
        if self._interruption:
            self._interruption = None
            self.process.end()
        self.process.start()  # before the lease begins, as the first start takes seconds
        with self._database.write() as tx:
            seconds = self._database.stall_seconds
            job = jobs.claim(tx, self._kind, self._name, seconds, self._queue)
            if job is None:
                return False
            stream = None if self._kind == jobs.GROUP else streams.status(tx, job.stream_id)
        self.started = time.monotonic()
        try:
            with log_context.about(**({"stream": stream.name} if stream else {})):
                if stream and self._kind == jobs.FIT and fitter.has_nothing_to_fit(stream):
                    work = partial(fitter.copy_or_rest, self._database, self._models, job, stream)
                    self._attempt(job, work)
                else:
                    self._attempt(job, partial(self._fit, job))
        finally:
            self.started = None
        return True

    def _fit(self, job: jobs.Job) -> None:
        renewed, was_compiling, seconds = time.monotonic(), False, self._database.stall_seconds

        def check() -> None:
            nonlocal renewed, was_compiling
            now, compiling = time.monotonic(), self.process.is_compiling
            if self.process.cost() > self._queue.most_cost:
                raise GiveWay("It is too costly for a spare lane.")
            with suppress(UnavailableError):  # the fit may well outlast the outage
                with self._database.read() as tx:
                    jobs.require_held(tx, job)
                if now - renewed > seconds / 4 or compiling != was_compiling:
                    with self._database.write() as tx:
                        jobs.renew(tx, job, seconds, compiling)
                    renewed, was_compiling = now, compiling

        try:
            self.process.take_turn(job, check, TIMER_SECONDS)
        except FitFault as fault:
            raise self._interruption or fault from None

    def _attempt(self, job: jobs.Job, work: Callable[[], None]) -> None:
        try:
            work()
        except UnavailableError:
            raise
        except (GiveWay, OvertakenError, NotFoundError) as error:
            logger.info("discarded work", extra={"job": self._kind, "reason": str(error)})
            with self._database.write() as tx:
                jobs.release(tx, job)
                if isinstance(error, GiveWay) and self._queue is not jobs.OLDEST_FIRST:
                    jobs.note_cost(tx, job, 2 * self._queue.most_cost)  # so it leaves this queue
        except Exception as error:
            # The product's own errors follow from the data, and would only come again.
            expected = isinstance(error, RemstreamError)
            with self._database.write() as tx:
                parked = jobs.fail(tx, job, str(error), for_good=expected)
            logger.error(
                "parked" if parked else "failed, and will be tried again",
                extra={"job": self._kind, "stream_id": job.stream_id, "reason": str(error)},
                exc_info=not expected,
            )
