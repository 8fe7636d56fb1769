"""Alembic revisions of the store's schema. `remstream migrate` runs them."""
