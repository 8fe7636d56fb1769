"""Named tokens, pausing, undo, restoring a deleted stream, and expiry; refits growing streams."""

import json
import re
import time
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")

NEWCOMERS = "Fitted again on an upgrade, since an actor is now at risk only after its first event."
WAKE = "UPDATE jobs SET wanted = wanted + 1 WHERE stream_id = :stream AND kind = 'fit'"
# The estimates stay, and gain their warning about the timing.
SERVE_AGAIN = ["UPDATE states SET caught_up = false WHERE stream_id = :stream", WAKE]
# As after a correction of the first batch: the old estimates are served until the new are ready.
FIT_AGAIN = [
    *(
        f"DELETE FROM {table} WHERE stream_id = :stream"
        for table in ("pieces", "snapshots", "draft_results", "refits")
    ),
    "UPDATE jobs SET done = wanted WHERE stream_id = :stream AND kind = 'refit'",
    "UPDATE states SET n_worked = 0, n_worked_events = 0, caught_up = true, version = version + 1,"
    " rebuild_after = 0, rebuild_until = (SELECT n_events FROM streams WHERE id = :stream)"
    " WHERE stream_id = :stream",
    "UPDATE streams SET n_corrections = n_corrections + 1 WHERE id = :stream",
    "INSERT INTO corrections"
    " (stream_id, number, made_at, kind, summary, n_removed, n_added, first_batch, done)"
    " SELECT id, n_corrections, :now, 'upgrade', :summary, 0, 0, 1, false"
    " FROM streams WHERE id = :stream",
    WAKE,
]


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
    add_tokens()
    add_undo()
    add_expiry()
    add_totals()
    add_optional("streams", sa.LargeBinary, "running")
    add_required("streams", sa.BigInteger, "0", "running_after")
    add_ids_and_publishing()
    add_required("jobs", sa.Boolean, sa.false(), "paused", "compiling")
    restate_streams()


def add_tokens() -> None:
    op.create_table(
        "tokens",
        *required(sa.Text, "name", "digest", "scope", "streams"),
        *required(sa.Double, "created_at"),
        sa.Column("revoked_at", sa.Double),
        sa.PrimaryKeyConstraint("name", name="tokens_pkey"),
    )
    add_optional("corrections", sa.Text, "author")


def add_undo() -> None:
    create_per_stream(
        "deletions",
        [],
        *required(sa.Text, "name", "heirs"),
        *required(sa.Double, "deleted_at", "expires_at"),
        *required(sa.Boolean, "was_paused"),
        sa.Column("group_name", sa.Text),
        sa.Column("author", sa.Text),
    )
    create_per_stream(
        "undo",
        [],
        *required(sa.BigInteger, "number", "first_batch", "n_logged"),
        *required(sa.Double, "expires_at"),
        *required(sa.Text, "amended_after"),
        sa.Column("clock", sa.Text),
        sa.Column("buffered", sa.LargeBinary),
        sa.Column("replayed", sa.LargeBinary),
    )
    create_per_stream(
        "undo_batches",
        ["batch"],
        *required(sa.BigInteger, "batch", "total_events"),
        *required(sa.LargeBinary, "events"),
        *required(sa.Text, "closed_by"),
    )


def add_totals() -> None:
    add_optional("streams", sa.Text, "tally")
    for table, *counts in (("streams", "events", "rejected"), ("states", "batches", "changes")):
        for count in counts:
            add_required(table, sa.BigInteger, "0", f"total_{count}")
            op.execute(f"UPDATE {table} SET total_{count} = n_{count}")


def add_ids_and_publishing() -> None:
    create_per_stream("event_ids", ["digest"], *required(sa.LargeBinary, "digest"))
    create_per_stream(
        "published",
        ["topic"],
        *required(sa.Text, "topic"),
        *required(sa.BigInteger, "n_corrections", "batch"),
    )


def add_expiry() -> None:
    """What is there already counts as stored now, so that the upgrade itself drops nothing."""
    for table in ("receipts", "rejected"):
        add_required(table, sa.Double, f"{time.time():.0f}", "stored_at")
        op.create_index(f"{table}_stored_at_idx", table, ["stored_at"])


def restate_streams() -> None:
    """Has the workers look again at the fitted streams whose rules have changed since."""
    fitted = "SELECT stream_id FROM states WHERE n_batches > 0 OR n_worked > 0"
    for stream in op.get_bind().scalars(sa.text(fitted)).all():
        own = "SELECT document FROM models WHERE stream_id = :stream"
        model = json.loads(op.get_bind().scalar(sa.text(own), {"stream": stream}))["value"]
        terms = " ".join(str(model[key]) for key in model if key.endswith(("formula", "memory")))
        if model["riskset"] == "growing" or (model["actors"] is None and model["dyads"] is None):
            statements = FIT_AGAIN
        elif re.search("window|interval|recency", terms):
            statements = SERVE_AGAIN
        else:
            continue
        summary = json.dumps({"format": 3, "value": NEWCOMERS})
        for statement in statements:
            values = {"stream": stream, "now": time.time(), "summary": summary}
            op.get_bind().execute(sa.text(statement), values)
