"""A worker: threads that take jobs from the database until they are told to stop.

Batches, refits and groups each have threads of their own, so a long refit delays no batch.
"""

import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from remstream.errors import RemstreamError
from remstream.progress import Progress
from remstream_store import jobs
from remstream_store.database import Database
from remstream_store.errors import NotFoundError, OvertakenError, UnavailableError
from remstream_workers import batcher
from remstream_workers.caches import Models
from remstream_workers.fitter import Fitter
from remstream_workers.group_fitter import fit_group
from remstream_workers.outages import Outage
from remstream_workers.refitter import refit

TIMER_SECONDS = 0.2
STOP_SECONDS = 8.0  # `docker stop` kills after 10

Task = Callable[[jobs.Job, Progress], None]

logger = logging.getLogger(__name__)


class _Stopping(Exception):
    pass


class Worker:
    def __init__(self, database: Database, fitters: int = 1, models: Models | None = None) -> None:
        self._database = database
        self._stopping = threading.Event()
        self._held: set[jobs.Job] = set()
        self._outage = Outage()
        models = models or Models()
        lanes: list[tuple[str, Task]] = [
            *[(jobs.FIT, Fitter(database, models))] * fitters,
            (jobs.REFIT, partial(refit, database, models)),
            (jobs.GROUP, partial(fit_group, database, models)),
        ]
        steps = [(kind, self._lane(kind, task)) for kind, task in lanes]
        steps += [("leases", self._renew_leases), ("max_wait", self._close_overdue)]
        self._threads = [
            threading.Thread(target=self._repeat, args=(step,), name=name, daemon=True)
            for name, step in steps
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> bool:
        """Hands back the jobs in hand. Returns False if a computation could not be interrupted."""
        self._stopping.set()
        self._database.wakeups.ring([jobs.FIT, jobs.REFIT, jobs.GROUP])
        deadline = time.monotonic() + STOP_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        for job in self._held.copy():
            with suppress(UnavailableError):
                self._release(job)
        return not any(thread.is_alive() for thread in self._threads)

    def _repeat(self, step: Callable[[], None]) -> None:
        while not self._stopping.is_set():
            try:
                step()
                continue
            except UnavailableError as error:
                self._outage.report(error)
            except Exception:
                logger.exception("worker failed, and goes on")
            self._stopping.wait(self._outage.RETRY_SECONDS)

    def _lane(self, kind: str, task: Task) -> Callable[[], None]:
        name = f"{socket.gethostname()}:{os.getpid()}:{uuid.uuid4().hex[:8]}"
        bell = self._database.wakeups.subscribe(kind)

        def step() -> None:
            bell.clear()  # before looking, so that no call is missed
            with self._database.read() as tx:
                ready = jobs.any_ready(tx, kind, name)
            self._outage.end()
            if not ready:
                bell.wait(self._database.wakeups.interval)
            elif not self._take_turns(kind, name, task):
                bell.wait(0.02)  # whoever has the job's row locked is about to commit

        return step

    def _take_turns(self, kind: str, name: str, task: Task) -> bool:
        """Works until no job is ready. Returns whether there was any."""
        worked = False
        while not self._stopping.is_set():
            with self._database.write() as tx:
                job = jobs.claim(tx, kind, name, self._database.stall_seconds)
            if job is None:
                break
            worked = True
            self._held.add(job)
            try:
                self._run(kind, task, job)
            finally:
                self._held.discard(job)
        return worked

    def _run(self, kind: str, task: Task, job: jobs.Job) -> None:
        try:
            task(job, self._interrupt_if_stopping)
        except _Stopping:
            self._release(job)
        except (OvertakenError, NotFoundError) as error:
            logger.info("discarded work", extra={"job": kind, "reason": str(error)})
            self._release(job)
        except UnavailableError:
            raise
        except Exception as error:
            # The product's own errors follow from the data, and would only come again.
            expected = isinstance(error, RemstreamError)
            reason = str(error) if expected else f"{type(error).__name__}: {error}"
            with self._database.write() as tx:
                parked = jobs.fail(tx, job, reason, for_good=expected)
            logger.error(
                "parked" if parked else "failed, and will be tried again",
                extra={"job": kind, "stream_id": job.stream_id, "reason": reason},
                exc_info=not expected,
            )

    def _interrupt_if_stopping(self, label: str, done: float, total: float | None) -> None:
        if self._stopping.is_set():
            raise _Stopping

    def _release(self, job: jobs.Job) -> None:
        with self._database.write() as tx:
            jobs.release(tx, job)

    def _renew_leases(self) -> None:
        seconds = self._database.stall_seconds
        if not self._stopping.wait(seconds / 4):
            for job in self._held.copy():
                with self._database.write() as tx:
                    jobs.renew(tx, job, seconds)

    def _close_overdue(self) -> None:
        if not batcher.close_overdue(self._database):
            self._stopping.wait(TIMER_SECONDS)
