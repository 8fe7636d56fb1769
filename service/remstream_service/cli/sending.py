"""The command that sends a file of events to a running service."""

from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from remstream.errors import InputError
from remstream.progress import Progress
from remstream.reading import ReadOptions
from remstream_service.cli.flags import (
    EventsArgument,
    JsonFlag,
    ModelFlags,
    PoolingFlags,
    flag,
    grouped,
    switch,
)
from remstream_service.cli.serving import KafkaFlags, checked_token, setting
from remstream_service.cli.terminal import print_estimates, progress_bar, tell, warn

if TYPE_CHECKING:
    from remstream.events import Events
    from remstream.model.model import Model
    from remstream_service.client import Remote

LOOSE_EVENTS = 10_000  # in one request
KEPT = ("batch_size", "max_wait", "max_lateness", "quality")  # of an existing stream, unless given


@dataclass(frozen=True)
class StreamFlags:
    max_wait: Annotated[float | None, flag("SECONDS", "Before a short batch closes.")] = None
    max_lateness: Annotated[float | None, flag("X", "How late a loose event may come.")] = None
    group: Annotated[str | None, flag("NAME", "The group for multilevel fits.")] = None


@grouped
def send(
    events: EventsArgument,
    stream: Annotated[str, flag("NAME", "The stream. With a formula, it is created if need be.")],
    url: Annotated[str | None, flag("URL", "The service, such as http://localhost:8000.")] = None,
    token: Annotated[
        str | None,
        typer.Option("--token", envvar="REMSTREAM_WRITE_TOKEN", metavar="T", help="Its token."),
    ] = None,
    loose: Annotated[bool, switch("--loose", "Let the service gather them into batches.")] = False,
    wait: Annotated[bool, switch("--wait", "Print the estimates once all is pooled.")] = False,
    json: JsonFlag = False,
    patience: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="How long to keep retrying.")
    ] = 300,
    topic: Annotated[str | None, setting("topic", "T", "The Kafka topic.")] = None,
    *,
    kafka: KafkaFlags,
    model: ModelFlags,
    batches: PoolingFlags,
    gathering: StreamFlags,
    reading: ReadOptions,
) -> None:
    """Send a file of events to a stream, over HTTP or through Kafka."""
    from remstream_service import client
    from remstream_store.streams import require_name

    require_name(stream)
    options = batches.options() | {k: v for k, v in vars(gathering).items() if v is not None}
    if url is None:
        if topic is None:
            raise InputError("Say where to send: --url URL, or --brokers HOST:PORT --topic T.")
        if wait or json or options or replace(model, two_mode=False) != ModelFlags():
            raise InputError(
                "Kafka only carries events. Creating a stream and --wait need --url instead."
            )
        with progress_bar() as progress:
            sequence = _read(events, model, reading)
            client.produce(sequence, stream, topic, kafka.settings(), patience, progress)
        tell(f"Sent {len(sequence):,} events for {stream!r} to the topic {topic!r}.")
        return
    remote = client.Remote(url, stream, checked_token("token", token), patience)
    with closing(remote), progress_bar() as progress:
        built, size, definition = _settle(remote, model, options, reading)
        reading = replace(reading, timezone=reading.timezone or built.timezone)
        sequence = _read(events, replace(model, two_mode=built.two_mode), reading)
        if problems := built.problems(sequence):  # now, so that a bad row leaves nothing half sent
            raise InputError.of(problems)
        if definition:
            for warning in remote.call("PUT", body=definition)["warnings"]:
                warn(warning)
        report = _post(remote, sequence, None if loose else size, progress)
        estimates = remote.wait(progress) if wait or json else None
    tell(report)
    if estimates:
        print_estimates(estimates, json)


def _read(source: str, flags: ModelFlags, reading: ReadOptions) -> "Events":
    events = flags.read(source, reading)
    for warning in events.warnings:
        warn(warning)
    if not len(events):
        raise InputError(f"{source} has no events; expected at least one.")
    return events


def _settle(
    remote: "Remote", flags: ModelFlags, options: dict[str, Any], reading: ReadOptions
) -> tuple["Model", int, bytes | None]:
    """The stream's model and batch size, and its definition if the flags give one."""
    from pydantic_core import to_json

    from remstream.model.model import Model
    from remstream_service.client import SendError
    from remstream_store.streams import Settings

    if options.get("batch_size", 1) < 1:
        raise InputError(f"--batch-size is {options['batch_size']}; expected 1 or more.")
    defines = flags != ModelFlags() or bool(options.keys() - {"batch_size"})
    try:
        existing = remote.call("GET")
    except SendError as error:
        if error.status != 404 or "There is no stream" not in str(error):
            raise
        if not defines:
            raise InputError("There is no such stream. Give --formula to create it.") from None
    else:
        kept = {key: existing["model"][key] for key in KEPT}
        options = kept | {"group": existing["group"]} | options
    size = options.get("batch_size", Settings.batch_size)
    if defines:
        model = flags.build(reading)
        return model, size, to_json(model.to_dict() | options)
    settings = {field.name for field in fields(Settings)}
    document = {key: value for key, value in existing["model"].items() if key not in settings}
    return Model.from_dict(document), size, None


def _post(remote: "Remote", events: "Events", size: int | None, progress: Progress) -> str:
    parts = events.blocks(LOOSE_EVENTS) if size is None else list(events.batches(size))
    repeated = remote.send(parts, "events" if size is None else "batches", progress)
    how = "" if size is None else f" in {len(parts):,} batch{'es' if len(parts) > 1 else ''}"
    again = f" The stream had {repeated:,} of them from an earlier run." if repeated else ""
    return f"Sent {len(events):,} events{how}.{again}"
