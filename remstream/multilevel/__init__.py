"""Many networks: each is fitted alone, then they are pooled with random effects."""

from remstream.multilevel.results import ActorMultilevelEstimates, MultilevelEstimates

__all__ = ["ActorMultilevelEstimates", "MultilevelEstimates"]
