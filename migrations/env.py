"""Runs the revisions inside the transaction that remstream_store.schema hands over."""

from alembic import context

from remstream_store.schema import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
