"""The long-running processes: how each starts, and how it stops on SIGTERM or Ctrl-C."""

import logging
import os
import signal
import socket
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING

from remstream.errors import InputError, RemstreamError
from remstream_store import expiry, tokens
from remstream_store.database import Database
from remstream_store.dialects import has_wal_reset_bug
from remstream_store.errors import UnavailableError
from remstream_workers.intake import Intake
from remstream_workers.worker import STOP_SECONDS, Worker

if TYPE_CHECKING:
    from remstream_service.api.access import Access

HEALTH_SECONDS = 2.0
EXPIRY_SECONDS = 60.0

logger = logging.getLogger(__name__)


def _stop_on_signals() -> threading.Event:
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # Not set in the handler itself, which may interrupt a wait that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    return stopping


@contextmanager
def _connected(database: Database) -> Iterator[None]:
    """Refuses a database that is wrong. A server that is down may yet come up."""
    with closing(database):
        try:
            database.check()
        except UnavailableError as error:
            if database.is_file:
                raise
            logger.warning("waiting for the database", extra={"reason": str(error)})
        yield


@contextmanager
def _working(worker: Worker) -> Iterator[None]:
    worker.start()
    try:
        yield
    finally:
        has_stopped = worker.stop()
    if not has_stopped:
        logger.info("stopped while waiting for the database; another worker will take over")
        os._exit(0)


def _health_signal(path: Path | None) -> Callable[[], None]:
    """A function that touches the file, whose age then tells an orchestrator that all is well."""
    if path is None:
        return lambda: None
    try:
        path.touch()
        os.utime(path, (0, 0))
    except OSError as error:
        raise InputError(f"Cannot write the --health-file {path}: {error.strerror}.") from None

    def touch() -> None:
        with suppress(OSError):  # it then grows old, which is the report
            path.touch()

    return touch


def _warn_of_sharing(database: Database) -> None:
    if database.is_file and has_wal_reset_bug():
        logger.warning(
            "this SQLite can, rarely, corrupt a file that several processes write; use PostgreSQL, "
            "SQLite 3.51.3 or later, or `remstream serve` alone",
            extra={"sqlite": sqlite3.sqlite_version},
        )


def work(
    database: Database, fitters: int, memory_budget: int | None, health_file: Path | None
) -> None:
    stopping = _stop_on_signals()
    healthy = _health_signal(health_file)
    _warn_of_sharing(database)
    with _connected(database), _working(Worker(database, fitters, memory_budget)):
        logger.info("working", extra={"database": database.name, "fitters": fitters})
        if health_file:
            # In a thread of its own, so that a database that hangs cannot delay stopping.
            watched = (database, healthy, stopping)
            threading.Thread(target=_watch, args=watched, name="health", daemon=True).start()
        while not stopping.wait(0.5):  # with no timeout, Windows would not deliver Ctrl-C
            pass
    logger.info("stopped")


def _watch(database: Database, healthy: Callable[[], None], stopping: threading.Event) -> None:
    while not stopping.is_set():
        with suppress(RemstreamError):  # the worker logs it
            database.check()
            healthy()
        stopping.wait(HEALTH_SECONDS)


def consume(
    database: Database,
    topics: Sequence[str],
    settings: Mapping[str, str],
    max_backlog: int,
    stream: str | None = None,
    health_file: Path | None = None,
) -> None:
    from remstream_workers.kafka.consumer import Consumer, FatalKafkaError

    stopping = _stop_on_signals()
    healthy = _health_signal(health_file)
    consumer = Consumer(database, topics, settings, max_backlog, stream, healthy)
    _warn_of_sharing(database)

    def give_up_on_the_brokers() -> None:
        stopping.wait()
        time.sleep(STOP_SECONDS)
        logger.warning("stopped without leaving the group; nothing is lost")
        os._exit(0)

    threading.Thread(target=give_up_on_the_brokers, daemon=True).start()
    with _connected(database):
        logger.info("consuming", extra={"database": database.name, "topics": list(topics)})
        try:
            consumer.run(stopping)
        except FatalKafkaError:  # it is in the log
            os._exit(2)  # shutting Python down would close the client, which may hang
    logger.info("stopped")


def _expire(database: Database, keep_seconds: float, stopping: threading.Event) -> None:
    while not stopping.is_set():
        with suppress(RemstreamError):  # an outage, or a stream that has just gone
            expiry.expire(database, keep_seconds)
        stopping.wait(EXPIRY_SECONDS)


def has_named_tokens(database: Database) -> bool:
    if database.path is not None and not database.path.exists():
        return False
    with suppress(UnavailableError), database.read() as tx:
        return bool(tokens.listing(tx))
    return False


def listen(host: str, port: int, *, anywhere: bool) -> socket.socket:
    """A listening socket; on loopback only, unless `anywhere`."""
    try:
        found = socket.getaddrinfo(host or None, port, 0, socket.SOCK_STREAM, 0, socket.AI_PASSIVE)
        family, kind, protocol, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        if not anywhere and not ip_address(address[0]).is_loopback:
            raise InputError(
                f"On {host}, anyone who reaches this machine could read and delete every stream. "
                "Run `remstream token create`, set REMSTREAM_WRITE_TOKEN, or pass --no-auth if "
                "something else guards the service."
            )
        listener = socket.create_server(address[:2], family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(
            f"Cannot listen on {host}:{port}: {reason}. Choose another --host or --port."
        ) from None
    # asyncio switches off Nagle's algorithm, worth 40 ms a response, only if it sees the protocol.
    return socket.socket(family, kind, protocol, listener.detach())


def serve(
    listener: socket.socket,
    intake: Intake,
    access: "Access",
    fitters: int,
    memory_budget: int | None,
    keep_seconds: float,
    demo: bool,
) -> None:
    import uvicorn

    from remstream_service.app import create_app
    from remstream_service.demo import feeding

    stopping = _stop_on_signals()  # uvicorn takes the signals while it runs, then passes them on
    database = intake.database
    config = uvicorn.Config(
        create_app(intake, access, is_closing=lambda: server.should_exit),
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        timeout_graceful_shutdown=3,
    )
    server: uvicorn.Server = uvicorn.Server(config)
    with _connected(database), ExitStack() as running:
        if fitters:
            running.enter_context(_working(Worker(database, fitters, memory_budget)))
        expiring = (database, keep_seconds, stopping)
        threading.Thread(target=_expire, args=expiring, name="expiry", daemon=True).start()
        if demo:
            running.enter_context(feeding(intake))
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        logger.info(f"serving; open {url}/dashboard", extra={"database": database.name})
        if not stopping.is_set():
            server.run([listener])
    logger.info("stopped")
