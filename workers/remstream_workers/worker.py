"""A worker: lanes that take jobs from the database until they are told to stop.

Batches, refits and groups each have lanes of their own, so a long refit delays no batch. While
every lane for batches is held up, three spare lanes open: for streams that were never fitted, for
quick ones and for slower ones. A turn that costs more than its spare lane allows is ended, and
its stream moves on to the next of these.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from functools import partial

from remstream_store import jobs
from remstream_store.database import Database
from remstream_store.errors import UnavailableError
from remstream_workers import batcher, memory
from remstream_workers.caches import Models
from remstream_workers.lanes import TIMER_SECONDS, GiveWay, Lane
from remstream_workers.outages import Outage

BRIEF_SECONDS = 0.02  # between two looks at memory, and about how long a job's row stays locked
QUICK_COST, SLOWER_COST = 1.0, 30.0  # the CPU seconds that a turn in a spare lane may take
SMALL_PROCESS = 2**28  # bytes. A quick lane within them works however much the others take.
STOP_SECONDS = 8.0  # `docker stop` kills after 10

logger = logging.getLogger(__name__)


class Worker:
    def __init__(
        self, database: Database, fitters: int = 1, memory_budget: int | None = None
    ) -> None:
        """`memory_budget` is in MiB, for all its fits together."""
        self._database = database
        self._budget = memory_budget * 2**20 if memory_budget else memory.default_budget()
        self._stopping = threading.Event()
        self._outage = Outage()
        lane = partial(Lane, database, Models())
        self._main = [lane(jobs.FIT, jobs.OLDEST_FIRST) for _ in range(fitters)]
        usual = [*self._main, *(lane(kind, jobs.OLDEST_FIRST) for kind in (jobs.REFIT, jobs.GROUP))]
        self._untried = lane(jobs.FIT, jobs.untried(QUICK_COST))
        self._quick = [self._untried, lane(jobs.FIT, jobs.cheapest_first(0, QUICK_COST))]
        spare = [*self._quick, lane(jobs.FIT, jobs.cheapest_first(QUICK_COST, SLOWER_COST))]
        self._lanes = usual + spare
        steps: list[Callable[[], None]] = [self._keep_to_budget, self._close_overdue]
        steps += [partial(self._work, each) for each in usual]
        steps += [partial(self._work_if_needed, each) for each in spare]
        self._threads = [
            threading.Thread(target=self._repeat, args=(step,), daemon=True) for step in steps
        ]
        for each in self._main:
            each.bell.set()  # so that its process is ready for the first batch

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> bool:
        """Hands back the jobs in hand. Returns False if the database kept a lane waiting."""
        self._stopping.set()
        deadline = time.monotonic() + STOP_SECONDS
        while any(thread.is_alive() for thread in self._threads):
            if time.monotonic() > deadline:
                return False
            for lane in self._lanes:
                lane.interrupt(GiveWay("The worker stops."))
                lane.bell.set()
            time.sleep(BRIEF_SECONDS)
        for lane in self._lanes:
            lane.process.end()
        return True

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

    def _work(self, lane: Lane) -> None:
        was_rung = lane.bell.is_set()
        lane.bell.clear()  # before looking, so that no call is missed
        # A look takes no lock, but after a call it would only delay the work.
        if was_rung or lane.has_work():
            while not self._stopping.is_set() and lane.take_turn():
                pass
            pause = BRIEF_SECONDS  # a claim skips a job whose row is locked
        else:
            pause = self._database.wakeups.interval
        self._outage.end()
        lane.bell.wait(pause)

    def _work_if_needed(self, lane: Lane) -> None:
        lane.bell.clear()
        is_needed = all(each.is_held_up() for each in self._main)
        if lane is self._untried and any(each.process.is_compiling for each in self._main):
            is_needed = False  # it would only compile the same
        if not (is_needed and lane.has_work() and lane.take_turn()):
            lane.bell.wait(TIMER_SECONDS)

    def _keep_to_budget(self) -> None:
        """Idle processes go first, and then the largest turn but the earliest, which may finish."""
        time.sleep(BRIEF_SECONDS)
        if not any(lane.started for lane in self._lanes):
            return
        used = {
            lane: n_bytes
            for lane in self._lanes
            if (n_bytes := lane.process.memory()) > (SMALL_PROCESS if lane in self._quick else 0)
        }
        if sum(used.values()) <= self._budget:
            return
        largest = max(used, key=used.__getitem__)
        reason: Exception = GiveWay("The worker's memory budget is used up.")
        if used[largest] <= self._budget:
            earliest = min(used, key=lambda lane: lane.started or math.inf)
            others = [lane for lane in used if lane is not earliest]
            max(others, key=lambda lane: (not lane.started, used[lane])).interrupt(reason)
            return
        if largest.process.n_turns == 1:  # else some of it may be kept for other streams
            reason = memory.too_large(f"the worker's budget of {self._budget >> 20:,} MiB")
        largest.interrupt(reason)

    def _close_overdue(self) -> None:
        if not batcher.close_overdue(self._database):
            self._stopping.wait(TIMER_SECONDS)
