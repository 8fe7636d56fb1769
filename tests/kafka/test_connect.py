"""The manual's recipe: a PostgreSQL table, Debezium in Kafka Connect, and a stream."""

import json
import re
import subprocess
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

import httpx
import psycopg

from tests.kafka.support import consuming, has, notes, stored_rows
from tests.rigs.brokers import java, write_properties
from tests.rigs.postgres import PASSWORD
from tests.rigs.processes import eventually, free_port
from tests.rigs.sequences import rows
from tests.service.support import create, status

MANUAL = (Path(__file__).parents[2] / "docs/kafka.md").read_text("utf-8")
FLATTENING = {
    "topic.prefix": "flat",
    "transforms": "unwrap",
    "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState",
    "transforms.unwrap.add.fields": "op",
    "transforms.unwrap.delete.tombstone.handling.mode": "rewrite",
}


@contextmanager
def running_connect(folder, broker):
    url, converter = (
        f"http://127.0.0.1:{free_port()}",
        "org.apache.kafka.connect.json.JsonConverter",
    )
    settings = {
        "bootstrap.servers": broker.address,
        "listeners": url,
        "key.converter": converter,
        "value.converter": converter,
        "offset.storage.file.filename": folder / "offsets",
        "plugin.discovery": "service_load",
    }
    file, log = write_properties(folder / "connect.properties", settings), folder / "connect.log"
    command = java("org.apache.kafka.connect.cli.ConnectStandalone", file)
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
        httpx.Client(base_url=url, timeout=120, trust_env=False) as client,
    ):

        def answers():
            assert process.poll() is None, log.read_text()
            with suppress(httpx.TransportError):
                return client.get("/connectors").is_success

        try:
            eventually(answers, every=0.3)
            yield client
        finally:
            process.kill()


def test_each_row_of_a_table_is_one_event(intake, broker, postgres, tmp_path):
    url, start = postgres.new_database(), datetime(2024, 3, 1, microsecond=1)
    config = json.loads(re.search(r"```json\n(.*?)```", MANUAL, re.S)[1])["config"]
    config |= {"database.hostname": "127.0.0.1", "database.port": str(postgres.port)}
    config |= {"database.dbname": url.rpartition("/")[2], "database.password": PASSWORD}
    definition = json.loads(re.search(r"streams/payments -d '(.*?)'", MANUAL, re.S)[1])
    model, fields = {"formula": definition.pop("formula")}, definition["fields"]
    create(intake, model=model, **definition)
    create(
        intake, "flat", model, fields={role: fields[role][6:] for role in fields if role != "id"}
    )
    table = [
        (start + timedelta(seconds=row["time"]), row["sender"], row["receiver"], 1.25 * n)
        for n, row in enumerate(rows(60, ties=0), 1)
    ]
    topics = [broker.new_topic(name=f"{prefix}.public.payments") for prefix in ("shop", "flat")]
    with (
        psycopg.connect(url, autocommit=True) as shop,
        running_connect(tmp_path, broker) as connect,
        consuming(intake, broker, topics[0], stream="s"),
        consuming(intake, broker, topics[1], stream="flat"),
    ):

        def insert(values):
            statement = "INSERT INTO payments (at, payer, payee, amount) VALUES (%s, %s, %s, %s)"
            shop.cursor().executemany(statement, values)

        def add_connector(name, more):
            body = {"name": name, "config": config | {"slot.name": name} | more}
            answer = connect.post("/connectors", json=body)
            assert answer.is_success, answer.text

        shop.execute(
            "CREATE TABLE payments (id serial PRIMARY KEY, at timestamp, payer text, payee text, "
            "amount numeric(10, 2), seen boolean)"
        )
        insert(table[:30][::-1])
        for name, connector, more in (("s", "shop", {}), ("flat", "flat", FLATTENING)):
            add_connector(connector, more)
            has(intake, 30, name)
        insert(table[30:])
        shop.execute("UPDATE payments SET seen = true WHERE id <= 40")
        shop.execute("DELETE FROM payments WHERE id = 1")
        for name in ("s", "flat"):
            eventually(lambda name=name: status(intake, name).tally == {"skipped_changes": 41})
            has(intake, 60, name)
        connect.delete("/connectors/shop").raise_for_status()
        add_connector("again", {})  # which takes a second snapshot
        eventually(lambda: status(intake).tally.get("skipped_repeats") == 59)
    assert notes(intake) == []
    assert [tuple(row.values()) for row in stored_rows(intake)] == [
        (f"{at.isoformat()}Z", *rest) for at, *rest in table
    ]
