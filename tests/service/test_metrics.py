from prometheus_client.parser import text_string_to_metric_families

from remstream_service.api import metrics
from tests.rigs.sequences import rows
from tests.service.support import correct, create, fit_all, send, status


def counters(intake):
    families = text_string_to_metric_families(metrics.exposition(intake.database).decode())
    return {
        sample.name.removeprefix("remstream_"): sample.value
        for family in families
        for sample in family.samples
        if family.type in ("counter", "summary") and sample.labels == {"stream": "s"}
    }


def test_no_counter_falls_after_a_correction(intake):
    create(intake, batch_size=50)
    sent = rows(320, ties=0)
    send(intake, sent[:300])
    send(intake, [sent[0] | {"time": 0.5}], route="kafka")
    fit_all(intake)
    before = counters(intake)
    correct(intake, events=sent[100:300])
    intake.replay("s")
    fit_all(intake)
    assert (status(intake).n_events, status(intake).n_rejected) == (101, 0)
    assert [name for name, value in counters(intake).items() if value < before[name]] == []
    send(intake, sent[300:])
    assert (before["events_total"], counters(intake)["events_total"]) == (300, 321)
