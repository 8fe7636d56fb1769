"""Publishes each pooled batch to Kafka, from what was committed: at least once, and in order.

It only follows the database, so no fit waits for a broker. Several publishers repeat each other.
"""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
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
from remstream_workers.caches import Models
from remstream_workers.kafka import clients
from remstream_workers.outages import Outage
from remstream_workers.wrappers import key_for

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
        with self._database.read() as tx:
            news = [self._news(tx, cursor) for cursor in published.due(tx, self._topic, ROUND)]
        errors: list[Any] = []  # or None, for each message that is delivered
        for document in chain(*(documents for _, documents in news)):
            key, value = key_for(document["stream"]), to_json(document, inf_nan_mode="null")
            self._producer.produce(
                self._topic, value, key, on_delivery=lambda e, _: errors.append(e)
            )
        while self._producer.flush(Outage.RETRY_SECONDS) and not any(errors):
            if self.stopping.is_set():
                self._producer.purge()
                return False
        if any(errors):
            raise KafkaException(next(filter(None, errors)))
        if news:
            with self._database.write() as tx:
                published.save(tx, [reached for reached, _ in news])
        return bool(news)

    def _news(self, tx: Transaction, cursor: Cursor) -> tuple[Cursor, list[Document]]:
        """The stream's next messages, and where they bring it."""
        stream = streams.status(tx, cursor.stream_id)
        after, n_final = cursor.batch, stream.n_batches - (not stream.caught_up)
        if (first := published.first_corrected(tx, cursor)) is not None:
            # The last batch goes again in any case, since it may not have been the last before.
            after = max(min(after, first - 1, n_final - 1), 0)
        names, limit = self._models.served(tx, stream).names, min(max(n_final - after, 0), ROUND)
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
