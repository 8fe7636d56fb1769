"""From the store to a library `Stream`, and back."""

from dataclasses import asdict, dataclass
from functools import partial
from operator import itemgetter
from typing import NamedTuple

from remstream.documents import Document
from remstream.model.model import Model
from remstream.results import Result
from remstream.streaming.stream import Stream
from remstream_store import fits, log, saved, streams
from remstream_store.database import Database, Transaction
from remstream_store.errors import ConflictError
from remstream_workers.caches import Models

STREAM_OPTIONS = (
    *("pooling", "prior", "discount", "half_life", "half_life_events"),
    *("tolerance", "se", "blocks", "false_alarm_rate", "quality"),
)
"""The settings that go to `Stream`. The others say how events are gathered, and may change."""

HISTORY = "history"  # the piece that only snapshots have
WHOLE = "whole"  # the one piece of a stream saved under schema 0001

# A snapshot is due once the events since the last would have paid for it at this many bytes
# each. So writing stays in proportion to the events, and loading to the size of the history.
SNAPSHOT_BYTES_PER_EVENT = 50
FEWEST_SNAPSHOT_EVENTS = 10_000
EVENTS_PER_BATCH = 50  # reading a batch from the log costs about as much as this many events


class Stored(NamedTuple):
    """A stream's bytes, as one transaction saw them."""

    pieces: saved.Pieces  # empty if the stream stands at its snapshot
    snapshot: saved.SavedState
    snapshot_pieces: saved.Pieces


@dataclass
class Loaded:
    """A stream in memory, and what the store holds of it."""

    stream: Stream
    pieces: saved.Pieces
    snapshot: saved.SavedState
    needs_snapshot: bool = False

    @property
    def n_bytes(self) -> int:
        """About its size when saved whole, and what exact pooling keeps at hand."""
        since = (self.stream.n_events - self.snapshot.n_events) * SNAPSHOT_BYTES_PER_EVENT
        pooled = sum(map(len, self.pieces.values())) + self.stream.cached_bytes
        return self.snapshot.n_bytes + since + pooled

    def is_snapshot_due(self, batch: int) -> bool:
        n_events = self.stream.n_events - self.snapshot.n_events
        cost = n_events + EVENTS_PER_BATCH * (batch - self.snapshot.batch)
        enough = max(self.snapshot.n_bytes / SNAPSHOT_BYTES_PER_EVENT, FEWEST_SNAPSHOT_EVENTS)
        return self.stream.caught_up and (self.needs_snapshot or cost >= enough)


def new_stream(model: Model, settings: streams.Settings) -> Stream:
    options = {key: value for key, value in asdict(settings).items() if key in STREAM_OPTIONS}
    return Stream(model, **options, keep_history=False)  # the store keeps a row for each batch


def read(tx: Transaction, stream_id: int) -> Stored:
    snapshot = saved.latest_snapshot(tx, stream_id)
    content = saved.read(tx, stream_id, snapshot.batch) if snapshot.batch else {}
    return Stored(saved.read(tx, stream_id), snapshot, content)


def load(database: Database, status: streams.Status, model: Model, stored: Stored) -> Loaded:
    """Reads the events since the snapshot from the log. Fits nothing."""
    past, in_snapshot = partial(log.between, database, status), dict(stored.snapshot_pieces)
    if WHOLE in in_snapshot:
        stream = Stream.from_bytes(in_snapshot[WHOLE], model, past)
        return Loaded(stream, {}, stored.snapshot, needs_snapshot=True)
    history = in_snapshot.pop(HISTORY, None)
    if pieces := stored.pieces or in_snapshot:
        stream = Stream.from_pieces(pieces, model, past, history)
    else:
        stream = new_stream(model, status.settings)
        stream.past = past
    return Loaded(stream, stored.pieces, stored.snapshot)


def current(database: Database, models: Models, name: str) -> tuple[streams.Status, Stream]:
    """The stream behind the estimates that are served, for reading only."""
    with database.read() as tx:
        status = streams.status(tx, name)
        if status.rebuilding:
            raise ConflictError(
                f"The stream {name!r} is being fitted again after a correction. "
                "Ask again once its status no longer waits for that."
            )
        model, stored = models.of(tx, status), read(tx, status.id)
    return status, load(database, status, model, stored).stream


def documents(result: Result) -> Document:
    return {side: estimates.to_dict() for side, estimates in result.sides.items()}


def served(stream: Stream) -> fits.Served:
    result = stream.estimates()
    reasons = dict.fromkeys(side.reason for side in result.sides.values() if side.reason)
    quadratics = None
    if stream.n_events:
        quadratics = {side: known.to_dict() for side, known in stream.quadratics().items()}
    estimates = documents(result)
    changes = [side["changes"] for side in estimates.values() if side.get("changes")]
    flagged = [flag for side in changes for flag in side["latest"]]
    last = max(flagged, key=itemgetter("batch"), default=None)
    n_changes = sum(side["n"] for side in changes)
    return fits.Served(estimates, " ".join(reasons) or None, quadratics, n_changes, last)
