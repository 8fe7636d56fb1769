"""The body that defines a stream."""

import base64
from contextlib import suppress
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, ValidationError, field_validator

from remstream.covariates.tables import SavedRecords, as_saved
from remstream.documents import Document
from remstream.errors import InputError
from remstream.model.model import Model
from remstream.reading import REQUEST_LIMITS, read_actors, read_dyads
from remstream.reading.conditions import Condition
from remstream_service.api.requests import Options, Reading, json_text, reading_arguments
from remstream_service.api.responses import invalid
from remstream_store.streams import Settings
from remstream_workers.states import new_stream

MAX_BATCH_SIZE = REQUEST_LIMITS.max_rows
EXAMPLE: Any = {
    "formula": "~ inertia(scaling='std') + reciprocity(scaling='std')",
    "batch_size": 500,
}

_READERS = {"actors": read_actors, "dyads": read_dyads, "banned": read_dyads, "ties": read_dyads}
_SETTINGS = [field.name for field in fields(Settings)]

# An option that a derived stream is given, and those that it then does not take from its source.
_DISPLACES = {
    "formula": ("sender_formula", "receiver_formula"),
    "sender_formula": ("formula", "end_formula", "exclusive"),
    "receiver_formula": ("formula", "end_formula", "exclusive"),
    "memory": ("memory_value",),
    "discount": ("half_life", "half_life_events"),
    "half_life": ("discount", "half_life_events"),
    "half_life_events": ("discount", "half_life"),
}
# It takes these only if its own pooling can use them.
_OF_POOLING = ("prior", "discount", "half_life", "half_life_events", "tolerance", "se", "blocks")


class File(Reading):
    """A table as a file, in any form that the command line reads, with its reading options."""

    text: str | None = Field(None, description="The content of a text file.")
    base64: str | None = Field(None, description="The bytes of any file.")


def _table(description: str) -> Any:
    return Field(None, description=description)


Table = list[Any] | File | None
Number = Annotated[float, Field(allow_inf_nan=False)]
EventField = Literal[
    "time", "sender", "receiver", "weight", "type", "unix_time", "id", "end", "duration", "state"
]
FieldName = Annotated[str, Field(min_length=1, max_length=200)]


class Amendment(Options):
    """Rows that a running stream was given, as its model shows them."""

    after: Number | None = Field(description="The time of the event after which they hold.")
    actors: list[Any] = Field(default_factory=list)
    ties: list[Any] = Field(default_factory=list)


class Definition(Options):
    """A model, as `remstream.Model` takes it, and how its stream gathers and pools batches."""

    model_config = ConfigDict(
        extra="forbid", strict=True, json_schema_extra={"examples": [EXAMPLE]}
    )

    source: str | None = Field(
        None, description="Derive it from this stream: its events, and any option left out."
    )
    formula: str | None = Field(None, description="Of a tie-oriented model.")
    sender_formula: str | None = Field(None, description="Of an actor-oriented one: who acts.")
    receiver_formula: str | None = Field(None, description="And whom they choose.")
    end_formula: str | None = Field(None, description="For events that last: what ends next.")
    exclusive: bool = Field(False, description="An actor takes part in one event at a time.")
    self_loops: bool = Field(False, description="Put every actor at risk with itself.")
    timing: Literal["exact", "remstats"] = "exact"
    actors: Table = _table("Names, or objects with `name` and attributes. Default: all who appear.")
    dyads: Table = _table("The only dyads at risk: pairs, or objects with `sender` and `receiver`.")
    banned: Table = _table("Dyads that are not at risk.")
    ties: Table = _table("Dyads with the attributes that `tie()` reads.")
    amendments: list[Amendment] | None = Field(None, description="As GET shows them.")
    directed: bool = True
    ordinal: bool = False
    two_mode: bool = False
    memory: str = Field("full", description="full, window, interval or decay.")
    memory_value: Any = Field(None, description='A number, a length such as "7d", or two of them.')
    riskset: str | None = Field(None, description="full or growing.")
    time_unit: str | None = None
    timezone: str | None = Field(None, description="For calendar terms, and times without a zone.")
    origin: Any = Field(None, description="When observation began.")
    burn_in: Any = Field(None, description="Events up to this time only make the history.")
    types: list[str | int] | None = Field(None, description="The types that events may have.")
    type_column: str | None = Field(None, description="Where requests have them. Default: type.")
    riskset_by_type: bool = Field(False, description="Put every pair of dyad and type at risk.")
    modelled_types: list[str | int] | None = Field(
        None, description="The types that are outcomes. The others only feed the history."
    )
    sample: int | None = Field(None, description="Controls per event, for case-control sampling.")
    seed: int = 0
    pooling: Literal["fixed", "bayes", "sequential", "exact", "dynamic"] = "fixed"
    prior: dict[str, Any] | None = Field(None, description="`mean`, and `sd` or `covariance`.")
    discount: Number = Field(Settings.discount, description="Below 1, earlier batches fade.")
    half_life: Number | str | None = Field(None, description='Or fade by time, such as "30d".')
    half_life_events: Number | None = Field(None, description="Or fade by events.")
    tolerance: Number | None = Field(None, description="Of exact pooling, in standard errors.")
    se: Literal["model", "robust", "blocks"] = "model"
    blocks: int | None = Field(None, description='How many, for `"se": "blocks"`.')
    false_alarm_rate: Number = Field(
        Settings.false_alarm_rate, description="Of the flags for changes in the effects."
    )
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
    where: str | None = Field(None, description="Only rows that meet it, such as op == 'c'.")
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
        try:
            return cls.model_validate_json(json_text(body))
        except ValidationError as error:
            raise invalid(error.errors(include_input=False)) from None

    def completed(self, source: Document) -> "Definition":
        """With the options that it leaves out taken from its source's definition."""
        given = self.model_fields_set
        if self.where not in (None, source.get("where")):
            raise InputError("A derived stream has all its source's events. Give `where` there.")
        displaced = {other for key in given for other in _DISPLACES.get(key, ())}
        left_out = source.keys() - given - displaced
        inherited = as_saved({key: source[key] for key in left_out})
        if "amendments" in inherited:
            # A table that is given anew stands for the rows that were added to it too.
            dropped: Document = {table: [] for table in given & {"actors", "ties"}}
            inherited["amendments"] = [Amendment(**each | dropped) for each in source["amendments"]]
        optional = {key: inherited.pop(key) for key in _OF_POOLING if key in inherited}
        definition = self.model_copy(update=inherited)
        if not given & {"pooling", "se"}:
            return definition.model_copy(update=optional)
        model = definition.model([])
        for key, value in optional.items():
            with suppress(InputError):
                candidate = definition.model_copy(update={key: value})
                new_stream(model, candidate.settings())
                definition = candidate
        return definition

    def settings(self) -> Settings:
        if self.where is not None:
            Condition(self.where)  # raises if it is malformed
        return Settings(**{name: getattr(self, name) for name in _SETTINGS})

    def model(self, warnings: list[str]) -> Model:
        options = self.model_dump(exclude={"group", "source", "amendments", *_READERS, *_SETTINGS})
        options |= {key: self._read(key, warnings) for key in _READERS}
        model = Model(**options)
        warnings += model.warnings
        if not self.amendments:
            return model
        arguments = reading_arguments(Reading(), self.timezone) | {"warn": warnings.append}
        amendments = [
            {
                "after": each.after,
                "actors": read_actors(each.actors, **arguments) if each.actors else [],
                "ties": read_dyads(each.ties, **arguments) if each.ties else [],
            }
            for each in self.amendments
        ]
        return Model.from_dict(model.to_dict() | {"amendments": amendments})

    def _read(self, key: str, warnings: list[str]) -> list[dict[str, Any]] | None:
        table = getattr(self, key)
        if table is None or isinstance(table, SavedRecords):
            return table
        arguments = reading_arguments(
            table if isinstance(table, File) else Reading(), self.timezone
        )
        try:
            if isinstance(table, File):
                if table.text is not None:
                    arguments["encoding"] = "utf-8"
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
