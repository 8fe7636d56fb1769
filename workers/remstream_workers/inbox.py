"""Stores Kafka messages exactly once: events, rejections and offsets in one transaction."""

import logging
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, groupby
from operator import attrgetter
from typing import NamedTuple

from remstream.events import Events
from remstream.model.model import Model
from remstream_store import messages, streams
from remstream_store.database import Database, Transaction
from remstream_store.heartbeat import long_write
from remstream_store.messages import Partition, Position, Rejection
from remstream_workers import batcher, decoding, derived, positions, repeats
from remstream_workers.caches import Models
from remstream_workers.corrections import wrong_dates
from remstream_workers.decoding import Delivery, Message, Translate, reason_of

Groups = dict[Partition, list[Message]]

logger = logging.getLogger(__name__)


class Parcel(NamedTuple):
    """Messages, read and sorted by stream."""

    names: set[str]
    ids: set[int]  # of the named streams that exist
    deliveries: dict[str, Delivery]
    events: dict[str, list[Events]]
    unreadable: list[Rejection]


class Inbox:
    def __init__(
        self, database: Database, stream: str | None = None, translate: Translate | None = None
    ) -> None:
        """With `stream`, every message is for that stream, whatever its key."""
        self._database = database
        self._stream, self._translate = stream, translate
        self._models = Models()

    def offsets(self, partitions: Sequence[Partition]) -> dict[Partition, int | None]:
        with self._database.write() as tx:
            return {p: at.next_offset for p, at in messages.lock_positions(tx, partitions).items()}

    def store(
        self, polled: Sequence[Message], known: Mapping[Partition, Position] | None = None
    ) -> dict[str, set[Partition]]:
        """Skips what is stored already. Returns the streams written to, and from where.

        `known` are the positions from which the messages follow without a gap.
        """
        groups = _in_order(polled)
        while groups:
            # Reading is the slow part, so it comes before the locks, and is done again in the
            # rare case that the offsets or the streams turn out to have changed.
            parcel = self._unpack([*chain(*groups.values())])
            with long_write(self._database) as tx:
                stored = messages.lock_positions(tx, groups)
                positions.require_onward(known or {}, stored)
                locked = streams.lock_all(tx, parcel.names)
                new = _new(groups, stored)
                if new != groups or _ids(locked.values()) != parcel.ids:
                    groups = new
                    continue
                rejections = self._deliver(tx, parcel, locked)
                strays = Counter(
                    (r.topic, r.partition) for r in rejections if r.stream not in locked
                )
                for partition, group in groups.items():
                    moved = positions.advanced(stored[partition], group, strays[partition[1:]])
                    messages.save_position(tx, partition, moved)
            _log(rejections)
            return {name: {m.partition for m in d.sources} for name, d in parcel.deliveries.items()}
        return {}

    def _unpack(self, polled: Sequence[Message]) -> Parcel:
        deliveries, unreadable = decoding.sort_by_stream(polled, self._stream, self._translate)
        names = {*deliveries, *(each.stream for each in unreadable if each.stream is not None)}
        with self._database.read() as tx:
            found = streams.statuses(tx, names=names)
            models = {stream.name: self._models.of(tx, stream) for stream in found}
        by_name = {stream.name: stream for stream in found}
        events = {}
        for name, delivery in deliveries.items():
            if name in models:
                events[name] = decoding.read(delivery, models[name], by_name[name])
            else:
                delivery.reject_all(str(streams.missing(name)))
        return Parcel(names, _ids(found), deliveries, events, unreadable)

    def _deliver(
        self, tx: Transaction, parcel: Parcel, locked: dict[str, streams.Record]
    ) -> list[Rejection]:
        for name, sequences in parcel.events.items():
            stream, delivery = locked[name], parcel.deliveries[name]
            if stream.source_id is not None:
                delivery.reject_all(derived.refusal(tx, stream))
                continue
            model = self._models.of(tx, stream)
            for sequence in sequences:
                model = _add(tx, stream, model, delivery, sequence)
            stream.count(delivery.tally)
        rejections = parcel.unreadable + [
            rejection for each in parcel.deliveries.values() for rejection in each.rejections
        ]
        rejections.sort(key=lambda r: (r.topic, r.partition, r.offset))
        messages.reject(tx, rejections)
        counts = Counter(rejection.stream for rejection in rejections)
        for name, stream in locked.items():
            stream.n_rejected += counts[name]
            streams.save(tx, stream)
        return rejections


def _ids(found: Iterable[streams.Record]) -> set[int]:
    return {stream.id for stream in found}


def _log(rejections: Sequence[Rejection]) -> None:
    """One line for all of them: a broken producer must not flood the log."""
    if rejections:
        first = rejections[0]._asdict()
        del first["payload"]
        logger.warning("set aside", extra={"count": len(rejections)} | first)


def _in_order(polled: Sequence[Message]) -> Groups:
    """Without the messages that a rebalance has delivered twice."""
    groups: Groups = {}
    for partition, run in groupby(polled, attrgetter("partition")):
        group = groups.setdefault(partition, [])
        for message in run:
            if not group or message.offset > group[-1].offset:
                group.append(message)
    return groups


def _new(groups: Groups, stored: Mapping[Partition, Position]) -> Groups:
    """Raises LogChanged if a message that should be stored already is not the one that was."""
    new = {}
    for partition, group in groups.items():
        first = bisect_left(group, stored[partition].next_offset or 0, key=attrgetter("offset"))
        positions.require_same_messages(partition, stored[partition], group[:first])
        if first < len(group):
            new[partition] = group[first:]
    return new


def _add(
    tx: Transaction, stream: streams.Record, model: Model, delivery: Delivery, events: Events
) -> Model:
    """Rejects the events that the stream cannot take, and adds the others. Returns its model."""
    events = repeats.without_known(tx, stream, events, delivery.ids)
    if not len(events):
        return model
    model, events, _ = wrong_dates.screen(tx, stream, model, events)
    events, refused = batcher.screen(stream, model, events, stream.closed, tx)
    for row, problem in refused.items():
        delivery.reject(row, reason_of(problem))
    if len(events):
        batcher.add_events(tx, stream, repeats.accept(tx, stream, events, delivery.ids))
    return wrong_dates.reconsider(tx, stream, model)
