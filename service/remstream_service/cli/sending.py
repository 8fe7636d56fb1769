"""The command that sends a file of events to a running service."""

import sys
from contextlib import closing
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from remstream_service.cli.serving import (
    PATIENCE,
    KafkaFlags,
    PatienceFlag,
    TokenFlag,
    checked_token,
    setting,
)
from remstream_service.cli.terminal import print_estimates, progress_bar, tell, warn

if TYPE_CHECKING:
    from remstream.events import Events
    from remstream.model.model import Model
    from remstream_service.client import Remote

LOOSE_EVENTS = 10_000  # in one request
# An existing stream keeps these, unless they are given.
KEPT = ("batch_size", "max_wait", "max_lateness", "quality", "fields", "where")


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
    token: TokenFlag = None,
    loose: Annotated[bool, switch("--loose", "Let the service gather them into batches.")] = False,
    wait: Annotated[bool, switch("--wait", "Print the estimates once all is pooled.")] = False,
    json: JsonFlag = False,
    patience: PatienceFlag = PATIENCE,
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
        if (
            wait
            or json
            or options
            or replace(model, two_mode=False, self_loops=False) != ModelFlags()
        ):
            raise InputError(
                "Kafka only carries events. Creating a stream and --wait need --url instead."
            )
        from remstream_service.producer import produce

        with progress_bar() as progress:
            sequence = _read_for_kafka(events, model.two_mode or model.self_loops, reading)
            produce(sequence, stream, topic, kafka.settings(), patience, progress, warn)
        tell(f"Sent {len(sequence):,} events for {stream!r} to the topic {topic!r}.")
        return
    remote = client.Remote(url, stream, checked_token("token", token), patience)
    with closing(remote), progress_bar() as progress:
        built, size, where, definition = _settle(remote, model, options, reading)
        sequence = _read(events, built.read_options | {"where": where}, reading, built)
        # Checked now, so that a bad row leaves nothing half sent.
        if problems := built.problems(sequence, times_known=sequence.timed):
            raise InputError.of(problems)
        if definition:
            for warning in remote.call("PUT", body=definition)["warnings"]:
                warn(warning)
        report = _post(remote, sequence, None if loose else size, progress)
        for warning in remote.warnings:
            if warning not in sequence.warnings:
                warn(warning)
        estimates = remote.wait(progress) if wait or json else None
    tell(report)
    if estimates:
        print_estimates(estimates, json)


def _read(
    source: str | bytes,
    of_model: dict[str, Any],
    reading: ReadOptions,
    model: "Model | None" = None,
) -> "Events":
    from remstream.model.validation import prepared
    from remstream.reading import read_events

    events = read_events(source, **of_model | {k: v for k, v in asdict(reading).items() if v})
    if model is not None:  # stops stay rows, so that a file that has grown can be continued
        events = prepared(model, events, None, running=events[:0])
    elif reading.merge_within:
        raise InputError("--merge-within needs the stream's model. Send with --url.")
    for warning in events.warnings:
        warn(warning)
    if not len(events):
        name = source if isinstance(source, str) else "The input"
        raise InputError(f"{name} has no events; expected at least one.")
    return events


def _read_for_kafka(name: str, loops: bool, reading: ReadOptions) -> "Events":
    """The model is out of reach, so types are sent if the file has them."""
    source: str | bytes = name
    if name == "-":  # it may have to be read twice
        source = sys.stdin.buffer.read()
    elif Path(name).is_fifo():
        source = Path(name).read_bytes()
    try:
        return _read(source, {"self_loops": loops, "typed": True}, reading)
    except InputError as error:
        if reading.type_column is not None:
            raise
        events = _read(source, {"self_loops": loops}, reading)
        if any(problem.field == "type" and problem.row for problem in error.problems):
            warn("Some events have no type, so all are sent without one.")
        return events


def _settle(
    remote: "Remote", flags: ModelFlags, options: dict[str, Any], reading: ReadOptions
) -> tuple["Model", int, str | None, bytes | None]:
    """The stream's model, batch size and condition, and its definition if the flags give one."""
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
        kept = {key: existing["model"][key] for key in KEPT if key in existing["model"]}
        options = kept | {"group": existing["group"]} | options
    size = options.get("batch_size", Settings.batch_size)
    if defines:
        model = flags.build(reading)
        return model, size, options.get("where"), to_json(model.to_dict() | options)
    settings = {field.name for field in fields(Settings)}
    document = {key: value for key, value in existing["model"].items() if key not in settings}
    return Model.from_dict(document), size, options.get("where"), None


def _post(remote: "Remote", events: "Events", size: int | None, progress: Progress) -> str:
    """Sends the events that the stream does not have yet, and returns a report."""
    from remstream_service.resuming import already_stored

    status = remote.call("GET", "?tables=false")
    n_stored = status["n_events"]
    stored = already_stored(events, n_stored, lambda count: remote.events(n_stored - count, events))
    new = events[~stored]
    if not len(new):
        return f"Sent no events.{_had(events, len(events))}"
    parts = new.chunks(LOOSE_EVENTS) if size is None else list(new.batches(size))
    # Events that a correction removed are new again, although their keys are used.
    salt = str(status.get("n_corrections") or "")
    repeated = remote.send(
        parts,
        "events" if size is None else "batches",
        progress,
        salt,
        bool(status["model"].get("where")),
    )
    had = len(events) - len(new) + repeated
    how = "" if size is None else f" in {len(parts):,} batch{'es' if len(parts) > 1 else ''}"
    return f"Sent {len(new) - repeated:,} events{how}.{_had(events, had)}"


def _had(events: "Events", count: int) -> str:
    if not count:
        return ""
    return f" The file has {len(events):,}. The stream had {count:,} of them from an earlier run."
