"""Many networks: each is fitted alone, then they are pooled with random effects."""

from remstream.multilevel.fitting import fit_multilevel
from remstream.multilevel.pooling import pool_networks
from remstream.multilevel.results import ActorMultilevelEstimates, MultilevelEstimates

__all__ = ["ActorMultilevelEstimates", "MultilevelEstimates", "fit_multilevel", "pool_networks"]
