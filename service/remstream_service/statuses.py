"""A stream's status as a JSON document: how far it has come, and what it waits for."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from remstream.documents import Document
from remstream_store.jobs import LOST
from remstream_store.streams import Status
from remstream_workers.corrections import wrong_dates


class Activity(NamedTuple):
    state: str
    waiting_for: str | None = None
    reason: str | None = None


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def status_document(stream: Status, being_fitted: Sequence[str] | None = None) -> Document:
    """`being_fitted` names the streams that workers hold, if the caller has looked."""
    return {
        "name": stream.name,
        **state_of(stream, being_fitted)._asdict(),
        "group": stream.group_name,
        "source": stream.source,
        "n_events": stream.n_events,
        "n_batches": stream.n_batches,
        "n_fitted": _n_done(stream),
        "backlog": stream.n_events + stream.n_uncopied - _n_done(stream),
        "n_rejected": stream.n_rejected,
        "tally": stream.tally or {},
        "n_marked": stream.n_marked,
        "n_corrections": stream.n_corrections,
        "correction": {"progress": rebuild_progress(stream)} if stream.rebuilding else None,
        "newest": stream.newest and stream.newest.plain(),
        "warnings": _warnings(stream),
        "version": stream.version,
        "updated_at": iso(max(stream.arrived_at, stream.fitted_at)),
    }


def rebuild_progress(stream: Status) -> Document:
    total = stream.n_logged + stream.n_uncopied
    return {"label": "Fitting the corrected events", "done": _n_done(stream), "total": total}


def state_of(stream: Status, being_fitted: Sequence[str] | None = None) -> Activity:
    if stream.paused:
        reason = "It takes events, and fits none until POST /v1/streams/{name}/resume."
        return Activity("paused", "resume", reason)
    if stream.parked:
        reason = (
            f"Batch {stream.n_worked + 1} cannot be fitted. {stream.error or LOST} Nothing is "
            "lost: remove the cause and POST /v1/streams/{name}/retry, or correct the events."
        )
        return Activity("parked", "retry", reason)
    if stream.leased and stream.compiling:
        reason = "A worker is compiling the engine for this machine. It does so once."
        return Activity("fitting", "correction" if stream.rebuilding else "fit", reason)
    if stream.rebuilding:
        progress = rebuild_progress(stream)
        reason = (
            f"After a correction, {progress['done']:,} of {progress['total']:,} events are fitted "
            f"again. Until all are, the estimates are from before it. {stream.error or ''}"
        )
        return Activity("fitting", "correction", reason.strip())
    if stream.n_closed > stream.n_batches or stream.n_uncopied:
        return _fitting(stream, being_fitted)
    if not stream.caught_up:
        reason = "The newest batch is in the estimates, which now catch up with the exact fit."
        return Activity("fitting", "catching_up", stream.error or reason)
    return _at_rest(stream)


def _fitting(stream: Status, being_fitted: Sequence[str] | None) -> Activity:
    batch = stream.n_batches + 1
    if stream.leased:
        return Activity("fitting", "fit", stream.error or f"A worker is fitting batch {batch}.")
    reason = f"Batch {batch} waits for a worker."
    if being_fitted:
        reason += f" Workers are busy with {', '.join(being_fitted)}."
    elif being_fitted is not None:
        reason += " None is at work; if that lasts, check that one is running."
    return Activity("fitting", "worker", stream.error or reason)


def _at_rest(stream: Status) -> Activity:
    if stream.n_source_buffered and not stream.n_buffered:
        reason = f"{stream.n_source_buffered:,} events wait in the buffer of {stream.source!r}."
        return Activity("waiting", "source", reason)
    if not stream.n_events:
        return Activity("empty", "events", stream.reason)
    if stream.n_batches and stream.reason:
        return Activity("waiting", "events", stream.reason)
    if stream.n_buffered:
        size, wait = stream.settings.batch_size, stream.settings.max_wait
        gathered = f"The next batch has {stream.n_buffered + stream.n_provisional:,} of {size:,}"
        closing = "" if wait is None else f", and closes within about {wait:g} s"
        return Activity("waiting", "events", f"{gathered} events{closing}.")
    return Activity("current")


def _n_done(stream: Status) -> int:
    return stream.n_worked_events if stream.rebuilding else stream.n_fitted


def _warnings(stream: Status) -> list[str]:
    newest, tally = stream.newest, stream.tally or {}
    warnings = [
        f"{tally[kind]:,} events lacked the field that `fields` give for {role}, so {outcome}."
        for role, outcome in (("weight", "they weigh 1"), ("id", "their repeats would count"))
        if (kind := f"without_{role}") in tally
    ]
    if "left_out" in tally:
        warnings.append(f"Left out {tally['left_out']:,} Kafka events that did not meet `where`.")
    if newest and newest.dated and newest.time > stream.now + wrong_dates.CLOCK_SLACK:
        warnings.append(wrong_dates.in_the_future(newest))
    return warnings
