"""Prometheus metrics. All but the HTTP counter come from the database, so one scrape of any API
process covers every worker and consumer."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

from remstream_store import messages, streams
from remstream_store.database import Database, Transaction
from remstream_store.errors import UnavailableError

_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)
RESPONSES = Counter(
    "remstream_http_responses", "Responses of this process.", ["status"], registry=_PROCESS
)


class _Stored(Collector):
    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        try:
            with self._database.read() as tx:
                found = [
                    *_of_streams(streams.statuses(tx)),
                    *_of_consumers(tx),
                    _rejected(messages.count_rejections(tx)),
                ]
        except UnavailableError:
            found = []
        yield GaugeMetricFamily("remstream_database_up", "1 if it answers.", value=bool(found))
        yield from found


def _of_streams(found: list[streams.Status]) -> list[Metric]:
    label = ["stream"]
    events = CounterMetricFamily("remstream_events", "Events accepted.", labels=label)
    backlog = GaugeMetricFamily("remstream_backlog_events", "Events not yet fitted.", labels=label)
    parked = GaugeMetricFamily("remstream_parked", "1 if the stream is parked.", labels=label)
    seconds = SummaryMetricFamily("remstream_fit_seconds", "Time to fit a batch.", labels=label)
    changes = CounterMetricFamily(
        "remstream_changes", "Batches at which effects jumped.", labels=label
    )
    last_change = GaugeMetricFamily(
        "remstream_last_change_batch",
        "The batch of the latest change, for each term that jumped in it.",
        labels=["stream", "term"],
    )
    for stream in found:
        events.add_metric([stream.name], stream.total_events)
        backlog.add_metric([stream.name], stream.n_events - stream.n_fitted)
        parked.add_metric([stream.name], stream.parked)
        seconds.add_metric([stream.name], stream.total_batches, stream.fit_seconds)
        changes.add_metric([stream.name], stream.total_changes)
        if change := stream.last_change:
            for term in dict.fromkeys(change["terms"]):
                last_change.add_metric([stream.name, term], change["batch"])
    return [events, backlog, parked, seconds, changes, last_change]


def _of_consumers(tx: Transaction) -> Iterator[Metric]:
    yield _by_partition(
        "remstream_consumer_lag_messages",
        "Kafka messages not yet stored, as a consumer last saw it.",
        messages.lags(tx),
    )
    yield _by_partition(
        "remstream_consumer_silence_seconds",
        "Time since a consumer last saw the partition.",
        messages.silences(tx),
    )


def _by_partition(name: str, about: str, values: Mapping[messages.Partition, float]) -> Metric:
    gauge = GaugeMetricFamily(name, about, labels=["group", "topic", "partition"])
    for partition, value in values.items():
        gauge.add_metric([str(part) for part in partition], value)
    return gauge


def _rejected(counts: dict[str | None, int]) -> Metric:
    rejected = CounterMetricFamily(
        "remstream_rejected",
        "Kafka events and messages set aside; under the stream '' if theirs does not exist.",
        labels=["stream"],
    )
    for name, count in counts.items():
        rejected.add_metric([name or ""], count)
    return rejected


def exposition(database: Database) -> bytes:
    return generate_latest(_Stored(database)) + generate_latest(_PROCESS)
