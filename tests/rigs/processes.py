"""Real `remstream` processes on loopback, which a test can kill, freeze and start again."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import httpx

COMMAND = [sys.executable, "-c", "from remstream_service.cli import main; main()"]
# Below the ports that the system hands out, which any new socket may take while a server is down.
PORTS = range(20_000, 32_000)


def free_port():
    """A port that no other test process gets for as long as this one lives."""
    for port in random.SystemRandom().sample(PORTS, 100):
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as claim:
            claim.bind(("127.0.0.1", port))  # the UDP port of the same number stands for it
            socket.create_server(("127.0.0.1", port)).close()
            claim.detach()  # so it stays open
            return port
    raise RuntimeError(f"No port is free in {PORTS}.")


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True


def eventually(look, seconds=200, every=0.02):
    """The first true result of `look`. The time is generous, for kernels that must compile."""
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, f"still {found!r} after {seconds} s"
        time.sleep(every)
    return found


def environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith("REMSTREAM_")} | extra


class Process:
    """A command whose output goes to a file in `folder`, across restarts."""

    def __init__(self, folder, *arguments, env=None, nursery=None):
        self.nursery = nursery
        self.folder, self.arguments, self.env = folder, list(map(str, arguments)), env or {}
        self.log = folder / f"{arguments[0]}-{len(list(folder.glob('*.log')))}.log"
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            self._start_of_run = log.tell()
            if self.nursery:
                self.process = self.nursery.start(self.folder, self.arguments, self.log)
                return
            self.process = subprocess.Popen(
                COMMAND + self.arguments,
                cwd=self.folder,
                env=environment(**self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def pid(self):
        return self.process.pid

    def records(self, message=""):
        """The log's lines whose message starts so."""
        lines = self.log.read_text().splitlines(keepends=True)
        records = [json.loads(line) for line in lines if line[0] == "{" and line.endswith("}\n")]
        return [record for record in records if record["message"].startswith(message)]

    def has_logged(self, message):
        """Whether a message that starts so is in the log since the process last started."""
        assert self.process.poll() is None, self.log.read_text()
        with self.log.open("rb") as log:
            log.seek(self._start_of_run)
            return f'"message": "{message}'.encode() in log.read()

    def wait_for_log(self, message):
        eventually(lambda: self.has_logged(message))

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()


class Server(Process):
    """`remstream serve`, on a SQLite file in `folder` unless the arguments name a database."""

    def __init__(self, folder, *arguments, **options):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        # The server closes a connection after 5 idle seconds, even as a request sets out on it.
        limits = httpx.Limits(keepalive_expiry=1)
        self.client = httpx.Client(base_url=self.url, timeout=180, limits=limits, trust_env=False)
        super().__init__(folder, "serve", "--port", port, *arguments, **options)

    def wait_until_up(self):
        def answers():
            assert self.process.poll() is None, self.log.read_text()
            with suppress(httpx.TransportError):
                return self.client.get("/healthz").is_success

        eventually(answers, every=0.05)

    def __exit__(self, *error):
        self.client.close()
        self.kill()


@contextmanager
def serving(folder, *arguments, env=None):
    with Server(folder, *arguments, env=env) as server:
        server.wait_until_up()
        yield server
