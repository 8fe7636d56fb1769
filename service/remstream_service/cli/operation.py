"""The commands that run the service and look after its database."""

import logging
import os
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from remstream.errors import InputError
from remstream_service.cli.flags import grouped
from remstream_service.cli.sending import send
from remstream_service.cli.serving import (
    DATABASE,
    MAX_BACKLOG,
    DatabaseFlag,
    HealthFileFlag,
    KafkaFlags,
    MaxBacklogFlag,
    MemoryBudgetFlag,
    ProcessFlags,
    ResultsTopicFlag,
    checked_token,
    opening,
    setting,
)
from remstream_service.cli.terminal import print_pieces, progress_bar, warn

commands = typer.Typer()

logger = logging.getLogger(__name__)


@commands.command()
@grouped
def serve(
    host: Annotated[str, setting("host", "H", "The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, setting("port", "P", "0 picks a free one.", min=0, max=65535)] = 8000,
    workers: Annotated[
        int,
        setting("workers", "N", "Streams fitted at once; 0 leaves it to `worker`.", min=0, max=64),
    ] = 1,
    demo: Annotated[bool, setting("demo", None, "Feed in simulated streams.")] = False,
    read_token: Annotated[str | None, setting("read-token", "T", "The token that reads.")] = None,
    write_token: Annotated[
        str | None, setting("write-token", "T", "The token that reads and writes.")
    ] = None,
    no_auth: Annotated[
        bool, setting("no-auth", None, "Listen beyond loopback although no token is set.")
    ] = False,
    allowed_host: Annotated[
        list[str] | None,
        setting(
            "allowed-host", "NAME", "Without tokens, answer to this name too; may be repeated."
        ),
    ] = None,
    undo_days: Annotated[
        float, setting("undo-days", "N", "For undo and for deleted streams.", min=0, max=1e6)
    ] = 7,
    keep_days: Annotated[
        float, setting("keep-days", "N", "For rejections and idempotency keys.", min=0, max=1e6)
    ] = 30,
    max_backlog: MaxBacklogFlag = MAX_BACKLOG,
    memory_budget: MemoryBudgetFlag = None,
    results_topic: ResultsTopicFlag = None,
    *,
    kafka: KafkaFlags,
    process: ProcessFlags,
) -> None:
    """Run the HTTP API and the dashboard, with a worker inside."""
    from remstream_service import processes
    from remstream_service.api.access import Access
    from remstream_workers.intake import Intake

    read_token = checked_token("read token", read_token)
    write_token = checked_token("write token", write_token)
    if read_token and read_token == write_token:
        raise InputError("The read token equals the write token, so it would write. Change one.")
    intake = Intake(process.start(), max_backlog, timedelta(undo_days).total_seconds())
    has_named_tokens = processes.has_named_tokens(intake.database)
    access = Access(read_token, write_token, tuple(allowed_host or ()), has_named_tokens)
    keep_seconds = timedelta(keep_days).total_seconds()
    with (
        processes.listen(host, port, anywhere=access.has_tokens or no_auth) as listener,
        kafka.publishing(intake.database, results_topic),
    ):
        processes.serve(listener, intake, access, workers, memory_budget, keep_seconds, demo)


@commands.command()
@grouped
def worker(
    fitters: Annotated[
        int | None,
        typer.Option(
            "--fitters",
            "--threads",
            envvar="REMSTREAM_FITTERS",
            metavar="N",
            help="Streams fitted at once. Default: 1.",
            min=1,
            max=64,
        ),
    ] = None,
    memory_budget: MemoryBudgetFlag = None,
    health_file: HealthFileFlag = None,
    results_topic: ResultsTopicFlag = None,
    *,
    kafka: KafkaFlags,
    process: ProcessFlags,
) -> None:
    """Fit batches, refits and groups. Run any number, on any machine."""
    from remstream_service import processes

    database = process.start()
    if fitters is None and os.environ.get("REMSTREAM_THREADS", "1") != "1":
        logger.warning(
            "REMSTREAM_THREADS sets the cores that a fit uses; to fit several streams at once, "
            "set REMSTREAM_FITTERS"
        )
    with kafka.publishing(database, results_topic):
        processes.work(database, fitters or 1, memory_budget, health_file)


@commands.command()
@grouped
def consume(
    topic: Annotated[list[str], setting("topic", "T", "A topic to read; may be repeated.")],
    kafka: KafkaFlags,
    consumer_group: Annotated[
        str, setting("consumer-group", "NAME", "Consumers with one name share the partitions.")
    ] = "remstream",
    stream: Annotated[
        str | None, setting("stream", "NAME", "Every message is for this stream, whatever its key.")
    ] = None,
    schema_registry: Annotated[
        str | None,
        setting("schema-registry", "URL", "For Avro and Protobuf: https://USER:PASSWORD@HOST."),
    ] = None,
    max_backlog: MaxBacklogFlag = MAX_BACKLOG,
    health_file: HealthFileFlag = None,
    results_topic: ResultsTopicFlag = None,
    *,
    process: ProcessFlags,
) -> None:
    """Store events from Kafka. A message's key names its stream."""
    from remstream_service import processes
    from remstream_store.streams import require_name

    if stream is not None:
        require_name(stream)
    settings = {"group.id": consumer_group} | kafka.settings()
    if schema_registry:
        settings["schema.registry.url"] = schema_registry
    if results_topic in topic:
        raise InputError("--results-topic is a topic that events are read from. Choose another.")
    database = process.start()
    with kafka.publishing(database, results_topic):
        processes.consume(database, topic, settings, max_backlog, stream, health_file)


@commands.command()
def retire(
    group: Annotated[str, typer.Argument(metavar="GROUP", help="A consumer group.")],
    topic: Annotated[
        list[str] | None, typer.Option(metavar="T", help="Only this topic; may be repeated.")
    ] = None,
    database: DatabaseFlag = DATABASE,
) -> None:
    """End the alerts on a consumer group that no longer runs. Its positions stay."""
    from remstream_store import messages

    with opening(database) as opened, opened.write() as tx:
        if not (retired := messages.retire(tx, group, topic or ())):
            raise InputError(f"The group {group!r} has read no such topic. See /metrics for names.")
    print_pieces([f"Retired {group} on {', '.join(retired)}.\n"])


commands.command()(send)


@commands.command()
def migrate(database: DatabaseFlag = DATABASE) -> None:
    """Create the database's tables, or bring them up to date."""
    with opening(database) as opened:
        before, after = opened.migrate()
    print_pieces([f"{opened.name} {'is already' if before == after else 'is now'} at {after}.\n"])


@commands.command()
def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A new file to write.")],
    database: DatabaseFlag = DATABASE,
) -> None:
    """Copy the whole database into one file, while the service runs."""
    from remstream_store import backups

    with opening(database) as opened, progress_bar() as progress:
        n_streams = backups.back_up(opened, file, progress)
    print_pieces([f"Backed up {_streams(n_streams)} of {opened.name} to {file}.\n"])


@commands.command()
def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What `backup` wrote.")],
    migrate: Annotated[
        bool, typer.Option(help="Without it, keep the backup's schema, to go back to its release.")
    ] = True,
    database: DatabaseFlag = DATABASE,
) -> None:
    """Fill an empty database, of either kind, from a backup."""
    from remstream_store import backups

    with opening(database) as opened, progress_bar() as progress:
        n_streams = backups.restore(file, opened, progress, migrate)
    if not backups.has_checksum(file):
        warn(f"{file} has no checksum, so only its structure was checked.")
    print_pieces([f"Restored {_streams(n_streams)} to {opened.name}.\n"])


def _streams(count: int) -> str:
    return "1 stream" if count == 1 else f"{count:,} streams"
