"""What a Kafka message may look like."""

import json
from types import SimpleNamespace

import pytest

from remstream import Model
from remstream_service.exports import event_rows
from remstream_store.messages import Partition
from remstream_store.streams import Settings
from remstream_workers import decoding, wrappers
from remstream_workers.decoding import Message

EVENT = {"time": 1, "sender": "a", "receiver": "b", "weight": 1}
REGISTRY = b"\0\0\0\0\x07"
MODEL = Model("~ inertia()")


def as_json(content):
    return json.dumps(content).encode()


def connect(payload):
    return as_json({"schema": {"type": "struct"}, "payload": payload})


def decode(*values, key=b"s", fields=None, model=MODEL):
    """The events for the stream s, and the reasons for what was set aside."""
    polled = [Message(Partition("g", "t", 0), n, key, value) for n, value in enumerate(values)]
    deliveries, rejections = decoding.sort_by_stream(polled)
    assert deliveries.keys() <= {"s"}
    found, stream = [], SimpleNamespace(settings=Settings(fields=fields), clock=None)
    for delivery in deliveries.values():
        for events in decoding.read(delivery, model, stream):
            found += event_rows(events)
        rejections += delivery.rejections
    return found, [rejection.reason for rejection in rejections]


@pytest.mark.parametrize(
    "value",
    [
        connect(EVENT),
        connect({"events": [EVENT]}),
        connect(json.dumps(EVENT)),
        REGISTRY + as_json(EVENT),
        REGISTRY + as_json([EVENT]),
    ],
)
def test_wrapped_values_are_read(value):
    assert decode(value) == ([EVENT], [])


@pytest.mark.parametrize(
    "key", [b'"s"', connect("s"), connect({"stream": "s"}), REGISTRY + b'"s"', b'{"stream":"s"}']
)
def test_wrapped_keys_are_read(key):
    assert decode(as_json(EVENT), key=key) == ([EVENT], [])


def test_a_null_key_leaves_it_to_the_stream_field():
    assert decode(connect(EVENT | {"stream": "s"}), key=connect(None)) == ([EVENT], [])


@pytest.mark.parametrize("name", ["s", '"s"', '"', "{s}", '{"stream":"t"}', "12", "null", "é"])
def test_every_name_has_a_key(name):
    assert wrappers.name_in_key(wrappers.key_for(name)) == name


def test_tombstones_are_skipped():
    assert decode(None, b"null", b'{"schema":null,"payload":null}', as_json(EVENT)) == ([EVENT], [])


@pytest.mark.parametrize(
    ("value", "named"),
    [
        (REGISTRY + b"\x02\x02a\x02b", "Avro or Protobuf, under Schema Registry's schema 7"),
        (REGISTRY + b"\0\x08\x01\x12\x01a\x1a\x01b", "Avro or Protobuf"),
        (b"Obj\x01\x04\x14avro.codec", "looks like Avro"),
        (b"\x08\x01\x12\x01a\x1a\x01b", "binary, perhaps Avro or Protobuf"),
        (REGISTRY + b'{"time": 1', "EOF while parsing"),
    ],
)
def test_a_refusal_names_the_format(value, named):
    found, (reason,) = decode(value)
    assert not found and named in reason


def test_fields_name_nested_and_swapped_roles():
    fields = {"time": "ts.ms", "sender": "after.receiver", "receiver": "sender", "weight": "n"}
    foreign = {"ts.ms": 1, "after": {"receiver": "a"}, "sender": "b", "target": "ignored"}
    found, reasons = decode(connect(foreign), as_json(foreign | {"after": None}), fields=fields)
    assert found == [EVENT]
    assert reasons == [
        "There is no field 'after.receiver', which the stream's `fields` give for sender."
    ]
    swapped = {"sender": "receiver", "receiver": "sender"}
    assert decode(as_json(EVENT), fields=swapped)[0] == [EVENT | {"sender": "b", "receiver": "a"}]


def test_events_under_the_usual_names_still_reach_a_stream_with_fields():
    assert decode(as_json(EVENT), fields={"time": "at", "sender": "from"}) == ([EVENT], [])


@pytest.mark.parametrize(
    ("option", "fields", "record"),
    [
        ({}, None, {"type": "y"}),
        ({"type_column": "kind"}, None, {"kind": "y", "type": "other"}),
        ({"type_column": "kind"}, None, {"type": "y"}),
        ({}, {"type": "meta.kind"}, {"meta": {"kind": "y"}, "type": "other"}),
    ],
)
def test_types_are_read_if_the_model_has_them(option, fields, record):
    model = Model("~ inertia(type='x')", types=["x", "y"], **option)
    found, reasons = decode(as_json(EVENT | record), as_json(EVENT), fields=fields, model=model)
    assert found == [EVENT | {"type": "y"}]
    assert len(reasons) == 1 and reasons[0].startswith("Type is missing")
    assert decode(as_json(EVENT | record)) == ([EVENT], [])


AFTER = {role: f"after.{role}" for role in ("time", "sender", "receiver")}


def test_only_inserts_and_snapshot_rows_are_events():
    whole = [{"op": op, "before": None, "after": EVENT} for op in "crudt"]
    whole.append({"op": "m", "source": {"connector": "postgresql"}})
    assert decode(*map(as_json, whole), fields=AFTER) == ([EVENT] * 2, [])
    flat = [{"__op": op} for op in "crud"] + [{"__deleted": text} for text in ("false", "true")]
    flat += [{"__op": {"string": "u"}}, {"op": "d"}]  # the last is a field like any other
    assert decode(*(as_json(EVENT | each) for each in flat)) == ([EVENT] * 4, [])


@pytest.mark.parametrize(
    ("value", "paths"),
    [
        ({"to": [{"id": "b"}], "by": ["x", "a"]}, ("by.1", "to.id")),
        ({"after": '{"by": "a", "to": {"$oid": "b"}}'}, ("after.by", "after.to.$oid")),
        (
            {"after": {"db.t.Value": {"by": {"string": "a"}, "to": "b"}}},
            ("after.db.t.Value.by.string", "after.db.t.Value.to"),
        ),
    ],
)
def test_paths_lead_into_lists_json_text_and_avro_unions(value, paths):
    fields = dict(zip(("sender", "receiver"), paths, strict=True))
    assert decode(as_json(value | {"time": 1}), fields=fields) == ([EVENT], [])


def typed(time_type, time, weight=None):
    """As Connect writes a row, here with the weight 12.34 in base64."""
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    columns = [{"field": "time", "name": time_type}, {"field": "weight"} | decimal]
    schema = {"fields": [{"field": "after", "name": "db.t.Value", "fields": columns}]}
    row = EVENT | {"time": time, "weight": weight or "BNI="}
    return as_json({"schema": schema, "payload": {"after": row}})


@pytest.mark.parametrize(
    ("name", "number", "unit", "expected"),
    [
        ("org.apache.kafka.connect.data.Timestamp", 1709294400_001, None, "03-01T12:00:00.001"),
        ("io.debezium.time.Timestamp", 1709294400_001, None, "03-01T11:00:00.001"),
        ("io.debezium.time.MicroTimestamp", 1709294400_000001, None, "03-01T11:00:00.000001"),
        ("io.debezium.time.MicroTimestamp", 1709294400_000001, "us", "03-01T12:00:00.000001"),
        (
            "io.debezium.time.NanoTimestamp",
            1709294400 * 10**9 + 1,
            None,
            "03-01T11:00:00.000000001",
        ),
        ("io.debezium.time.Date", 19783, None, "02-29T23:00:00"),
    ],
)
def test_logical_types_give_dates_and_decimals(name, number, unit, expected):
    fields = AFTER | {"weight": "after.weight"} | ({"unix_time": unit} if unit else {})
    model = Model("~ inertia()", timezone="Europe/Amsterdam")
    found = decode(typed(name, number), fields=fields, model=model)
    assert found == ([EVENT | {"time": f"2024-{expected}Z", "weight": 12.34}], [])


def test_a_value_that_breaks_its_logical_type_is_set_aside():
    name, fields = "io.debezium.time.MicroTimestamp", AFTER | {"weight": "after.weight"}
    values = typed(name, 2**63 - 1), typed(name, 1, "not base64")
    found, reasons = decode(*values, typed(name, 1, 2.5), fields=fields)
    assert [row["weight"] for row in found] == [2.5] and len(reasons) == 2
