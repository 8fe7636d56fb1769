"""Many networks: each is fitted alone, and a random-effects meta-analysis joins the fits."""

from remstream.multilevel.fitting import fit_multilevel
from remstream.multilevel.meta_analysis import pool_networks
from remstream.multilevel.results import (
    ActorMultilevelEstimates,
    DurationMultilevelEstimates,
    MultilevelEstimates,
)

__all__ = [
    "ActorMultilevelEstimates",
    "DurationMultilevelEstimates",
    "MultilevelEstimates",
    "fit_multilevel",
    "pool_networks",
]
