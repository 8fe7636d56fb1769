"""Corrections, derived streams, provisional batches, and states saved in pieces."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")
PART_BYTES = 2**20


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
    move_saved_streams()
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
    counts = ("version", "n_restated", "n_changes", "n_worked", "n_worked_events")
    add_required("states", sa.BigInteger, "0", *counts)
    add_required("states", sa.Boolean, sa.true(), "caught_up")
    add_optional("states", sa.BigInteger, "rebuild_after", "rebuild_until")
    add_optional("states", sa.Text, "names", "last_change")
    op.execute("UPDATE states SET n_worked = n_batches, n_worked_events = n_events")
    create_per_stream(
        "snapshots", ["batch"], *required(sa.BigInteger, "batch", "n_events", "n_bytes")
    )
    create_per_stream(
        "pieces",
        ["snapshot", "name", "part"],
        *required(sa.BigInteger, "snapshot", "part"),
        *required(sa.Text, "name"),
        *required(sa.LargeBinary, "data"),
    )
    create_per_stream(
        "draft_results",
        ["batch"],
        *required(sa.BigInteger, "batch", "total_events"),
        *required(sa.Boolean, "marked"),
        *required(sa.Text, "sides"),
    )


def move_saved_streams() -> None:
    """Each becomes a snapshot with the one piece "whole".

    The database cuts it up, since PostgreSQL cannot send a value of over 512 MiB to a client.
    """
    op.execute(
        "INSERT INTO snapshots (stream_id, batch, n_events, n_bytes) "
        "SELECT stream_id, n_batches, n_events, length(saved) FROM states WHERE saved IS NOT NULL"
    )
    # Joining the value to nothing unpacks it once, and not again for every part.
    whole = "saved || ''" if op.get_bind().dialect.name == "postgresql" else "saved"
    cut = sa.text(f"""
        INSERT INTO pieces (stream_id, snapshot, name, part, data)
        WITH RECURSIVE
            parts(part) AS (SELECT 0 UNION ALL SELECT part + 1 FROM parts WHERE part < :last),
            state AS MATERIALIZED (
                SELECT stream_id, n_batches, {whole} AS saved FROM states WHERE stream_id = :stream
            )
        SELECT stream_id, n_batches, 'whole', part,
            substr(saved, part * {PART_BYTES} + 1, {PART_BYTES})
        FROM state CROSS JOIN parts
    """)
    connection = op.get_bind()
    sizes = connection.execute(sa.text("SELECT stream_id, n_bytes FROM snapshots")).all()
    for stream_id, n_bytes in sizes:
        connection.execute(cut, {"stream": stream_id, "last": (n_bytes - 1) // PART_BYTES})
    op.execute("ALTER TABLE states DROP COLUMN saved")
