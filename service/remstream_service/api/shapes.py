"""Requests and responses as the OpenAPI document describes them. The tests hold routes to them."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from remstream_service.api.responses import PROBLEM


class RowProblem(BaseModel):
    row: int | None = Field(description="From 1 in JSON; as in a spreadsheet in CSV and Excel.")
    field: str | None
    message: str
    remedy: str


class Problem(BaseModel):
    type: str
    title: str
    status: int
    detail: str
    errors: list[RowProblem]


class Coefficient(BaseModel):
    name: str
    estimate: float
    se: float
    lower: float
    upper: float
    z: float | None
    p: float | None


class Table(BaseModel):
    coefficients: list[Coefficient]


class Estimates(Table):
    n_events: int
    n_modelled: int | None = Field(None, description="Those that are outcomes in the likelihood.")
    n_batches: int
    pooling: str
    level: float
    covariance: list[list[float]]
    warnings: list[str]
    reason: str | None = Field(None, description="Why there are no coefficients yet.")
    drift: dict[str, Any] | None = Field(None, description="Cochran's Q and I².")


AnyEstimates = Estimates | dict[Literal["sender", "receiver"], Estimates]


class Status(BaseModel):
    name: str
    state: Literal["empty", "waiting", "fitting", "current", "parked", "paused"]
    waiting_for: (
        Literal["events", "source", "worker", "fit", "catching_up", "correction", "retry", "resume"]
        | None
    )
    reason: str | None
    group: str | None
    source: str | None = Field(description="The stream that this one is derived from.")
    n_events: int = Field(description="Accepted.")
    n_batches: int = Field(description="Fitted.")
    n_fitted: int = Field(description="Events fitted; after a correction, fitted again.")
    backlog: int = Field(description="Events not yet fitted.")
    n_rejected: int
    tally: dict[str, int] = Field(description="Records skipped, or without their weight, by kind.")
    n_marked: int = Field(description="Batches without an estimate of their own.")
    newest: float | str | None = Field(description="The time of the newest event.")
    n_corrections: int
    correction: dict[str, Any] | None = Field(description="Its `progress`, while it is fitted.")
    warnings: list[str]
    version: int = Field(description="Changes whenever the fitted state does.")
    updated_at: str


class Streams(BaseModel):
    streams: list[Status]


class Stream(Status):
    model: dict[str, Any]
    meanings: dict[str, dict[str, str]]


class _Receipt(BaseModel):
    batch: int = Field(description="The last closed batch.")
    buffered: int = Field(description="Events that wait for their batch to close.")
    repeated: bool = Field(description="The Idempotency-Key was seen before; nothing was added.")
    warnings: list[str]


class Receipt(_Receipt):
    n_events: int = Field(description="Stored from this request.")


class CorrectionReceipt(_Receipt):
    correction: int | None = Field(description="Its number; null if there was nothing to change.")
    dry_run: bool = False
    summary: str | None = None
    first_batch: int | None = None
    n_removed: int
    n_added: int


class Correction(BaseModel):
    number: int
    at: str
    kind: Literal[
        "after", "batch", "actor", "events", "add", "replay", "wrong_date", "upgrade", "undo"
    ]
    summary: str
    by: str | None = Field(description="The name of its token.")
    n_removed: int
    n_added: int
    first_batch: int = Field(description="The batches from this one on may have changed.")
    status: Literal["running", "done", "failed"]
    progress: dict[str, Any] | None


class Corrections(BaseModel):
    corrections: list[Correction]


class Deletion(BaseModel):
    name: str
    n_events: int
    at: str
    by: str | None = Field(description="The name of its token.")
    until: str = Field(description="Till when it can be restored.")


class Deletions(BaseModel):
    deleted: list[Deletion]


class Batch(BaseModel):
    batch: int
    n_events: int
    total_events: int
    start: float | str
    end: float | str
    status: Literal["pooled", "sequential", "provisional", "waiting"]
    own: Table | dict[str, Table | None] | None
    pooled: Table | dict[str, Table]
    note: Any
    quality: Any
    smoothed: Any = Field(None, description="Dynamic pooling: in the light of later batches too.")
    changes: Any = Field(None, description="The jump in the effects that this batch shows.")
    surprises: Any = Field(None, description="Its least likely events, scored before pooling.")


class History(Corrections):
    batches: list[Batch]
    next: int | None


class Rejection(BaseModel):
    stream: str | None
    reason: str
    topic: str | None = Field(description="Null for an event that the service itself set aside.")
    partition: int | None
    offset: int | None
    payload: str
    at: str


class Rejected(BaseModel):
    rejected: list[Rejection]
    next: int | None


class Refit(BaseModel):
    status: Literal["queued", "running", "done", "failed"]
    progress: dict[str, Any]
    n_events: int
    n_batches: int
    error: str | None
    estimates: AnyEstimates | None


def _inline(schema: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(schema, list):
        return [_inline(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return _inline(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return {key: _inline(value, definitions) for key, value in schema.items() if key != "$defs"}


def schema_of(model: type[BaseModel]) -> dict[str, Any]:
    """Without references, for the places where FastAPI does not collect the definitions."""
    schema = model.model_json_schema()
    return _inline(schema, schema.get("$defs", {}))


def body(json_schema: dict[str, Any], csv_example: str | None = None) -> dict[str, Any]:
    """Describes a body that the route reads itself."""
    content: dict[str, Any] = {"application/json": {"schema": json_schema}}
    if csv_example:
        content["text/csv"] = {"schema": {"type": "string", "examples": [csv_example]}}
        content["application/octet-stream"] = {"schema": {"type": "string", "format": "binary"}}
    return {"requestBody": {"required": True, "content": content}}


def table_body(*example: dict[str, Any]) -> dict[str, Any]:
    lines = [[*example[0]], *([*row.values()] for row in example)]
    csv = "".join(",".join(map(str, line)) + "\n" for line in lines)
    return body({"type": ["array", "object"], "examples": [list(example)]}, csv)


def files(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {} for media_type in media_types}}}


_PROBLEM = {"content": {PROBLEM: {"schema": schema_of(Problem)}}}
PROBLEMS: dict[int | str, dict[str, Any]] = {
    "4XX": _PROBLEM | {"description": "Refused, and nothing was stored. 429 has Retry-After."},
    503: _PROBLEM | {"description": "The database is unavailable. Try again."},
}
