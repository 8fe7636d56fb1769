"""Pauses the Kafka partitions whose streams have more events than the workers can keep up with."""

import logging
import time
from collections.abc import Collection, Iterable, Mapping

import confluent_kafka

from remstream_store import streams
from remstream_store.database import Database
from remstream_store.messages import Partition
from remstream_workers.kafka import clients

REVIEW_SECONDS = 0.5

logger = logging.getLogger("remstream_workers.consumer")  # its lines are the consumer's


class BackPressure:
    """The pauses of one client."""

    def __init__(
        self, database: Database, client: confluent_kafka.Consumer, max_backlog: int
    ) -> None:
        self._database, self._client, self._max_backlog = database, client, max_backlog
        self.paused: dict[Partition, set[str]] = {}  # and the streams they wait for
        self._reviewed = 0.0

    def pause_for(self, written: Mapping[str, set[Partition]]) -> None:
        """`written` are the streams that have just gained events, and from where."""
        overfull = self._overfull(written)
        assigned = {(p.topic, p.partition) for p in self._client.assignment()} if overfull else ()
        for name in overfull:
            for partition in written[name]:
                if (partition.topic, partition.partition) not in assigned:
                    continue
                if partition not in self.paused:
                    self._client.pause([clients.place(partition)])
                    logger.warning("paused", extra=partition._asdict() | {"stream": name})
                self.paused.setdefault(partition, set()).add(name)

    def review(self) -> None:
        """Resumes the partitions whose streams have caught up."""
        now = time.monotonic()
        if self.paused and now - self._reviewed > REVIEW_SECONDS:
            self._reviewed = now
            overfull = self._overfull(set().union(*self.paused.values()))
            self.resume([p for p, names in self.paused.items() if not names & overfull])

    def resume(self, partitions: Collection[Partition]) -> None:
        for partition in partitions:
            if self.paused.pop(partition, None):
                self._client.resume([clients.place(partition)])
                logger.info("resumed", extra=partition._asdict())

    def _overfull(self, names: Iterable[str]) -> set[str]:
        """A halted stream never counts: it would stop its partition's other streams for good."""
        with self._database.read() as tx:
            found = streams.statuses(tx, names=list(names))
        return {s.name for s in found if s.queued >= self._max_backlog and not s.halted}
