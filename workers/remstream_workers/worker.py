"""A worker: threads that take jobs from the database until they are told to stop.

Batches, refits and groups each have lanes of their own, so a long refit delays no batch. While
every lane for batches is held up by a long turn, a spare lane opens for the quicker streams.
"""

import logging
import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from remstream.engine import threads
from remstream.errors import RemstreamError
from remstream.progress import Progress
from remstream_store import jobs, streams
from remstream_store.database import Database, Transaction
from remstream_store.errors import NotFoundError, OvertakenError, UnavailableError
from remstream_workers import batcher, log_context
from remstream_workers.caches import Cache, Models
from remstream_workers.fitter import Fitter
from remstream_workers.group_fitter import fit_group
from remstream_workers.outages import Outage
from remstream_workers.refitter import refit

TIMER_SECONDS = 0.2
LOCKED_SECONDS = 0.02  # about how long a transaction keeps a job's row locked
SPARE_LANES = 4
LONG_TURN_SECONDS = 1.0
QUICKER = 4  # a spare lane is for streams whose last turn was this many times shorter
NAMES_KEPT = 100_000
STOP_SECONDS = 8.0  # `docker stop` kills after 10

Task = Callable[[jobs.Job, Progress], None]

logger = logging.getLogger(__name__)


class _Stopping(Exception):
    pass


@dataclass
class _Turn:
    kind: str
    started: float = field(default_factory=time.monotonic)
    is_lost: bool = False  # its stream was deleted or corrected, or another worker has the job


class Worker:
    def __init__(self, database: Database, fitters: int = 1, models: Models | None = None) -> None:
        self._database = database
        self._stopping = threading.Event()
        self._held: dict[jobs.Job, _Turn] = {}
        self._names: Cache[str] = Cache(NAMES_KEPT)
        self._outage = Outage()
        models = models or Models()
        fitter = Fitter(database, models)
        lanes: list[tuple[str, Task]] = [
            *[(jobs.FIT, fitter)] * fitters,
            (jobs.REFIT, partial(refit, database, models)),
            (jobs.GROUP, partial(fit_group, database, models)),
        ]
        steps = [(kind, self._lane(kind, task)) for kind, task in lanes]
        steps += [("spare", self._spare_lane(fitters + i, fitter)) for i in range(SPARE_LANES)]
        steps += [("leases", self._renew_leases), ("lost", self._notice_lost)]
        steps += [("max_wait", self._close_overdue)]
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
        name, bell = _lane_name(), self._database.wakeups.subscribe(kind)

        def step() -> None:
            was_rung = bell.is_set()
            bell.clear()  # before looking, so that no call is missed
            # A look takes no lock, but after a call it would only delay the work.
            if was_rung or self._is_any_ready(kind, name):
                while self._take_turn(kind, name, task):
                    pass
                bell.wait(LOCKED_SECONDS)  # a claim skips a job whose row is locked
            else:
                bell.wait(self._database.wakeups.interval)

        return step

    def _spare_lane(self, n_before: int, task: Task) -> Callable[[], None]:
        """Works only while the `n_before` lanes before it are all held up."""
        name = _lane_name()

        def step() -> None:
            ages = [age for age in self._ages(jobs.FIT) if age > LONG_TURN_SECONDS]
            if len(ages) >= n_before > 0:
                longest = max(max(ages) / QUICKER, LONG_TURN_SECONDS)
                if self._is_any_ready(jobs.FIT, name, longest):
                    with threads.alone():  # the engine's threads are busy with the long turns
                        if self._take_turn(jobs.FIT, name, task, longest):
                            return
            self._stopping.wait(TIMER_SECONDS)

        return step

    def _ages(self, kind: str) -> list[float]:
        now = time.monotonic()
        return [now - turn.started for turn in self._held.copy().values() if turn.kind == kind]

    def _is_any_ready(self, kind: str, name: str, longest: float = math.inf) -> bool:
        with self._database.read() as tx:
            ready = jobs.any_ready(tx, kind, name, longest)
        self._outage.end()
        return ready

    def _take_turn(self, kind: str, name: str, task: Task, longest: float = math.inf) -> bool:
        """Returns whether there was a job."""
        if self._stopping.is_set():
            return False
        with self._database.write() as tx:
            job = jobs.claim(tx, kind, name, self._database.stall_seconds, longest)
            if job is None:
                return False
            about = {} if kind == jobs.GROUP else {"stream": self._name(tx, job.stream_id)}
        self._held[job] = turn = _Turn(kind)
        try:
            with log_context.about(**about):
                self._run(turn, task, job)
        finally:
            del self._held[job]
        return True

    def _name(self, tx: Transaction, stream_id: int) -> str:
        name = self._names.get(stream_id, None) or streams.name_of(tx, stream_id) or ""
        self._names.put(stream_id, None, name, 1)
        return name

    def _run(self, turn: _Turn, task: Task, job: jobs.Job) -> None:
        kind = turn.kind
        try:
            task(job, partial(self._interrupt_if_unwanted, turn))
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

    def _interrupt_if_unwanted(
        self, turn: _Turn, label: str, done: float, total: float | None
    ) -> None:
        if self._stopping.is_set():
            raise _Stopping
        if turn.is_lost:
            raise OvertakenError("The stream was deleted or corrected, or another worker has it.")

    def _release(self, job: jobs.Job) -> None:
        with self._database.write() as tx:
            jobs.release(tx, job)

    def _renew_leases(self) -> None:
        seconds = self._database.stall_seconds
        if not self._stopping.wait(seconds / 4):
            for job in self._held.copy():
                with self._database.write() as tx:
                    jobs.renew(tx, job, seconds)

    def _notice_lost(self) -> None:
        """Marks the turns that are no longer wanted, which then stop at their next pass."""
        self._stopping.wait(TIMER_SECONDS)
        since = time.monotonic() - TIMER_SECONDS
        if held := {job: turn for job, turn in self._held.copy().items() if turn.started < since}:
            with self._database.read() as tx:
                for job in jobs.lost(tx, held):
                    held[job].is_lost = True

    def _close_overdue(self) -> None:
        if not batcher.close_overdue(self._database):
            self._stopping.wait(TIMER_SECONDS)


def _lane_name() -> str:
    return f"{socket.gethostname()}:{os.getpid()}:{uuid.uuid4().hex[:8]}"
