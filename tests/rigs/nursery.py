"""Starts `remstream` commands by forking one process that has imported and compiled everything.

A restart then costs a tenth of a second instead of several, which is what lets the fault trial
inflict thousands. The commands are processes of their own, and share no connection or state.
"""

import gc
import json
import os
import signal
import subprocess
import sys
import threading
import traceback
from contextlib import suppress
from importlib import import_module
from multiprocessing import forkserver
from pathlib import Path

from tests.rigs import sequences
from tests.rigs.processes import environment, eventually

MODULES = ("remstream_service.app", "remstream_workers.kafka.consumer", "psycopg", "uvicorn.server")
# A fork takes along no thread but its own, so the libraries must have started none.
ONE_THREAD = dict.fromkeys(["REMSTREAM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], "1")


class Nursery:
    def __init__(self, definitions):
        """It first fits streams of these definitions, to compile their kernels."""
        self._lock = threading.Lock()
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__, json.dumps(definitions)],
            cwd=Path(__file__).parents[2],
            env=environment(**ONE_THREAD, PYTHONFAULTHANDLER="1"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, *request):
        with self._lock:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())

    def start(self, folder, arguments, log):
        return Child(self, self.ask("start", str(folder), arguments, str(log)))

    def close(self):
        self._process.communicate()


class Child:
    """As much of `subprocess.Popen` as the rigs use."""

    def __init__(self, nursery, pid):
        self._nursery, self.pid, self.returncode = nursery, pid, None

    def poll(self):
        if self.returncode is None:
            self.returncode = self._nursery.ask("poll", self.pid)
        return self.returncode

    def wait(self, seconds=60):
        eventually(lambda: self.poll() is not None, seconds, 0.005)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(folder, arguments, log):
    from remstream_service.cli import main

    status = 1
    try:
        os.chdir(folder)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for descriptor in (1, 2):
            os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), descriptor)
        main(arguments)
    except SystemExit as ended:
        status = ended.code
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _serve():
    for name in (*MODULES, "remstream_service.cli", "remstream_service.processes"):
        import_module(name)
    for definition in json.loads(sys.argv[1]):
        sequences.library_estimates(definition, list(sequences.events(300).batches(100)))
    # All workers fork their fits from one server, as starting its own would take each a second.
    forkserver.ensure_running()
    forkserver._forkserver.ensure_running = lambda: None
    gc.freeze()
    children = set()
    for line in sys.stdin:
        verb, *rest = json.loads(line)
        if verb == "start":
            if not (answer := os.fork()):
                _run(*rest)
            children.add(answer)
        else:
            ended, status = os.waitpid(rest[0], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
            children.discard(ended)
        print(json.dumps(answer), flush=True)
    for pid in children:  # whoever asked for them is gone
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    _serve()
