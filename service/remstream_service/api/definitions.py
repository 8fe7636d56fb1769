"""The body that defines a stream."""

import base64
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, ValidationError, field_validator

from remstream.errors import InputError
from remstream.model.model import Model
from remstream.reading import REQUEST_LIMITS, read_actors, read_dyads, unpacking
from remstream_service.api.requests import Options, Reading, reading_arguments
from remstream_service.api.responses import invalid
from remstream_store.streams import Settings

MAX_BATCH_SIZE = REQUEST_LIMITS.max_rows
EXAMPLE: Any = {
    "formula": "~ inertia(scaling='std') + reciprocity(scaling='std')",
    "batch_size": 500,
}

_READERS = {"actors": read_actors, "dyads": read_dyads, "banned": read_dyads, "ties": read_dyads}


class File(Reading):
    """A table as a file, in any form that the command line reads, with its reading options."""

    text: str | None = Field(None, description="The content of a text file.")
    base64: str | None = Field(None, description="The bytes of any file.")


def _table(description: str) -> Any:
    return Field(None, description=description)


Table = list[Any] | File | None
Number = Annotated[float, Field(allow_inf_nan=False)]
EventField = Literal["time", "sender", "receiver", "weight", "type", "unix_time"]
FieldName = Annotated[str, Field(min_length=1, max_length=200)]


class Definition(Options):
    """A model, as `remstream.Model` takes it, and how its stream gathers and pools batches."""

    model_config = ConfigDict(
        extra="forbid", strict=True, json_schema_extra={"examples": [EXAMPLE]}
    )

    formula: str | None = Field(None, description="Of a tie-oriented model.")
    sender_formula: str | None = Field(None, description="Of an actor-oriented one: who acts.")
    receiver_formula: str | None = Field(None, description="And whom they choose.")
    actors: Table = _table("Names, or objects with `name` and attributes. Default: all who appear.")
    dyads: Table = _table("The only dyads at risk: pairs, or objects with `sender` and `receiver`.")
    banned: Table = _table("Dyads that are not at risk.")
    ties: Table = _table("Dyads with the attributes that `tie()` reads.")
    directed: bool = True
    ordinal: bool = False
    two_mode: bool = False
    memory: str = Field("full", description="full, window, interval or decay.")
    memory_value: Any = Field(None, description='A number, a length such as "7d", or two of them.')
    riskset: str | None = Field(None, description="full or growing.")
    time_unit: str | None = None
    timezone: str | None = Field(None, description="For calendar terms, and times without a zone.")
    origin: Any = Field(None, description="When observation began.")
    sample: int | None = Field(None, description="Controls per event, for case-control sampling.")
    seed: int = 0
    pooling: Literal["fixed", "bayes", "sequential"] = "fixed"
    prior: dict[str, Any] | None = Field(None, description="`mean`, and `sd` or `covariance`.")
    discount: Number = Field(Settings.discount, description="Below 1, earlier batches fade.")
    quality: bool = Field(Settings.quality, description="Score each batch with earlier estimates.")
    batch_size: int = Field(Settings.batch_size, ge=1, le=MAX_BATCH_SIZE)
    max_wait: Number | None = Field(
        Settings.max_wait, ge=0, le=1e9, description="Seconds before a short batch closes, or null."
    )
    max_lateness: Number = Field(
        Settings.max_lateness, ge=0, description="In the events' times; seconds if they are dates."
    )
    fields: dict[EventField, FieldName] | None = Field(
        None, description='What Kafka messages call these, such as {"sender": "user.id"}.'
    )
    group: str | None = Field(None, description="Streams in one group are fitted multilevel.")

    @field_validator(*_READERS, mode="before")
    @classmethod
    def _is_table(cls, value: Any) -> Any:
        if not isinstance(value, list | dict | None):
            raise ValueError(
                'expected a list of rows, or a file as {"text": ...} or {"base64": ...}'
            )
        return File(**value) if isinstance(value, dict) else value

    @field_validator("fields")
    @classmethod
    def _has_known_unit(cls, value: dict[str, str] | None) -> dict[str, str] | None:
        if (value or {}).get("unix_time", "s") not in ("s", "ms", "us", "ns"):
            raise ValueError("expected unix_time to be s, ms, us or ns")
        return value

    @classmethod
    def of(cls, body: bytes) -> "Definition":
        data = unpacking.unpacked(body, REQUEST_LIMITS).removeprefix(b"\xef\xbb\xbf")
        # An upper bound on the values, taken before any is built.
        REQUEST_LIMITS.check(cells=data.count(b",") + 3 * (data.count(b"{") + data.count(b"[")))
        try:
            return cls.model_validate_json(data)
        except ValidationError as error:
            raise invalid(error.errors(include_input=False)) from None

    def settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def model(self, warnings: list[str]) -> Model:
        options = self.model_dump(exclude={"group", *_READERS, *vars(self.settings())})
        options |= {key: self._read(key, warnings) for key in _READERS}
        return Model(**options)

    def _read(self, key: str, warnings: list[str]) -> list[dict[str, Any]] | None:
        table = getattr(self, key)
        if table is None:
            return None
        arguments = reading_arguments(
            table if isinstance(table, File) else Reading(), self.timezone
        )
        try:
            if isinstance(table, File):
                arguments |= {} if table.text is None else {"encoding": "utf-8"}
                table = _content(table)
            return _READERS[key](table, warn=warnings.append, **arguments)
        except InputError as error:
            error.args = (f"{key}: {error}",)
            raise


def _content(file: File) -> bytes:
    """Always bytes: the readers would take text for a path on this machine."""
    if (file.text is None) == (file.base64 is None):
        raise InputError("Give a file as either `text` or `base64`.")
    try:
        return base64.b64decode(file.base64 or "") if file.text is None else file.text.encode()
    except ValueError as error:
        raise InputError(f"`base64` cannot be decoded: {error}.") from None
