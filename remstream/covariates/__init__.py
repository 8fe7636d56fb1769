"""What is known of actors and dyads apart from events: who is at risk when, and their attributes.

`tables` reads a model's tables into records that can be saved, and `Covariates` turns the records
into arrays of changes over time.
"""

from remstream.covariates.changes import ALWAYS, Changes
from remstream.covariates.keys import MODES, key_of, name_of
from remstream.covariates.lookup import Covariates, Layer
from remstream.covariates.tables import actors_in, as_saved, read_tables
from remstream.reading.covariate_tables import Record

__all__ = [
    "ALWAYS",
    "MODES",
    "Changes",
    "Covariates",
    "Layer",
    "Record",
    "actors_in",
    "as_saved",
    "key_of",
    "name_of",
    "read_tables",
]
