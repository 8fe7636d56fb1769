"""Objects that are slow to build from the database, kept for the streams in recent use."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from remstream.model.model import Model
from remstream.streaming.upgrades import with_stored_timing
from remstream_store import fits, streams
from remstream_store.database import Transaction
from remstream_store.heartbeat import keep_alive

Value = TypeVar("Value")

MODEL_BUDGET = 2_000_000
MODEL_OVERHEAD = 500


class Cache(Generic[Value]):
    """One value for each stream, valid for one version. The newest stays even if over budget."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._used = 0
        self._entries: OrderedDict[int, tuple[Hashable, Value, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, stream_id: int, version: Hashable) -> Value | None:
        with self._lock:
            if stream_id not in self._entries or self._entries[stream_id][0] != version:
                return None
            self._entries.move_to_end(stream_id)
            return self._entries[stream_id][1]

    def take(self, stream_id: int, version: Hashable) -> Value | None:
        """Like `get`, for a caller that will change the value."""
        with self._lock:
            found, value, size = self._entries.pop(stream_id, (None, None, 0))
            self._used -= size
        return value if found == version else None

    def put(self, stream_id: int, version: Hashable, value: Value, size: int) -> None:
        with self._lock:
            self._used += size - self._entries.pop(stream_id, (None, None, 0))[2]
            self._entries[stream_id] = (version, value, size)
            while self._used > self._budget and len(self._entries) > 1:
                self._used -= self._entries.popitem(last=False)[1][2]


class Models:
    """Each stream's current model. The budget counts rows of actors and dyads."""

    def __init__(self) -> None:
        self._cache: Cache[Model] = Cache(MODEL_BUDGET)

    def of(self, tx: Transaction, stream: streams.Record) -> Model:
        """Not for a transaction that has replaced the model, since it may yet roll back."""
        version = (stream.server_start, stream.model_version)
        model = self._cache.get(stream.id, version)
        if model is None:
            document = streams.model(tx, stream.id)
            with keep_alive(tx):
                model = with_stored_timing(Model.from_dict(document), document)
            rows = sum(len(value) for value in document.values() if isinstance(value, list))
            self._cache.put(stream.id, version, model, MODEL_OVERHEAD + rows)
        return model

    def served(self, tx: Transaction, stream: streams.Record) -> Model:
        return with_served_breaks(tx, stream.id, self.of(tx, stream))


def with_served_breaks(tx: Transaction, stream_id: int, model: Model) -> Model:
    """The model with the breaks and knots that the stream chose for its first estimate."""
    if not any(design.unsettled for design in model.designs.values()):
        return model
    sides = fits.estimates(tx, stream_id).items()
    return model.with_formulas({side: of["formula"] for side, of in sides if of.get("formula")})
