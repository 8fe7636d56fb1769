"""One turn on a stream: load it, update it with its next batches, save it."""

import logging
import time
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from remstream.documents import Document
from remstream.streaming.stream import Stream
from remstream_store import fits, jobs, log, saved, streams
from remstream_store.database import Database, Transaction
from remstream_store.errors import OvertakenError
from remstream_store.heartbeat import long_write
from remstream_workers import derived, states
from remstream_workers.caches import Cache, Models

# A turn takes several batches, so that a backlog shares the cost of saving, and then ends, so
# that other streams get theirs.
TURN_SECONDS = 0.5

STREAM_BUDGET = 64 * 2**20  # in saved bytes; a loaded stream takes several times that
STREAM_OVERHEAD = 2**18

logger = logging.getLogger(__name__)


class Work(NamedTuple):
    status: streams.Status
    batches: list[log.LoggedBatch]
    loaded: states.Loaded


class _Change(NamedTuple):
    """All that a turn writes."""

    job: jobs.Job
    done: int
    status: streams.Status
    turn: fits.Turn
    pieces_before: saved.Pieces
    pieces: saved.Pieces
    snapshot: saved.SavedState
    snapshot_pieces: saved.Pieces | None  # None unless the snapshot is new

    def store(self, tx: Transaction) -> None:
        fits.commit(tx, self.status, self.turn)
        saved.write_changes(tx, self.status.id, self.pieces_before, self.pieces)
        if self.snapshot_pieces is not None:
            saved.write_snapshot(tx, self.status.id, self.snapshot, self.snapshot_pieces)
        jobs.end_turn(tx, self.job, self.done)


def has_nothing_to_fit(stream: streams.Status) -> bool:
    ends_rebuild = stream.rebuilding and not stream.n_uncopied
    return stream.n_worked == stream.n_closed and stream.caught_up and not ends_rebuild


def copy_or_rest(database: Database, models: Models, job: jobs.Job, status: streams.Status) -> None:
    """The turn of a stream with nothing to fit. A derived one gets more of its source's events."""
    with long_write(database) as tx:
        if status.n_uncopied:
            stream = streams.lock_by_id(tx, status.id)
            derived.copy_page(tx, stream, models.of(tx, stream))
            streams.save(tx, stream)
        jobs.end_turn(tx, job, 0 if status.n_uncopied else status.wanted)


class Fitter:
    def __init__(self, database: Database, models: Models) -> None:
        self._database = database
        self._models = models
        self._streams: Cache[states.Loaded] = Cache(STREAM_BUDGET)

    def __call__(self, job: jobs.Job) -> None:
        status, batches, loaded = self._load(job)
        stream, started = loaded.stream, time.monotonic()
        results, restated = _update(status, stream, batches)
        seconds = time.monotonic() - started
        batch = status.n_worked + len(results)
        is_finished = stream.caught_up and batch == status.n_closed and not status.n_uncopied
        is_rebuilt = stream.caught_up and stream.n_events >= (status.rebuild_until or 0)
        is_served = not status.rebuilding or is_finished or is_rebuilt
        served = states.served(stream) if is_served else None
        turn = fits.Turn(results, restated, stream.caught_up, served, seconds)
        self._commit(job, status, loaded, turn, status.wanted if is_finished else 0)
        extra = {"stream": status.name, "batch": batch, "seconds": round(seconds, 3)}
        if results:
            n_events = stream.n_events - status.n_worked_events
            logger.info("pooled", extra=extra | {"events": n_events})
        if status.rebuilding and is_served:
            logger.info("serving the corrected estimates", extra=extra)

    def _load(self, job: jobs.Job) -> Work:
        # One snapshot, so that the model knows every actor in the batches.
        with self._database.read() as tx:
            status = streams.status(tx, job.stream_id)
            batches = log.page(tx, status.id, status.n_worked, status.n_worked_events)
            if has_nothing_to_fit(status):
                raise OvertakenError("The stream was corrected, or another worker has fitted it.")
            model = self._models.of(tx, status)
            loaded = self._streams.take(status.id, _key(status, status.version))
            if loaded is not None:
                loaded.stream.past = partial(log.between, self._database, status)
                return Work(status, batches, loaded)
            stored = states.read(tx, status.id)
        return Work(status, batches, states.load(self._database, status, model, stored))

    def _commit(
        self,
        job: jobs.Job,
        status: streams.Status,
        loaded: states.Loaded,
        turn: fits.Turn,
        done: int,
    ) -> None:
        stream, batch = loaded.stream, status.n_worked + len(turn.results)
        has_moved = bool(turn.results or turn.restated)
        pieces = stream.to_pieces() if has_moved else loaded.pieces
        snapshot, content = loaded.snapshot, None
        if has_moved and loaded.is_snapshot_due(batch):
            content = {**pieces, states.HISTORY: stream.snapshot()}
            snapshot = saved.SavedState(batch, stream.n_events, sum(map(len, content.values())))
        change = _Change(job, done, status, turn, loaded.pieces, pieces, snapshot, content)
        self._database.commit(change.store)
        # Only now is the stream in memory the same as the stored one.
        after = states.Loaded(stream, pieces, snapshot, loaded.needs_snapshot and not has_moved)
        version = _key(status, status.version + 1)
        self._streams.put(status.id, version, after, STREAM_OVERHEAD + after.n_bytes)


def _key(status: streams.Status, version: int) -> tuple[float, int, int]:
    return status.server_start, status.model_version, version


def _update(
    status: streams.Status, stream: Stream, batches: list[log.LoggedBatch]
) -> tuple[list[fits.Result], Mapping[str, Document]]:
    """The new results, and the estimates that catching up gave the batch before them.

    Exact pooling catches up after every batch, as in the library. After the newest batch that is
    left to the next turn, so that the batch shows at once.
    """
    deadline = time.monotonic() + TURN_SECONDS
    results: list[fits.Result] = []
    restated: dict[str, Document] = {}
    while not stream.caught_up or len(results) < len(batches):
        try:
            if stream.caught_up:
                results.append(_pool(stream, batches[len(results)]))
                if results[-1].batch == status.n_closed:
                    break
            elif results:
                for side, changes in _catch_up(stream).items():
                    vars(results[-1].sides[side]).update(changes)
            else:
                restated = _catch_up(stream)
        except Exception:
            if not results and not restated:
                raise
            break  # keep the work before it; it fails again at the head of the next turn
        if time.monotonic() > deadline:
            break
    return results, restated


def _pool(stream: Stream, batch: log.LoggedBatch) -> fits.Result:
    provisional = batch.closed_by == log.CLOCK
    sides = stream.update(batch.events, catch_up=False, provisional=provisional)
    return fits.Result(batch.batch, batch.total_events, sides)


def _catch_up(stream: Stream) -> dict[str, Document]:
    """Takes one step. Returns, by side, the new values for the last batch's `BatchEstimates`."""
    stream.catch_up(steps=1)
    return {
        side: {"pooled": np.array([estimates.estimate, estimates.se]), "df": estimates.df}
        for side, estimates in stream.estimates().sides.items()
        if estimates.names
    }
