"""The commands that change a stream of a running service: correct, replay, undo and derive."""

import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from remstream.errors import InputError
from remstream.reading import ReadOptions
from remstream_service.cli.flags import (
    JsonFlag,
    ModelFlags,
    PoolingFlags,
    flag,
    grouped,
    moment,
    read_sequence,
    switch,
)
from remstream_service.cli.sending import StreamFlags
from remstream_service.cli.serving import PATIENCE, PatienceFlag, TokenFlag, checked_token
from remstream_service.cli.terminal import print_estimates, progress_bar, tell, warn

if TYPE_CHECKING:
    from remstream.documents import Document
    from remstream_service.client import Remote

POLL_SECONDS = 0.1

commands = typer.Typer()

DryRunFlag = Annotated[bool, switch("--dry-run", "Say what it would do, and change nothing.")]


@dataclass(frozen=True)
class ServiceFlags:
    stream: Annotated[str, flag("NAME", "The stream.")] = ""
    url: Annotated[str, flag("URL", "The service.")] = "http://localhost:8000"
    token: TokenFlag = None
    patience: PatienceFlag = PATIENCE
    wait: Annotated[bool, switch("--wait", "Print the estimates once they are ready.")] = False
    json: JsonFlag = False


@commands.command()
@grouped
def correct(
    remove_after: Annotated[str | None, flag("TIME", "Remove the events after this time.")] = None,
    remove_batch: Annotated[int | None, flag("N", "Remove the events of this batch.")] = None,
    remove_actor: Annotated[str | None, flag("NAME", "Remove an actor and its events.")] = None,
    remove_events: Annotated[str | None, flag("FILE", "Remove the events in this file.")] = None,
    add: Annotated[str | None, flag("FILE", "Add these events, of any time.")] = None,
    dry_run: DryRunFlag = False,
    *,
    service: ServiceFlags,
    reading: ReadOptions,
) -> None:
    """Remove events from a stream's past, add events to it, or both."""
    from remstream_service.exports import exact_time

    given = {
        "after": remove_after,
        "batch": remove_batch,
        "actor": remove_actor,
        "events": remove_events,
    }
    remove: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if len(remove) > 1 or (not remove and add is None):
        raise InputError("Give one of the --remove-... flags, --add FILE, or both.")
    with _reaching(service) as remote:
        model = remote.call("GET", "?tables=false")["model"]
        reading = replace(reading, timezone=reading.timezone or model["timezone"])
        read = partial(_rows, model=model, reading=reading)
        if after := moment("--remove-after", remove_after, reading):
            remove["after"] = exact_time(after)
        if remove_events is not None:
            remove["events"] = read(remove_events)
        body = {"remove": remove or None, "add": None if add is None else read(add)}
        _post(remote, "/corrections", body, dry_run)


@commands.command()
@grouped
def replay(dry_run: DryRunFlag = False, *, service: ServiceFlags) -> None:
    """Add the rejected events that a stream can now take, even late."""
    with _reaching(service) as remote:
        _post(remote, "/rejected/replay", None, dry_run)
        if not dry_run and (n_left := remote.call("GET", "?tables=false")["n_rejected"]):
            tell(f"{n_left:,} remain under `rejected`.")


@commands.command()
@grouped
def undo(dry_run: DryRunFlag = False, *, service: ServiceFlags) -> None:
    """Take a stream's last correction back."""
    with _reaching(service) as remote:
        _post(remote, "/corrections/latest/undo", None, dry_run)


@commands.command()
@grouped
def derive(
    source: Annotated[str, flag("NAME", "The stream whose events and options it takes.")],
    *,
    service: ServiceFlags,
    model: ModelFlags,
    batches: PoolingFlags,
    gathering: StreamFlags,
    reading: ReadOptions,
) -> None:
    """Create a stream from another, with a new model or pooling."""
    from pydantic_core import to_json

    from remstream.events import Moment

    options = model.options(reading) | batches.options() | vars(gathering)
    definition = {
        key: value.plain() if isinstance(value, Moment) else value
        for key, value in options.items()
        if value is not None
    }
    with _reaching(service) as remote:
        created = remote.call("PUT", body=to_json(definition | {"source": source}))
        for warning in created["warnings"]:
            warn(warning)
        tell(f"{service.stream!r} now follows {created['source']!r}.")


@contextmanager
def _reaching(service: ServiceFlags) -> Iterator["Remote"]:
    """After the block, waits for the estimates and prints them if that was asked for."""
    from remstream_service.client import Remote
    from remstream_store.streams import require_name

    if not service.stream:
        raise InputError("Say which stream: --stream NAME.")
    token = checked_token("token", service.token)
    with closing(
        Remote(service.url, require_name(service.stream), token, service.patience)
    ) as remote:
        yield remote
        if service.wait or service.json:
            print_estimates(_estimates(remote), service.json)


def _rows(path: str, model: "Document", reading: ReadOptions) -> list["Document"]:
    """A file of events, read as the stream with this model would."""
    from remstream_service.exports import event_rows

    reading = replace(reading, type_column=reading.type_column or model.get("type_column"))
    needs = {
        "self_loops": model["two_mode"] or "self_loops" in model,
        "typed": "types" in model,
        "ends": "end_formula" in model,
    }
    events = read_sequence(path, reading, needs)
    for warning in events.warnings:
        warn(f"{path}: {warning}")
    if not len(events):
        raise InputError(f"{path} has no events; expected at least one.")
    return event_rows(events)


def _post(remote: "Remote", route: str, body: "Document | None", dry_run: bool) -> None:
    from pydantic_core import to_json

    route += "?dry_run=true" if dry_run else ""
    # The key keeps a retry from correcting twice.
    receipt = remote.call("POST", route, to_json(body) if body else None, uuid.uuid4().hex)
    for warning in receipt["warnings"]:
        warn(warning)
    counts = f"{receipt['n_removed']:,} events removed, {receipt['n_added']:,} added"
    if dry_run:
        tell(f"Dry run, so nothing has changed. It would be: {counts}.")
    elif receipt["correction"] is not None:
        tell(f"Correction {receipt['correction']}: {counts}.")


def _estimates(remote: "Remote") -> "Document":
    """Waits until the stream is at rest, or has fitted as many events as it has now."""
    from remstream_service.client import SendError

    status = remote.call("GET", "?tables=false")
    total = status["n_fitted"] + status["backlog"]
    with progress_bar() as progress:
        while status["state"] == "fitting":
            if status["n_fitted"] >= total and status["waiting_for"] in ("worker", "fit"):
                break
            progress("Waiting for a worker to fit the events", status["n_fitted"], total)
            time.sleep(POLL_SECONDS)
            status = remote.call("GET", "?tables=false")
    if status["state"] in ("parked", "paused"):
        raise SendError(
            "The change is stored, but the stream is {state}. {reason}".format(**status)
        )
    return remote.call("GET", "/estimates")
