"""Opens Kafka keys and values as plain producers, Connect and Schema Registry write them."""

import json
import re
from codecs import BOM_UTF8
from contextlib import suppress
from decimal import Decimal
from typing import Any

from pydantic_core import from_json

from remstream.errors import InputError
from remstream_workers import logical_types

SHAPE = 'Send one JSON event, or {"events": [...]}.'
LONG_NUMBER = re.compile(rb"[0-9.]{19}")  # more digits than a float holds: nanoseconds, say
BINARY = re.compile(rb"[\x00-\x08\x0e-\x1f]")
REGISTRY_PREFIX = 5  # a zero byte, then the schema's id in four
AVRO_STARTS = (b"Obj\x01", b"\xc3\x01")  # of a container file, and of a single object


def name_in_key(key: bytes | None) -> str | None:
    """The key's text. If that is JSON for a string, or for {"stream": ...}, the string."""
    if not key:
        return None
    text = _without_prefix(key)
    if text.startswith((b'"', b"{")):
        with suppress(ValueError):
            content = _payload(from_json(text))
            name = content.get("stream") if isinstance(content, dict) else content
            if content is None:
                return None
            if isinstance(name, str | int):
                return str(name)
    try:
        return key.decode()
    except UnicodeDecodeError:
        raise InputError(
            "The key is not UTF-8 text; Avro and Protobuf need `consume --schema-registry`. Use "
            "the stream's name as the key, or give the topic to one stream with `consume --stream`."
        ) from None


def key_for(name: str) -> bytes:
    """The key that `name_in_key` reads as this name."""
    plain = name.encode()
    return plain if name_in_key(plain) == name else json.dumps(name).encode()


def content_of(value: bytes) -> Any:
    """The JSON in a value, without its wrapping."""
    try:
        content = _parse(_without_prefix(value))
    except (ValueError, ArithmeticError) as error:
        raise InputError(_why_unreadable(value, error)) from None
    if (payload := _payload(content)) is content:
        return content
    if isinstance(payload, str):  # Connect passing on a line of text
        with suppress(ValueError, ArithmeticError):
            return _parse(payload.encode())
    return logical_types.applied(content["schema"], payload)


def is_tombstone(value: bytes | None) -> bool:
    """Whether the value only tells a compacted topic to forget its key."""
    return value is None or value in (b"null", b'{"schema":null,"payload":null}')


def _parse(text: bytes) -> Any:
    text = text.removeprefix(BOM_UTF8)
    content = from_json(text)
    is_rounded = b"." in text and LONG_NUMBER.search(text)
    return json.loads(text, parse_float=Decimal) if is_rounded else content


def schema_id(data: bytes) -> int | None:
    """The number of its schema in a registry, if it begins with one."""
    has_prefix = _without_prefix(data) is not data
    return int.from_bytes(data[1:REGISTRY_PREFIX], "big") if has_prefix else None


def _without_prefix(data: bytes) -> bytes:
    return data[REGISTRY_PREFIX:] if data[:1] == b"\0" and len(data) > REGISTRY_PREFIX else data


def _payload(content: Any) -> Any:
    is_connect = isinstance(content, dict) and len(content) == 2 and "schema" in content
    return content.get("payload", content) if is_connect else content


def _why_unreadable(value: bytes, error: Exception) -> str:
    schema = schema_id(value)
    if schema is not None and not _without_prefix(value).startswith((b'{"', b"[{")):
        return (
            "The value is not JSON: it looks like Avro or Protobuf, under Schema Registry's "
            f"schema {schema}. Run `consume` with --schema-registry URL."
        )
    if value.startswith(AVRO_STARTS):
        found = "it looks like Avro"
    elif BINARY.search(_without_prefix(value)):
        found = "it is binary, perhaps Avro or Protobuf"
    else:
        return f"The value is not JSON: {error}. {SHAPE}"
    return f"The value is not JSON: {found}. Have its producer or converter write JSON. {SHAPE}"
