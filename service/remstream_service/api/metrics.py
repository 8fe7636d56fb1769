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
from remstream_store.database import Database
from remstream_store.errors import UnavailableError
from remstream_store.tokens import ANYONE, Token

_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)
RESPONSES = Counter(
    "remstream_http_responses", "Responses of this process.", ["status"], registry=_PROCESS
)


class _Stored(Collector):
    def __init__(self, database: Database, token: Token) -> None:
        self._database, self._token = database, token

    def collect(self) -> Iterator[Metric]:
        try:
            with self._database.read() as tx:
                readings = messages.readings(tx) if self._token.sees_all else {}
                seen = [each for each in streams.statuses(tx) if self._token.sees(each.name)]
                n_strays = sum(reading.position.n_strays for reading in readings.values())
                found = [*_of_streams(seen, n_strays), *_of_consumers(readings)]
        except UnavailableError:
            found = []
        yield GaugeMetricFamily("remstream_database_up", "1 if it answers.", value=bool(found))
        yield from found


def _of_streams(found: list[streams.Status], n_strays: int) -> list[Metric]:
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
    rejected = CounterMetricFamily(
        "remstream_rejected",
        "Kafka events and messages set aside; under the stream '' if theirs does not exist.",
        labels=label,
    )
    rejected.add_metric([""], n_strays)
    tally = CounterMetricFamily(
        "remstream_tally", "Records that were skipped, or lacked a field.", labels=[*label, "kind"]
    )
    for stream in found:
        rejected.add_metric([stream.name], stream.total_rejected)
        for kind, count in (stream.tally or {}).items():
            tally.add_metric([stream.name, kind], count)
        events.add_metric([stream.name], stream.total_events)
        backlog.add_metric([stream.name], stream.n_events - stream.n_fitted)
        parked.add_metric([stream.name], stream.parked)
        seconds.add_metric([stream.name], stream.total_batches, stream.fit_seconds)
        changes.add_metric([stream.name], stream.total_changes)
        if change := stream.last_change:
            for term in dict.fromkeys(change["terms"]):
                last_change.add_metric([stream.name, term], change["batch"])
    return [events, backlog, parked, seconds, changes, last_change, rejected, tally]


def _of_consumers(readings: Mapping[messages.Partition, messages.Reading]) -> list[Metric]:
    labels = ["group", "topic", "partition"]
    lag = GaugeMetricFamily(
        "remstream_consumer_lag_messages",
        "Kafka messages not yet stored, as a consumer last saw it.",
        labels=labels,
    )
    silence = GaugeMetricFamily(
        "remstream_consumer_silence_seconds",
        "Time since a consumer could last read the partition; -1 is a topic that it waits for.",
        labels=labels,
    )
    lost = CounterMetricFamily(
        "remstream_consumer_lost_messages",
        "Removed from Kafka before they were read.",
        labels=labels,
    )
    rewinds = CounterMetricFamily(
        "remstream_consumer_rewinds", "Times that the log was cut or made anew.", labels=labels
    )
    for partition, reading in readings.items():
        where = [str(part) for part in partition]
        if reading.silence is not None:
            silence.add_metric(where, reading.silence)
        if reading.lag is not None:
            lag.add_metric(where, reading.lag)
        if partition.partition >= 0:
            lost.add_metric(where, reading.position.n_lost)
            rewinds.add_metric(where, reading.position.rewinds)
    return [lag, silence, lost, rewinds]


def exposition(database: Database, token: Token = ANYONE) -> bytes:
    return generate_latest(_Stored(database, token)) + generate_latest(_PROCESS)
