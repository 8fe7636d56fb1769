import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from remstream_service.api import metrics
from tests.rigs.sequences import rows
from tests.service.support import correct, create, fit_all, send, status

RULES = Path(__file__).parents[2] / "alerts.yml"
PLACE = '{group="g", topic="t", partition="0"}'
# For each alert: a series, an hour of it by the minute when all is well, and when it is not.
SERIES = {
    "Down": ('up{job="remstream"}', "1x60", "1x50 0x9"),
    "DatabaseDown": ("remstream_database_up", "1x60", "1x50 0x9"),
    "StreamParked": ('remstream_parked{stream="s"}', "0x60", "0x50 1x9"),
    "BacklogGrows": ('remstream_backlog_events{stream="s"}', "900000-9000x60", "0+9000x60"),
    "CannotReadKafka": ("remstream_consumer_silence_seconds" + PLACE, "2x60", "2x50 60+60x9"),
    "ConsumerLags": ("remstream_consumer_lag_messages" + PLACE, "0x50 50000x9", "50000x60"),
    "MessagesLost": ("remstream_consumer_lost_messages_total" + PLACE, "5x60", "5x50 6x9"),
    "EventsRejected": ('remstream_rejected_total{stream="s"}', "5x60", "5x50 6x9"),
    "RequestsFail": ('remstream_http_responses_total{status="503"}', "5x60", "0+1x60"),
    "EffectsChanged": ('remstream_changes_total{stream="s"}', "5x60", "5x50 6x9"),
}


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


def test_the_alerts_use_only_metrics_that_are_served(intake):
    served = metrics.exposition(intake.database).decode()
    used = set(re.findall(r"remstream_\w+", RULES.read_text()))
    assert used and [name for name in used if f"# TYPE {name} " not in served] == []


def test_each_alert_fires_on_its_own_trouble_alone(tmp_path):
    if not shutil.which("promtool"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("promtool is missing")
    names = [rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]]
    assert names == [f"Remstream{name}" for name in SERIES]

    def case(trouble):
        series = [
            {"series": series, "values": bad if name == trouble else good}
            for name, (series, good, bad) in SERIES.items()
        ]
        series.append({"series": "remstream_consumer_rewinds_total" + PLACE, "values": "0x60"})
        firing = [{"labels": f'{{alertname="Remstream{trouble}"}}', "value": 1}] if trouble else []
        query = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "60m"}
        return {"interval": "1m", "input_series": series} | {
            "promql_expr_test": [query | {"exp_samples": firing}]
        }

    cases = {"rule_files": [str(RULES)], "tests": [case(name) for name in (None, *SERIES)]}
    (file := tmp_path / "cases.yml").write_text(yaml.safe_dump(cases))
    for command in (["check", "rules", RULES], ["test", "rules", file]):
        done = subprocess.run(["promtool", *command], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
