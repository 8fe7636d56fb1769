"""Turns Avro and Protobuf into JSON, with the schemas in a Schema Registry.

So a message that is set aside can be read, and replayed, without the registry.
"""

import json
from base64 import b64decode
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

from confluent_kafka import schema_registry
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer
from confluent_kafka.schema_registry.serde import SchemaId
from fastavro.read import LOGICAL_READERS
from google.protobuf import descriptor_pb2, descriptor_pool, empty_pb2, json_format, message_factory
from pydantic_core import to_json

from remstream.errors import InputError
from remstream_workers import logical_types, wrappers
from remstream_workers.decoding import RegistryDown
from remstream_workers.kafka.clients import ANSWER_SECONDS

CONNECT_TYPES = (*logical_types.DATES, logical_types.VARIABLE_DECIMAL)


class Registry:
    def __init__(self, settings: Mapping[str, str]) -> None:
        """`settings` are those of confluent-kafka's SchemaRegistryClient."""
        given = {"timeout": ANSWER_SECONDS, "max.retries": 0, **settings}
        try:
            # A client keeps each schema in one form, and Protobuf's are needed in another.
            self._client, self._protobuf_client = _Client(given), _Client(given)
        except (ValueError, TypeError, OSError) as error:
            reason = str(error).replace(settings.get("url", "\0"), "").strip()
            raise InputError(f"The schema registry's client refuses a setting: {reason}.") from None
        self._decoder = cache(self._new_decoder)

    def as_json(self, data: bytes | None) -> bytes | None:
        """Raises RegistryDown while the registry does not tell the schema."""
        if data is None or (number := wrappers.schema_id(data)) is None:
            return data
        try:
            decode = self._decoder(number)
            return data if decode is None else to_json(decode(data), bytes_mode="base64")
        except (RegistryDown, InputError):
            raise
        except Exception as error:  # the decoders raise all kinds
            raise InputError(f"It does not fit the registry's schema {number}: {error}") from None

    def _new_decoder(self, number: int) -> Callable[[bytes], Any] | None:
        kind = self._client.get_schema(number).schema_type
        if kind == "PROTOBUF":
            schema = self._protobuf_client.get_schema(number, fmt="serialized")
            source = descriptor_pb2.FileDescriptorProto.FromString(b64decode(schema.schema_str))
            if source.package == "google.protobuf":  # such as StringValue, which every pool has
                return partial(_protobuf, source, descriptor_pool.Default())
            # The deserializer itself needs the message's class, which only the schema can give.
            helper = ProtobufDeserializer(empty_pb2.Empty, {}, self._protobuf_client)
            return partial(_protobuf, *helper._get_parsed_schema(schema))
        return None if kind == "JSON" else AvroDeserializer(self._client)


def _protobuf(source: Any, pool: Any, data: bytes) -> Any:
    prefix = SchemaId("PROTOBUF")
    payload = schema_registry.prefix_schema_id_deserializer(data, None, prefix)
    outer, *nested = prefix.message_indexes or [0]
    kind = pool.FindMessageTypeByName(
        f"{source.package}.{source.message_type[outer].name}".lstrip(".")
    )
    for index in nested:
        kind = kind.nested_types[index]
    return json_format.MessageToDict(
        message_factory.GetMessageClass(kind).FromString(payload.read()),
        always_print_fields_with_no_presence=True,  # such as an actor 0
        preserving_proto_field_name=True,
        descriptor_pool=pool,
    )


class _Client(SchemaRegistryClient):
    """Tells a schema that does not exist from a registry that does not answer."""

    def get_schema(self, *arguments: Any, **options: Any) -> Any:
        found = _asked(super().get_schema, *arguments, **options)
        if found.schema_type not in (None, "AVRO"):
            return found
        return Schema(_with_connect_types(found.schema_str), "AVRO", found.references)

    def get_version(self, *arguments: Any, **options: Any) -> Any:
        return _asked(super().get_version, *arguments, **options)


def _asked(question: Callable[..., Any], which: Any, *arguments: Any, **options: Any) -> Any:
    try:
        return question(which, *arguments, **options)
    except Exception as error:
        # Only the registry's own word counts: a bare 404 may come from a wrong URL.
        if isinstance(error, SchemaRegistryError) and error.error_code in (40401, 40402, 40403):
            raise InputError(f"The registry has no schema {which!r}.") from None
        raise RegistryDown(f"{type(error).__name__}: {error}") from None


@cache
def _with_connect_types(avro_schema: str) -> str:
    """Connect's Avro names a logical type of Debezium's only under `connect.name`."""

    def marked(part: dict[str, Any]) -> dict[str, Any]:
        name = part.get("connect.name")
        return {"logicalType": name} | part if name in CONNECT_TYPES else part

    return json.dumps(json.loads(avro_schema, object_hook=marked))


def _read_connect_type(value: Any, schema: Any, wanted_schema: Any) -> Any:
    with suppress(ArithmeticError):
        return logical_types.converted(value, schema["logicalType"], schema)
    return value


LOGICAL_READERS.update(
    {
        f"{kind}-{name}": _read_connect_type
        for kind in ("int", "long", "record")
        for name in CONNECT_TYPES
    }
)
