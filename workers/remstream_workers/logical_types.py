"""Kafka Connect's logical types: dates that are written as counts, and decimals as bytes."""

from base64 import b64decode
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

# Each with its unit, and Z if it is an instant. Debezium's are those of columns without a zone.
DATES = {
    "org.apache.kafka.connect.data.Timestamp": ("ms", "Z"),
    "org.apache.kafka.connect.data.Date": ("D", ""),
    "io.debezium.time.Timestamp": ("ms", ""),
    "io.debezium.time.MicroTimestamp": ("us", ""),
    "io.debezium.time.NanoTimestamp": ("ns", ""),
    "io.debezium.time.Date": ("D", ""),
}
DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


class Date(str):
    """In ISO 8601, with the number that it was written as."""

    number: int


def applied(schema: Any, value: Any) -> Any:
    """The value with its dates and decimals. What does not fit its schema is left as it is."""
    with suppress(LookupError, TypeError, ValueError, ArithmeticError):
        if "name" in schema:
            value = converted(value, schema["name"], schema)
        if isinstance(value, dict):
            for field in schema["fields"]:
                if ("name" in field or "fields" in field or "items" in field) and (
                    inner := value.get(field["field"])
                ) is not None:
                    value[field["field"]] = applied(field, inner)
        elif isinstance(value, list):
            return [applied(schema["items"], member) for member in value]
    return value


def converted(value: Any, name: str, schema: dict[str, Any]) -> Any:
    """One value of the logical type with that name."""
    if name in DATES and isinstance(value, int):
        unit, zone = DATES[name]
        date = Date(f"{np.datetime64(value, unit)}{zone}")  # type: ignore[call-overload]
        date.number = value
        return date
    if name == DECIMAL and isinstance(value, str):
        return _decimal(value, int(schema["parameters"]["scale"]))
    if name == VARIABLE_DECIMAL:
        return _decimal(value["value"], value["scale"])
    return value


def _decimal(unscaled: str | bytes, scale: int) -> int | Decimal:
    data = b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    whole = int.from_bytes(data, "big", signed=True)
    return Decimal(f"{whole}e{-scale}") if scale else whole
