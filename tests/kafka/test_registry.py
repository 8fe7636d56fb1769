"""Avro and Protobuf, as confluent-kafka's serializers write them."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from google.protobuf.timestamp_pb2 import Timestamp
from google.protobuf.wrappers_pb2 import StringValue

from remstream.errors import InputError
from remstream_workers.decoding import Message, RegistryDown
from remstream_workers.inbox import Inbox
from remstream_workers.kafka.registry import Registry
from tests.kafka.support import has, notes, stored_rows
from tests.rigs.processes import Process, free_port
from tests.rigs.registry import running_registry
from tests.service.support import PARTITION, create, documents, status

OPEN = {"formula": "~ inertia()"}
NOON = datetime(2024, 3, 1, 12, 0, 0, 250, UTC)
BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
EVENT = {"time": 1, "sender": "a", "receiver": "b", "weight": 1}


def record(name, **fields):
    return {"type": "record", "name": name} | {
        "fields": [{"name": field, "type": kind} for field, kind in fields.items()]
    }


PLAIN = record("Event", time="long", sender="string", receiver="string")


@pytest.fixture
def registry():
    with running_registry() as running:
        yield running


def avro(registry, schema, content, part="value"):
    with SchemaRegistryClient({"url": registry.url}) as client:
        serializer = AvroSerializer(client, json.dumps(schema), conf=BY_TOPIC)
        return serializer(content, SerializationContext("t", part))


def protobuf(registry, message, part="value"):
    with SchemaRegistryClient({"url": registry.url}) as client:
        serializer = ProtobufSerializer(type(message), client, BY_TOPIC)
        return serializer(message, SerializationContext("t", part))


def store(intake, registry, key, *values):
    inbox = Inbox(intake.database, translate=Registry({"url": registry.url}).as_json)
    inbox.store([Message(PARTITION, n, key, value) for n, value in enumerate(values)])


def payment_class():
    """Nested in a file's second message, with a type from another file and a built-in one."""
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(Timestamp.DESCRIPTOR.file.serialized_pb)
    for text in (
        """name: "user.proto" package: "shop" syntax: "proto3"
        message_type {name: "User" field {name: "user_id" number: 1 type: TYPE_INT64}}""",
        """name: "payment.proto" package: "shop" syntax: "proto3"
        dependency: ["user.proto", "google/protobuf/timestamp.proto"]
        message_type {name: "Other"}
        message_type {name: "Outer" nested_type {name: "Payment"
            field {name: "paid_at" number: 1 type_name: ".google.protobuf.Timestamp"}
            field {name: "payer" number: 2 type_name: ".shop.User"}
            field {name: "payees" number: 3 type_name: ".shop.User" label: LABEL_REPEATED}}}""",
    ):
        pool.Add(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Outer.Payment"))


def test_protobuf_is_read_as_key_and_value(intake, registry):
    fields = {"time": "paid_at", "sender": "payer.user_id", "receiver": "payees.user_id"}
    create(intake, model=OPEN, fields=fields)
    payment = payment_class()(paid_at=NOON, payer={"user_id": 0}, payees=[{"user_id": 7}])
    payment.payees.add(user_id=8)
    key = protobuf(registry, StringValue(value="s"), "key")
    store(intake, registry, key, protobuf(registry, payment))
    assert notes(intake) == []
    assert [list(row.values()) for row in stored_rows(intake)] == [
        ["2024-03-01T12:00:00.00025Z", "0", receiver, 1] for receiver in "78"
    ]


@pytest.mark.parametrize(
    ("time_type", "time", "weight_type", "weight"),
    [
        (
            {"type": "long", "logicalType": "timestamp-micros"},
            NOON,
            {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 3},
            Decimal("1.125"),
        ),
        (
            {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
            1_709_294_400_000_250,
            record("Variable", scale="int", value="bytes")
            | {"connect.name": "io.debezium.data.VariableScaleDecimal"},
            {"scale": 3, "value": (1125).to_bytes(2, "big")},
        ),
    ],
)
def test_avro_change_records_are_read_with_their_logical_types(
    intake, registry, time_type, time, weight_type, weight
):
    paths = {"time": "at", "sender": "payer", "receiver": "payee", "weight": "amount"}
    create(intake, model=OPEN, fields={role: f"after.{path}" for role, path in paths.items()})
    table = record("db.Value", at=time_type, payer=["null", "string"], payee="int")
    table["fields"].append({"name": "amount", "type": ["null", weight_type]})
    envelope = record("Envelope", before=["null", table], after=["null", "db.Value"], op="string")
    row = {"at": time, "payer": "ann", "payee": 7, "amount": weight}
    changes = [{"before": None, "after": row, "op": op} for op in "cu"]
    key = avro(registry, record("Key", stream="string"), {"stream": "s"}, "key")
    store(intake, registry, key, *(avro(registry, envelope, change) for change in changes))
    expected = ["2024-03-01T12:00:00.00025Z", "ann", "7", 1.125]
    assert [list(row.values()) for row in stored_rows(intake)] == [expected]
    assert status(intake).tally == {"skipped_changes": 1}


def test_what_is_set_aside_is_kept_as_json_and_replays_without_the_registry(intake, registry):
    value = avro(registry, PLAIN, EVENT)
    unknown = b"\0\0\0\1\0" + value[5:]
    store(intake, registry, avro(registry, "string", "s", "key"), value, value[:-1], unknown)
    assert [note[:41] for note in notes(intake)][1:] == [
        "It does not fit the registry's schema 1: ",
        "The registry has no schema 256.",
    ]
    assert json.loads(documents(intake).rejected(None)["rejected"][0]["payload"])["sender"] == "a"
    create(intake, model=OPEN)
    intake.replay("s")
    assert stored_rows(intake) == [EVENT]


def test_a_wrong_address_or_password_sets_nothing_aside(registry):
    value, url = avro(registry, PLAIN, EVENT), registry.url
    for wrong in (f"{url}/prefix", url.replace("ann", "bob"), f"http://127.0.0.1:{free_port()}"):
        with pytest.raises(RegistryDown) as raised:
            Registry({"url": wrong}).as_json(value)
        assert "hunter2" not in str(raised.value)
    with pytest.raises(InputError, match="refuses a setting") as raised:
        Registry({"url": url.removeprefix("http://")})
    assert "hunter2" not in str(raised.value)


def test_a_registry_that_is_down_pauses_reading_and_loses_nothing(
    intake, broker, registry, tmp_path
):
    create(intake, model=OPEN)
    topic, sent = broker.new_topic(), [EVENT | {"time": n} for n in range(1, 4)]
    values = [avro(registry, PLAIN, sent[0]), sent[1], avro(registry, PLAIN, sent[2])]
    broker.send(topic, [("s", value) for value in values])
    registry.failure = 503
    flags = ("--database", tmp_path / "test.db", *broker.consumer_flags(topic))
    with Process(tmp_path, "consume", *flags, "--schema-registry", registry.url) as consumer:
        consumer.wait_for_log("waiting for the schema registry")
        assert status(intake).n_events == 0
        registry.failure = None
        has(intake, 3)
    assert (stored_rows(intake), notes(intake)) == (sent, [])
    assert "hunter2" not in consumer.log.read_text()
