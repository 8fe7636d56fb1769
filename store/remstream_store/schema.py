"""Which revision of the schema a database has, and bringing it up to date."""

from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

from sqlalchemy import Connection, func, inspect, select, text

from remstream.errors import FormatError
from remstream_store.dialects import is_postgresql

if TYPE_CHECKING:
    from alembic.config import Config

REVISION = "0003"
"""The newest revision. Named here so that starting up does not import Alembic."""

VERSION_TABLE = "remstream_version"
_MIGRATION_LOCK = 0x72656D73


def revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    return connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))


def require_current(found: str) -> None:
    if found != REVISION:
        require_known(found)
        raise FormatError(
            f"The database has schema {found}, and this release needs {REVISION}. "
            "Stop the service and run `remstream migrate`."
        )


def upgrade(connection: Connection) -> tuple[str | None, str]:
    if is_postgresql(connection):
        # Processes that start together on an empty database take turns.
        connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    before = revision(connection)
    if before is not None:
        require_known(before)
    run_revisions(connection, REVISION)
    return before, REVISION


def run_revisions(connection: Connection, last: str) -> None:
    """Runs those that the database lacks, up to and including `last`."""
    from alembic import command

    settings = config()
    settings.attributes["connection"] = connection
    command.upgrade(settings, last)


def config() -> "Config":
    from alembic.config import Config

    settings = Config()
    folder = str(files("remstream_migrations"))
    settings.set_main_option("script_location", folder.replace("%", "%%"))
    return settings


@cache
def known_revisions() -> list[str]:
    """Newest first."""
    from alembic.script import ScriptDirectory

    return [script.revision for script in ScriptDirectory.from_config(config()).walk_revisions()]


def require_known(found: str) -> None:
    if found not in known_revisions():
        raise FormatError(
            f"The database has schema {found}, from a newer release; this one knows schemas up to "
            f"{REVISION}. Upgrade remstream. The database was left as it is."
        )
