"""Publishes each pooled batch to Kafka, from what was committed: at least once, and in order.

It only follows the database, so no fit waits for a broker.
"""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from confluent_kafka import KafkaException, Producer
from pydantic_core import to_json

from remstream.documents import Document
from remstream_service.documents import history_entry
from remstream_service.producer import DEFAULTS
from remstream_store import fits, published, streams
from remstream_store.database import Database, Transaction
from remstream_store.errors import UnavailableError
from remstream_store.published import Cursor
from remstream_workers import wrappers
from remstream_workers.caches import Models
from remstream_workers.kafka import clients
from remstream_workers.outages import Outage

ROUND = 100  # streams in one round, and batches of each

# A reader takes a lower version for a repeat, so no message may pass one that failed.
IN_ORDER = {"message.timeout.ms": "0", "enable.gapless.guarantee": "true"}

logger = logging.getLogger(__name__)


@contextmanager
def publishing(database: Database, topic: str, settings: Mapping[str, str]) -> Iterator[None]:
    publisher = Publisher(database, topic, settings)
    thread = threading.Thread(target=publisher.run, name="publisher", daemon=True)
    thread.start()
    try:
        yield
    finally:
        publisher.stopping.set()
        thread.join(1)


class Publisher:
    def __init__(self, database: Database, topic: str, settings: Mapping[str, str]) -> None:
        self._database, self._topic, self._settings = database, topic, {**settings, **IN_ORDER}
        self._producer = clients.client(Producer, DEFAULTS, self._settings)
        self._models = Models()
        self.stopping = threading.Event()

    def run(self) -> None:
        database, topic = Outage(), Outage("the results topic")
        while not self.stopping.is_set():
            try:
                if self._publish_round():
                    database.end()
                    topic.end()
                    continue
            except KafkaException as error:
                topic.report(error.args[0].str())
                self._producer.purge()
                self._producer = clients.client(Producer, DEFAULTS, self._settings)
            except UnavailableError as error:
                database.report(error)
            except Exception:
                logger.exception("publishing failed, and goes on")
            self.stopping.wait(Outage.RETRY_SECONDS)

    def _publish_round(self) -> bool:
        """Returns whether anything was published."""
        self._producer.poll(0)
        with self._database.read() as tx:
            if not (cursors := published.due(tx, self._topic, ROUND)):
                return False
        with self._database.write() as tx:
            cursors = published.hold(tx, cursors, self._database.stall_seconds)
        with self._database.read() as tx:
            news = {cursor: self._news(tx, cursor) for cursor in cursors}
        outcomes: list[Any] = []
        for _, documents in news.values():
            for document in documents:
                value, key = (
                    to_json(document, inf_nan_mode="null"),
                    wrappers.key_for(document["stream"]),
                )
                self._producer.produce(
                    self._topic, value, key, on_delivery=lambda error, _: outcomes.append(error)
                )
        while self._producer.flush(Outage.RETRY_SECONDS) and not any(outcomes):
            if self.stopping.is_set():
                self._producer.purge()
                return False
        if any(outcomes):
            raise KafkaException(next(filter(None, outcomes)))
        with self._database.write() as tx:
            for cursor, (reached, _) in news.items():
                published.move(tx, cursor, reached)
        return bool(news)

    def _news(self, tx: Transaction, cursor: Cursor) -> tuple[Cursor, list[Document]]:
        """The stream's next messages, and where they bring it."""
        stream = streams.status(tx, cursor.stream_id)
        if stream.rebuilding:
            return cursor, []
        after, n_final = cursor.batch, stream.n_batches - (not stream.caught_up)
        if (first := published.first_corrected(tx, cursor)) is not None:
            # The last batch goes again in any case, since it may not have been the last before.
            after = max(min(after, first - 1, n_final - 1), 0)
        names, limit = self._models.of(tx, stream).names, min(max(n_final - after, 0), ROUND)
        documents = [
            {
                "stream": stream.name,
                "version": f"{stream.id:012}.{stream.n_corrections:012}.{result.batch:012}",
                "n_corrections": stream.n_corrections,
            }
            | history_entry(result)
            for result in fits.history(tx, stream, names, after=after, limit=limit)
        ]
        return cursor._replace(n_corrections=stream.n_corrections, batch=after + limit), documents
