"""The first schema."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name in names]


def owned_by(parent: str, table: str, column: str) -> sa.ForeignKeyConstraint:
    name = f"{table}_{column}_fkey"
    return sa.ForeignKeyConstraint([column], [f"{parent}.id"], name=name, ondelete="CASCADE")


def create(table: str, key: list[str], *parts: Any) -> None:
    primary = sa.PrimaryKeyConstraint(*key, name=f"{table}_pkey")
    op.create_table(table, *parts, primary, sqlite_autoincrement=key == ["id"])


def create_per_stream(table: str, key: list[str], *parts: Any) -> None:
    owner = owned_by("streams", table, "stream_id")
    create(table, ["stream_id", *key], *required(ID, "stream_id"), *parts, owner)


def upgrade() -> None:
    create_intake()
    create_fitting()
    create_kafka()


def create_intake() -> None:
    create(
        "streams",
        ["id"],
        *required(ID, "id"),
        *required(sa.Text, "name", "fingerprint", "settings"),
        *optional(sa.Text, "group_name", "clock", "closed", "newest"),
        *required(sa.BigInteger, "model_version", "n_events", "n_buffered", "n_closed"),
        *required(sa.BigInteger, "n_rejected"),
        *required(sa.Double, "arrived_at"),
        *optional(sa.Double, "due_at"),
        sa.UniqueConstraint("name", name="streams_name_key"),
    )
    op.create_index("streams_group_name_idx", "streams", ["group_name"])
    create_per_stream("models", [], *required(sa.Text, "document"))
    create(
        "buffers",
        ["id"],
        *required(ID, "id", "stream_id"),
        *required(sa.Double, "first_time"),
        *required(sa.BigInteger, "n_events"),
        *required(sa.LargeBinary, "events"),
        owned_by("streams", "buffers", "stream_id"),
    )
    op.create_index("buffers_stream_id_first_time_idx", "buffers", ["stream_id", "first_time"])
    create_per_stream(
        "batches",
        ["batch"],
        *required(sa.BigInteger, "batch", "total_events"),
        *required(sa.LargeBinary, "events"),
    )
    create_per_stream("receipts", ["key"], *required(sa.Text, "key", "digest", "receipt"))


def create_fitting() -> None:
    create_per_stream(
        "states",
        [],
        *required(sa.BigInteger, "n_batches", "n_events", "n_marked"),
        *required(sa.Double, "fit_seconds", "updated_at"),
        *optional(sa.Text, "reason"),
        *required(sa.Text, "estimates"),
        *optional(sa.Text, "quadratics"),
        *optional(sa.LargeBinary, "saved"),
    )
    create_per_stream(
        "results",
        ["batch"],
        *required(sa.BigInteger, "batch", "total_events"),
        *required(sa.Boolean, "marked"),
        *required(sa.Text, "sides"),
    )
    create(
        "jobs",
        ["id"],
        *required(ID, "id"),
        *required(sa.Text, "kind"),
        *optional(ID, "stream_id"),
        *required(sa.BigInteger, "wanted", "done", "failures"),
        *required(sa.Double, "ready_at"),
        *optional(sa.Text, "worker", "error"),
        owned_by("streams", "jobs", "stream_id"),
        sa.UniqueConstraint("stream_id", "kind", name="jobs_stream_id_kind_key"),
    )
    create_per_stream(
        "refits",
        [],
        *required(sa.BigInteger, "number", "n_batches", "n_events"),
        *optional(sa.Text, "progress", "checkpoint", "estimates"),
        *optional(sa.LargeBinary, "tail"),
    )
    create(
        "group_fits",
        ["job_id"],
        *required(ID, "job_id"),
        *required(sa.Text, "group_name", "fingerprint", "options"),
        *required(sa.Double, "asked_at"),
        *optional(sa.Text, "asked", "basis", "outcome"),
        owned_by("jobs", "group_fits", "job_id"),
        sa.UniqueConstraint(
            "group_name", "fingerprint", name="group_fits_group_name_fingerprint_key"
        ),
    )


def create_kafka() -> None:
    create(
        "offsets",
        ["consumer_group", "topic", "partition"],
        *required(sa.Text, "consumer_group", "topic"),
        *required(sa.Integer, "partition"),
        *optional(sa.BigInteger, "next_offset", "end_offset"),
    )
    create(
        "rejected",
        ["id"],
        *required(ID, "id"),
        *optional(sa.Text, "stream"),
        *required(sa.Text, "topic", "reason"),
        *required(sa.Integer, "partition"),
        *required(sa.BigInteger, "offset"),
        *required(sa.Double, "rejected_at"),
        *required(sa.LargeBinary, "payload"),
    )
    op.create_index("rejected_stream_id_idx", "rejected", ["stream", "id"])
