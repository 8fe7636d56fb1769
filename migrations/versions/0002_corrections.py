"""Corrections, derived streams, provisional batches, and states saved in pieces."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def add_optional(table: str, kind: Any, *names: str) -> None:
    for name in names:
        op.add_column(table, sa.Column(name, kind))


def add_required(table: str, kind: Any, default: Any, *names: str) -> None:
    for name in names:
        op.add_column(table, sa.Column(name, kind, nullable=False, server_default=default))


def create_per_stream(table: str, key: list[str], *columns: Any) -> None:
    op.create_table(
        table,
        *required(ID, "stream_id"),
        *columns,
        sa.PrimaryKeyConstraint("stream_id", *key, name=f"{table}_pkey"),
        sa.ForeignKeyConstraint(
            ["stream_id"], ["streams.id"], name=f"{table}_stream_id_fkey", ondelete="CASCADE"
        ),
    )


def upgrade() -> None:
    upgrade_intake()
    upgrade_fitting()
    add_optional("offsets", sa.Text, "marks")
    add_optional("offsets", sa.Double, "seen_at")
    add_optional("rejected", sa.LargeBinary, "events")


def upgrade_intake() -> None:
    add_required("streams", sa.BigInteger, "0", "n_provisional", "n_corrections", "n_copied")
    add_optional("streams", sa.BigInteger, "source_id")
    add_optional("streams", sa.Text, "doubted")
    op.create_index("streams_source_id_idx", "streams", ["source_id"])
    # Schema 0001 did not record why a batch closed. As "sent", its batches keep their cuts.
    add_required("batches", sa.Text, "sent", "closed_by")
    op.create_index("batches_stream_id_total_events_idx", "batches", ["stream_id", "total_events"])
    create_per_stream(
        "corrections",
        ["number"],
        *required(sa.BigInteger, "number", "n_removed", "n_added", "first_batch"),
        *required(sa.Double, "made_at"),
        *required(sa.Text, "kind", "summary"),
        *required(sa.Boolean, "done"),
    )


def upgrade_fitting() -> None:
    add_optional("jobs", sa.Double, "started_at", "turn_seconds")
