"""Fits run in processes of their own, so that one can be ended at any moment, and alone.

Such a process only reads the database. It hands what it would write to its worker, which keeps a
SQLite file to one writing process.
"""

import logging
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from typing import Any

import psutil
from numba.core import event

from remstream.engine import threads
from remstream.errors import RemstreamError
from remstream_store import jobs
from remstream_store.database import Database, Transaction
from remstream_workers import memory
from remstream_workers.caches import Models
from remstream_workers.fitter import Fitter
from remstream_workers.group_fitter import fit_group
from remstream_workers.refitter import refit

LOADING_COST = 1.0  # CPU seconds of a first turn that go to loading kernels, and not to its stream

# A fork of one process that has imported everything starts in milliseconds. Windows has no fork.
_CONTEXT: Any = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
_CONTEXT.set_forkserver_preload([__name__, "psycopg", "scipy.special"])


class FitFault(Exception):
    """A fit failed by no fault of its data, so another try may succeed."""


class FitProcess:
    """The worker's end. The process starts on demand, and keeps its streams between turns."""

    def __init__(self, database: Database, kind: str, *, one_core: bool) -> None:
        self._database, self._kind = database, kind
        self._arguments = (database.url, database.stall_seconds, kind, one_core)
        self._process: psutil.Process | None = None
        self._pipe: Connection
        self._n_compiling = 0
        self._cpu_at_start = 0.0
        self._is_stored = False
        self.n_turns = 0

    def start(self) -> None:
        if self._process is not None and self._pipe.poll():  # it has died while idle
            self.end()
        if self._process is None:
            self._pipe, theirs = _CONTEXT.Pipe()
            with theirs:
                self._child = _CONTEXT.Process(target=_serve, args=(theirs, *self._arguments))
                self._child.daemon = True
                self._child.start()
            self._process, self.n_turns = psutil.Process(self._child.pid), 0

    def kill(self) -> None:
        """May be called from any thread. A turn under way then raises `FitFault`."""
        if (process := self._process) is not None:
            with suppress(psutil.Error):
                process.kill()

    def end(self) -> None:
        if self._process is not None:
            self.kill()
            self._process, self._n_compiling = None, 0
            self._child.join()
            self._child.close()
            self._pipe.close()

    @property
    def is_compiling(self) -> bool:
        return self._n_compiling > 0

    def memory(self) -> int:
        """Resident bytes."""
        process = self._process
        with suppress(psutil.Error):
            return process.memory_info().rss if process else 0
        return 0

    def cost(self) -> float:
        """The CPU seconds of this turn, from the end of any compiling."""
        seconds = self._cpu() - self._cpu_at_start - (LOADING_COST if self.n_turns == 1 else 0)
        return 0.0 if self.is_compiling else max(seconds, 0.0)

    def _cpu(self) -> float:
        with suppress(psutil.Error):
            return sum(self._process.cpu_times()[:2]) if self._process else 0.0
        return self._cpu_at_start

    def take_turn(self, job: jobs.Job, check: Callable[[], None], every: float) -> None:
        """Calls `check` after `every` so many seconds of silence. Any error ends the process."""
        self._cpu_at_start = self._cpu()
        self.n_turns, self._is_stored = self.n_turns + 1, False
        try:
            self._pipe.send(job)
            while True:
                if not self._is_stored and not self._pipe.poll(every):
                    check()
                elif (message := self._pipe.recv()) is None:
                    return
                else:
                    self._handle(job, message)
        except BaseException as error:
            self.end()
            if isinstance(error, EOFError | OSError):
                raise FitFault("Its process was killed, perhaps for want of memory.") from None
            raise

    def _handle(self, job: jobs.Job, message: Any) -> None:
        match message:
            case Exception():
                raise message
            case logging.LogRecord():
                if (logger := logging.getLogger(message.name)).isEnabledFor(message.levelno):
                    logger.handle(message)
            case int():  # +1 as a function begins to compile, and -1 as it ends
                self._n_compiling += message
                self._cpu_at_start = self._cpu()
            case change:
                with self._database.write() as tx:
                    change(tx)
                    jobs.note_cost(tx, job, self.cost())
                self._is_stored = self._kind != jobs.REFIT  # the others write once, at their end
                self._pipe.send(None)


class _Link(Database, event.Listener):
    """The process's end: a database whose writes the worker makes, and a queue for the log."""

    def __init__(self, pipe: Connection, url: str, stall_seconds: float) -> None:
        super().__init__(url, stall_seconds)
        self._pipe, self._sending = pipe, threading.Lock()

    def put_nowait(self, message: Any) -> None:
        with self._sending:
            self._pipe.send(message)

    def commit(self, change: Callable[[Transaction], object]) -> None:
        self.put_nowait(change)
        self._pipe.recv()  # if it fails, the worker ends this process

    def on_start(self, compiling: event.Event) -> None:
        self.put_nowait(+1)

    def on_end(self, compiling: event.Event) -> None:
        self.put_nowait(-1)


def _serve(pipe: Connection, url: str, stall_seconds: float, kind: str, one_core: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches it too, and is the worker's
    threading.Thread(target=_exit_with_worker, daemon=True).start()
    link, models = _Link(pipe, url, stall_seconds), Models()
    logging.basicConfig(format="%(message)s", handlers=[QueueHandler(link)], force=True)
    logging.getLogger(__package__).setLevel(logging.DEBUG)
    logging.captureWarnings(True)
    event.register("numba:compile", link)
    tasks: dict[str, Callable[[jobs.Job], None]] = {
        jobs.FIT: Fitter(link, models),
        jobs.REFIT: partial(refit, link, models),
        jobs.GROUP: partial(fit_group, link, models),
    }
    with threads.alone() if one_core else nullcontext(), suppress(EOFError, OSError):
        while True:
            link.put_nowait(_error_of(tasks[kind], pipe.recv()))
    os._exit(0)  # closing SQLite's last connection would write to the file


def _error_of(task: Callable[[jobs.Job], None], job: jobs.Job) -> Exception | None:
    try:
        task(job)
    except RemstreamError as error:
        return error
    except MemoryError:
        return memory.too_large("is left on the machine")
    except Exception as error:
        fault = FitFault(f"{type(error).__name__}: {error}")
        fault.add_note(traceback.format_exc())
        return fault
    return None


def _exit_with_worker() -> None:
    _CONTEXT.parent_process().join()
    os._exit(0)
