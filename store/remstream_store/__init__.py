"""Tables and transactions, for PostgreSQL and SQLite. The only package with SQL.

Each module holds the statements of one kind of record, as functions of a `Transaction`.
A transaction that locks several rows takes them in this order: offsets, streams (by name,
then those derived from them), states or refits, jobs.
"""
