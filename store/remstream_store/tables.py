"""The schema. A change here needs a revision in migrations/versions.

Columns named `..._at` count seconds since 1970 on the database's clock.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

from remstream_store.dialects import Now
from remstream_store.formats import JsonText, PackedEvents

metadata = MetaData(
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
        "ix": "%(table_name)s_%(column_0_N_name)s_idx",
    }
)

# SQLite counts up only a key that is declared INTEGER.
Id = BigInteger().with_variant(Integer, "sqlite")


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _count(name: str) -> Column[int]:
    return Column(name, BigInteger, nullable=False, default=0)


def _flag(name: str) -> Column[bool]:
    return Column(name, Boolean, nullable=False, default=False)


def _stored_at() -> Column[float]:
    """When the row's time to expiry began."""
    return Column("stored_at", Double, nullable=False, default=Now(), index=True)


def _stream(*, key: bool = True, nullable: bool = False) -> Column[int]:
    reference = ForeignKey("streams.id", ondelete="CASCADE")
    return Column("stream_id", Id, reference, primary_key=key, nullable=nullable)


# What a stream has accepted. Whoever adds events locks this row; workers that fit never do.
# Ids are never used twice, so nothing cached for a deleted stream can serve its namesake.
streams = Table(
    "streams",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("group_name", Text, index=True),
    _required("fingerprint", Text),  # of the model as first given
    _required("settings", JsonText),
    _count("model_version"),
    Column("clock", Text),
    _count("n_events"),
    _count("n_buffered"),
    _count("n_closed"),
    _count("n_rejected"),
    Column("closed", JsonText),  # the Moment that ends the last closed batch
    Column("newest", JsonText),  # the latest Moment accepted
    _required("arrived_at", Double),
    Column("due_at", Double),  # when max_wait ends for the buffer
    _count("n_provisional"),  # the events of the batches that the clock has closed in a row
    _count("n_corrections"),
    Column("source_id", BigInteger, index=True),  # of the stream that this one is derived from
    _count("n_copied"),  # how many of the source's events it has been given
    Column("doubted", JsonText),  # the last jump in time that was taken for a wrong date
    _count("total_events"),  # the sum of all rises in n_events, so it never falls
    _count("total_rejected"),  # likewise
    Column("tally", JsonText),  # by kind, how many records were skipped or lacked their weight
    Column(
        "running", PackedEvents
    ),  # the events with durations that outlast the batch `running_after`
    _count("running_after"),
    sqlite_autoincrement=True,
)

is_live = ~streams.c.name.contains("/")  # see `deletions`

models = Table("models", metadata, _stream(), _required("document", JsonText))

buffers = Table(
    "buffers",
    metadata,
    Column("id", Id, primary_key=True),
    _stream(key=False),
    _required("first_time", Double),
    _count("n_events"),
    _required("events", PackedEvents),
    Index(None, "stream_id", "first_time"),
    sqlite_autoincrement=True,
)

batches = Table(
    "batches",
    metadata,
    _stream(),
    Column("batch", BigInteger, primary_key=True),
    _count("total_events"),
    _required("events", PackedEvents),
    _required("closed_by", Text),
    Index(None, "stream_id", "total_events"),
)

corrections = Table(
    "corrections",
    metadata,
    _stream(),
    Column("number", BigInteger, primary_key=True),
    _required("made_at", Double),
    _required("kind", Text),
    _required("summary", JsonText),
    _count("n_removed"),
    _count("n_added"),
    _count("first_batch"),
    _required("done", Boolean),  # whether the estimates from before it are gone
    Column("author", Text),  # the name of the token that asked for it
)

# What it takes to undo a stream's last correction.
undo = Table(
    "undo",
    metadata,
    _stream(),
    _count("number"),  # of the correction
    _count("first_batch"),  # the first that it cut again
    _count("n_logged"),  # the events in closed batches just after it
    Column("buffered", PackedEvents),  # and those in the buffer
    Column("replayed", PackedEvents),  # the events that it took from `rejected`
    Column("clock", Text),  # before it
    _required("amended_after", JsonText),  # by stream id, when each amendment took effect before it
    _required("expires_at", Double),
)

# The batches from `first_batch` on as they were before that correction, and then the buffer.
undo_batches = Table(
    "undo_batches",
    metadata,
    _stream(),
    Column("batch", BigInteger, primary_key=True),
    _count("total_events"),
    _required("events", PackedEvents),
    _required("closed_by", Text),
)

# A deleted stream keeps its rows until it expires, under the name "NAME/ID".
deletions = Table(
    "deletions",
    metadata,
    _stream(),
    _required("name", Text),
    Column("group_name", Text),
    _flag("was_paused"),
    _required("heirs", JsonText),  # the ids of the streams that were derived from it
    Column("author", Text),
    _required("deleted_at", Double),
    _required("expires_at", Double),
)

tokens = Table(
    "tokens",
    metadata,
    Column("name", Text, primary_key=True),
    _required("digest", Text),  # SHA-256 of the secret
    _required("scope", Text),
    _required("streams", JsonText),  # patterns of names
    _required("created_at", Double),
    Column("revoked_at", Double),
)

receipts = Table(
    "receipts",
    metadata,
    _stream(),
    Column("key", Text, primary_key=True),
    _required("digest", Text),
    _required("receipt", JsonText),
    _stored_at(),
)

# What has been fitted: one row a stream, overwritten. The estimates that are served cover
# `n_batches`, and the worker has come to `n_worked`. These differ only during a rebuild, when the
# batches from before a correction on are fitted again.
states = Table(
    "states",
    metadata,
    _stream(),
    _count("n_batches"),
    _count("n_events"),
    _count("n_marked"),
    _required("fit_seconds", Double),
    _required("updated_at", Double),
    Column("reason", JsonText),
    _required("estimates", JsonText),
    Column("quadratics", JsonText),
    _count("version"),  # goes up with every change to this row
    Column("caught_up", Boolean, nullable=False, default=True),  # see Stream.caught_up
    _count("n_restated"),  # how often the estimates have changed other than by a new batch
    _count("n_changes"),  # how often a batch was flagged as a change in the effects
    Column("last_change", JsonText),
    _count("n_worked"),
    _count("n_worked_events"),
    Column("rebuild_after", BigInteger),  # the last batch whose result still holds
    Column("rebuild_until", BigInteger),  # the number of events at which the rebuild ends
    Column("names", JsonText),  # of the served coefficients, if a correction has changed the model
    _count("total_batches"),  # all that were fitted, some of them again after a correction
    _count("total_changes"),  # the sum of all rises in n_changes
)

snapshots = Table(
    "snapshots",
    metadata,
    _stream(),
    Column("batch", BigInteger, primary_key=True),
    _count("n_events"),
    _count("n_bytes"),
)

# Saved streams, as the library's named pieces. Each carries its own format version.
pieces = Table(
    "pieces",
    metadata,
    _stream(),
    Column("snapshot", BigInteger, primary_key=True),  # its batch, or 0 for the current state
    Column("name", Text, primary_key=True),
    Column("part", BigInteger, primary_key=True),  # a long piece takes several rows
    _required("data", LargeBinary),
)


def _results(name: str) -> Table:
    return Table(
        name,
        metadata,
        _stream(),
        Column("batch", BigInteger, primary_key=True),
        _count("total_events"),
        _required("marked", Boolean),
        _required("sides", JsonText),
    )


results = _results("results")
draft_results = _results("draft_results")  # those of a rebuild, until it ends

jobs = Table(
    "jobs",
    metadata,
    Column("id", Id, primary_key=True),
    _required("kind", Text),
    _stream(key=False, nullable=True),
    _count("wanted"),
    _count("done"),
    _required("ready_at", Double),
    Column("worker", Text),
    _count("failures"),
    Column("error", JsonText),
    Column("started_at", Double),  # of the latest turn
    Column("turn_seconds", Double),  # the CPU time of the last turn
    _flag("paused"),
    _flag("compiling"),  # whether its worker waits for kernels to compile
    UniqueConstraint("stream_id", "kind"),
    sqlite_autoincrement=True,
)

refits = Table(
    "refits",
    metadata,
    _stream(),
    _count("number"),
    _count("n_batches"),
    _count("n_events"),
    Column("progress", JsonText),
    Column("checkpoint", JsonText),
    Column("estimates", JsonText),
    Column("tail", PackedEvents),  # the events that were in the buffer when it was asked for
)

group_fits = Table(
    "group_fits",
    metadata,
    Column("job_id", Id, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    _required("group_name", Text),
    _required("fingerprint", Text),  # of the options
    _required("options", JsonText),
    _required("asked_at", Double),
    Column("asked", JsonText),  # groups.basis_of at the last request
    Column("basis", JsonText),  # the same, behind the outcome
    Column("outcome", JsonText),
    UniqueConstraint("group_name", "fingerprint"),
)

offsets = Table(
    "offsets",
    metadata,
    Column("consumer_group", Text, primary_key=True),
    Column("topic", Text, primary_key=True),
    Column("partition", Integer, primary_key=True),
    Column("next_offset", BigInteger),
    Column("end_offset", BigInteger),
    Column("marks", JsonText),  # checksums of stored messages, to tell truncation from a new topic
    Column("seen_at", Double),  # when a consumer last saw the partition
)

# The ids of accepted events, for streams whose `fields` name one.
event_ids = Table("event_ids", metadata, _stream(), Column("digest", LargeBinary, primary_key=True))

# How far each stream's results are in a Kafka topic.
published = Table(
    "published",
    metadata,
    _stream(),
    Column("topic", Text, primary_key=True),
    _count("n_corrections"),
    _count("batch"),
)

rejected = Table(
    "rejected",
    metadata,
    Column("id", Id, primary_key=True),
    Column("stream", Text),  # a name, since the stream may not exist
    _required("topic", Text),
    _required("partition", Integer),
    _required("offset", BigInteger),
    _required("rejected_at", Double),
    _required("reason", JsonText),
    _required("payload", LargeBinary),
    Column(
        "events", PackedEvents
    ),  # in place of a message, an event that the service itself set aside
    _stored_at(),
    Index(None, "stream", "id"),
    sqlite_autoincrement=True,
)
